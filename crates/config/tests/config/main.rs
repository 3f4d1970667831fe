//! The crate as the server uses it, on real files.

mod arrays;
mod errors;
mod include;
mod load;
mod rewrite;
mod set;
mod zeromq;

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use ringkeep_config::{Config, Loaded, Peer};
use tempfile::TempDir;

const MAIN: &str = "main.conf";

/// A temporary folder that holds `main.conf`. In messages its path reads `DIR`.
struct Folder(TempDir);

impl Folder {
    fn with(text: impl AsRef<[u8]>) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        folder.write(MAIN, text);
        folder
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().canonicalize().unwrap().join(name)
    }

    fn write(&self, name: &str, text: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), text).unwrap();
    }

    fn text(&self) -> String {
        fs::read_to_string(self.path(MAIN)).unwrap()
    }

    fn shorten(&self, message: impl ToString) -> String {
        message.to_string().replace(self.path("").to_str().unwrap(), "DIR/")
    }

    fn load(&self, overrides: &[&str]) -> Result<Loaded, String> {
        let overrides: Vec<_> = overrides.iter().map(OsString::from).collect();
        ringkeep_config::load(Some(&self.path(MAIN)), &overrides)
            .map_err(|error| self.shorten(error))
    }

    fn config(&self) -> Config {
        self.load(&[]).unwrap().config
    }

    fn error(&self) -> String {
        self.load(&[]).unwrap_err()
    }
}

fn get(config: &Config, name: &str) -> String {
    let (_, value) = config.entries().into_iter().find(|(each, _)| *each == name).unwrap();
    String::from_utf8(value).unwrap()
}

fn set_as(peer: Peer, config: &Config, pairs: &[(&str, &str)]) -> Result<Loaded, String> {
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    config.with_changes(&pairs, peer).map_err(|error| error.to_string())
}

fn set(config: &Config, pairs: &[(&str, &str)]) -> Config {
    set_as(Peer::Local, config, pairs).unwrap().config
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}
