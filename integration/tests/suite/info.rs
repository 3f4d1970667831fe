//! `INFO` and `TIME`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ringkeep_integration::{Client, Server};

use crate::support::{MB, client_on_each_worker, field, fill, key_on_each_shard, set_megabyte};

fn titles(client: &mut Client, sections: &str) -> Vec<String> {
    let info = client.call(format!("INFO {sections}")).text();
    info.lines().filter_map(|line| Some(line.strip_prefix("# ")?.to_owned())).collect()
}

#[test]
fn sections_are_chosen_as_in_redis() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    for sections in [
        "",
        "default",
        "all",
        "everything",
        "CPU",
        "keyspace server cpu cpu",
        "nope",
        "default commandstats",
    ] {
        let mut own = titles(&mut ours, sections);
        own.retain(|title| !["NDS", "Shards", "ZeroMQ", "ExpiryStream"].contains(&title.as_str()));
        assert_eq!(own, titles(&mut theirs, sections), "INFO {sections}");
    }
    assert_eq!(titles(&mut ours, "shards"), ["Shards"]);
}

#[test]
fn server_and_keyspace_describe_this_process() {
    let server = Server::start();
    let mut client = server.client();
    assert_eq!(client.info_field("redis_version"), "7.0.15");
    assert_eq!(client.info_field("ringkeep_version"), env!("CARGO_PKG_VERSION"));
    assert_eq!(client.info_number("process_id"), u64::from(server.pid()));
    assert_eq!(client.info_number("tcp_port"), u64::from(server.port()));

    let keys = key_on_each_shard(&mut client);
    client.expect("SELECT 9", "OK");
    fill(&mut client, &keys);
    client.expect(["EXPIRE", &keys[0], "1000"], 1);
    client.expect(["EXPIRE", &keys[3], "3000"], 1);
    let info = client.call("INFO keyspace").text();
    let line = info.strip_prefix("# Keyspace\r\ndb9:keys=4,expires=2,").expect(&info).trim_end();
    assert!((1_900_000..=2_000_000).contains(&field(line, "avg_ttl")), "{info}");
}

#[test]
fn used_memory_follows_the_data() {
    let server = Server::start();
    let mut client = server.client();
    let megabytes = |client: &mut Client, name| client.info_number(name) as usize / MB;
    key_on_each_shard(&mut client).iter().for_each(|key| _ = set_megabyte(&mut client, key));
    assert!((4..=5).contains(&megabytes(&mut client, "used_memory_dataset")));
    client.expect("FLUSHALL", "OK");
    assert_eq!(megabytes(&mut client, "used_memory_dataset"), 0);
    assert!(megabytes(&mut client, "used_memory_peak") >= 4);
}

/// The counters that do not depend on time or on the transport.
fn counts(client: &mut Client) -> Vec<String> {
    let info = client.call("INFO stats commandstats errorstats").text();
    let counters = ["cmdstat_", "errorstat_", "keyspace_", "total_commands", "total_error"];
    let lines = info.lines().filter(|line| counters.iter().any(|name| line.starts_with(name)));
    let untimed = |line: &str| line.split(',').filter(|part| !part.starts_with("usec")).collect();
    let mut lines: Vec<String> = lines.map(untimed).collect();
    lines.sort();
    lines
}

#[test]
fn commands_count_as_in_redis_however_many_shards_run_them() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let mut clients = client_on_each_worker(&server);
    let [a, b, c, d] = key_on_each_shard(&mut clients[0]);
    let script = format!(
        "MSET {a} 1 {b} 2 {c} 3|MGET {a} {b} {c} {d}|RENAME {a} {d}|RENAME {a} {d}|KEYS *|SCAN x\
         |DBSIZE|GET|NOPE|SADD {b} m|MULTI|INCR {b}|HGET {b} f|EXEC|WATCH {a}|MULTI|GET {a}|PING|EXEC\
         |EXEC|CLIENT GETNAME|DEL {a} {b} {c} {d}|RANDOMKEY|FLUSHALL NOPE|FLUSHALL"
    );
    let mut theirs = redis.client();
    for ours in &mut clients {
        for client in [&mut *ours, &mut theirs] {
            client.expect("CONFIG RESETSTAT", "OK");
            client.pipeline(script.split('|'));
        }
        assert_eq!(counts(ours), counts(&mut theirs));
    }
}

#[test]
fn time_is_the_system_clock() {
    let server = Server::start();
    let now = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros();
    let (before, time, after) = (now(), server.client().call("TIME").texts(), now());
    let [seconds, micros] = [0, 1].map(|part| time[part].parse::<u64>().unwrap());
    let told = Duration::from_secs(seconds) + Duration::from_micros(micros);
    assert!(micros < 1_000_000 && (before..=after).contains(&told.as_micros()), "{time:?}");
}
