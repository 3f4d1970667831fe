//! What makes no entry, and what happens while the stream can take none.

use ringkeep_integration::{Client, Server, wait_until};

use super::{STREAM, keys_of, streaming, wait_for_entries};
use crate::nds::rig::{Tiered, chill, sorted, store};
use crate::support::{MB, assert_contains, numbered};

/// Lets one more key expire, which shows that the stream works and has had its time.
#[track_caller]
fn expect_no_entries(client: &mut Client) {
    client.expect("SET last v PX 20", "OK");
    assert_eq!(keys_of(wait_for_entries(client, 1)), ["last"]);
    assert_eq!(client.info_number("expiry_stream_appended"), 1);
}

#[test]
fn a_key_that_is_removed_before_its_deadline_makes_no_entry() {
    let server = streaming().start();
    let mut client = server.client();
    for removal in ["DEL k", "UNLINK k", "GETDEL k", "SET k other", "PEXPIREAT k 1", "FLUSHALL"] {
        client.pipeline(["MULTI", "SET k v PX 5", removal, "EXEC"]);
    }
    expect_no_entries(&mut client);
}

#[test]
fn an_evicted_key_makes_no_entry() {
    let server =
        streaming().set("maxmemory", "2mb").set("maxmemory-policy", "volatile-ttl").start();
    let mut client = server.client();
    for key in numbered("key", 50) {
        client.expect(["SET", &key, &"x".repeat(MB / 10), "EX", "5000"], "OK");
    }
    assert!(client.info_number("evicted_keys") > 0);
    client.expect("CONFIG SET maxmemory 0", "OK");
    expect_no_entries(&mut client);
}

#[test]
fn the_stream_does_not_report_its_own_end() {
    let server = streaming().start();
    let mut client = server.client();
    client.pipeline([format!("XADD {STREAM} * f v"), format!("PEXPIRE {STREAM} 1")]);
    wait_until("it has expired", || client.info_number("expired_keys") == 1);
    expect_no_entries(&mut client);

    client.pipeline(["SELECT 1", &format!("SET {STREAM} namesake PX 1"), "SELECT 0"]);
    assert_eq!(keys_of(wait_for_entries(&mut client, 2)), [STREAM, "last"]);
}

#[test]
fn a_replica_makes_no_entries_until_it_is_promoted() {
    let primary = Server::redis().set("repl-diskless-sync-delay", 0).set("hz", 100).start();
    let replica = streaming().set("replicaof", format!("127.0.0.1 {}", primary.port())).start();
    let (mut client, mut writer) = (replica.client(), primary.client());
    wait_until("the link is up", || client.info_field("master_link_status") == "up");
    writer.expect("SET k v PX 20", "OK");
    wait_until("it has expired there", || writer.call("EXISTS k").integer() == 0);
    writer.expect("SET mark v", "OK");
    wait_until("the replica has caught up", || client.call("KEYS *").texts() == ["mark"]);
    client.expect("REPLICAOF NO ONE", "OK");
    expect_no_entries(&mut client);
}

/// Gives the stream's key another type, and lets keys expire.
fn obstruct(client: &mut Client) -> Vec<String> {
    let keys = numbered("key", 50);
    client.expect(["SET", STREAM, "in the way"], "OK");
    client.pipeline(keys.iter().map(|key| ["SET", key, "v", "PX", "1"]));
    expect_waiting(client, keys.len());
    sorted(keys)
}

#[track_caller]
fn expect_waiting(client: &mut Client, count: usize) {
    wait_until("they wait", || client.info_number("expiry_stream_waiting") == count as u64);
    wait_until("INFO says why", || {
        client.info_field("expiry_stream_error").starts_with("WRONGTYPE")
    });
}

#[test]
fn entries_wait_while_the_key_has_another_type() {
    let server = streaming().start();
    let mut client = server.client();
    let keys = obstruct(&mut client);
    client.expect(["GETDEL", STREAM], "in the way");
    assert_eq!(keys_of(wait_for_entries(&mut client, keys.len())), keys);
    wait_until("the error is gone", || client.info_field("expiry_stream_error").is_empty());
    assert_eq!(client.info_number("expiry_stream_dropped"), 0);
    assert_contains(&server.log(), &["cannot be added to expiry-stream: WRONGTYPE"]);
}

#[test]
fn with_nds_they_wait_across_restarts() {
    let mut server = Tiered::launch(streaming().set("nds-sync", "yes"));
    let keys = obstruct(&mut server.client());
    for (threads, is_flushed) in [(3, false), (1, true)] {
        let mut client = server.client();
        client.expect("SET synced v", "OK");
        if is_flushed {
            chill(&mut client);
        }
        server.kill();
        server.set_for_restart("threads", threads);
        server.restart();
        expect_waiting(&mut server.client(), keys.len());
    }
    let mut client = server.reopen();
    expect_waiting(&mut client, keys.len());
    client.expect("FLUSHALL", "OK");
    assert_eq!(keys_of(wait_for_entries(&mut client, keys.len())), keys);
    assert_eq!(keys_of(wait_for_entries(&mut server.reopen(), keys.len())), keys);
}

#[test]
fn what_waits_is_bounded_and_the_oldest_are_dropped() {
    let server = Server::ringkeep().threads(1).set("expiry-stream", STREAM).start();
    let (mut client, keys) = (server.client(), numbered("key", 10));
    client.expect(["SET", STREAM, "in the way"], "OK");
    for key in &keys {
        client.pipeline([format!("SETRANGE {key} {} x", 10 * MB), format!("PEXPIRE {key} 1")]);
        // With this much waiting, a key expires only when it is used.
        wait_until("it has expired", || client.call(["EXISTS", key]).integer() == 0);
    }
    expect_waiting(&mut client, 6);
    assert_eq!(client.info_number("expiry_stream_dropped"), 4);

    client.expect("SET unused v PX 1", "OK");
    client.expect(["DEL", STREAM], 1);
    assert_eq!(
        keys_of(wait_for_entries(&mut client, 7)),
        [&keys[4..], &["unused".into()]].concat()
    );
}

#[test]
fn a_server_that_is_full_still_reports() {
    let server = streaming().start();
    let (mut client, keys) = (server.client(), numbered("key", 20));
    store(&mut client, &keys, 1000);
    client.expect("CONFIG SET maxmemory 1", "OK");
    client.pipeline(keys.iter().map(|key| ["PEXPIRE", key, "1"]));
    assert_eq!(keys_of(wait_for_entries(&mut client, keys.len())), sorted(keys));
}
