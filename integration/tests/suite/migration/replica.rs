//! What a replica's own clients see.

use ringkeep_integration::{Command, NIL, Server, error_starting, list, unordered, wait_until};

use super::contents::assert_same_data;
use super::relay::Relay;
use super::servers::{Storage, catch_up, follow, linked_pair, primary, with_each_storage};
use super::workload::run_all;
use crate::subscriber::{drain, listen, payload, payloads};
use crate::support::{assert_contains, expect_alike, key_on_each_shard};

with_each_storage!(
    writes_are_refused_as_by_a_redis_replica,
    due_keys_are_hidden_until_the_cut_over_and_then_expire,
    the_primary_can_still_use_a_key_that_is_due_here,
    the_primary_s_writes_reach_subscribers_and_watchers,
    a_reader_sees_no_half_of_a_transaction,
);

/// A Redis that follows `redis` too.
fn twin_of(redis: &Server) -> Server {
    let twin = Server::redis().start();
    follow(&twin, redis.port());
    catch_up(&twin, &mut redis.client());
    twin
}

fn writes_are_refused_as_by_a_redis_replica(storage: Storage) {
    let (redis, replica) = linked_pair(storage);
    let twin = twin_of(&redis);
    let migrate = format!("MIGRATE 127.0.0.1 {} first 1 1000", redis.port());
    replica.client().expect("SET k v", error_starting("READONLY"));
    #[rustfmt::skip]
    expect_alike(&mut replica.client(), &mut twin.client(), &[
        "SET k v", "DEL first", "MSET a 1 b 2", "EXPIRE first 1", "GETEX first", "GETDEL first",
        "FLUSHALL", "FLUSHDB", "SWAPDB 0 1", "MOVE first 1", "SORT missing", "SORT_RO missing", &migrate,
        "SET k", "GET first", "TOUCH first", "PUBLISH news hello", "SAVE",
        "MULTI", "GET first", "INCR first", "EXEC", "MULTI", "GET first", "EXEC",
    ]);
}

#[test]
fn a_transaction_queued_before_replicaof_is_refused() {
    let redis = primary().start();
    let [ours, theirs] = [Storage::Nds.start(), Server::redis().start()].map(|server| {
        let mut client = server.client();
        run_all(&mut client, ["MULTI", "SET k v"]);
        follow(&server, redis.port());
        catch_up(&server, &mut redis.client());
        client.pipeline(["EXEC", "GET k"])
    });
    assert_eq!(ours, theirs);
}

#[test]
fn role_info_and_hello_say_what_a_redis_replica_says() {
    let (redis, replica) = linked_pair(Storage::Nds);
    let twin = twin_of(&redis);
    let (mut ours, mut theirs, mut client) = (replica.client(), twin.client(), redis.client());
    client.expect("SET k v", "OK");
    [&replica, &twin].iter().for_each(|server| catch_up(server, &mut client));
    expect_alike(&mut ours, &mut theirs, &["ROLE"]);
    assert_eq!(ours.call("HELLO").field("role"), theirs.call("HELLO").field("role"));
    #[rustfmt::skip]
    let fields = [
        "role", "master_host", "master_port", "master_link_status", "master_sync_in_progress",
        "slave_repl_offset", "slave_read_only", "master_replid", "master_repl_offset",
    ];
    for name in fields {
        assert_eq!(ours.info_field(name), theirs.info_field(name), "{name}");
    }
    let listed = format!("port={},state=online", replica.port());
    assert_contains(&client.call("INFO replication").text(), &[&listed]);

    ours.expect("REPLICAOF NO ONE", "OK");
    assert_eq!(ours.info_field("role"), "master");
    assert_eq!(ours.call("HELLO").field("role").unwrap().text(), "master");
}

#[test]
fn wait_on_the_primary_counts_us_once_we_have_the_write() {
    let (redis, replica) = linked_pair(Storage::Nds);
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    for number in 1..=20 {
        theirs.expect("INCR count", number);
        theirs.expect("WAIT 1 0", 1);
        ours.expect("GET count", number.to_string());
    }
}

/// A primary that removes no key unless it is read, and its replica.
fn pair_without_active_expiry(storage: Storage, writes: &[&str]) -> (Server, Server) {
    let (redis, replica) = (primary().set("enable-debug-command", "yes").start(), storage.start());
    redis.client().expect("DEBUG SET-ACTIVE-EXPIRE 0", "OK");
    run_all(&mut redis.client(), writes.iter().copied());
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    (redis, replica)
}

fn due_keys_are_hidden_until_the_cut_over_and_then_expire(storage: Storage) {
    let (redis, replica) =
        pair_without_active_expiry(storage, &["SET copied v PX 1", "SET kept v"]);
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    let mut subscriber = listen(&replica, "Ex", "__key*");
    run_all(&mut theirs, ["SET cold v PX 1", "SET read v PX 1", "SET removed v PX 1"]);
    catch_up(&replica, &mut theirs);
    storage.make_cold(&replica);
    theirs.expect("SET hot v PX 1", "OK");
    catch_up(&replica, &mut theirs);
    wait_until("the last key is due", || ours.call("GET hot").is_nil());

    ours.expect("MGET read kept", list![NIL, "v"]);
    ours.expect("EXISTS read removed hot", 0);
    ours.expect("TTL read", -2);
    ours.expect("KEYS *", ["kept"]);
    // Time for several expiry cycles.
    let uptime = ours.info_number("uptime_in_seconds");
    wait_until("a second has passed", || ours.info_number("uptime_in_seconds") > uptime + 1);
    ours.expect("DBSIZE", 6);

    theirs.expect("GET removed", NIL);
    catch_up(&replica, &mut theirs);
    ours.expect("DBSIZE", 5);
    assert_eq!(drain(&mut subscriber), []);

    ours.expect("REPLICAOF NO ONE", "OK");
    let mut expired: Vec<_> = (0..4).map(|_| payload(&subscriber.read())).collect();
    expired.sort();
    assert_eq!(expired, ["cold", "copied", "hot", "read"]);
    ours.expect("DBSIZE", 1);
    assert_eq!(drain(&mut subscriber), []);
}

#[test]
fn randomkey_answers_when_every_key_is_due() {
    for storage in [Storage::Memory, Storage::Nds] {
        let (_redis, replica) =
            pair_without_active_expiry(storage, &["SET a v PX 1", "SET b v PX 1"]);
        let mut client = replica.client();
        wait_until("both are due", || client.call("EXISTS a b").integer() == 0);
        storage.make_cold(&replica);
        // Redis gives up after a hundred tries, and names a due key.
        let reply = client.call("RANDOMKEY");
        assert!(reply.is_nil() || ["a", "b"].contains(&&*reply.text()), "{reply}");
        client.expect("DBSIZE", 2);
    }
}

fn the_primary_can_still_use_a_key_that_is_due_here(storage: Storage) {
    let redis = primary().start();
    let (relay, replica) = (Relay::to(redis.port()), storage.start());
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    follow(&replica, relay.port);
    catch_up(&replica, &mut theirs);
    relay.stall_at("marker");
    run_all(
        &mut theirs,
        ["RPUSH list a", "SET count 1 PX 2000", "PEXPIRE list 2000", "SET marker v"],
    );
    theirs.expect("INCR count", 2);
    run_all(
        &mut theirs,
        ["RPUSH list b", "RENAME list renamed", "PERSIST count", "PERSIST renamed"],
    );
    wait_until("the keys are here", || ours.call("DBSIZE").integer() == 2);
    wait_until("they are due here", || ours.call("EXISTS count list").integer() == 0);
    storage.make_cold(&replica);

    relay.forget_marker();
    relay.cut();
    catch_up(&replica, &mut theirs);
    ours.expect("KEYS *", unordered(["count", "marker", "renamed"]));
    assert_same_data(&replica, &redis);
}

fn the_primary_s_writes_reach_subscribers_and_watchers(storage: Storage) {
    let (redis, replica) = linked_pair(storage);
    let (mut subscriber, mut watcher) = (listen(&replica, "KA", "*"), replica.client());
    watcher.expect("WATCH first", "OK");
    storage.make_cold(&replica);
    run_all(&mut redis.client(), ["INCR first", "PUBLISH news hello", "DEL first"]);
    catch_up(&replica, &mut redis.client());
    assert_eq!(payloads(&mut subscriber), ["incrby", "hello", "del"]);
    assert!(watcher.pipeline(["MULTI", "GET first", "EXEC"])[2].is_nil());
}

fn a_reader_sees_no_half_of_a_transaction(storage: Storage) {
    let (redis, replica) = linked_pair(storage);
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    let keys = key_on_each_shard(&mut ours);
    let mut transaction: Vec<_> = keys.iter().map(|key| format!("INCR {key}")).collect();
    transaction.insert(0, "MULTI".into());
    transaction.push("EXEC".into());
    for _ in 0..100 {
        theirs.send_all(transaction.iter().cycle().take(10 * transaction.len()));
        let values = ours.call(Command::from("MGET").args(&keys));
        assert!(values.items().iter().all(|value| *value == values.items()[0]), "{values}");
    }
    wait_until("all have arrived", || ours.call(["GET", &keys[0]]).as_bytes() == Some(b"1000"));
}
