//! The settings that belong to the process: its directory, descriptors, page size and pid file.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

use config::Config;
use front::Refusal;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tracing::warn;

use crate::Fatal;
use crate::logging::Log;

/// Descriptors that clients may not take: listeners, logs, scrapes, and each worker's event loop.
const RESERVED_DESCRIPTORS: usize = 32 + crate::http::CONNECTIONS_MAX;
const DESCRIPTORS_PER_WORKER: usize = 4;

/// The links to a node that a proxy usually has.
const LINKS_PER_WORKER: usize = 4;

/// The files of NDS, and one for each of its readers.
const NDS_DESCRIPTORS: usize = 160;

/// Partly used huge pages take about 10 MB, which is too much beside a smaller `maxmemory`.
const HUGE_PAGES_MAXMEMORY_MIN: usize = 256 << 20;

pub fn enter(dir: &Path) -> Result<(), Fatal> {
    env::set_current_dir(dir).map_err(|source| Fatal::Path {
        directive: "dir",
        path: dir.into(),
        source,
    })
}

/// Makes a write past `ulimit -f` fail as one to a full disk does, instead of ending the process.
pub fn survive_file_size_limit() -> io::Result<()> {
    // The handler stays when its stream is dropped.
    signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw())).map(drop)
}

/// The allocator asks for huge pages, and each one that it touches is resident whole.
pub fn disable_huge_pages(disable: bool) {
    // A kernel that lacks them has nothing to disable.
    _ = rustix::thread::disable_transparent_huge_pages(disable);
}

pub fn choose_page_size(config: &Config) {
    let is_small = (1..HUGE_PAGES_MAXMEMORY_MIN).contains(&config.memory_target());
    disable_huge_pages(config.disable_thp || is_small);
}

/// Returns `maxclients`, lowered with a warning if the limit on open files cannot be raised to it.
pub fn fit_clients(config: &Config) -> usize {
    let possible = make_room_for_clients(config);
    if possible < config.maxclients {
        warn!(
            configured = config.maxclients,
            possible,
            "lowering maxclients to fit the limit on open files; raise `ulimit -n` to avoid this"
        );
    }
    possible
}

/// Applies a `CONFIG SET`. What can fail comes first, so that a refusal changes nothing.
pub fn reconfigure(old: &Config, new: &Config, log: &Log) -> Result<(), Refusal> {
    if new.maxclients > old.maxclients {
        let possible = make_room_for_clients(new);
        if possible < new.maxclients {
            let reason = format!(
                "The operating system is not able to handle the specified number of clients, try with {possible}"
            );
            return Err(Refusal { directive: "maxclients", reason });
        }
    }
    if new.dir != old.dir {
        env::set_current_dir(&new.dir)
            .map_err(|error| Refusal { directive: "dir", reason: error.to_string() })?;
    }
    log.set_level(new.loglevel);
    choose_page_size(new);
    Ok(())
}

fn make_room_for_clients(config: &Config) -> usize {
    let reserved = RESERVED_DESCRIPTORS
        + DESCRIPTORS_PER_WORKER * config.threads
        + config.arrays().iter().map(|it| it.nodes.len() + it.previous_nodes.len()).sum::<usize>()
            * LINKS_PER_WORKER
            * config.threads
        + if config.nds { NDS_DESCRIPTORS } else { 0 };
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // A client of a proxy has a link of its own while it blocks or watches.
    let for_clients = config.maxclients * if config.is_proxy() { 2 } else { 1 };
    let wanted = ((for_clients + reserved) as u64).min(maximum.unwrap_or(u64::MAX));
    if current.is_some_and(|current| current < wanted) {
        // The result is read back below.
        _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as usize;
    limit.saturating_sub(reserved).clamp(1, config.maxclients)
}

/// Removed when dropped.
pub struct Pidfile(PathBuf);

impl Pidfile {
    pub fn create(path: &Path) -> Result<Self, Fatal> {
        let write = || {
            fs::write(path, format!("{}\n", std::process::id()))
                .and_then(|()| std::path::absolute(path))
        };
        write().map(Self).map_err(|source| Fatal::Path {
            directive: "pidfile",
            path: path.into(),
            source,
        })
    }
}

impl Drop for Pidfile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
