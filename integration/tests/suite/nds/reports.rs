//! `INFO nds`, its metrics, and the `NDS` commands that only look.

use ringkeep_integration::{Client, EMPTY, NIL, Server, error_starting, unordered, wait_until};

use super::rig::{Tiered, chill, expect_stored, file_bytes, hot_keys, store};
use crate::metrics::{expect_promtool_to_accept, scrape, values};
use crate::support::{SHARDS, numbered};

/// As the original patch has them.
const ORIGINAL_FIELDS: &str = "enabled preload keycache cache_hits cache_misses cache_hit_rate usec \
    dirty_keys flushing_keys flush_success flush_failure preload_in_progress preload_complete \
    snapshot_pending snapshot_in_progress child_pid";
const COUNTERS: &str =
    "cache_hits cache_misses flush_success flush_failure spilled_keys read_failures";

/// Without their `nds_`.
fn fields(client: &mut Client) -> Vec<(String, String)> {
    let info = client.call("INFO NDS").text();
    let lines = info.strip_prefix("# NDS\r\n").unwrap().lines();
    let pairs = lines.map(|line| line.strip_prefix("nds_").unwrap().split_once(':').unwrap());
    pairs.map(|(name, value)| (name.into(), value.into())).collect()
}

#[track_caller]
fn expect_fields(client: &mut Client, expected: &str) {
    for (name, value) in expected.split(' ').map(|pair| pair.split_once('=').unwrap()) {
        assert_eq!(client.info_field(&format!("nds_{name}")), value, "nds_{name}");
    }
}

#[test]
fn the_original_fields_come_first_and_the_manual_has_them_all() {
    let manual = include_str!("../../../../docs/nds.md");
    for server in [&Server::start(), &*Tiered::start()] {
        let names: Vec<_> = fields(&mut server.client()).into_iter().map(|it| it.0).collect();
        assert!(names.join(" ").starts_with(ORIGINAL_FIELDS), "{names:?}");
        names.iter().for_each(|name| assert!(manual.contains(&format!("`nds_{name}`")), "{name}"));
        assert!(server.client().call("INFO").text().contains("# NDS\r\nnds_enabled:"));
    }
}

#[test]
fn without_nds_the_fields_are_idle_and_work_is_refused() {
    let server = Server::ringkeep().set("nds-keycache", "yes").set("nds-preload", "yes").start();
    let mut client = server.client();
    client.pipeline(["SET k v", "GET k", "GET missing"]);
    for (name, value) in fields(&mut client) {
        let idle = match name.as_str() {
            "cache_hit_rate" => "-1.00%",
            "child_pid" => "-1",
            "write_error" => "",
            _ => "0",
        };
        assert_eq!(value, idle, "nds_{name}");
    }
    for command in ["NDS FLUSH", "NDS SNAPSHOT", "NDS PRELOAD"] {
        client.expect(command, error_starting("ERR NDS is not enabled"));
    }
    client.expect("NDS MEMKEYS", ["k"]);
}

#[test]
fn a_load_from_disk_is_a_miss_and_the_next_read_a_hit() {
    let mut server = Tiered::start();
    let mut client = server.client();
    expect_fields(&mut client, "enabled=1 keycache=0 sync=0 cache_hit_rate=-1.00% child_pid=-1");
    client.expect("MSET a 1 b 2 c 3 d 4", "OK");
    let mut client = server.reopen();
    client.expect("GET a", "1");
    expect_fields(&mut client, "cache_hits=0 cache_misses=1 cache_hit_rate=0.00% cold_keys=3");
    client.pipeline(["GET a"; 39]);
    expect_fields(&mut client, "cache_hits=39 cache_misses=1 cache_hit_rate=97.50%");
    assert!(client.info_number("nds_usec") > 0);

    client.expect("NDS CLEARSTATS", "OK");
    expect_fields(&mut client, "cache_hits=0 cache_misses=0 cache_hit_rate=-1.00% usec=0");
    client.expect("MGET a b c", ["1", "2", "3"]);
    expect_fields(&mut client, "cache_hits=1 cache_misses=2 cache_hit_rate=33.33%");
    client.expect("GET missing", NIL);
    expect_fields(&mut client, "cache_hits=1 cache_misses=3");
    client.pipeline(["MULTI", "GET a", "GET d", "EXEC"]);
    expect_fields(&mut client, "cache_hits=2 cache_misses=4 cold_keys=0");
    let page = scrape(&server);
    assert_eq!(values(&page, "nds_cache_hits_total"), [41.0]);
    assert_eq!(values(&page, "nds_cache_misses_total"), [5.0]);
}

#[test]
fn keys_are_dirty_until_a_flush_and_cold_after_a_spill() {
    let server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 100));
    store(&mut client, &keys, 5000);
    store(&mut client, &keys[..50], 5000);
    expect_fields(&mut client, "dirty_keys=100 flushing_keys=0 flush_success=0 cold_keys=0");
    wait_until("the journal has every write", || {
        client.info_number("nds_backlog_bytes") == 0
            && client.info_number("nds_journal_bytes") >= 100 * 5000
    });

    client.expect("NDS FLUSH", "OK");
    expect_fields(&mut client, "dirty_keys=0 flushing_keys=0 flush_success=1 flush_failure=0");
    expect_fields(&mut client, "cold_keys=0 spilled_keys=0");
    assert!(client.info_number("nds_journal_bytes") < 5000);
    wait_until("the tables are measured", || client.info_number("nds_table_bytes") >= 100 * 5000);
    assert!(file_bytes(&server.dir().join("nds/values")) >= 100 * 5000);

    chill(&mut client);
    expect_fields(&mut client, "cold_keys=100 spilled_keys=100");
    expect_stored(&mut client, &keys[..10], 5000);
    client.expect("DEL key0 key99", 2);
    client.expect("SET key98 new", "OK");
    expect_fields(&mut client, "dirty_keys=3 cold_keys=88");
}

#[test]
fn nds_flush_covers_the_writes_that_came_while_an_older_flush_ran() {
    let server = Tiered::start();
    let (mut client, mut other) = (server.client(), server.client());
    let mut overlaps = 0;
    wait_until("writes have met running flushes", || {
        store(&mut client, &numbered("key", 1000), 100);
        other.send("NDS FLUSH");
        overlaps += usize::from((0..20).any(|_| client.info_number("nds_flushing_keys") > 0));
        client.pipeline(["SET late v", "NDS FLUSH"]);
        expect_fields(&mut client, "dirty_keys=0 flushing_keys=0");
        other.expect_reply("OK");
        overlaps == 3
    });
}

#[test]
fn every_field_has_a_metric_with_its_value() {
    let server = Tiered::with(&[("nds-keycache", "yes"), ("nds-sync", "yes")]);
    let (mut client, keys) = (server.client(), numbered("key", 20));
    store(&mut client, &keys, 100);
    chill(&mut client);
    expect_stored(&mut client, &keys[..5], 100);
    client.expect("DEL key0", 1);
    expect_fields(&mut client, "keycache=1 sync=1");

    let (mut info, mut page) = Default::default();
    wait_until("the figures stand still", || {
        (info, page) = (fields(&mut client), scrape(&server));
        info == fields(&mut client)
    });
    expect_promtool_to_accept(&server, &page);
    for (name, value) in info.iter().filter(|(name, _)| name != "write_error") {
        let value: f64 = value.trim_end_matches('%').parse().unwrap();
        let (metric, scale) = match name.as_str() {
            "usec" => ("wait_seconds_total".into(), 1e6),
            "cache_hit_rate" => (name.clone(), 100.0),
            _ if COUNTERS.split(' ').any(|it| it == name) => (format!("{name}_total"), 1.0),
            _ => (name.clone(), 1.0),
        };
        let found = values(&page, &format!("nds_{metric} "));
        assert!(
            matches!(found[..], [it] if (it * scale - value).abs() < 0.01),
            "{name}: {found:?}"
        );
    }
}

#[test]
fn memkeys_lists_the_hot_keys_of_the_selected_database() {
    let server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 10 * SHARDS));
    store(&mut client, &keys, 10);
    client.expect("NDS MEMKEYS", unordered(&keys));
    chill(&mut client);
    client.expect("NDS MEMKEYS", EMPTY);
    client.pipeline(["GET key1", "GET key2", "GET missing", "DEL key2 key3", "SET new v"]);
    client.expect("NDS MEMKEYS", unordered(["key1", "new"]));
    client.pipeline(["SELECT 1", "SET other v"]);
    client.expect("NDS MEMKEYS", ["other"]);
    assert_eq!(hot_keys(&mut client), 3);
}

#[test]
fn malformed_commands_are_refused() {
    let server = Tiered::start();
    let mut client = server.client();
    for command in ["NDS", "NDS FLUSH now", "NDS MEMKEYS *", "NDS PRELOAD 1", "NDS CLEARSTATS 1"] {
        client.expect(command, error_starting("ERR wrong number of arguments"));
    }
    client.expect("NDS NOPE", error_starting("ERR unknown subcommand"));
    client.expect("MULTI", "OK");
    client.expect("NDS FLUSH", error_starting("ERR Command not allowed inside a transaction"));
    client.expect("EXEC", error_starting("EXECABORT"));
}
