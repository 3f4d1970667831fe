//! `SLOWLOG`, `MONITOR`, `LATENCY` and `MEMORY`.

use ringkeep_integration::{
    Client, Command, EMPTY, NIL, Server, Value, error_starting, http_get, wait_until,
};

use crate::nds::rig::{Tiered, chill, unix_millis, value_of};
use crate::subscriber::drain;
use crate::support::{
    MB, SHARDS, assert_contains, client_on_each_worker, describe, field, numbered,
};
use crate::users::{on_both, play_alike};

const LOG_EVERYTHING: &str = "CONFIG SET slowlog-log-slower-than 0";

/// Runs for at least 30 ms.
const SLOW_SCRIPT: &str = r#"EVAL "local function now() local t = redis.call('time') return t[1] * 1e6 + t[2] end local start = now() while now() < start + 30000 do end" 0"#;

/// The requests in the slow log, oldest first.
fn slow_requests(client: &mut Client) -> Vec<Value> {
    let log = client.call("SLOWLOG GET -1");
    log.items().iter().rev().map(|entry| entry.items()[3].clone()).collect()
}

fn monitor(server: &Server) -> Client {
    let mut client = server.client();
    client.expect("MONITOR", "OK");
    client
}

/// The lines that a monitor is owed, without the time and the client's port.
fn monitored(monitor: &mut Client) -> Vec<String> {
    let steady = |line: &Value| {
        let line = line.text();
        let (source, request) = line.split_once('[').unwrap().1.split_once(']').unwrap();
        format!("{}{request}", source.split(':').next().unwrap())
    };
    drain(monitor).iter().map(steady).collect()
}

/// Requests that take each path through the server.
fn varied_requests() -> Vec<Command> {
    let lines = [
        "SET k v",
        "MSET a 1 b 2 c 3 d 4 e 5",
        "mget a b c d e",
        "RENAME a z",
        "KEYS nothing",
        "INCR k",
        "GET",
        "NOSUCH",
        "SELECT 2",
        r#"SET "\x00\xff\a\b\t\r\n" "it's \"quoted\" \\""#,
        "MULTI",
        "INCR n",
        "DEL a b c d",
        "EXEC",
        r#"EVAL "redis.call('select', 3) return redis.call('get', KEYS[1])" 1 k"#,
        "RPUSH l a",
        "BLPOP l 0",
        "PUBLISH news m",
        "CONFIG GET port",
        "FLUSHALL",
    ];
    let long = [Command::from("ECHO").arg([b'x'; 129]), Command::from("DEL").args(["k"; 32])];
    lines.map(Command::from).into_iter().chain(long).collect()
}

#[test]
fn the_slow_log_has_each_request_once_and_whole() {
    let (plain, tiered, redis) = (Server::start(), Tiered::start(), Server::redis().start());
    let [plain, tiered, redis] = [&plain, &tiered, &redis].map(|server| {
        let mut client = server.client();
        client.expect(LOG_EVERYTHING, "OK");
        client.pipeline(varied_requests());
        slow_requests(&mut client)
    });
    assert_eq!(plain, redis);
    assert_eq!(tiered, redis);
}

#[test]
fn a_slow_entry_says_when_how_long_and_who() {
    on_both(|server| {
        let mut client = server.client();
        client.pipeline(["CLIENT SETNAME me", "CONFIG SET slowlog-log-slower-than 20000"]);
        let (address, start) =
            (field::<String>(&client.call("CLIENT INFO").text(), "addr"), unix_millis());
        client.call(SLOW_SCRIPT);
        let log = client.call("SLOWLOG GET -1");
        let is_script = |entry: &&Value| entry.items()[3].items()[0].text() == "EVAL";
        let entry = log.items().iter().find(is_script).expect("an entry").items();
        assert!((start / 1000..=unix_millis() / 1000).contains(&(entry[1].integer() as u64)));
        assert!(entry[2].integer() >= 20_000);
        assert_eq!((entry[4].text(), entry[5].text()), (address, "me".into()));
    });
}

#[test]
fn the_slow_log_is_bounded_and_can_be_turned_off() {
    play_alike(&[
        "CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 3",
        "SET a 1",
        "SET b 1",
        "SET c 1",
        "SLOWLOG LEN",
        "CONFIG SET slowlog-log-slower-than -1",
        "SLOWLOG GET 0",
        "SLOWLOG GET -2",
        "SLOWLOG RESET",
        "SET a 1",
        "SLOWLOG GET",
    ]);
}

#[test]
fn a_monitor_sees_what_it_would_in_redis() {
    let (plain, tiered, redis) = (Server::start(), Tiered::start(), Server::redis().start());
    let [plain, tiered, redis] = [&plain, &tiered, &redis].map(|server| {
        let mut monitor = monitor(server);
        server.client().pipeline(varied_requests());
        monitored(&mut monitor)
    });
    assert_eq!(plain, redis);
    assert_eq!(tiered, redis);
}

#[test]
fn monitors_see_the_writes_to_a_key_in_the_order_that_they_ran() {
    let server = Server::start();
    let mut monitors = [monitor(&server), monitor(&server)];
    let mut clients = client_on_each_worker(&server);
    for (client, name) in clients.iter_mut().zip(["a", "b", "c", "d"]) {
        client.send_all([["RPUSH", "order", name]; 100]);
    }
    for client in &mut clients {
        (0..100).for_each(|_| drop(client.read()));
    }
    let order = clients[0].call("LRANGE order 0 -1").texts();
    for monitor in &mut monitors {
        let lines = monitored(monitor);
        let pushes = lines.iter().filter(|line| line.contains("RPUSH"));
        assert_eq!(Vec::from_iter(pushes.map(|line| line.rsplit('"').nth(1).unwrap())), order);
    }
}

#[test]
fn reset_ends_monitoring() {
    on_both(|server| {
        let (mut monitor, mut client) = (monitor(server), server.client());
        monitor.expect("GET k", error_starting("ERR Replica can't interact with the keyspace"));
        monitor.expect("RESET", "RESET");
        client.expect("SET k v", "OK");
        monitor.expect("GET k", "v");
    });
}

#[test]
fn a_monitor_that_never_reads_is_closed_at_its_limit() {
    let limit = "normal 1mb 0 0";
    let server =
        Server::ringkeep().threads(SHARDS).set("client-output-buffer-limit", limit).start();
    let (mut monitor, mut client) = (server.client(), server.client());
    let id = monitor.call("CLIENT ID").integer();
    monitor.socket().set_recv_buffer_size(MB / 16).unwrap();
    monitor.expect("MONITOR", "OK");
    // Each of these bytes is shown as four.
    let write = Command::from("SET k").arg(vec![0; MB / 16]);
    wait_until("the monitor is closed", || {
        client.expect(&write, "OK");
        describe(&mut client, id).is_empty()
    });
    assert_contains(&server.log(), &["client-output-buffer-limit"]);
}

#[test]
fn no_password_reaches_an_observer() {
    let server = Server::ringkeep()
        .threads(SHARDS)
        .config("loglevel debug\nslowlog-log-slower-than 0\nuser early on >hunter2\n")
        .start();
    let (mut monitor, mut client, port) = (monitor(&server), server.client(), server.port());
    client.pipeline([
        "ACL SETUSER alice on >hunter2 +@all ~*",
        "ACL SETUSER alice <hunter2x",
        "acl dryrun alice auth hunter2",
        "CONFIG SET maxclients 99 MASTERAUTH hunter2 requirepass hunter2",
        "CONFIG SET tls-key-file-pass hunter2",
        "AUTH hunter2x",
        "auth hunter2",
        "AUTH alice hunter2 extra",
        "HELLO 2 AUTH nobody hunter2",
        "HELLO 2 SETNAME me AUTH alice hunter2",
        "HELLO 4 AUTH alice hunter2",
        &format!("MIGRATE 127.0.0.1 {port} missing 0 1 AUTH hunter2"),
        &format!("MIGRATE 127.0.0.1 {port} '' 0 1 COPY AUTH2 alice hunter2 KEYS missing"),
        &format!("MIGRATE 127.0.0.1 {port} missing 0 1 AUTH2 alice hunter2"),
        "MULTI",
        "AUTH alice hunter2",
        "EXEC",
        "CONFIG REWRITE",
    ]);
    for (report, proof) in [
        (monitored(&mut monitor).concat(), "(redacted)"),
        (client.call("SLOWLOG GET -1").to_string(), "(redacted)"),
        (client.call("ACL LOG").to_string(), "nobody"),
        (client.call("ACL LIST").to_string(), "alice"),
        (client.call("INFO everything").text(), "WRONGPASS"),
        (http_get(server.metrics_port(), "/metrics").body, "auth"),
        (server.log(), "client connected"),
    ] {
        assert!(report.contains(proof) && !report.contains("hunter2"), "{report}");
    }
}

#[test]
fn latency_keeps_the_spikes_over_its_threshold() {
    on_both(|server| {
        let mut client = server.client();
        client.call(SLOW_SCRIPT);
        client.expect("LATENCY LATEST", EMPTY);
        client.expect("LATENCY GRAPH command", error_starting("ERR No samples available"));

        client.expect("CONFIG SET latency-monitor-threshold 20", "OK");
        client.call(SLOW_SCRIPT);
        client.expect("CONFIG SET latency-monitor-threshold 0", "OK");
        let (latest, history) =
            (client.call("LATENCY LATEST"), client.call("LATENCY HISTORY command"));
        let mut events = latest.items().iter().map(Value::items);
        let event = events.find(|event| event[0].text() == "command").expect("a spike");
        assert!(event[3].integer() >= 20);
        assert_eq!(history.items().last().unwrap().items(), &event[1..3]);
        assert_contains(&client.call("LATENCY GRAPH command").text(), &["command - high"]);
        assert_contains(&client.call("LATENCY DOCTOR").text(), &["command: ", "latency spikes"]);
        client.expect("LATENCY RESET command nosuch", 1);
        client.expect("LATENCY HISTORY command", EMPTY);
    });
}

#[test]
fn a_histogram_counts_a_split_command_once() {
    on_both(|server| {
        let mut client = server.client();
        client.pipeline(["MGET a b", "CONFIG RESETSTAT"]);
        client.pipeline(["MGET a b c d e f"; 10]);
        let histograms = client.call("LATENCY HISTOGRAM mget set nosuch");
        assert_eq!(histograms.items().len(), 2);
        let mget = histograms.field("mget").unwrap();
        assert_eq!(mget.field("calls"), Some(&Value::Integer(10)));
        assert_eq!(mget.field("histogram_usec").unwrap().items().last(), Some(&Value::Integer(10)));
    });
}

#[test]
fn memory_usage_follows_the_size_of_hot_and_cold_values() {
    let server = Tiered::start();
    let mut client = server.client();
    let writes = [
        "APPEND string",
        "RPUSH list",
        "SADD set",
        "HSET hash f",
        "ZADD zset 1",
        "XADD stream * f",
    ];
    for write in writes {
        client.call(Command::from(write).arg(value_of(write, 50_000)));
    }
    for is_cold in [false, true] {
        if is_cold {
            chill(&mut client);
        }
        for key in writes.map(|write| write.split(' ').nth(1).unwrap()) {
            let bytes = client.call(["MEMORY", "USAGE", key, "SAMPLES", "0"]).integer();
            assert!((50_000..500_000).contains(&bytes), "{key}: {bytes}");
        }
    }
    client.expect("MEMORY USAGE missing", NIL);
}

#[test]
fn memory_stats_cover_every_shard() {
    on_both(|server| {
        let mut client = server.client();
        for key in numbered("k", 20) {
            client.expect(Command::from(["SET", &key]).arg(value_of(&key, 100_000)), "OK");
        }
        let stats = client.call("MEMORY STATS");
        let number = |name| stats.field(name).unwrap().integer();
        assert_eq!(number("keys.count"), 20);
        assert!((2_000_000..number("total.allocated")).contains(&number("dataset.bytes")));
        client.expect("MEMORY PURGE", "OK");
        assert_eq!(client.pipeline(["MULTI", "MEMORY PURGE", "EXEC"])[2].texts(), ["OK"]);
        client.expect("MEMORY USAGE k0 SAMPLES -1", error_starting("ERR syntax error"));
    });
}
