//! Keyspace events: their setting, and their order across shards. Which events each command raises
//! is compared with Redis in `differential::events`.

use std::{fs, thread};

use ringkeep_integration::{Server, Value};

use crate::subscriber::{drain, listen, payload, payloads};
use crate::support::{assert_contains, client_on_each_worker, expect_alike, key_on_each_shard};

const GET_FLAGS: &str = "CONFIG GET notify-keyspace-events";

#[test]
fn flags_are_set_and_shown_as_in_redis() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let (mut ours, mut redis) = (server.client(), redis.client());
    let single = (b'!'..=b'~').filter(|flag| !b"'\\".contains(flag)).map(|flag| [flag]);
    let single: Vec<_> = single.map(|flag| String::from_utf8(flag.into()).unwrap()).collect();
    let several = "|KEA|AKE|KEAmn|An|nm|g$lshzxetd|g$lshzxet|g$lshzxetdnKE|EEKKxx|K E|KEq|Exé";
    expect_alike(&mut ours, &mut redis, &[GET_FLAGS]);
    for flags in single.iter().map(String::as_str).chain(several.split('|')) {
        let set = format!("CONFIG SET notify-keyspace-events '{flags}'");
        expect_alike(&mut ours, &mut redis, &[&set, GET_FLAGS]);
    }
}

#[test]
fn flags_come_from_the_file_and_are_rewritten_to_it() {
    let mut server = Server::ringkeep().config("notify-keyspace-events El\n").threads(4).start();
    let hear = |server: &Server| {
        let mut listener = server.client();
        listener.call("PSUBSCRIBE *");
        server.client().pipeline(["RPUSH list a", "SET string a", "DEL list string"]);
        payloads(&mut listener)
    };
    assert_eq!(hear(&server), ["list"]);
    for (flags, heard) in [
        ("K$n", &["new", "new", "set"][..]),
        ("KAn", &["new", "rpush", "new", "set", "del", "del"]),
        ("", &[]),
    ] {
        let mut client = server.client();
        client.expect(["CONFIG", "SET", "notify-keyspace-events", flags], "OK");
        client.expect("CONFIG REWRITE", "OK");
        assert_contains(&fs::read_to_string(server.config_path()).unwrap(), &["notify-keyspace"]);
        client.send("SHUTDOWN");
        server.restart();
        let (mut got, mut heard) = (hear(&server), heard.to_vec());
        // The keys may be on different shards.
        got.sort();
        heard.sort();
        assert_eq!(got, heard, "{flags}");
    }
}

#[test]
fn an_unknown_flag_in_the_file_stops_the_start() {
    let log = Server::ringkeep().config("notify-keyspace-events KEq\n").expect_failure();
    assert_contains(&log, &["notify-keyspace-events"]);
}

#[test]
fn one_subscription_hears_every_shard_from_the_moment_it_is_enabled() {
    let server = Server::start();
    let mut listener = listen(&server, "", "__keyevent@[07]__:set");
    let keys = key_on_each_shard(&mut server.client());
    for (mut writer, db) in client_on_each_worker(&server).into_iter().zip([0, 7, 0, 7]) {
        writer.expect(format!("SELECT {db}"), "OK");
        for key in &keys {
            let script = format!(
                "SET {key} unheard|CONFIG SET notify-keyspace-events E$|SET {key} heard\
                 |CONFIG SET notify-keyspace-events K$|SET {key} unheard"
            );
            writer.pipeline(script.split('|'));
            let heard: Vec<_> = drain(&mut listener).iter().map(Value::texts).collect();
            let channel = format!("__keyevent@{db}__:set");
            assert_eq!(heard, [["pmessage", "__keyevent@[07]__:set", &channel, key]]);
        }
    }
}

#[test]
fn sort_misses_the_same_keys_as_in_redis() {
    let [expected, actual] = [Server::redis().start(), Server::start()].map(|server| {
        let mut listener = listen(&server, "Em", "*");
        let script = "RPUSH l 1 2 3|SET w2 5|HSET h3 f 1|SORT l BY w*|SORT l GET w* GET h*->f\
                      |SORT l BY h*->f LIMIT 0 1 GET x* STORE out|SORT none BY w*";
        script.split('|').for_each(|line| _ = server.client().call(line));
        payloads(&mut listener)
    });
    assert!(!expected.is_empty());
    assert_eq!(actual, expected);
}

/// The events of a key tell whether it exists, so any two out of order contradict each other.
#[test]
fn the_events_of_a_key_stay_in_order_under_concurrent_writers() {
    const ROUNDS: usize = 300;
    let server = Server::start();
    let [key, b, c, d] = key_on_each_shard(&mut server.client());
    let mut listener = listen(&server, "KAn", &format!("__keyspace@0__:{key}"));
    let scripts = [
        format!("SET {key} v|DEL {key}"),
        format!("MSET {b} v {key} v {d} v|DEL {d} {key}"),
        format!("SET {c} v|RENAMENX {c} {key}|RENAME {key} {c}"),
        format!("WATCH {b}|MULTI|SET {b}2 v|APPEND {key} v|GETDEL {key}|EXEC|SET {key} v"),
    ];
    thread::scope(|scope| {
        for (mut writer, script) in client_on_each_worker(&server).into_iter().zip(&scripts) {
            scope.spawn(move || (0..ROUNDS).for_each(|_| _ = writer.pipeline(script.split('|'))));
        }
    });
    let (events, mut exists) = (drain(&mut listener), false);
    for (index, event) in events.iter().map(payload).enumerate() {
        assert_eq!(exists, event != "new", "event {index} is {event}");
        exists = !["del", "rename_from"].contains(&event.as_str());
    }
    server.client().expect(["EXISTS", &key], i32::from(exists));
    assert_eq!(events.iter().filter(|event| payload(event) == "set").count(), 3 * ROUNDS);
}
