//! Reads, writes and syncs that fail for a while.

use ringkeep_integration::{Command, Signal, wait_until};

use super::shim::{
    CHANGES, EVERYWHERE, Fault, INDEX, JOURNAL, MANIFEST, READS, SYNCS, Shim, VALUES, WRITES,
};
use super::{
    assert_error, expect_recovery, expect_refusal, expect_stored, make_cold, store, value,
};
use crate::durability::model::Model;
use crate::durability::{nds, setting, shut_down};
use crate::support::{assert_contains, numbered};

const EIO: &str = "os error 5";

#[test]
fn a_flush_that_fails_at_any_stage_is_done_again_exactly() {
    let seed = setting("SEED", 10);
    let (mut rng, mut shim, mut model) =
        (fastrand::Rng::with_seed(seed), Shim::new(), Model::new(seed));
    let mut server = shim.load_into(nds()).start();
    model.advance(&server, 500);
    let stages = [
        (WRITES, INDEX),
        (SYNCS, INDEX),
        (WRITES, VALUES),
        (SYNCS, VALUES),
        (CHANGES, MANIFEST),
        (READS, JOURNAL),
    ];
    for (round, &(calls, place)) in (0..setting("ROUNDS", 6)).zip(stages.iter().cycle()) {
        eprintln!("failing {calls} on {place}");
        let mut client = make_cold(&mut server);
        model.advance(&server, 200);
        // Enough pages that sled is written several times in one flush.
        let (bulk, mark) = (numbered("bulk", 8000), format!("{round:0100}"));
        client.expect("SELECT 3", "OK");
        client.expect(Command::from("MSET").args(bulk.iter().flat_map(|key| [key, &mark])), "OK");
        let spared = if place == VALUES { 0 } else { rng.usize(..2) };
        shim.inject_after(spared, &server, Fault::Io, calls, place);
        assert_error(&client.call("NDS FLUSH"), &[place]);
        expect_refusal(&server, place);
        wait_until("it is tried again", || client.info_number("nds_flush_failure") >= 2);
        // Reads during a failure of sled itself are the next test's subject.
        if place != INDEX {
            model.expect_same(&server);
        }

        shim.heal();
        expect_recovery(&server);
        model.expect_same(&server);
        client.expect("NDS FLUSH", "OK");
        server.kill();
        server.restart();
        model.expect_same(&server);
        let mut client = server.client();
        client.expect("SELECT 3", "OK");
        client.expect(Command::from("MGET").args(&bulk), vec![&mark; bulk.len()]);
    }
}

#[test]
fn cold_reads_go_on_while_sled_cannot_be_written() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..2000);
    for calls in [WRITES, SYNCS] {
        let mut client = make_cold(&mut server);
        client.expect("SET dirty 1", "OK");
        shim.inject(&server, Fault::Io, calls, INDEX);
        assert_error(&client.call("NDS FLUSH"), &[INDEX]);
        wait_until("it is tried again", || client.info_number("nds_flush_failure") >= 2);
        expect_stored(&mut client, 0..2000);
        shim.heal();
        expect_recovery(&server);
    }
}

#[test]
fn a_write_that_the_journal_fails_to_take_waits_in_memory() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..20);
    let faults = [(Fault::Io, WRITES), (Fault::Io, SYNCS), (Fault::NoSpace, WRITES)];
    for (done, (fault, calls)) in faults.into_iter().enumerate() {
        let mut client = make_cold(&mut server);
        shim.inject(&server, fault, calls, JOURNAL);
        client.expect("RPUSH list x", done + 1);
        expect_refusal(&server, JOURNAL);
        client.expect("LLEN list", done + 1);
        expect_stored(&mut client, 0..20);

        shim.heal();
        expect_recovery(&server);
        server.kill();
        server.restart();
        server.client().expect("LLEN list", done + 1);
    }
}

#[test]
fn under_nds_sync_a_write_that_is_not_durable_is_not_acknowledged() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).set("nds-sync", "yes").start();
    let mut client = server.client();
    for calls in [WRITES, SYNCS] {
        shim.inject(&server, Fault::Io, calls, JOURNAL);
        assert_error(&client.call("INCR n"), &["-MISCONF", "ran", EIO]);
        expect_refusal(&server, EIO);
        shim.heal();
        expect_recovery(&server);
    }
    client.expect("INCR n", 3);
    server.kill();
    server.restart();
    server.client().expect("GET n", "3");
}

#[test]
fn a_read_that_fails_is_an_error_for_that_command_alone() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..20);
    let mut client = make_cold(&mut server);
    expect_stored(&mut client, 0..1);

    shim.inject(&server, Fault::Io, READS, VALUES);
    for command in ["GET key1", "APPEND key1 x", "MGET key0 key1 key2", "RENAME key1 key0"] {
        assert_error(&client.call(command), &["-IOERR", ".values", EIO]);
    }
    client.expect("GET key0", value(0));
    client.expect("SET new 1", "OK");
    assert!(client.info_number("nds_read_failures") >= 4);
    shim.heal();
    expect_stored(&mut client, 0..20);
}

#[test]
fn an_index_that_cannot_be_read_does_not_make_keys_missing() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..2000);
    // Until then, each start reads the whole index into sled's cache.
    ringkeep_integration::wait_until("a start has audited the pages", || {
        make_cold(&mut server);
        std::fs::read_to_string(server.dir().join("nds/index-0/audited")).unwrap() != "0"
    });
    let mut client = make_cold(&mut server);

    shim.inject(&server, Fault::Io, READS, INDEX);
    let replies = client.pipeline((0..2000).map(|number| format!("EXISTS key{number}")));
    assert!(shim.is_hit());
    for reply in replies.iter().filter(|reply| reply.to_string() != ":1") {
        assert_error(reply, &["-IOERR", INDEX]);
    }
    assert_error(&client.call("KEYS *"), &["-IOERR", INDEX]);
    shim.heal();
    expect_stored(&mut client, 0..2000);
}

#[test]
fn shutdown_does_not_drop_writes_in_silence() {
    let mut shim = Shim::new();
    let mut server = shim.load_into(nds()).start();
    store(&mut server.client(), 0..20);
    let mut client = make_cold(&mut server);
    shim.inject(&server, Fault::Io, CHANGES, EVERYWHERE);
    client.expect("SET unwritten 1", "OK");
    expect_refusal(&server, EIO);

    server.signal(Signal::TERM);
    wait_until("the signal is refused", || server.log().contains("would lose data"));
    assert_error(&client.call("SHUTDOWN"), &["Errors trying to SHUTDOWN"]);
    shim.heal();
    expect_recovery(&server);
    shut_down(&mut server);
    server.restart();

    let mut client = server.client();
    client.expect("GET unwritten", "1");
    shim.inject(&server, Fault::Io, CHANGES, EVERYWHERE);
    client.expect("SET lost 1", "OK");
    client.send("SHUTDOWN FORCE");
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert_contains(server.log().lines().last().unwrap(), &[JOURNAL, EIO]);
    shim.heal();
    server.restart();
    expect_stored(&mut server.client(), 0..20);
}

#[test]
fn a_failing_flush_does_not_keep_the_server_from_stopping() {
    let (mut shim, mut model) = (Shim::new(), Model::new(setting("SEED", 11)));
    let mut server = shim.load_into(nds()).start();
    model.advance(&server, 200);
    make_cold(&mut server);
    model.advance(&server, 200);
    shim.inject(&server, Fault::Io, CHANGES, INDEX);
    assert_error(&server.client().call("NDS FLUSH"), &[INDEX]);
    shut_down(&mut server);
    shim.heal();
    server.restart();
    model.expect_same(&server);
}
