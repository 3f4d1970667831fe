//! When `expired` is announced, and what deadlines cost.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use ringkeep_integration::{Command, Server, wait_until};

use crate::metrics::{expect_promtool_to_accept, scrape, values};
use crate::subscriber::{drain, listen, payload, payloads};
use crate::support::{client_on_each_worker, key_on_each_shard, numbered};

const EXPIRED: &str = "__keyevent@0__:expired";

fn unix_millis() -> u128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis()
}

/// Lets keys fall due over half a second, while each worker repeats one of `reads` on all of them.
fn expect_each_once_and_never_early(reads: &[&str]) {
    let server = Server::start();
    let (mut listener, mut writer) = (listen(&server, "Ex", EXPIRED), server.client());
    let (keys, readers) = (numbered("key", 1000), client_on_each_worker(&server));
    let first = unix_millis() + 100;
    let mut deadlines: HashMap<_, _> = keys.iter().zip((first..first + 500).cycle()).collect();
    let is_over = AtomicBool::new(false);
    let heard: Vec<_> = thread::scope(|scope| {
        for (mut reader, read) in readers.into_iter().zip(reads) {
            let (keys, is_over) = (&keys, &is_over);
            scope.spawn(move || {
                while !is_over.load(Ordering::Relaxed) {
                    reader.pipeline(keys.chunks(2).map(|pair| Command::from(*read).args(pair)));
                }
            });
        }
        writer.pipeline(deadlines.iter().map(|(key, at)| format!("SET {key} v PXAT {at}")));
        let events = keys.iter().map_while(|_| Some((listener.try_read().ok()?, unix_millis())));
        let heard = events.collect();
        is_over.store(true, Ordering::Relaxed);
        heard
    });
    for (event, at) in heard {
        let key = payload(&event);
        let deadline = deadlines.remove(&key).unwrap_or_else(|| panic!("{key} expired twice"));
        assert!(at > deadline, "{key} was due after {deadline}, and expired by {at}");
    }
    assert_eq!(deadlines, HashMap::new());
    writer.expect(Command::from("EXISTS").args(&keys), 0);
    assert_eq!(drain(&mut listener), []);
    assert_eq!(writer.info_number("expired_keys"), 1000);
}

#[test]
fn an_unread_key_is_announced_once_and_never_early() {
    expect_each_once_and_never_early(&[]);
}

#[test]
fn a_key_that_readers_race_for_is_announced_once_and_never_early() {
    expect_each_once_and_never_early(&["MGET", "EXISTS", "LCS", "TOUCH"]);
}

#[test]
fn a_deadline_that_was_withdrawn_is_not_announced() {
    let server = Server::start();
    let (mut listener, mut client) = (listen(&server, "Ex", EXPIRED), server.client());
    for key in key_on_each_shard(&mut client) {
        for change in ["PERSIST KEY", "SET KEY v", "EXPIRE KEY 5000", "DEL KEY", "FLUSHDB"] {
            let script = format!("MULTI|SET KEY v PX 5|{change}|SET KEY:last v PX 10|EXEC");
            client.pipeline(script.replace("KEY", &key).split('|'));
            assert_eq!(payload(&listener.read()), format!("{key}:last"), "{change}");
        }
    }
    assert_eq!(payloads(&mut listener), [""; 0]);
}

#[test]
fn changing_deadlines_leaves_no_garbage() {
    let server = Server::start();
    let (mut client, keys) = (server.client(), numbered("key", 100));
    client.pipeline(keys.iter().map(|key| ["SET", key, "v", "EX", "5000"]));
    let (before, mut rng) = (client.info_number("used_memory"), fastrand::Rng::with_seed(1));
    for _ in 0..1000 {
        let ttls = keys.iter().map(|key| (key, rng.u32(5000..9_000_000)));
        client.pipeline(ttls.map(|(key, ttl)| format!("EXPIRE {key} {ttl}")));
    }
    let after = client.info_number("used_memory");
    assert!(after.abs_diff(before) < 4096, "from {before} to {after}");
}

#[test]
fn lateness_is_a_histogram_of_every_expired_key() {
    let server = Server::start();
    let mut client = server.client();
    client.pipeline(numbered("key", 200).iter().map(|key| ["SET", key, "v", "PX", "5"]));
    wait_until("the keys have expired", || client.info_number("expired_keys") == 200);
    let page = scrape(&server);
    let buckets = values(&page, "expiry_lateness_seconds_bucket");
    assert!(buckets.len() > 5 && buckets.is_sorted() && buckets.ends_with(&[200.0]), "{buckets:?}");
    assert_eq!(values(&page, "expiry_lateness_seconds_count"), [200.0]);
    // A key is due a millisecond after its deadline.
    assert!(values(&page, "expiry_lateness_seconds_sum")[0] > 0.199);
    expect_promtool_to_accept(&server, &page);
}
