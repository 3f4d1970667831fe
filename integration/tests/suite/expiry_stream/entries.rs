//! What an entry holds, and that each way of expiring makes just one.

use std::thread;

use ringkeep_integration::{Client, Command, NIL, Server, Value, list, wait_until};

use super::{Entry, PAUSE, STREAM, entries, keys_of, streaming, wait_for_entries};
use crate::blocking::Waiter;
use crate::nds::rig::{Tiered, beside_flushes, chill, sorted, unix_millis};
use crate::support::{client_on_each_worker, key_on_each_shard, numbered};

/// A type, the command that makes `KEY` one, and the command that reads all of it.
const TYPES: [(&str, &str, &str); 7] = [
    ("string", r#"SET KEY "two\r\nlines\x00\xff""#, "GET KEY"),
    ("string", "INCRBY KEY -42", "GET KEY"),
    ("list", "RPUSH KEY b a 1", "LRANGE KEY 0 -1"),
    ("hash", "HSET KEY f v n 1", "HGETALL KEY"),
    ("set", "SADD KEY 3 1 2", "SMEMBERS KEY"),
    ("zset", "ZADD KEY 2.5 a -inf b 1e100 c", "ZRANGE KEY 0 -1 WITHSCORES"),
    ("stream", "XADD KEY 1-1 f v g w", "XRANGE KEY - +"),
];

/// Stores each type on each shard, in several databases, and pauses writes so that none expires.
/// Returns the entries that they should make, with the values of collections decoded.
fn store_every_type_and_pause(client: &mut Client) -> Vec<Entry> {
    let (tags, mut expected) = (key_on_each_shard(client), Vec::new());
    for (tag, db) in tags.iter().zip([0, 1, 15, 0]) {
        client.expect(format!("SELECT {db}"), "OK");
        for (index, (kind, write, read)) in TYPES.into_iter().enumerate() {
            let key = format!("{tag}{index}");
            let value = client.pipeline([write, read].map(|it| it.replace("KEY", &key))).remove(1);
            expected.push(Entry { db, key, kind: kind.into(), deadline: 0, value });
        }
    }
    let expire = |(entry, ttl): (&Entry, u64)| {
        let Entry { db, key, .. } = entry;
        [format!("SELECT {db}"), format!("PEXPIRE {key} {ttl}"), format!("PEXPIRETIME {key}")]
    };
    client.pipeline(["MULTI", PAUSE]);
    client.pipeline(expected.iter().zip(300..).flat_map(expire));
    let results = client.call("EXEC");
    for (entry, replies) in expected.iter_mut().zip(results.items()[1..].chunks(3)) {
        entry.deadline = replies[2].integer() as u64;
    }
    expected.sort();
    expected
}

fn wait_until_due(expected: &[Entry]) {
    wait_until("all are due", || expected.iter().all(|entry| entry.deadline < unix_millis()));
}

#[track_caller]
fn expect_entries(client: &mut Client, expected: &[Entry]) {
    let mut found = wait_for_entries(client, expected.len());
    for entry in found.iter_mut().filter(|entry| entry.kind != "string") {
        let mut encoded = entry.value.bytes();
        let decoded = Value::read(&mut encoded).unwrap();
        assert!(encoded.is_empty());
        entry.value = decoded;
    }
    found.sort();
    assert_eq!(found, expected);
    assert_eq!(client.info_number("expiry_stream_appended"), expected.len() as u64);
}

/// Ends the pause and reads every key in one step, ahead of active expiry.
fn unpause_and_read(client: &mut Client, expected: &[Entry]) {
    let reads =
        expected.iter().flat_map(|it| [format!("SELECT {}", it.db), format!("TYPE {}", it.key)]);
    client.pipeline(["MULTI".into(), "CLIENT UNPAUSE".into()].into_iter().chain(reads));
    client.pipeline(["SELECT 0", "EXEC"]);
}

fn expect_an_entry_for_each_type(start: impl Fn() -> Tiered, prepare: fn(&mut Client)) {
    for is_lazy in [false, true] {
        let server = start();
        let mut client = server.client();
        let expected = store_every_type_and_pause(&mut client);
        prepare(&mut client);
        wait_until_due(&expected);
        client.expect(["EXISTS", STREAM], 0);
        match is_lazy {
            true => unpause_and_read(&mut client, &expected),
            false => client.expect("CLIENT UNPAUSE", "OK"),
        }
        expect_entries(&mut client, &expected);
    }
}

#[test]
fn each_type_in_memory_gives_its_last_value() {
    let server = streaming().start();
    let mut client = server.client();
    let expected = store_every_type_and_pause(&mut client);
    client.expect("CLIENT UNPAUSE", "OK");
    expect_entries(&mut client, &expected);
}

#[test]
fn each_type_that_is_hot_gives_its_last_value() {
    expect_an_entry_for_each_type(|| Tiered::launch(streaming()), |_| ());
}

#[test]
fn each_type_that_is_cold_gives_its_last_value() {
    expect_an_entry_for_each_type(|| Tiered::launch(streaming()), chill);
}

#[test]
fn a_large_cold_value_is_whole_and_has_the_database_that_it_was_swapped_to() {
    let server = Tiered::launch(streaming());
    let (mut client, elements) = (server.client(), numbered("element", 3000));
    client.expect(Command::from("RPUSH k").args(&elements), 3000);
    chill(&mut client);
    client.expect("LSET k 0 changed", "OK");
    let value = client.call("LRANGE k 0 -1");
    client.pipeline(["MULTI", "PEXPIRE k 300", "PEXPIRETIME k", "SWAPDB 0 3", PAUSE]);
    let deadline = client.call("EXEC").items()[1].integer() as u64;
    chill(&mut client);
    client.expect("CLIENT UNPAUSE", "OK");
    expect_entries(
        &mut client,
        &[Entry { db: 3, key: "k".into(), kind: "list".into(), deadline, value }],
    );
}

#[test]
fn keys_that_fell_due_while_the_server_was_down_are_reported() {
    for is_killed in [false, true] {
        let mut server = Tiered::launch(streaming().set("nds-sync", "yes"));
        let expected = store_every_type_and_pause(&mut server.client());
        if is_killed {
            server.kill()
        } else {
            server.shut_down()
        }
        wait_until_due(&expected);
        server.restart();
        expect_entries(&mut server.client(), &expected);
    }
}

/// `SET ... GET` tells whether the value before it had expired, whoever noticed that.
fn expect_overwrites_to_report_just_what_expired(server: &Server) {
    let overwrite = |(mut client, key): (Client, String)| {
        let (mut lapsed, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
        client.expect(format!("SET {key} {key}-0 PX 1"), "OK");
        for number in 1..=150 {
            client.call(if rng.u8(..4) == 0 { "BLPOP nothing 0.001" } else { "PING" });
            let ttl = if number < 150 { rng.u32(1..4) } else { 3_600_000 };
            if client.call(format!("SET {key} {key}-{number} PX {ttl} GET")).is_nil() {
                lapsed.push(format!("{key}-{}", number - 1));
            }
        }
        lapsed
    };
    let mut client = server.client();
    let writers = client_on_each_worker(server).into_iter().zip(key_on_each_shard(&mut client));
    let lapsed: Vec<_> = thread::scope(|scope| {
        let threads: Vec<_> = writers.map(|writer| scope.spawn(|| overwrite(writer))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(!lapsed.is_empty());
    let values = wait_for_entries(&mut client, lapsed.len()).into_iter().map(|it| it.value.text());
    assert_eq!(sorted(values.collect()), sorted(lapsed));
}

#[test]
fn a_key_that_is_overwritten_around_its_deadline_is_reported_only_if_it_was_due() {
    expect_overwrites_to_report_just_what_expired(&streaming().start());
    let server = Tiered::launch(streaming().set("nds-watermark", 1));
    beside_flushes(&server, || expect_overwrites_to_report_just_what_expired(&server));
}

#[test]
fn a_blocked_consumer_gets_the_entry_and_acknowledges_it() {
    let (plain, tiered) = (streaming().start(), Tiered::launch(streaming()));
    for server in [&plain, &*tiered] {
        let mut client = server.client();
        client.expect(["XGROUP", "CREATE", STREAM, "g", "$", "MKSTREAM"], "OK");
        for key in key_on_each_shard(&mut client) {
            let mut waiter =
                Waiter::new(server, format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {STREAM} >"));
            if server.port() == tiered.port() {
                chill(&mut client);
            }
            client.expect(["SET", &key, "v", "PX", "1"], "OK");
            let reply = waiter.client.read();
            let entry = &reply.items()[0].items()[1].items()[0];
            assert_eq!(Entry::parse(entry).key, key);
            waiter.client.expect(["XACK", STREAM, "g", &entry.items()[0].text()], 1);
        }
        client.expect(["XPENDING", STREAM, "g"], list![0, NIL, NIL, NIL]);
    }
}

#[test]
fn the_cap_keeps_the_newest_entries() {
    let server = streaming().set("expiry-stream-maxlen", 5).start();
    let (mut client, keys) = (server.client(), numbered("key", 20));
    let mut appended = 0;
    let mut expire_in_turn = |client: &mut Client| {
        for key in &keys {
            client.expect(["SET", key, "v", "PX", "1"], "OK");
            appended += 1;
            wait_until("it is appended", || {
                client.info_number("expiry_stream_appended") == appended
            });
        }
    };
    expire_in_turn(&mut client);
    assert_eq!(keys_of(entries(&mut client)), keys[15..]);
    client.expect("CONFIG SET expiry-stream-maxlen 0", "OK");
    expire_in_turn(&mut client);
    client.expect(["XLEN", STREAM], 25);
}

#[test]
fn the_stream_can_be_named_and_turned_off_at_run_time() {
    let server = Server::start();
    let mut client = server.client();
    for (expired, (name, key)) in
        (1..).zip([("", "before"), (STREAM, "during"), ("", "after"), ("other", "last")])
    {
        client.expect(["CONFIG", "SET", "expiry-stream", name], "OK");
        assert_eq!(client.info_number("expiry_stream_enabled"), u64::from(!name.is_empty()));
        client.expect(["SET", key, "v", "PX", "1"], "OK");
        wait_until("it has expired", || client.info_number("expired_keys") == expired);
        wait_until("it is appended", || {
            name.is_empty() || client.call(["XLEN", name]).integer() > 0
        });
    }
    assert_eq!(keys_of(entries(&mut client)), ["during"]);
    client.expect("XLEN other", 1);
}

#[test]
fn zeromq_and_the_stream_each_get_every_key() {
    let launcher = || streaming().set("expiry-zmq-endpoints", "ipc://expired.sock");
    let (plain, tiered) = (launcher().start(), Tiered::launch(launcher()));
    for server in [&plain, &*tiered] {
        let (mut client, keys) = (server.client(), numbered("key", 100));
        client.pipeline(keys.iter().map(|key| Command::from(["SET", key, "v", "PX", "5"])));
        assert_eq!(keys_of(wait_for_entries(&mut client, keys.len())), sorted(keys));
        wait_until("the outbox has them", || client.info_number("zmq_queued_messages") == 100);
    }
}
