//! A link to the primary that breaks, stalls or ends.

use std::fs;

use ringkeep_integration::{Client, NIL, Server, Signal, list, wait_until};

use super::contents::{Contents, assert_same_data};
use super::relay::Relay;
use super::servers::{
    Storage, catch_up, follow, linked_pair, primary, shut_down, wait_for_field, with_each_storage,
};
use super::workload::{Workload, run_all, store_bulk, store_every_type};
use crate::support::assert_contains;

with_each_storage!(
    a_broken_link_resumes_where_it_was,
    a_transaction_that_the_break_cuts_runs_whole_and_once,
    a_copy_that_the_break_cuts_deletes_nothing,
    a_shutdown_during_the_copy_keeps_the_old_data,
    a_shutdown_during_the_load_leaves_a_server_that_can_follow_again,
);

/// How many full and partial synchronisations the primary has served.
fn syncs(primary: &mut Client) -> (u64, u64) {
    (primary.info_number("sync_full"), primary.info_number("sync_partial_ok"))
}

fn relayed_pair(storage: Storage) -> (Server, Relay, Server) {
    let (redis, replica) = (primary().set("repl-backlog-size", "16kb").start(), storage.start());
    let relay = Relay::to(redis.port());
    follow(&replica, relay.port);
    // After a diskless copy, Redis sends no writes until it has heard from the replica.
    redis.client().expect("SET first 1", "OK");
    catch_up(&replica, &mut redis.client());
    (redis, relay, replica)
}

/// A replica with the key `ours`, whose copy has stalled near its end.
fn stalled_copy(storage: Storage, diskless: &str) -> (Server, Relay, Server) {
    let redis = primary().set("repl-diskless-sync", diskless).start();
    let (relay, replica) =
        (Relay::to(redis.port()), storage.launcher().set("save", "3600 1").start());
    store_every_type(&redis);
    run_all(&mut redis.client(), ["SELECT 15", "SET marker v"]);
    let mut client = replica.client();
    client.expect("SET ours v", "OK");
    relay.stall_at("marker");
    follow(&replica, relay.port);
    relay.wait_for_stall();
    wait_for_field(&mut client, "master_sync_in_progress", "1");
    (redis, relay, replica)
}

fn a_broken_link_resumes_where_it_was(storage: Storage) {
    let (redis, replica) = linked_pair(storage);
    let (mut client, mut workload) = (redis.client(), Workload::new());
    for _ in 0..3 {
        workload.run(&mut client, 300);
        client.expect("CLIENT KILL TYPE replica", 1);
        workload.run(&mut client, 300);
        catch_up(&replica, &mut client);
    }
    assert_same_data(&replica, &redis);
    assert_eq!(syncs(&mut client), (1, 3));
}

fn a_transaction_that_the_break_cuts_runs_whole_and_once(storage: Storage) {
    let (redis, relay, replica) = relayed_pair(storage);
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    relay.stall_at("marker");
    // The stream resumes in database 3, though it broke in database 4.
    run_all(&mut theirs, ["SELECT 3", "INCR before", "MULTI", "INCR within", "SELECT 4"]);
    run_all(&mut theirs, ["INCR within", "INCR marker", "EXEC", "INCR after"]);
    relay.wait_for_stall();
    ours.expect("SELECT 3", "OK");
    wait_until("what came before is applied", || !ours.call("GET before").is_nil());
    ours.expect("GET within", NIL);

    relay.forget_marker();
    relay.cut();
    catch_up(&replica, &mut theirs);
    assert_same_data(&replica, &redis);
    assert_eq!(syncs(&mut theirs), (1, 1));
}

#[test]
fn a_cut_over_within_a_transaction_keeps_none_of_it() {
    let (redis, relay, replica) = relayed_pair(Storage::Nds);
    let mut ours = replica.client();
    relay.stall_at("marker");
    run_all(&mut redis.client(), ["INCR before", "MULTI", "INCR within", "INCR marker", "EXEC"]);
    relay.wait_for_stall();
    wait_until("what came before is applied", || !ours.call("GET before").is_nil());
    ours.expect("REPLICAOF NO ONE", "OK");
    ours.expect("MGET before within", list!["1", NIL]);
}

#[test]
fn a_gap_beyond_the_backlog_takes_a_new_copy() {
    let (redis, relay, replica) = relayed_pair(Storage::Nds);
    let mut client = redis.client();
    relay.stall_at("marker");
    client.expect("RENAME first marker", "OK");
    store_bulk(&redis, 300, 1000);
    wait_until("Redis has trimmed its backlog", || {
        client.expect("SET nudge v", "OK");
        client.info_number("repl_backlog_histlen") < 200_000
    });
    relay.forget_marker();
    relay.cut();
    catch_up(&replica, &mut client);
    assert_same_data(&replica, &redis);
    assert_eq!(syncs(&mut client), (2, 0));
}

#[test]
fn a_silent_primary_is_given_up_at_repl_timeout() {
    let (redis, relay, replica) = relayed_pair(Storage::Memory);
    relay.stall_at("marker");
    redis.client().expect("INCR marker", 1);
    relay.wait_for_stall();
    relay.forget_marker();
    replica.client().expect("CONFIG SET repl-timeout 1", "OK");
    wait_until("the write arrives by a new link", || !replica.client().call("GET marker").is_nil());
    assert_contains(&replica.log(), &["silent for repl-timeout"]);
}

fn a_copy_that_the_break_cuts_deletes_nothing(storage: Storage) {
    for diskless in ["yes", "no"] {
        let (redis, relay, replica) = stalled_copy(storage, diskless);
        let mut client = replica.client();
        assert_eq!(client.call("ROLE").items()[3].text(), "sync");
        relay.cut();
        wait_until("the break is noticed", || {
            replica.log().contains("link to the primary is down")
        });
        client.expect("KEYS *", ["ours"]);

        relay.forget_marker();
        relay.cut();
        catch_up(&replica, &mut redis.client());
        assert_same_data(&replica, &redis);
    }
}

#[test]
fn a_cut_over_during_the_copy_keeps_the_old_data() {
    let (_redis, _relay, replica) = stalled_copy(Storage::Nds, "yes");
    let mut client = replica.client();
    client.expect("REPLICAOF NO ONE", "OK");
    client.expect("APPEND ours !", 2);
    client.expect("DBSIZE", 1);
}

fn a_shutdown_during_the_copy_keeps_the_old_data(storage: Storage) {
    let (_redis, _relay, mut replica) = stalled_copy(storage, "no");
    replica.signal(Signal::TERM);
    assert!(replica.wait_for_exit().success());
    assert_eq!(fs::read_dir(replica.dir()).unwrap().count(), 1, "part of the copy was left");
    replica.restart();
    replica.client().expect("KEYS *", ["ours"]);
}

fn a_shutdown_during_the_load_leaves_a_server_that_can_follow_again(storage: Storage) {
    const KEYS: usize = 40_000;
    let redis = primary().set("enable-debug-command", "yes").start();
    redis.client().expect(format!("DEBUG POPULATE {KEYS}"), "OK");
    let mut replica = storage.launcher().set("save", "3600 1").start();
    wait_until("the replica is caught loading", || {
        let (mut client, mut replies) = (replica.client(), Vec::new());
        client.expect("REPLICAOF NO ONE", "OK");
        follow(&replica, redis.port());
        wait_until("the load begins or is over", || {
            replies = client.pipeline(["DBSIZE", "ROLE"]);
            replies[0].is_error() || replies[1].items()[3].text() == "connected"
        });
        replies[0].to_string().starts_with("-LOADING")
    });
    replica.signal(Signal::TERM);
    assert!(replica.wait_for_exit().success());

    replica.set_for_restart("replicaof", format!("127.0.0.1 {}", redis.port()));
    replica.restart();
    catch_up(&replica, &mut redis.client());
    replica.client().expect("DBSIZE", KEYS);
}

#[test]
fn a_shutdown_while_following_keeps_what_was_applied() {
    let (redis, mut replica) = linked_pair(Storage::Nds);
    Workload::new().run(&mut redis.client(), 500);
    catch_up(&replica, &mut redis.client());
    shut_down(&mut replica, "SHUTDOWN");
    replica.restart();
    assert_same_data(&replica, &redis);
}

#[test]
fn a_primary_that_restarts_is_followed_again() {
    let (mut redis, replica) = linked_pair(Storage::Nds);
    redis.client().expect("SET second 2", "OK");
    catch_up(&replica, &mut redis.client());
    let before = Contents::of(&redis);
    shut_down(&mut redis, "SHUTDOWN SAVE");
    wait_for_field(&mut replica.client(), "master_link_status", "down");
    Contents::of(&replica).assert_same(&before);

    // Its file has its place in the history, under which it goes on with a new name.
    redis.restart();
    redis.client().expect("INCR second", 3);
    catch_up(&replica, &mut redis.client());
    assert_same_data(&replica, &redis);
    assert_eq!(syncs(&mut redis.client()), (0, 1));

    redis.kill();
    redis.restart();
    catch_up(&replica, &mut redis.client());
    replica.client().expect("GET second", "2");
}

#[test]
fn another_primary_replaces_the_first() {
    let ((first, replica), second) = (linked_pair(Storage::Nds), primary().start());
    second.client().expect("SET second 2", "OK");
    follow(&replica, second.port());
    first.client().expect("SET late v", "OK");
    catch_up(&replica, &mut second.client());
    assert_same_data(&replica, &second);
    wait_for_field(&mut first.client(), "connected_slaves", "0");
}
