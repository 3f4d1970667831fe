//! A server with NDS, and ways to move its keys between the tiers.

use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fs, process, thread};

use ringkeep_integration::{Client, Command, Launcher, Server, Value};
use tempfile::TempDir;

use crate::support::{SHARDS, by_shard};

const RAM_DISK: &str = "/dev/shm";
const RAM_DISK_FREE_KB_MIN: u64 = 1024 * 1024;

/// Its data is on a RAM disk if there is a roomy one, because every flush syncs several files.
pub struct Tiered {
    server: Server,
    data: TempDir,
}

impl Tiered {
    /// Four shards and no memory limit.
    #[track_caller]
    pub fn start() -> Self {
        Self::with(&[])
    }

    #[track_caller]
    pub fn with(directives: &[(&str, &str)]) -> Self {
        let launcher = Server::ringkeep().threads(SHARDS);
        Self::launch(directives.iter().fold(launcher, |it, (name, value)| it.set(name, value)))
    }

    #[track_caller]
    pub fn launch(launcher: Launcher) -> Self {
        let data = match free_kb(RAM_DISK) {
            Some(RAM_DISK_FREE_KB_MIN..) => TempDir::with_prefix_in("ringkeep-", RAM_DISK).ok(),
            _ => None,
        };
        let data = data.unwrap_or_else(|| TempDir::with_prefix("ringkeep-").unwrap());
        let server = launcher.set("nds", "yes").set("dir", data.path().display()).start();
        Self { server, data }
    }

    pub fn into_parts(self) -> (Server, TempDir) {
        (self.server, self.data)
    }

    /// Hides [`Server::dir`], which stays empty.
    pub fn dir(&self) -> PathBuf {
        self.data.path().to_owned()
    }

    #[track_caller]
    pub fn shut_down(&mut self) {
        self.client().send("SHUTDOWN");
        assert!(self.wait_for_exit().success());
    }

    /// Shuts down and starts again, which leaves every key cold.
    #[track_caller]
    pub fn reopen(&mut self) -> Client {
        self.shut_down();
        self.restart();
        self.client()
    }
}

impl Deref for Tiered {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

impl DerefMut for Tiered {
    fn deref_mut(&mut self) -> &mut Server {
        &mut self.server
    }
}

fn free_kb(folder: impl AsRef<Path>) -> Option<u64> {
    let report = process::Command::new("df").arg("-Pk").arg(folder.as_ref()).output().ok()?;
    String::from_utf8(report.stdout).ok()?.lines().nth(1)?.split_whitespace().nth(3)?.parse().ok()
}

/// The keys in memory, in all databases.
pub fn hot_keys(client: &mut Client) -> usize {
    by_shard(client, "keys").iter().sum()
}

/// Moves every key to disk, and leaves the server without a watermark.
#[track_caller]
pub fn chill(client: &mut Client) {
    for command in ["CONFIG SET nds-watermark 1", "NDS FLUSH", "CONFIG SET nds-watermark 0"] {
        client.expect(command, "OK");
    }
    assert_eq!(hot_keys(client), 0, "keys stayed in memory");
}

/// Repeats `chore` on another thread for as long as `work` runs.
pub fn beside(mut chore: impl FnMut() + Send, work: impl FnOnce()) {
    /// Ends the chore even if the work panics.
    struct Ending<'a>(&'a AtomicBool);

    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }

    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        let _ending = Ending(&is_over);
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                chore();
            }
        });
        work();
    });
}

pub fn beside_flushes(server: &Server, work: impl FnOnce()) {
    let mut flusher = server.client();
    beside(move || flusher.expect("NDS FLUSH", "OK"), work);
}

/// Bytes that depend on `key` alone, and do not compress.
pub fn value_of(key: &str, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes];
    fastrand::Rng::with_seed(crc32fast::hash(key.as_bytes()).into()).fill(&mut value);
    value
}

/// Gives each key its [`value_of`].
#[track_caller]
pub fn store(client: &mut Client, keys: &[String], bytes: usize) {
    for keys in keys.chunks(100) {
        let set = |key: &String| Command::from(["SET", key]).arg(value_of(key, bytes));
        let replies = client.pipeline(keys.iter().map(set));
        assert_eq!(replies.iter().find(|reply| reply.is_error()), None);
    }
}

#[track_caller]
pub fn expect_stored(client: &mut Client, keys: &[String], bytes: usize) {
    for keys in keys.chunks(100) {
        for (key, reply) in keys.iter().zip(client.pipeline(keys.iter().map(|key| ["GET", key]))) {
            assert!(reply == Value::Bulk(value_of(key, bytes)), "{key} is {reply:.100}");
        }
    }
}

/// Every name that a whole `SCAN` gives, in order and with any repeats.
#[track_caller]
pub fn scan(client: &mut Client, options: &str) -> Vec<String> {
    let (mut cursor, mut names) = ("0".to_owned(), Vec::new());
    loop {
        let page = client.call(format!("SCAN {cursor} {options}"));
        cursor = page.items()[0].text();
        names.extend(page.items()[1].texts());
        if cursor == "0" {
            return sorted(names);
        }
    }
}

pub fn sorted(mut names: Vec<String>) -> Vec<String> {
    names.sort();
    names
}

pub fn unix_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

/// The size of all the files under `path`, any of which may vanish meanwhile.
pub fn file_bytes(path: &Path) -> usize {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| file_bytes(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len() as usize),
    }
}
