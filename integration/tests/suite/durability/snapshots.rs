//! `NDS SNAPSHOT`, and the way back from one.

use std::fs::{self, File};
use std::process::Command;

use ringkeep_integration::{Launcher, Server, wait_until};

use super::model::Model;
use super::{cramped, files_in, nds, setting, shut_down};
use crate::disk_faults::shim::{CHANGES, Fault, SYNCS, Shim, WRITES};
use crate::support::{assert_contains, set_megabyte};

fn from_snapshot_of(server: &Server) -> Launcher {
    nds().threads(3).with_copy(server.dir().join("snapshot/nds"), "nds")
}

#[test]
fn a_snapshot_is_of_one_moment_while_writes_and_flushes_go_on() {
    let (mut shim, mut model) = (Shim::new(), Model::new(setting("SEED", 6)));
    let server = shim.load_into(cramped()).start();
    let (mut admin, mut observer) = (server.client(), server.client());
    model.advance(&server, 1000);
    for _ in 0..setting("ROUNDS", 2) {
        let mut moments = 0..=0;
        let steps = model.run_during(server.client(), |progress| {
            progress.wait_for_steps(100);
            // Its first write comes when a part of the keys has been read.
            shim.inject(&server, Fault::Stall, WRITES, "snapshot");
            let earliest = progress.acknowledged();
            admin.send("NDS SNAPSHOT");
            shim.wait_for_hit();
            moments = earliest..=progress.sent();
            assert_eq!(observer.info_number("nds_snapshot_in_progress"), 1);
            let flushes = observer.info_number("nds_flush_success") + 3;
            wait_until("flushes pass it", || observer.info_number("nds_flush_success") >= flushes);
            shim.heal();
            admin.expect_reply("OK");
        });
        model.expect_one_of(&from_snapshot_of(&server).start(), moments);
        model.expect_one_of(&server, steps);
    }
}

#[test]
fn the_last_snapshot_outlives_attempts_that_fail_or_are_killed() {
    let (mut shim, mut model) = (Shim::new(), Model::new(setting("SEED", 7)));
    let mut server = shim.load_into(nds()).start();
    model.advance(&server, 300);
    let mut client = server.client();
    client.expect("NDS SNAPSHOT", "OK");
    client.expect("SET v0 later", "OK");

    for (fault, calls) in [(Fault::NoSpace, WRITES), (Fault::Io, SYNCS)] {
        shim.inject(&server, fault, calls, "snapshot");
        let reply = client.call("NDS SNAPSHOT");
        assert!(reply.is_error(), "{reply}");
        assert_contains(&reply.to_string(), &["snapshot.new", "os error"]);
        assert!(!server.dir().join("snapshot.new").exists());
        client.expect("SET v1 later", "OK");
    }
    shim.inject_after(2, &server, Fault::Stall, CHANGES, "snapshot");
    client.send("NDS SNAPSHOT");
    shim.wait_for_hit();
    server.kill();
    shim.heal();
    model.expect_same(&from_snapshot_of(&server).start());

    server.restart();
    server.client().expect("NDS SNAPSHOT", "OK");
    assert_eq!(files_in(server.dir()), ["nds", "snapshot"].map(|name| server.dir().join(name)));
    from_snapshot_of(&server).start().client().expect("MGET v0 v1", ["later", "later"]);
}

#[test]
fn the_manual_restores_a_snapshot() {
    let (mut server, mut model) = (cramped().start(), Model::new(setting("SEED", 8)));
    model.advance(&server, 500);
    server.client().expect("NDS SNAPSHOT", "OK");
    server.client().expect("FLUSHALL", "OK");
    shut_down(&mut server);

    let manual = include_str!("../../../../docs/nds.md");
    let script = manual.split_once("```sh\ncd /var/lib/ringkeep\n").unwrap().1;
    let script = script.split_once("```").unwrap().0;
    let status = Command::new("sh").args(["-ec", script]).current_dir(server.dir()).status();
    assert!(status.unwrap().success());
    server.restart();
    model.expect_same(&server);

    model.advance(&server, 200);
    shut_down(&mut server);
    server.restart();
    model.expect_same(&server);
}

#[test]
fn a_snapshot_of_nothing_opens() {
    let server = nds().start();
    server.client().expect("NDS SNAPSHOT", "OK");
    from_snapshot_of(&server).start().client().expect("DBSIZE", 0);
}

#[test]
fn an_incomplete_copy_of_a_snapshot_is_refused() {
    let server = nds().start();
    for key in ["a", "b", "c"] {
        set_megabyte(&mut server.client(), key);
    }
    server.client().expect("NDS SNAPSHOT", "OK");
    let path = files_in(server.dir().join("snapshot/nds/journal")).remove(0);
    let (name, bytes) = (path.file_name().unwrap().to_str().unwrap(), fs::read(&path).unwrap());
    let last_frame = bytes.windows(4).rposition(|magic| magic == b"RKJF").unwrap();
    assert!(last_frame > 0);

    for len in [bytes.len() - 1, last_frame, last_frame / 2, 0] {
        File::options().write(true).open(&path).unwrap().set_len(len as u64).unwrap();
        assert_contains(&from_snapshot_of(&server).expect_failure(), &[name, "damaged"]);
    }
    fs::remove_file(&path).unwrap();
    assert_contains(&from_snapshot_of(&server).expect_failure(), &[name, "damaged"]);
}
