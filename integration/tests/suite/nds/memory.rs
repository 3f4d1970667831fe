//! The memory limits, and what else starts a flush.

use std::thread;

use ringkeep_integration::{Client, Command, EMPTY, Server, error_starting, wait_until};

use super::rig::{Tiered, chill, expect_stored, hot_keys, store};
use crate::subscriber::{listen, payloads};
use crate::support::{MB, assert_contains, client_on_each_worker, numbered};

fn used(client: &mut Client) -> usize {
    client.info_number("used_memory") as usize
}

#[test]
fn a_watermark_moves_keys_out_with_or_without_maxmemory() {
    for maxmemory in ["0", "1gb"] {
        let server = Tiered::with(&[("nds-watermark", "2mb"), ("maxmemory", maxmemory)]);
        let (mut client, keys) = (server.client(), numbered("key", 1200));
        store(&mut client, &keys, 5000);
        wait_until("memory falls to the watermark", || hot_keys(&mut client) * 5000 <= 2 * MB);
        assert!(hot_keys(&mut client) > 0, "more keys left than had to");
        expect_stored(&mut client, &keys, 5000);
        wait_until("memory falls again", || hot_keys(&mut client) * 5000 <= 2 * MB);
    }
}

#[test]
fn a_lowered_limit_is_met_without_another_command() {
    let server = Tiered::start();
    let mut client = server.client();
    store(&mut client, &numbered("key", 100), 100);
    client.expect("CONFIG SET nds-watermark 1", "OK");
    wait_until("every key is cold", || client.info_number("nds_cold_keys") == 100);
}

#[test]
fn a_watermark_must_not_exceed_maxmemory() {
    let launcher = Server::ringkeep().set("nds", "yes").set("maxmemory", "10mb");
    let log = launcher.set("nds-watermark", "11mb").expect_failure();
    assert_contains(&log, &["nds-watermark must not be above maxmemory"]);

    let server = Tiered::with(&[("maxmemory", "10mb"), ("nds-watermark", "5mb")]);
    let mut client = server.client();
    client.expect("CONFIG SET nds-watermark 11mb", error_starting("ERR CONFIG SET failed"));
    client.expect("CONFIG SET maxmemory 4mb", error_starting("ERR CONFIG SET failed"));
    client.expect("CONFIG GET nds-watermark", ["nds-watermark", "5242880"]);
    client.expect("CONFIG SET maxmemory 2mb nds-watermark 1mb", "OK");
}

#[test]
fn no_policy_destroys_a_key_or_refuses_a_write() {
    let server = Tiered::with(&[("maxmemory", "1mb")]);
    let (mut client, mut listener) = (server.client(), listen(&server, "Egxe", "__keyevent@*"));
    let policies = "noeviction allkeys-lru allkeys-lfu allkeys-random volatile-lru volatile-lfu \
                    volatile-random volatile-ttl";
    for policy in policies.split(' ') {
        client.expect(["CONFIG", "SET", "maxmemory-policy", policy], "OK");
        let keys = numbered(policy, 300);
        store(&mut client, &keys, 8000);
        expect_stored(&mut client, &keys, 8000);
        wait_until("keys have left memory", || hot_keys(&mut client) * 8000 <= MB);
    }
    client.expect("DBSIZE", 8 * 300);
    assert_eq!(payloads(&mut listener), [""; 0]);
    assert_eq!(client.info_number("evicted_keys"), 0);
}

#[test]
fn memory_stays_bounded_while_writers_outrun_the_disk() {
    const VALUE_BYTES: usize = 20_000;
    for limit in ["maxmemory", "nds-watermark"] {
        let server = Tiered::with(&[(limit, "4mb")]);
        thread::scope(|scope| {
            for (number, mut client) in client_on_each_worker(&server).into_iter().enumerate() {
                scope.spawn(move || {
                    // 30 MB for each writer.
                    for keys in numbered(&format!("{number}:"), 1500).chunks(25) {
                        store(&mut client, keys, VALUE_BYTES);
                        let used = used(&mut client);
                        assert!(used < 40 * MB, "under {limit}, memory rose to {used}");
                    }
                });
            }
        });
        let mut client = server.client();
        client.expect("DBSIZE", 6000);
        expect_stored(&mut client, &numbered("3:", 1500), VALUE_BYTES);
        assert!(used(&mut client) < 40 * MB, "reads took memory past {limit}");
    }
}

#[test]
fn keys_in_use_stay_in_memory_while_others_pass_through() {
    let server = Tiered::with(&[("maxmemory", "4mb")]);
    let (mut client, favourites) = (server.client(), numbered("favourite", 20));
    store(&mut client, &favourites, 100);
    let (keys, mut reloads) = (numbered("key", 4000), 0);
    for keys in keys.chunks(40) {
        store(&mut client, keys, 4000);
        client.expect("NDS CLEARSTATS", "OK");
        expect_stored(&mut client, &favourites, 100);
        reloads += client.info_number("nds_cache_misses");
    }
    assert!(client.info_number("nds_spilled_keys") > 2000);
    assert!(reloads < 200, "{reloads} of 2000 reads went to disk");
}

#[test]
fn a_key_larger_than_the_limit_is_read_once_while_it_is_in_use() {
    let mut server = Tiered::with(&[("maxmemory", "1mb")]);
    let push = Command::from("RPUSH giant").args(vec![[b'x'; 1000]; 4000]);
    server.client().expect(push, 4000);
    let mut client = server.reopen();
    for round in 1..=50 {
        client.expect("RPUSH giant more", 4000 + round);
        client.expect("LINDEX giant -1", "more");
        client.expect("NDS FLUSH", "OK");
    }
    // A stall of the machine can make it look unused.
    let misses = client.info_number("nds_cache_misses");
    assert!((1..10).contains(&misses), "it was read {misses} times");
    wait_until("it leaves memory once unused", || hot_keys(&mut client) == 0);
}

#[test]
fn replacing_or_inspecting_a_long_value_does_not_load_it() {
    let server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 5));
    store(&mut client, &keys, 100_000);
    chill(&mut client);
    client.expect("EXISTS key0", 1);
    client.expect("TYPE key1", "string");
    client.expect("TTL key2", -1);
    client.expect("DEL key3", 1);
    client.expect("NDS MEMKEYS", EMPTY);
    client.expect("SET key4 short", "OK");
    client.expect("DBSIZE", 4);
}

#[test]
fn save_rules_start_flushes_and_write_no_rdb_file() {
    let server = Tiered::with(&[("save", "1 3")]);
    let mut client = server.client();
    client.pipeline(["SET a 1", "SET b 2"]);
    wait_until("the rule's time has passed", || client.info_number("uptime_in_seconds") >= 3);
    assert_eq!(client.info_number("nds_flush_success"), 0);
    client.expect("SET c 3", "OK");
    wait_until("a flush ends", || client.info_number("nds_flush_success") == 1);
    assert_eq!(client.info_number("nds_dirty_keys"), 0);

    client.expect("CONFIG SET save '1 1'", "OK");
    client.expect("DEL a", 1);
    wait_until("the new rule applies", || client.info_number("nds_flush_success") == 2);
    assert!(!server.dir().join("dump.rdb").exists());
}

#[test]
fn a_journal_that_reaches_its_size_is_flushed() {
    let server = Tiered::with(&[("nds-journal-size", "1mb")]);
    let mut client = server.client();
    store(&mut client, &numbered("key", 300), 10_000);
    wait_until("the journal is flushed", || {
        client.info_number("nds_flush_success") > 0
            && client.info_number("nds_journal_bytes") < MB as u64
    });
}

#[test]
fn a_pipeline_does_not_keep_every_key_that_it_has_read() {
    let mut server = Tiered::with(&[("maxmemory", "8mb")]);
    let (mut client, keys) = (server.client(), numbered("key", 200));
    keys.iter().for_each(|key| client.expect(["SETRANGE", key, "999999", "x"], 1_000_000));
    let mut client = server.reopen();
    let replies = client.pipeline(keys.iter().map(|key| ["GETRANGE", key, "-1", "-1"]));
    assert!(replies.iter().all(|reply| reply.bytes() == b"x"));
    let peak = server.peak_resident_bytes();
    assert!(peak < 140 * MB, "reading 200 MB took {peak} bytes");
}
