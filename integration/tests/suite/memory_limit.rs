//! What counts against `maxmemory`, and what is refused when nothing can be evicted. Every command's
//! reply on a full server is compared with Redis's in `differential`.

use std::sync::Barrier;
use std::thread;

use ringkeep_integration::{Client, Command, Expected, Server, Value, error};

use crate::support::{MB, SHARDS, expect_alike, key_on_each_shard, numbered, set_megabyte};

pub fn out_of_memory() -> Expected {
    error("OOM command not allowed when used memory > 'maxmemory'.")
}

pub fn on_one_shard_and_four(test: impl Fn(&Server, &mut Client)) {
    for shards in [1, SHARDS] {
        println!("with {shards} shards");
        let server = Server::ringkeep().threads(shards).start();
        test(&server, &mut server.client());
    }
}

pub fn set_limit(client: &mut Client, bytes: usize) {
    client.expect(format!("CONFIG SET maxmemory {bytes}"), "OK");
}

#[track_caller]
pub fn expect_within_limit(client: &mut Client) {
    let [used, limit] = ["used_memory", "maxmemory"].map(|name| client.info_number(name));
    assert!(used <= limit, "{used} bytes are used of {limit}");
}

#[test]
fn noeviction_stops_at_the_limit_and_loses_nothing() {
    on_one_shard_and_four(|_, client| {
        set_limit(client, MB);
        let keys = numbered("key", 2000);
        let replies =
            client.pipeline(keys.iter().map(|key| Command::from(["SET", key]).arg([0; 1000])));
        let stored = replies.iter().filter(|reply| !reply.is_error()).count();
        assert!((700..1100).contains(&stored), "{stored} were stored");
        assert!(out_of_memory().matches(replies.last().unwrap()));
        assert!(client.info_number("used_memory") as usize <= MB + 64 * 1024);
        client.expect("DBSIZE", stored);

        // A removal makes room for the rest of its own pipeline.
        let replies = client.pipeline([Command::from("DEL").args(&keys[..500]), "SET k v".into()]);
        assert_eq!(replies[1].text(), "OK");
    });
}

#[test]
fn a_transaction_that_was_queued_before_memory_ran_out_ends_as_in_redis() {
    on_one_shard_and_four(|server, ours| {
        let oracle = Server::redis().start();
        let mut redis = oracle.client();
        for body in ["SET a 2|SET b 2", "GET a|DEL b", "DEL a|SET b 2", "PING", "PUBLISH c m"] {
            for end in ["EXEC", "DISCARD", "GET a|EXEC", "RESET"] {
                let limit = |bytes| [server, &oracle].map(|it| set_limit(&mut it.client(), bytes));
                let mut play = |script: String| {
                    expect_alike(ours, &mut redis, &script.split('|').collect::<Vec<_>>());
                };
                limit(0);
                play(format!("MSET a 1 b 1|MULTI|{body}"));
                limit(1);
                play(format!("{end}|MGET a b"));
            }
        }
    });
}

#[test]
fn an_mset_across_shards_is_stored_or_refused_whole() {
    let server = Server::start();
    let mut client = server.client();
    let tags = key_on_each_shard(&mut client);
    set_limit(&mut client, MB);
    let groups: Vec<_> = (0..100).map(|n| tags.each_ref().map(|tag| format!("{tag}{n}"))).collect();
    let value = "x".repeat(5000);
    let mset = |keys: &[String; SHARDS]| {
        Command::from("MSET").args(keys.iter().flat_map(|key| [key, &value]))
    };
    let replies = client.pipeline(groups.iter().map(mset));
    assert!(!replies[0].is_error() && out_of_memory().matches(&replies[99]));
    for (keys, reply) in groups.iter().zip(replies) {
        client
            .expect(Command::from("EXISTS").args(keys), if reply.is_error() { 0 } else { SHARDS });
    }
}

#[test]
fn a_pipeline_of_small_requests_for_large_values_stops_near_the_limit() {
    on_one_shard_and_four(|server, client| {
        let before = server.peak_resident_bytes();
        for policy in ["noeviction", "volatile-lru"] {
            for line in ["SETRANGE KEY 1000000 x", "COPY large KEY"] {
                client.pipeline(["FLUSHALL", &format!("CONFIG SET maxmemory-policy {policy}")]);
                set_limit(client, 8 * MB);
                set_megabyte(client, "large");
                let keys = numbered("key", 300);
                let replies = client.pipeline(keys.iter().map(|key| line.replace("KEY", key)));
                assert!(out_of_memory().matches(&replies[299]), "{line}");
                let used = client.info_number("used_memory") as usize;
                assert!(used < 11 * MB, "{line} took {used} bytes");
            }
        }
        client.expect("CONFIG SET maxmemory-policy allkeys-lru", "OK");
        let replies = client.pipeline((0..300).map(|n| format!("SETRANGE new{n} 1000000 x")));
        assert!(!replies.iter().any(Value::is_error));
        expect_within_limit(client);
        let grown = (server.peak_resident_bytes() - before) / MB;
        assert!(grown < 100, "the process grew by {grown} MB");
    });
}

#[test]
fn many_clients_together_stop_near_the_limit() {
    const CLIENTS: usize = 64;
    let server = Server::start();
    let mut observer = server.client();
    set_limit(&mut observer, 4 * MB);
    let mut clients = [(); CLIENTS].map(|()| server.client());
    clients.iter_mut().for_each(|client| client.expect("PING", "PONG"));
    let barrier = Barrier::new(CLIENTS);
    thread::scope(|scope| {
        for (number, client) in clients.iter_mut().enumerate() {
            let barrier = &barrier;
            scope.spawn(move || {
                barrier.wait();
                client.call(format!("SETRANGE key{number} 2000000 x"));
            });
        }
    });
    // Redis goes over by one command, and each shard may.
    let used = observer.info_number("used_memory") as usize / MB;
    assert!(used <= 4 + 2 * SHARDS, "{used} MB are used of 4");
}

#[test]
fn used_memory_grows_in_step_with_resident_memory() {
    let word = "x".repeat(100);
    for (command, element, elements, keys) in [
        ("MSET", "KEY:N WORD", 500, 200),
        ("RPUSH KEY", "WORDN", 500, 300),
        ("HSET KEY", "N WORD", 500, 150),
        ("SADD KEY", "WORDN", 500, 200),
        ("ZADD KEY", "N WORDN", 500, 150),
        ("HSET KEY", "N 0123456789012345678901234567890123456789", 20, 15_000),
    ] {
        // Huge pages are too coarse for so little.
        let server = Server::ringkeep().threads(1).set("disable-thp", "yes").start();
        let mut client = server.client();
        let measure = |client: &mut Client| {
            ["used_memory", "used_memory_rss"].map(|name| client.info_number(name) as f64)
        };
        let rest: String =
            (0..elements).map(|n| format!(" {}", element.replace('N', &n.to_string()))).collect();
        let (line, before) =
            (command.to_owned() + &rest.replace("WORD", &word), measure(&mut client));
        for keys in numbered("key", keys).chunks(1000 / elements) {
            client.pipeline(keys.iter().map(|key| line.replace("KEY", key)));
        }
        let after = measure(&mut client);
        let [used, resident] = [0, 1].map(|index| after[index] - before[index]);
        println!("{command}: {used} used, {resident} resident");
        assert!((0.6..1.6).contains(&(resident / used)), "{command}");
    }
}
