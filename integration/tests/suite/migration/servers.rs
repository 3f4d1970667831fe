//! Servers in the states that these tests begin from.

use std::path::{Path, PathBuf};
use std::process;

use ringkeep_integration::{Client, Launcher, Server, wait_until};

use crate::support::SHARDS;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    Memory,
    Nds,
}

impl Storage {
    pub fn launcher(self) -> Launcher {
        Server::ringkeep().threads(SHARDS).set("nds", if self == Self::Nds { "yes" } else { "no" })
    }

    pub fn start(self) -> Server {
        self.launcher().start()
    }

    /// With NDS, moves every key out of memory.
    #[track_caller]
    pub fn make_cold(self, server: &Server) {
        if self == Self::Nds {
            let mut client = server.client();
            client.expect("CONFIG SET nds-watermark 1", "OK");
            wait_until("every key is cold", || {
                client.expect("NDS FLUSH", "OK");
                client.info_number("nds_cold_keys") == key_count(&mut client)
            });
            client.expect("CONFIG SET nds-watermark 0", "OK");
        }
    }
}

/// Makes two tests of each function that takes a [`Storage`].
macro_rules! with_each_storage {
    ($($test:ident),* $(,)?) => {
        mod in_memory {
            $(#[test] fn $test() { super::$test(super::Storage::Memory) })*
        }
        mod with_nds {
            $(#[test] fn $test() { super::$test(super::Storage::Nds) })*
        }
    };
}
pub(crate) use with_each_storage;

/// In all databases.
pub fn key_count(client: &mut Client) -> u64 {
    let info = client.call("INFO keyspace").text();
    let count = |line: &str| Some(crate::support::field::<u64>(line.split_once(':')?.1, "keys"));
    info.lines().filter_map(count).sum()
}

#[track_caller]
pub fn wait_for_field(client: &mut Client, name: &str, value: &str) {
    wait_until(&format!("{name} is {value}"), || client.info_field(name) == value);
}

#[track_caller]
pub fn shut_down(server: &mut Server, command: &str) {
    let mut client = server.client();
    client.send(command);
    client.expect_closed();
    assert!(server.wait_for_exit().success());
}

pub fn dump_of(server: &Server) -> PathBuf {
    server.dir().join("dump.rdb")
}

#[track_caller]
pub fn save(server: &Server) -> PathBuf {
    server.client().expect("SAVE", "OK");
    dump_of(server)
}

/// A Redis that has checked and loaded the file.
#[track_caller]
pub fn redis_on(file: &Path) -> Server {
    let check = process::Command::new("redis-check-rdb").arg(file).output().unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stdout));
    Server::redis().with_copy(file, "dump.rdb").start()
}

/// A Redis that sends its copy at once, and no pings that would move its offset.
pub fn primary() -> Launcher {
    Server::redis()
        .set("repl-diskless-sync-delay", 0)
        .set("repl-ping-replica-period", 3600)
        .set("shutdown-timeout", 0)
        .set("hz", 100)
}

#[track_caller]
pub fn follow(replica: &Server, port: u16) {
    replica.client().expect(format!("REPLICAOF 127.0.0.1 {port}"), "OK");
}

/// Waits as the manual says to, until the replica has all that the primary has written.
#[track_caller]
pub fn catch_up(replica: &Server, primary: &mut Client) {
    let mut replica = replica.client();
    wait_until("the replica has caught up", || {
        replica.info_field("master_link_status") == "up"
            && replica.info_field("master_replid") == primary.info_field("master_replid")
            && replica.info_number("slave_repl_offset") == primary.info_number("master_repl_offset")
    });
}

/// A new Redis with one key, `first`, and a replica that has caught up with it.
pub fn linked_pair(storage: Storage) -> (Server, Server) {
    let (redis, replica) = (primary().start(), storage.start());
    redis.client().expect("SET first 1", "OK");
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    (redis, replica)
}

#[track_caller]
pub fn wait_for_link_error(replica: &Server, part: &str) {
    let mut client = replica.client();
    wait_until(&format!("master_link_error has {part:?}"), || {
        let info = client.call("INFO replication").text();
        info.lines().any(|line| line.starts_with("master_link_error:") && line.contains(part))
    });
}
