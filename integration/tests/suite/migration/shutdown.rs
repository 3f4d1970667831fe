//! What a shutdown does about the RDB file, and the way out of NDS that ends with one.

use std::fs;

use ringkeep_integration::{NIL, Server, Signal, error, wait_until};

use super::contents::Contents;
use super::servers::{Storage, dump_of, redis_on, save, shut_down};
use super::workload::{run_all, store_every_type};
use crate::support::assert_contains;

fn stop(server: &mut Server, how: &str) {
    if how == "SIGTERM" {
        server.signal(Signal::TERM);
        assert!(server.wait_for_exit().success());
    } else {
        shut_down(server, how);
    }
}

#[test]
fn a_shutdown_saves_if_it_is_told_to_or_has_rules_without_nds() {
    for (storage, rules, how, saves) in [
        (Storage::Memory, "3600 1", "SHUTDOWN", true),
        (Storage::Memory, "3600 1", "SIGTERM", true),
        (Storage::Memory, "3600 1", "SHUTDOWN NOSAVE", false),
        (Storage::Memory, "''", "SHUTDOWN", false),
        (Storage::Memory, "''", "SIGTERM", false),
        (Storage::Memory, "''", "SHUTDOWN SAVE", true),
        (Storage::Nds, "3600 1", "SHUTDOWN", false),
        (Storage::Nds, "3600 1", "SHUTDOWN SAVE", true),
    ] {
        let mut server = storage.launcher().set("save", rules).start();
        server.client().expect("SET k v", "OK");
        stop(&mut server, how);
        assert_eq!(dump_of(&server).exists(), saves, "{how} with the rules {rules}");
        if saves {
            redis_on(&dump_of(&server)).client().expect("GET k", "v");
        }
    }
}

#[test]
fn any_change_since_the_last_save_is_saved_at_shutdown() {
    let mut server = Storage::Memory.launcher().set("save", "3600 1").start();
    let changes =
        ["SWAPDB 0 1", "FLUSHDB", "PERSIST k", "EXPIRE k 5000", "MOVE k 2", "LPOP list", "DEL k"];
    for change in changes {
        let mut client = server.client();
        run_all(&mut client, ["FLUSHALL", "SET k v EX 1000", "RPUSH list a b"]);
        run_all(&mut client, ["SELECT 3", "SET other v", "SELECT 0", "SAVE", change]);
        let before = Contents::of(&server);
        shut_down(&mut server, "SHUTDOWN");
        server.restart();
        Contents::of(&server).assert_same(&before);
    }
}

#[test]
fn every_write_that_was_answered_before_a_sigterm_is_saved() {
    let mut server = Storage::Memory.launcher().set("save", "3600 1").start();
    store_every_type(&server);
    let (mut client, mut answered) = (server.client(), 0);
    while let Ok(reply) = client.try_call("INCR count") {
        answered = reply.integer();
        if answered == 10 {
            server.signal(Signal::TERM);
        }
    }
    server.restart();
    assert!(server.client().call("INCRBY count 0").integer() >= answered);
}

#[test]
fn a_server_that_cannot_save_stays_up_unless_it_is_forced() {
    let mut server = Storage::Memory.launcher().set("save", "3600 1").start();
    let mut client = server.client();
    client.expect("SET k v", "OK");
    fs::create_dir(dump_of(&server)).unwrap();
    client.expect("SHUTDOWN", error("ERR Errors trying to SHUTDOWN. Check logs."));
    server.signal(Signal::TERM);
    wait_until("both are refused", || server.log().matches("would lose data").count() == 2);
    client.expect("GET k", "v");
    client.send("SHUTDOWN FORCE");
    server.wait_for_exit();
}

#[test]
fn the_steps_for_leaving_nds_lead_into_ringkeep_and_into_redis() {
    let mut server = Storage::Nds.start();
    store_every_type(&server);
    let before = Contents::of(&server);
    // After a restart no key has ever been in this process's memory.
    server.signal(Signal::TERM);
    server.restart();
    save(&server);
    shut_down(&mut server, "SHUTDOWN");

    Contents::of(&Server::redis().with_copy(server.dir(), "").start()).assert_same(&before);
    server.set_for_restart("nds", "no");
    server.restart();
    Contents::of(&server).assert_same(&before);
    assert_contains(&server.log(), &["ignoring the NDS data in", "'nds' is no"]);

    // The folder is left as it is.
    server.client().expect("SET later v", "OK");
    shut_down(&mut server, "SHUTDOWN SAVE");
    server.set_for_restart("nds", "yes");
    server.restart();
    server.client().expect("GET later", NIL);
    Contents::of(&server).assert_same(&before);
}
