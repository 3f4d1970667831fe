//! `WATCH` on keys that are on disk.

use ringkeep_integration::{Client, wait_until};

use super::rig::{Tiered, chill};

/// Watches `key` while it is cold, lets another client act, and tells whether `EXEC` then runs.
fn commits_after(setup: &str, act: impl FnOnce(&mut Client)) -> bool {
    let server = Tiered::start();
    let (mut watcher, mut other) = (server.client(), server.client());
    other.pipeline(setup.split('|'));
    chill(&mut other);
    watcher.expect("WATCH key", "OK");
    chill(&mut other);
    act(&mut other);
    chill(&mut other);
    !watcher.pipeline(["MULTI", "PING", "EXEC"])[2].is_nil()
}

#[test]
fn only_a_change_of_the_key_aborts_the_transaction() {
    for (setup, command, commits) in [
        ("SET key v", "GET key", true),
        ("SET key v", "SETNX key w", true),
        ("SET key v", "DEL key", false),
        ("SET key v", "FLUSHDB", false),
        ("SET key v", "SWAPDB 0 1", false),
        ("SET other v", "FLUSHALL", true),
        ("SELECT 1|SET key v", "SWAPDB 0 1", false),
        ("SELECT 1|SET other v", "SWAPDB 0 1", true),
    ] {
        let outcome = commits_after(setup, |other| _ = other.call(command));
        assert_eq!(outcome, commits, "{setup}, then {command}");
    }
}

#[test]
fn expiry_on_disk_aborts_the_transaction() {
    let server = Tiered::start();
    let (mut watcher, mut other) = (server.client(), server.client());
    // Tried again if the key expired before it was both watched and cold.
    wait_until("a watched key is cold", || {
        other.expect("SET key v PX 1000", "OK");
        watcher.pipeline(["UNWATCH", "WATCH key"]);
        chill(&mut other);
        other.info_number("nds_cold_keys") == 1
    });
    wait_until("it expires", || other.call("DBSIZE").integer() == 0);
    assert!(watcher.pipeline(["MULTI", "PING", "EXEC"])[2].is_nil());
}
