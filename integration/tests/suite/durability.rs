//! What survives a kill, a shutdown and a snapshot.

mod format;
mod kills;
pub mod model;
mod snapshots;
mod stops;

use std::path::{Path, PathBuf};
use std::{env, fs};

use ringkeep_integration::{Launcher, Server};

use crate::support::SHARDS;

pub fn nds() -> Launcher {
    Server::ringkeep().threads(SHARDS).set("nds", "yes")
}

/// Under the model's workload, it is always flushing, sweeping and moving keys out.
pub fn cramped() -> Launcher {
    nds().set("maxmemory", "1mb").set("nds-journal-size", "1mb")
}

/// For longer runs: `DURABILITY_SEED` and `DURABILITY_ROUNDS`.
pub fn setting(name: &str, default: u64) -> u64 {
    let name = format!("DURABILITY_{name}");
    let value = env::var(&name).map_or(default, |value| value.parse().expect("a number"));
    eprintln!("{name}={value}");
    value
}

/// What is in `folder`, by name.
pub fn files_in(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

/// Stops the server cleanly.
#[track_caller]
pub fn shut_down(server: &mut Server) {
    server.client().send("SHUTDOWN");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}
