//! Cold keys expire without being read.

use ringkeep_integration::{Client, EMPTY, NIL, unordered, wait_until};

use super::rig::{Tiered, beside, beside_flushes, chill, scan, sorted, unix_millis};
use crate::subscriber::{listen, payload, payloads};
use crate::support::numbered;

const EXPIRED: &str = "__keyevent@*__:expired";

/// Has `prepare` work towards a deadline, and tries again with more time if that came too soon.
fn before_a_deadline(mut prepare: impl FnMut(u64)) -> u64 {
    let mut deadlines = (0..8).map(|attempt| unix_millis() + (500 << attempt));
    let is_in_time = |&deadline: &u64| {
        prepare(deadline);
        unix_millis() < deadline
    };
    deadlines.find(is_in_time).expect("a machine that keeps up")
}

fn set_until(client: &mut Client, keys: &[String], deadline: u64) {
    client.pipeline(keys.iter().map(|key| format!("SET {key} v PXAT {deadline}")));
}

#[test]
fn each_key_expires_once_on_time_and_stays_gone() {
    let mut server = Tiered::start();
    let (mut client, keys) = (server.client(), sorted(numbered("key", 300)));
    let mut listener = listen(&server, "Ex", EXPIRED);
    let deadline = before_a_deadline(|deadline| {
        client.expect("FLUSHALL", "OK");
        payloads(&mut listener);
        set_until(&mut client, &keys, deadline);
        set_until(&mut client, &numbered("spared", 4), deadline);
        chill(&mut client);
        client.pipeline([
            "PERSIST spared0",
            "SET spared1 v",
            "EXPIRE spared2 10000",
            "DEL spared3",
        ]);
        chill(&mut client);
    });
    let first = payload(&listener.read());
    assert!(unix_millis() >= deadline, "{first} expired early");
    let heard = (1..keys.len()).map(|_| payload(&listener.read())).chain([first]).collect();
    assert_eq!(sorted(heard), keys);
    client.expect("DBSIZE", 3);
    client.expect("NDS FLUSH", "OK");
    assert_eq!(payloads(&mut listener), [""; 0]);

    let mut client = server.reopen();
    client.expect("DBSIZE", 3);
    client.expect("KEYS *", unordered(numbered("spared", 3)));
}

#[test]
fn a_key_expires_in_the_database_that_swapdb_took_it_to() {
    let server = Tiered::start();
    let (mut client, mut listener) = (server.client(), listen(&server, "Ex", EXPIRED));
    before_a_deadline(|deadline| {
        client.expect("FLUSHALL", "OK");
        payloads(&mut listener);
        client.pipeline(["SELECT 1", &format!("SET flushed v PXAT {deadline}"), "SELECT 0"]);
        client.expect(format!("SET swapped v PXAT {}", deadline + 50), "OK");
        chill(&mut client);
        client.pipeline(["SWAPDB 0 1", "FLUSHDB"]);
    });
    listener.expect_reply(["pmessage", EXPIRED, "__keyevent@1__:expired", "swapped"]);
    assert_eq!(payloads(&mut listener), [""; 0]);
}

/// Nobody can have subscribed by the time of their events, so the count of those stands in.
#[test]
fn keys_that_fell_due_while_the_server_was_down_expire_unread() {
    for is_killed in [false, true] {
        let mut server = Tiered::with(&[("nds-sync", "yes")]);
        let keys = numbered("key", 300);
        let mut is_down = false;
        let deadline = before_a_deadline(|deadline| {
            if std::mem::replace(&mut is_down, true) {
                server.restart();
            }
            let mut client = server.client();
            set_until(&mut client, &keys[..150], deadline);
            client.expect("NDS FLUSH", "OK");
            set_until(&mut client, &keys[150..], deadline);
            if is_killed {
                server.kill();
            } else {
                server.shut_down();
            }
        });
        wait_until("the deadline passes", || unix_millis() > deadline);
        server.restart();
        let mut client = server.client();
        client.expect("KEYS *", EMPTY);
        wait_until("all have expired", || client.info_number("expired_keys") >= 300);
        client.expect("DBSIZE", 0);
        client.expect("GET key0", NIL);
        assert_eq!(scan(&mut client, ""), [""; 0]);
        assert_eq!(client.info_number("expired_keys"), 300);
    }
}

#[test]
fn keys_that_fall_due_while_they_move_between_the_tiers_expire_once() {
    let server = Tiered::with(&[("nds-watermark", "1")]);
    let (mut client, mut reader) = (server.client(), server.client());
    let (mut listener, keys) = (listen(&server, "Ex", EXPIRED), sorted(numbered("key", 1000)));
    let mut rng = fastrand::Rng::with_seed(1);
    let read = || _ = reader.pipeline((0..5).map(|_| ["GET", &keys[rng.usize(..keys.len())]]));
    beside(read, || {
        beside_flushes(&server, || {
            let ttls = keys.iter().zip(1..).map(|(key, ttl)| format!("SET {key} v PX {ttl}"));
            client.pipeline(ttls);
            assert_eq!(sorted(keys.iter().map(|_| payload(&listener.read())).collect()), keys);
        });
    });
    client.expect("NDS FLUSH", "OK");
    client.expect("DBSIZE", 0);
    assert_eq!(payloads(&mut listener), [""; 0]);
    assert!(client.info_number("nds_spilled_keys") > 0);
}
