//! Ringkeep as a primary. `migration` has it follow a Redis.

mod copies;
mod failover;
mod stream;
mod waiting;

use ringkeep_integration::{Client, Launcher, Server};

pub use crate::migration::contents::assert_same_data;
pub use crate::migration::servers::{Storage, catch_up, follow, wait_for_field};

/// It sends no pings, which would move its offset.
pub fn primary(storage: Storage) -> Launcher {
    storage.launcher().set("repl-ping-replica-period", 3600).set("shutdown-timeout", 60)
}

pub fn redis() -> Launcher {
    crate::migration::servers::primary()
}

/// Starts a replica, and waits until both sides know that it has caught up.
#[track_caller]
pub fn replica_of(primary: &Server, launcher: Launcher) -> Server {
    let (mut client, replica) = (primary.client(), launcher.start());
    let count = client.info_number("connected_slaves") + 1;
    follow(&replica, primary.port());
    catch_up(&replica, &mut client);
    if client.info_field("role") == "master" {
        client.expect(format!("WAIT {count} 0"), count as usize);
        catch_up(&replica, &mut client);
    }
    replica
}

/// How many full and partial syncs a server has served.
pub fn syncs(client: &mut Client) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|name| client.info_number(name))
}
