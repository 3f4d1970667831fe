//! A small volume that really fills. Where there can be none, `failing` still covers `ENOSPC`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use ringkeep_integration::{Client, Launcher, Process, wait_until};
use tempfile::TempDir;

use super::{
    assert_error, expect_recovery, expect_refusal, expect_stored, make_cold, set, store, value,
};
use crate::durability::{nds, setting, shut_down};
use crate::support::MB;

const FULL: &str = "/nds";

/// A tmpfs in a mount namespace of its own, which a process keeps alive between servers.
struct Volume {
    keeper: Process,
    mount_point: TempDir,
}

impl Volume {
    fn new(megabytes: usize) -> Option<Self> {
        let mount_point = TempDir::new().unwrap();
        let unshare = |then: &str| {
            let script = format!("mount -t tmpfs -o size={megabytes}m tmpfs \"$0\" && {then}");
            let mut command = Command::new("unshare");
            command
                .args(["--map-root-user", "--mount", "sh", "-c", &script])
                .arg(mount_point.path());
            command
        };
        if !unshare("true").status().is_ok_and(|status| status.success()) {
            eprintln!("skipped: this system does not allow a mount namespace");
            return None;
        }
        let keeper = Process::spawn(&mut unshare("echo mounted && exec sleep 3600"));
        wait_until("the volume is mounted", || keeper.output().contains("mounted"));
        Some(Self { keeper, mount_point })
    }

    fn server(&self) -> Launcher {
        let enter =
            format!("nsenter --user --mount --preserve-credentials -t {}", self.keeper.pid());
        let launcher = nds().under(enter.split(' ')).set("maxmemory", "2mb");
        launcher.set("dir", self.mount_point.path().display())
    }

    fn ballast(&self) -> PathBuf {
        format!("/proc/{}/root{}/ballast", self.keeper.pid(), self.mount_point.path().display())
            .into()
    }

    fn fill(&self) {
        let mut file = File::options().append(true).create(true).open(self.ballast()).unwrap();
        while file.write_all(&[1; 1 << 16]).is_ok() {}
    }

    fn free(&self) {
        fs::remove_file(self.ballast()).unwrap();
    }
}

/// Stores keys from `first` on until one is refused, and returns its number.
fn store_until_refused(client: &mut Client, first: usize) -> usize {
    let mut numbers = first..100_000;
    let refused = numbers.find(|&number| {
        let reply = client.call(set(number));
        reply.is_error().then(|| assert_error(&reply, &["-MISCONF", FULL])).is_some()
    });
    refused.expect("a volume that fills")
}

#[test]
fn a_server_that_fills_its_volume_refuses_writes_until_there_is_room() {
    for sync in ["no", "yes"] {
        let Some(volume) = Volume::new(32) else { return };
        fs::write(volume.ballast(), vec![1; 20 * MB]).unwrap();
        let mut server = volume.server().set("nds-sync", sync).start();
        let mut client = server.client();
        let mut stored = store_until_refused(&mut client, 0);
        assert!(stored * value(0).len() > 4 * MB, "only {stored} keys fit");
        assert!(client.info_number("nds_cold_keys") > 0);
        expect_stored(&mut client, 0..stored);

        volume.free();
        expect_recovery(&server);
        store(&mut client, stored..stored + 100);
        stored += 100;
        client.expect("NDS FLUSH", "OK");
        server.kill();
        server.restart();
        server.client().expect("DBSIZE", stored);
        expect_stored(&mut server.client(), 0..stored);
    }
}

#[test]
fn a_volume_that_another_file_fills_loses_nothing() {
    for sync in ["no", "yes"] {
        let Some(volume) = Volume::new(24) else { return };
        let mut server = volume.server().set("nds-sync", sync).start();
        store(&mut server.client(), 0..1500);
        let mut client = make_cold(&mut server);
        store(&mut client, 1500..1600);

        volume.fill();
        let stored = store_until_refused(&mut client, 1600);
        expect_refusal(&server, FULL);
        expect_stored(&mut client, 0..stored);
        for command in ["NDS FLUSH", "NDS SNAPSHOT"] {
            assert_error(&client.call(command), &[FULL]);
        }

        volume.free();
        expect_recovery(&server);
        client.expect("NDS FLUSH", "OK");
        server.kill();
        server.restart();
        expect_stored(&mut server.client(), 0..stored);
    }
}

#[test]
fn a_server_stopped_on_a_full_volume_starts_once_there_is_room() {
    let Some(volume) = Volume::new(24) else { return };
    let mut server = volume.server().set("nds-sync", "yes").start();
    store(&mut server.client(), 0..1500);
    make_cold(&mut server);
    store(&mut server.client(), 1500..1600);
    volume.fill();
    shut_down(&mut server);

    // Whether a start gets by without any space is up to sled. It must do no harm.
    let earlier = server.log().len();
    server.respawn();
    wait_until("the start has an outcome", || {
        ["ready to accept", "No space", "is full"]
            .iter()
            .any(|it| server.log()[earlier..].contains(it))
    });
    server.kill();
    volume.free();
    server.restart();
    server.client().expect("DBSIZE", 1600);
    expect_stored(&mut server.client(), 0..1600);
}

#[test]
fn overwriting_a_small_data_set_never_fills_a_small_volume() {
    const KEYS: usize = 1000;
    let Some(volume) = Volume::new(32) else { return };
    let server = volume.server().set("maxmemory", "0").start();
    let mut client = server.client();
    for _ in 0..setting("ROUNDS", 60) {
        (0..KEYS).step_by(50).for_each(|first| store(&mut client, first..first + 50));
    }
    expect_stored(&mut client, 0..KEYS);
    assert_eq!(client.info_number("nds_flush_failure"), 0);
}
