//! Which keys are given up under `maxmemory`, and who is told.

use std::collections::BTreeSet;
use std::thread;

use ringkeep_integration::{Client, Command, NIL, Server, Value, error_starting, wait_until};

use crate::memory_limit::{expect_within_limit, on_one_shard_and_four, out_of_memory, set_limit};
use crate::metrics::{scrape, values};
use crate::subscriber::{listen, payload, payloads};
use crate::support::{MB, by_shard, client_on_each_worker, fill, key_on_each_shard, numbered};

const EVICTED: &str = "__keyevent@0__:evicted";
const LASTING: &[&str] = &[];
const VOLATILE: &[&str] = &["EX", "5000"];
const VOLATILE_POLICIES: [&str; 4] =
    ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"];

/// Sets each key to about a kilobyte, with these options.
fn try_store(client: &mut Client, keys: &[String], options: &[&str]) -> Vec<Value> {
    let set = |key: &String| Command::from(["SET", key]).arg([b'x'; 1000]).args(options);
    keys.chunks(100).flat_map(|keys| client.pipeline(keys.iter().map(set))).collect()
}

#[track_caller]
fn store(client: &mut Client, keys: &[String], options: &[&str]) {
    assert_eq!(try_store(client, keys, options).into_iter().find(Value::is_error), None);
}

fn survivors(client: &mut Client, keys: &[String]) -> usize {
    client.call(Command::from("EXISTS").args(keys)).integer() as usize
}

fn start_afresh(client: &mut Client, policy: &str, limit: usize) {
    client.expect("FLUSHALL", "OK");
    client.expect(["CONFIG", "SET", "maxmemory-policy", policy], "OK");
    set_limit(client, limit);
}

/// Waits until the clock of recency has moved on from the last use of `key`.
fn let_age(client: &mut Client, key: &str) {
    wait_until("the key is idle", || client.call(["OBJECT", "IDLETIME", key]).integer() > 0);
}

/// Stores a thousand keys each of two kinds, lets `favour` set the first kind apart, and lowers the
/// limit by a third. Returns how many of each kind are left.
fn contest(client: &mut Client, policy: &str, favour: fn(&mut Client, &[String])) -> [usize; 2] {
    start_afresh(client, policy, 0);
    let kinds = ["favoured", "other"].map(|prefix| numbered(prefix, 1000));
    kinds.iter().for_each(|keys| store(client, keys, VOLATILE));
    favour(client, &kinds[0]);
    let limit = client.info_number("used_memory") as usize * 2 / 3;
    set_limit(client, limit);
    expect_within_limit(client);
    kinds.map(|keys| survivors(client, &keys))
}

fn expect_favoured_keys_to_stay(policies: &[&str], favour: fn(&mut Client, &[String])) {
    on_one_shard_and_four(|_, client| {
        for policy in policies {
            let [favoured, other] = contest(client, policy, favour);
            assert!(favoured > 900 && other < 450, "{policy} kept {favoured} and {other}");
        }
    });
}

#[test]
fn lru_keeps_the_keys_that_were_used_last() {
    expect_favoured_keys_to_stay(&["allkeys-lru", "volatile-lru"], |client, keys| {
        let_age(client, "other999");
        client.call(Command::from("MGET").args(keys));
    });
}

#[test]
fn lfu_keeps_the_keys_that_were_used_most() {
    expect_favoured_keys_to_stay(&["allkeys-lfu", "volatile-lfu"], |client, keys| {
        client.expect("CONFIG SET lfu-log-factor 0", "OK");
        client.pipeline([&Command::from("TOUCH").args(keys); 10]);
        client.call(Command::from("TOUCH").args(numbered("other", 1000)));
    });
}

#[test]
fn volatile_ttl_keeps_the_keys_that_expire_last() {
    expect_favoured_keys_to_stay(&["volatile-ttl"], |client, keys| {
        client.pipeline(keys.iter().map(|key| ["EXPIRE", key, "9000"]));
    });
}

#[test]
fn random_policies_favour_nobody() {
    on_one_shard_and_four(|_, client| {
        for policy in ["allkeys-random", "volatile-random"] {
            let kept = contest(client, policy, |client, keys| {
                client.pipeline(keys.iter().map(|key| ["GETEX", key, "EX", "9000"]));
            });
            assert!(kept.iter().all(|kept| (500..800).contains(kept)), "{policy} kept {kept:?}");
        }
    });
}

#[test]
fn every_policy_keeps_a_stream_of_writes_within_the_limit() {
    on_one_shard_and_four(|_, client| {
        for policy in
            VOLATILE_POLICIES.iter().chain(&["allkeys-lru", "allkeys-lfu", "allkeys-random"])
        {
            start_afresh(client, policy, MB);
            for keys in numbered("key", 3000).chunks(300) {
                store(client, keys, VOLATILE);
                expect_within_limit(client);
            }
            let kept = client.call("DBSIZE").integer();
            assert!(kept > 700, "{policy} kept only {kept} keys");
        }
    });
}

#[test]
fn volatile_policies_spare_keys_without_a_deadline_and_then_refuse() {
    on_one_shard_and_four(|_, client| {
        let (volatile, lasting) = (numbered("volatile", 500), numbered("lasting", 1500));
        for policy in VOLATILE_POLICIES {
            start_afresh(client, policy, MB);
            store(client, &volatile, VOLATILE);
            let replies = try_store(client, &lasting, LASTING);
            let stored = replies.iter().filter(|reply| !reply.is_error()).count();
            assert!((700..1100).contains(&stored), "{policy} stored {stored}");
            assert!(out_of_memory().matches(replies.last().unwrap()));
            assert_eq!(survivors(client, &volatile), 0, "{policy}");
            assert_eq!(survivors(client, &lasting), stored, "{policy}");
        }
    });
}

#[test]
fn concurrent_writers_are_never_refused_and_each_lost_key_is_announced() {
    let server = Server::start();
    let (mut listener, mut client) = (listen(&server, "Ee", EVICTED), server.client());
    start_afresh(&mut client, "allkeys-lru", 4 * MB);
    let keys = numbered("key", 12_000);
    thread::scope(|scope| {
        for (mut writer, keys) in client_on_each_worker(&server).into_iter().zip(keys.chunks(3000))
        {
            scope.spawn(move || store(&mut writer, keys, LASTING));
        }
    });
    expect_within_limit(&mut client);
    set_limit(&mut client, 0);

    let kept: BTreeSet<_> = client.call("KEYS *").texts().into_iter().collect();
    let mut gone: Vec<_> = keys.into_iter().filter(|key| !kept.contains(key)).collect();
    let mut announced = payloads(&mut listener);
    gone.sort();
    announced.sort();
    assert!(announced == gone, "{} were announced, and {} are gone", announced.len(), gone.len());
    assert!((7000..9500).contains(&gone.len()), "{} are gone", gone.len());
    assert_eq!(client.info_number("evicted_keys"), gone.len() as u64);
}

#[test]
fn one_hash_tag_can_take_all_the_memory_from_idle_keys() {
    let server = Server::start();
    let mut client = server.client();
    start_afresh(&mut client, "allkeys-lru", 2 * MB);
    let [tag, ..] = key_on_each_shard(&mut client);
    store(&mut client, &numbered("idle", 1500), LASTING);
    let_age(&mut client, "idle1499");
    store(&mut client, &numbered(&tag, 6000), LASTING);
    expect_within_limit(&mut client);
    let keys = by_shard(&mut client, "keys");
    assert!(keys[0] > 1500 && keys[1..].iter().sum::<usize>() < 150, "{keys:?}");
}

#[test]
fn lowering_the_limit_evicts_without_traffic() {
    on_one_shard_and_four(|server, client| {
        start_afresh(client, "allkeys-lru", 0);
        client.pipeline(numbered("key", 1000).iter().map(|key| ["SETRANGE", key, "60000", "x"]));
        set_limit(client, 2 * MB);
        // Read from the metrics port, because a command could itself start an eviction.
        wait_until("the keys fit", || {
            values(&scrape(server), "shard_memory_bytes").iter().sum::<f64>() <= (2 * MB) as f64
        });
        assert!(client.call("DBSIZE").integer() > 20);
    });
}

#[test]
fn the_tables_of_many_small_keys_shrink_to_fit_a_lower_limit() {
    on_one_shard_and_four(|_, client| {
        start_afresh(client, "allkeys-random", 0);
        for keys in numbered("key", 100_000).chunks(1000) {
            fill(client, keys);
        }
        set_limit(client, MB / 2);
        client.expect("SET another v", "OK");
        expect_within_limit(client);
        let kept = client.call("DBSIZE").integer();
        assert!(kept > 2000, "half a megabyte holds only {kept} keys");
    });
}

/// An event is larger than a small key, so evicting to make room for events would never end.
#[test]
fn a_stalled_listener_does_not_make_eviction_empty_the_cache() {
    let server = Server::start();
    let mut client = server.client();
    start_afresh(&mut client, "allkeys-random", 0);
    numbered("key", 200_000).chunks(1000).for_each(|keys| fill(&mut client, keys));
    let listener = listen(&server, "KEe", "*");
    listener.socket().set_recv_buffer_size(MB / 16).unwrap();
    let limit = client.info_number("used_memory") as usize * 3 / 4;
    set_limit(&mut client, limit);
    wait_until("the keys fit", || client.info_number("used_memory_dataset") as usize <= limit);
    client.expect("SET another v", "OK");
    let kept = client.call("DBSIZE").integer();
    assert!(kept > 100_000, "a quarter less memory left {kept} keys of 200000");
}

#[test]
fn object_tells_frequency_or_idle_time_according_to_the_policy() {
    let play = |server: Server| {
        let script = "SET k v|OBJECT FREQ k|CONFIG SET maxmemory-policy allkeys-lfu\
            |CONFIG SET lfu-log-factor 0 lfu-decay-time 0|DEL k|SET k v|OBJECT IDLETIME k\
            |OBJECT FREQ none|OBJECT IDLETIME none";
        let mut client = server.client();
        let mut replies: Vec<_> =
            script.split('|').map(|line| client.call(line).to_string()).collect();
        let uses = "PING|GET k|EXISTS k|TYPE k|TTL k|TOUCH k|MGET k k|SET k w|APPEND k x|EXPIRE k 5000\
            |PERSIST k|STRLEN k|LLEN k|SET k v NX|SETNX k v|MSET k v|GETEX k";
        for line in uses.split('|') {
            client.pipeline(["DEL k", "SET k v", line]);
            replies.push(format!("{line}: {}", client.call("OBJECT FREQ k")));
        }
        replies
    };
    let [expected, actual] = [Server::redis().start(), Server::start()].map(play);
    let differences: Vec<_> = expected.iter().zip(&actual).filter(|(a, b)| a != b).collect();
    assert!(differences.is_empty(), "(Redis, Ringkeep): {differences:?}");
}

#[test]
fn idle_time_starts_again_only_when_a_key_is_used() {
    let server = Server::start();
    let mut client = server.client();
    client.expect("SET k v", "OK");
    wait_until("the key is idle", || client.call("OBJECT IDLETIME k").integer() > 1);
    let looks = client.pipeline(["EXISTS k", "TYPE k", "TTL k", "OBJECT IDLETIME k"]);
    assert!(looks[3].integer() > 1);
    assert_eq!(client.pipeline(["GET k", "OBJECT IDLETIME k"])[1], Value::Integer(0));
}

#[test]
fn eviction_breaks_a_watch() {
    let server = Server::start();
    let (mut client, mut listener) = (server.client(), listen(&server, "Ee", EVICTED));
    for key in key_on_each_shard(&mut client) {
        start_afresh(&mut client, "allkeys-lru", 0);
        client.pipeline([format!("SET {key} v"), format!("WATCH {key}")]);
        set_limit(&mut client, 1);
        assert_eq!(payload(&listener.read()), key);
        client.expect("SET other v", error_starting("OOM"));
        set_limit(&mut client, 0);
        client.pipeline(["MULTI", "SET other v"]);
        client.expect("EXEC", NIL);
    }
}

#[test]
fn large_values_are_freed_in_the_background_only_when_asked() {
    on_one_shard_and_four(|_, client| {
        for (lazily, freed) in [("no", 0), ("yes", 1)] {
            start_afresh(client, "allkeys-lru", 0);
            client.expect(["CONFIG", "SET", "lazyfree-lazy-eviction", lazily], "OK");
            client.expect(Command::from("SADD set").args(numbered(&"m".repeat(200), 2000)), 2000);
            client.expect("SET small v", "OK");
            client.expect("CONFIG RESETSTAT", "OK");
            set_limit(client, 1);
            wait_until("both are gone", || client.info_number("evicted_keys") == 2);
            wait_until("nothing is pending", || {
                client.info_number("lazyfree_pending_objects") == 0
            });
            assert_eq!(client.info_number("lazyfreed_objects"), freed);
        }
    });
}
