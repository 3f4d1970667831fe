//! Libraries of functions are data: they are kept wherever the keys are.

use std::process;

use ringkeep_integration::{Client, Command, Server, Signal, error_starting, ringkeep_binary};

use super::load;
use crate::durability::{nds, shut_down};
use crate::nds::rig::{Tiered, sorted};
use crate::support::SHARDS;

/// Checks that there are just these libraries, and what their functions return.
#[track_caller]
pub fn expect_libraries(client: &mut Client, expected: &[(&str, i64)]) {
    let list = client.call("FUNCTION LIST");
    let names = list.items().iter().map(|it| it.field("library_name").unwrap().text()).collect();
    assert_eq!(sorted(names), Vec::from_iter(expected.iter().map(|it| it.0)));
    expected.iter().for_each(|&(name, result)| client.expect(["FCALL", name, "0"], result));
}

/// Leaves the libraries of [`EDITED`].
#[track_caller]
pub fn edit(client: &mut Client) {
    let edits = [
        load("a", "0"),
        load("b", "2"),
        load("c", "3"),
        load("a", "1"),
        "FUNCTION DELETE c".into(),
    ];
    assert!(client.pipeline(edits).iter().all(|reply| !reply.is_error()));
    assert!(client.call(load("b", "syntax error")).is_error());
}

pub const EDITED: &[(&str, i64)] = &[("a", 1), ("b", 2)];

#[test]
fn with_nds_they_survive_every_kind_of_restart() {
    let mut server = Tiered::with(&[("nds-sync", "yes")]);
    edit(&mut server.client());
    let restarts = [
        ("PING", Signal::KILL, 4),
        ("PING", Signal::KILL, 1),
        ("NDS FLUSH", Signal::KILL, 3),
        ("FLUSHALL", Signal::KILL, 4),
        ("FLUSHALL", Signal::TERM, 2),
        ("PING", Signal::TERM, 4),
    ];
    for (round, (command, signal, threads)) in (0..).zip(restarts) {
        let mut client = server.client();
        client.expect(load("round", &round.to_string()), "round");
        assert!(!client.call(command).is_error());
        server.signal(signal);
        server.set_for_restart("threads", threads);
        server.restart();
        expect_libraries(&mut server.client(), &[EDITED, &[("round", round)]].concat());
    }
}

#[test]
fn with_nds_those_that_were_removed_stay_so() {
    let mut server = Tiered::with(&[("nds-sync", "yes")]);
    edit(&mut server.client());
    for (removal, left) in [("FUNCTION DELETE b", &EDITED[..1]), ("FUNCTION FLUSH", &[])] {
        server.client().pipeline(["NDS FLUSH", removal]);
        server.kill();
        server.restart();
        expect_libraries(&mut server.client(), left);
        expect_libraries(&mut server.reopen(), left);
    }
}

#[test]
fn a_snapshot_has_those_of_its_moment() {
    let server = nds().start();
    let mut client = server.client();
    client.pipeline([load("c", "0"), "NDS FLUSH".into()]);
    edit(&mut client);
    client.expect("NDS SNAPSHOT", "OK");
    client.expect(load("later", "0"), "later");
    let copy = nds().threads(2).with_copy(server.dir().join("snapshot/nds"), "nds").start();
    expect_libraries(&mut copy.client(), EDITED);
}

#[test]
fn they_travel_to_and_from_redis_in_rdb_files() {
    for ours in [Server::ringkeep().threads(SHARDS), nds()] {
        let source = ours.start();
        edit(&mut source.client());
        source.client().expect("SAVE", "OK");
        let redis = Server::redis().with_copy(source.dir().join("dump.rdb"), "dump.rdb").start();
        expect_libraries(&mut redis.client(), EDITED);
        redis.client().expect("SAVE", "OK");
        let back = Server::ringkeep().with_copy(redis.dir().join("dump.rdb"), "dump.rdb").start();
        expect_libraries(&mut back.client(), EDITED);
    }
}

#[test]
fn a_new_library_alone_is_reason_to_save_at_shutdown() {
    let mut server = Server::ringkeep().threads(SHARDS).set("save", "3600 1").start();
    server.client().expect("SAVE", "OK");
    edit(&mut server.client());
    shut_down(&mut server);
    server.restart();
    expect_libraries(&mut server.client(), EDITED);
}

#[test]
fn an_import_adds_those_of_the_file_and_they_win() {
    let (redis, mut server) = (Server::redis().start(), nds().start());
    edit(&mut redis.client());
    redis.client().expect("SAVE", "OK");
    server.client().pipeline([load("a", "7"), load("own", "8")]);
    shut_down(&mut server);
    let mut import = process::Command::new(ringkeep_binary());
    import.arg("import").arg(redis.dir().join("dump.rdb")).arg("--dir").arg(server.dir());
    let output = import.output().unwrap();
    assert!(output.status.success(), "{output:?}");
    server.restart();
    expect_libraries(&mut server.client(), &[EDITED, &[("own", 8)]].concat());
}

#[test]
fn dump_and_restore_work_both_ways_with_redis() {
    let (ours, redis) = (Server::start(), Server::redis().start());
    for (source, target) in [(&ours, &redis), (&redis, &ours)] {
        let (mut source, mut target) = (source.client(), target.client());
        source.expect("FUNCTION FLUSH", "OK");
        edit(&mut source);
        let restore = Command::from("FUNCTION RESTORE").arg(source.call("FUNCTION DUMP").bytes());
        target.pipeline(["FUNCTION FLUSH".into(), load("b", "7"), load("own", "8")]);

        target.expect(&restore, error_starting("ERR Library b already exists"));
        expect_libraries(&mut target, &[("b", 7), ("own", 8)]);
        target.expect(restore.clone().arg("REPLACE"), "OK");
        expect_libraries(&mut target, &[EDITED, &[("own", 8)]].concat());
        target.expect(restore.arg("FLUSH"), "OK");
        expect_libraries(&mut target, EDITED);
    }
}
