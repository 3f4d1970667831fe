//! `nds-preload` and `nds-keycache`.

use ringkeep_integration::{Client, NIL, Server, unordered, wait_until};

use super::rig::{Tiered, chill, expect_stored, hot_keys, store};
use crate::support::{MB, numbered};

/// Returns whether it brought in every key.
fn finish_preload(client: &mut Client) -> bool {
    assert_eq!(client.info_number("nds_preload"), 1);
    wait_until("the preload ends", || client.info_number("nds_preload_in_progress") == 0);
    client.info_number("nds_preload_complete") == 1
}

fn wait_for_keycache(server: &Server, starts: usize) {
    let is_complete = || server.log().matches("the keycache is complete").count() == starts;
    wait_until("the keycache is complete", is_complete);
}

#[test]
fn nds_preload_brings_in_every_database_with_its_deadlines() {
    let server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 1000));
    client.pipeline(["SELECT 7", "SADD set m", "PEXPIREAT set 8000000000000", "SELECT 0"]);
    store(&mut client, &keys, 200);
    chill(&mut client);
    assert_eq!(client.info_number("nds_preload"), 0);

    client.expect("NDS PRELOAD", "OK");
    assert!(finish_preload(&mut client));
    client.expect("NDS MEMKEYS", unordered(&keys));
    client.expect("NDS CLEARSTATS", "OK");
    expect_stored(&mut client, &keys, 200);
    client.expect("SELECT 7", "OK");
    client.expect("PEXPIRETIME set", 8_000_000_000_000_i64);
    for field in ["nds_cache_misses", "nds_cold_keys", "nds_dirty_keys"] {
        assert_eq!(client.info_number(field), 0, "{field}");
    }
}

#[test]
fn the_directive_preloads_at_the_start_also_from_a_journal() {
    let mut server = Tiered::with(&[("nds-preload", "yes"), ("nds-sync", "yes")]);
    let (mut client, keys) = (server.client(), numbered("key", 1000));
    store(&mut client, &keys[..500], 200);
    client.expect("NDS FLUSH", "OK");
    store(&mut client, &keys[500..], 200);
    client.expect("DEL key0", 1);
    server.kill();
    server.restart();
    let mut client = server.client();
    assert!(finish_preload(&mut client));
    client.expect("NDS MEMKEYS", unordered(&keys[1..]));
}

#[test]
fn a_preload_stops_when_memory_is_full() {
    let mut server = Tiered::start();
    let keys = numbered("key", 600);
    store(&mut server.client(), &keys, 50_000);
    server.set_for_restart("nds-preload", "yes");
    server.set_for_restart("maxmemory", "4mb");
    let mut client = server.reopen();
    assert!(!finish_preload(&mut client));
    assert!((1..keys.len()).contains(&hot_keys(&mut client)));
    let peak = client.info_number("used_memory_peak").max(client.info_number("used_memory"));
    assert!(peak < 10 * MB as u64, "the preload took memory to {peak}");
    expect_stored(&mut client, &keys, 50_000);
}

#[test]
fn with_a_keycache_a_missing_key_costs_no_lookup() {
    let mut server = Tiered::with(&[("nds-keycache", "yes")]);
    let (keys, missing) = (numbered("key", 500), numbered("missing", 200));
    wait_for_keycache(&server, 1);
    let mut client = server.client();
    store(&mut client, &keys, 10);
    chill(&mut client);
    for is_restarted in [false, true] {
        if is_restarted {
            client = server.reopen();
            wait_for_keycache(&server, 2);
        }
        client.expect("NDS CLEARSTATS", "OK");
        missing.iter().for_each(|key| client.expect(["GET", key], NIL));
        client.expect("EXISTS missing0 missing1 missing2", 0);
        assert_eq!(client.info_number("nds_cache_misses"), 0);
        assert_eq!(hot_keys(&mut client), 0);
        assert!(client.info_number("nds_keycache_bytes") > 0);
        expect_stored(&mut client, &keys, 10);
        assert_eq!(client.info_number("nds_cache_misses"), 500);
    }

    chill(&mut client);
    client.expect("DEL key1", 1);
    client.expect("RENAME key2 renamed", "OK");
    chill(&mut client);
    client.expect("NDS CLEARSTATS", "OK");
    client.expect("EXISTS key1 key2", 0);
    assert_eq!(client.info_number("nds_cache_misses"), 0);
    client.expect("EXISTS renamed", 1);
}
