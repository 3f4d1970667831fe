//! `CLIENT TRACKING`.

use std::collections::HashMap;

use ringkeep_integration::{Client, Command, NIL, Server, Value, list, wait_until};

use crate::nds::rig::{Tiered, beside, beside_flushes, chill, hot_keys, sorted};
use crate::pause::store_due_key_and_pause;
use crate::subscriber::drain;
use crate::support::{SHARDS, fill, key_on_each_shard, numbered};
use crate::users::{on_both, play_alike};

/// Stands for the null with which a server invalidates every key.
const EVERYTHING: &str = "(everything)";

#[track_caller]
fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.expect(format!("CLIENT TRACKING ON {options}"), "OK");
    client
}

fn keys_of(message: &Value) -> Vec<String> {
    let keys = message.items().last().unwrap();
    if keys.is_nil() { vec![EVERYTHING.into()] } else { keys.texts() }
}

/// The keys that a client has been told of since it last asked, sorted.
#[track_caller]
fn invalidated(client: &mut Client) -> Vec<String> {
    sorted(drain(client).iter().flat_map(keys_of).collect())
}

#[track_caller]
fn expect_invalidated(client: &mut Client, keys: &[&str]) {
    assert_eq!(invalidated(client), keys);
}

#[test]
fn options_are_checked_and_reported_as_in_redis() {
    play_alike(&[
        "CLIENT TRACKINGINFO",
        "CLIENT GETREDIR",
        "CLIENT CACHING YES",
        "CLIENT TRACKING MAYBE",
        "CLIENT TRACKING ON PREFIX a",
        "CLIENT TRACKING ON REDIRECT 999",
        "CLIENT TRACKING ON REDIRECT",
        "CLIENT TRACKING ON OPTIN OPTOUT",
        "CLIENT TRACKING ON BCAST OPTIN",
        "CLIENT TRACKING ON BCAST PREFIX a PREFIX ab",
        "CLIENT TRACKING ON BCAST PREFIX b PREFIX a NOLOOP",
        "CLIENT TRACKING ON BCAST PREFIX ab",
        "CLIENT TRACKING ON",
        "CLIENT TRACKINGINFO",
        "CLIENT TRACKING OFF",
        "CLIENT TRACKING ON OPTIN",
        "CLIENT TRACKING ON OPTOUT",
        "CLIENT CACHING NO",
        "CLIENT CACHING YES",
        "CLIENT TRACKINGINFO",
        "CLIENT GETREDIR",
        "RESET",
        "CLIENT TRACKINGINFO",
    ]);
}

#[test]
fn a_reader_is_told_once_of_each_key_that_changes() {
    on_both(|server| {
        let (mut reader, mut writer) = (tracker(server, ""), server.client());
        reader.call("MGET a b c d");
        writer.pipeline(["MSET a 1 b 1 unread 1", "SET a 2", "DEL c", "GET d"]);
        expect_invalidated(&mut reader, &["a", "b"]);
        writer.pipeline(["SET a 3", "SELECT 1", "SET c 1"]);
        expect_invalidated(&mut reader, &["c"]);

        reader.expect("CLIENT TRACKING OFF", "OK");
        writer.expect("SET d 1", "OK");
        expect_invalidated(&mut reader, &[]);
    });
}

#[test]
fn writes_invalidate_what_they_do_in_redis_on_hot_and_cold_keys() {
    let setup = [
        "FLUSHALL",
        "MSET s 1 t 2",
        "EXPIRE t 1000",
        "RPUSH l 1 2",
        "SADD set a",
        "HSET h f 1",
        "ZADD z 1 a",
        "XADD x 1 f v",
        "PFADD p a",
    ];
    let writes = "SET s 1,SETNX s 2,GETDEL s,GETEX s,GETEX s EX 99,SETRANGE s 0 '',SETBIT s 0 1,\
        EXPIRE s 99,EXPIRE s 0,PERSIST s,PERSIST t,RENAME s new,RENAME s t,COPY s new,MOVE s 1,\
        UNLINK s h,MSETNX new 1 s 1,LPOP l,LREM l 0 9,LMOVE l new LEFT LEFT,BLPOP l 0,\
        SORT l STORE new,SADD set a,SMOVE set new a,SINTERSTORE s set new,HSET h f 1,HDEL h g,\
        ZADD z 1 a,ZINCRBY z 1 a,ZUNIONSTORE new 1 z,XADD x 2 f v,XDEL x 1,PFADD p a,PFADD p b,\
        BITOP NOT new s,INCR h,FLUSHDB,FLUSHALL ASYNC";
    let (ours, redis) = (Tiered::start(), Server::redis().start());
    let mut clients = [&*ours, &redis].map(|server| (tracker(server, ""), server.client()));
    for (write, is_cold) in writes.split(',').flat_map(|it| [(it, false), (it, true)]) {
        for (reader, writer) in &mut clients {
            writer.pipeline(setup);
            drain(reader);
            reader.expect("EXISTS s t l set h z x p new", 8);
        }
        if is_cold {
            chill(&mut clients[0].1);
        }
        let [ours, redis] = clients.each_mut().map(|(reader, writer)| {
            writer.call(write);
            invalidated(reader)
        });
        assert_eq!(ours, redis, "{write}, cold: {is_cold}");
    }
}

#[test]
fn swapping_databases_invalidates_everything() {
    let server = Server::start();
    let mut reader = tracker(&server, "");
    reader.call("GET k");
    server.client().expect("SWAPDB 0 1", "OK");
    expect_invalidated(&mut reader, &[EVERYTHING]);
}

#[test]
fn a_follower_of_prefixes_need_not_read() {
    on_both(|server| {
        let mut some = tracker(server, "BCAST PREFIX a: PREFIX b:");
        let (mut all, mut writer) = (tracker(server, "BCAST"), server.client());
        for _ in 0..2 {
            writer.expect("MSET a:1 v a:2 v b:1 v c:1 v", "OK");
            expect_invalidated(&mut some, &["a:1", "a:2", "b:1"]);
            expect_invalidated(&mut all, &["a:1", "a:2", "b:1", "c:1"]);
        }
        drop(all);
        wait_until("its prefix is dropped", || writer.info_number("tracking_total_prefixes") == 2);
        writer.expect("DEL a:1 c:1", 2);
        expect_invalidated(&mut some, &["a:1"]);
    });
}

#[test]
fn caching_applies_to_the_next_command_or_transaction() {
    on_both(|server| {
        for (mode, answer, tracked) in
            [("OPTIN", "YES", ["b", "d", "e"]), ("OPTOUT", "NO", ["a", "c", "f"])]
        {
            let (mut reader, caching) = (tracker(server, mode), format!("CLIENT CACHING {answer}"));
            reader.pipeline(["GET a", &caching, "GET b", "GET c"]);
            reader.pipeline([&caching, "MULTI", "GET d", "GET e", "EXEC", "GET f"]);
            server.client().expect("MSET a 1 b 1 c 1 d 1 e 1 f 1", "OK");
            expect_invalidated(&mut reader, &tracked);
        }
    });
}

#[test]
fn noloop_leaves_out_only_the_clients_own_writes() {
    on_both(|server| {
        for options in ["NOLOOP", "NOLOOP BCAST"] {
            let (mut client, mut other) = (tracker(server, options), tracker(server, ""));
            client.call("MGET a b c d");
            other.call("MGET a b c d");
            client.expect("MSET a 1 b 1", "OK");
            client.pipeline(["MULTI", "SET c 1", "EXEC"]);
            server.client().expect("SET d 1", "OK");
            expect_invalidated(&mut client, &["d"]);
            expect_invalidated(&mut other, &["a", "b", "c", "d"]);
        }
    });
}

#[test]
fn an_invalidation_follows_the_reply_that_it_is_about() {
    on_both(|server| {
        let mut client = tracker(server, "");
        client.pipeline(["MULTI", "GET k", "SET k 1", "PING"]);
        client.expect("EXEC", list![NIL, "OK", "PONG"]);
        client.expect_reply(list!["invalidate", ["k"]]);
    });
}

#[test]
fn the_keys_that_a_script_reads_are_tracked() {
    let server = Server::start();
    let mut reader = tracker(&server, "");
    reader.call(r#"EVAL "redis.call('mget', KEYS[1], 'undeclared')" 2 declared unread"#);
    server.client().expect("MSET declared 1 undeclared 1 unread 1", "OK");
    expect_invalidated(&mut reader, &["declared", "undeclared"]);
}

#[test]
fn a_blocked_client_is_told_at_once() {
    on_both(|server| {
        let (mut reader, mut writer) = (tracker(server, ""), server.client());
        reader.expect("LLEN done", 0);
        reader.send("BLPOP never 0");
        let mut mover = server.client();
        mover.send("BLMOVE jobs done LEFT LEFT 0");
        wait_until("both block", || writer.info_number("blocked_clients") == 2);
        writer.expect("RPUSH jobs one", 1);
        reader.expect_reply(list!["invalidate", ["done"]]);
    });
}

#[test]
fn resp2_gets_its_invalidations_on_another_connection() {
    on_both(|server| {
        let [mut listener, mut reader, mut writer] = [(); 3].map(|()| server.client());
        let id = listener.call("CLIENT ID").integer();
        listener.call("SUBSCRIBE __redis__:invalidate");
        reader.expect(format!("CLIENT TRACKING ON REDIRECT {id}"), "OK");
        reader.expect("CLIENT GETREDIR", id);
        reader.call("GET k");
        writer.expect("SET k 1", "OK");
        listener.expect_reply(list!["message", "__redis__:invalidate", ["k"]]);
        writer.expect("FLUSHALL", "OK");
        listener.expect_reply(list!["message", "__redis__:invalidate", NIL]);

        let mut reader = reader.resp3();
        reader.call("GET k");
        writer.expect(format!("CLIENT KILL ID {id}"), 1);
        writer.expect("SET k 2", "OK");
        reader.expect_reply(list!["tracking-redir-broken", id]);
        let flags = reader.call("CLIENT TRACKINGINFO").field("flags").unwrap().texts();
        assert_eq!(flags, ["on", "broken_redirect"]);
    });
}

#[test]
fn expiry_invalidates_hot_and_cold_keys_and_spilling_does_not() {
    let server = Tiered::start();
    let (mut reader, mut writer) = (tracker(&server, "NOLOOP"), server.client());
    let mut follower = tracker(&server, "BCAST");
    for is_cold in [false, true] {
        store_due_key_and_pause(&mut writer);
        drain(&mut follower);
        reader.call("GET k");
        if is_cold {
            chill(&mut writer);
        }
        expect_invalidated(&mut reader, &[]);
        writer.expect("CLIENT UNPAUSE", "OK");
        reader.expect_reply(list!["invalidate", ["k"]]);
        follower.expect_reply(list!["invalidate", ["k"]]);
    }
}

#[test]
fn reading_a_cold_key_tracks_it() {
    let server = Tiered::start();
    let (mut reader, mut writer) = (tracker(&server, ""), server.client());
    let keys = key_on_each_shard(&mut writer);
    fill(&mut writer, &keys);
    chill(&mut writer);
    reader.expect(Command::from("MGET").args(&keys), keys.to_vec());
    assert_eq!(hot_keys(&mut writer), keys.len());
    expect_invalidated(&mut reader, &[]);
    fill(&mut writer, &keys);
    assert_eq!(invalidated(&mut reader), sorted(keys.into()));
}

#[test]
fn eviction_invalidates() {
    on_both(|server| {
        let (mut reader, mut writer) = (tracker(server, ""), server.client());
        writer.expect("SET k v", "OK");
        reader.expect("GET k", "v");
        writer.expect("CONFIG SET maxmemory-policy allkeys-random maxmemory 1", "OK");
        reader.expect_reply(list!["invalidate", ["k"]]);
    });
}

#[test]
fn a_key_that_leaves_a_full_table_is_invalidated() {
    let server = Server::ringkeep().threads(SHARDS).set("tracking-table-max-keys", 40).start();
    let (mut reader, mut admin) = (tracker(&server, ""), server.client());
    let keys = numbered("k", 400);
    reader.call(Command::from("MGET").args(&keys));
    let mut told = invalidated(&mut reader);
    assert_eq!((told.len(), admin.info_number("tracking_total_keys")), (360, 40));
    admin.expect("CONFIG SET tracking-table-max-keys 8", "OK");
    told.extend(invalidated(&mut reader));
    assert_eq!(told.len(), 392);
    fill(&mut admin, &keys);
    told.extend(invalidated(&mut reader));
    assert_eq!(sorted(told), sorted(keys));
}

/// A client-side cache, kept as the protocol prescribes.
struct Cache {
    client: Client,
    values: HashMap<String, Value>,
    invalidations: usize,
}

impl Cache {
    fn call(&mut self, command: impl Into<Command>) -> Value {
        self.client.send(command);
        loop {
            let frame = self.client.read();
            let Value::Push(_) = frame else { return frame };
            let keys = keys_of(&frame);
            self.values.retain(|key, _| keys != [EVERYTHING] && !keys.contains(key));
            self.invalidations += 1;
        }
    }

    /// Reads `keys`, and caches those that it lacks.
    fn refresh(&mut self, keys: &[String]) {
        let values = self.call(Command::from("MGET").args(keys));
        for (key, value) in keys.iter().zip(values.items()) {
            self.values.entry(key.clone()).or_insert_with(|| value.clone());
        }
    }
}

#[test]
fn a_cache_is_never_left_stale() {
    const SEED: u64 = 7;
    println!("seed {SEED}");
    let server = Tiered::with(&[("nds-watermark", "1"), ("tracking-table-max-keys", "12")]);
    let (keys, mut rng) = (numbered("k", 16), fastrand::Rng::with_seed(SEED));
    let mut caches = ["", "BCAST PREFIX k"].map(|options| Cache {
        client: tracker(&server, options),
        values: HashMap::new(),
        invalidations: 0,
    });
    let (mut writer, mut writer_rng, mut compared) = (server.client(), rng.fork(), 0);
    let mut write = || {
        let [a, b] = [(); 2].map(|()| &keys[writer_rng.usize(..keys.len())]);
        let value = writer_rng.u32(..);
        writer.call(match writer_rng.u8(..40) {
            0 => "FLUSHALL".into(),
            1 => "SWAPDB 0 1".into(),
            2..10 => format!("RENAME {a} {b}"),
            10..14 => format!("DEL {a} {b}"),
            14..20 => format!(r#"EVAL "redis.call('incr', '{a}')" 0"#),
            _ => format!("MSET {a} {value} {b} {value}"),
        });
    };
    beside_flushes(&server, || {
        let mut judge = server.client().resp3();
        for round in 0..100 {
            beside(&mut write, || {
                for _ in 0..3 {
                    caches.iter_mut().for_each(|it| it.refresh(&keys[rng.usize(..keys.len())..]));
                }
            });
            for cache in &mut caches {
                cache.call("PING");
                for (key, cached) in &cache.values {
                    assert_eq!(*cached, judge.call(["GET", key]), "{key} in round {round}");
                    compared += 1;
                }
            }
        }
    });
    assert!(compared > 0 && caches.iter().all(|cache| cache.invalidations > 0));
}
