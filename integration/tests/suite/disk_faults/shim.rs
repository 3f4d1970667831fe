//! Makes a real server's disk fail or stall, through the library in `shim.c`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use ringkeep_integration::{Launcher, Server, wait_until};
use tempfile::TempDir;

pub const JOURNAL: &str = "nds/journal";
pub const INDEX: &str = "nds/index-";
pub const VALUES: &str = "nds/values";
pub const MANIFEST: &str = "nds/manifest";
pub const EVERYWHERE: &str = "nds";

pub const READS: &str = "r";
pub const SEQUENTIAL_READS: &str = "n";
pub const WRITES: &str = "w";
pub const SYNCS: &str = "s";
pub const REMOVALS: &str = "u";
pub const CHANGES: &str = "wsum";
pub const ALL_CALLS: &str = "rwsum";

/// The numbers are those of `errno`.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Stall = 0,
    Io = 5,
    NoSpace = 28,
}

pub struct Shim {
    folder: TempDir,
    serial: usize,
}

impl Shim {
    pub fn new() -> Self {
        let folder = TempDir::with_prefix("shim-").unwrap();
        fs::write(folder.path().join("shim.c"), include_str!("shim.c")).unwrap();
        let mut cc = Command::new("cc");
        cc.args(["-shared", "-fPIC", "-o", "shim.so", "shim.c", "-ldl"]).current_dir(&folder);
        assert!(cc.status().expect("a C compiler").success());
        Self { folder, serial: 0 }
    }

    pub fn load_into(&self, launcher: Launcher) -> Launcher {
        launcher.env("LD_PRELOAD", self.folder.path().join("shim.so")).env("SHIM_RULE", self.rule())
    }

    /// Replaces the last fault. `place` is how the paths begin, inside the server's `dir`.
    pub fn inject(&mut self, server: &Server, fault: Fault, calls: &str, place: &str) {
        self.inject_after(0, server, fault, calls, place);
    }

    /// Like [`Self::inject`], once `spared` of the calls have gone through.
    pub fn inject_after(
        &mut self,
        spared: usize,
        server: &Server,
        fault: Fault,
        calls: &str,
        place: &str,
    ) {
        self.serial += 1;
        let (prefix, errno) = (server.dir().canonicalize().unwrap().join(place), fault as i32);
        let line = format!("{} {errno} {calls} {spared} {}", self.serial, prefix.display());
        let draft = self.folder.path().join("draft");
        fs::write(&draft, line).and_then(|()| fs::rename(&draft, self.rule())).unwrap();
    }

    /// Whether a call has met the last fault.
    pub fn is_hit(&self) -> bool {
        self.rule().with_extension(self.serial.to_string()).exists()
    }

    #[track_caller]
    pub fn wait_for_hit(&self) {
        wait_until("the server meets the fault", || self.is_hit());
    }

    pub fn heal(&self) {
        fs::write(self.rule(), "").unwrap();
    }

    fn rule(&self) -> PathBuf {
        self.folder.path().join("rule")
    }
}
