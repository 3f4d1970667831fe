//! Commands other than a push that end a wait, and some that must not.

use ringkeep_integration::{Command, NIL, Server, error_starting, list, wait_until};

use super::{Waiter, transact};
use crate::support::key_on_each_shard;

#[test]
fn any_command_that_makes_the_key_serves_its_waiter() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    client.expect(["RPUSH", &b, "x"], 1);
    let payload = client.call(["DUMP", &b]);
    let lists: [Command; 5] = [
        ["RENAME", &b, &a].into(),
        ["COPY", &b, &a].into(),
        ["LMOVE", &b, &a, "LEFT", "LEFT"].into(),
        ["SORT", &b, "ALPHA", "STORE", &a].into(),
        Command::from(["RESTORE", &a, "0"]).arg(payload.bytes()),
    ];
    let sets = ["ZUNIONSTORE A 1 B", "ZRANGESTORE A B 0 -1", "ZDIFFSTORE A 1 B", "ZINCRBY A 1 x"];
    let sets =
        sets.map(|line| line.replace(" A", &format!(" {a}")).replace(" B", &format!(" {b}")));
    for command in lists {
        client.pipeline([format!("DEL {b}"), format!("RPUSH {b} x")]);
        let waiter = Waiter::new(&server, ["BLPOP", &a, "0"]);
        client.call(&command);
        client.expect(["EXISTS", &a], 0);
        waiter.gets([&a, "x"]);
    }
    client.pipeline([format!("DEL {b}"), format!("ZADD {b} 1 x")]);
    for command in sets {
        let waiter = Waiter::new(&server, ["BZPOPMIN", &a, "0"]);
        client.call(&command);
        client.expect(["EXISTS", &a], 0);
        waiter.gets([&a, "x", "1"]);
    }
}

#[test]
fn swapdb_serves_the_waiters_of_both_databases() {
    let server = Server::start();
    let (mut client, mut other) = (server.client(), server.client());
    let [a, b, c, _] = key_on_each_shard(&mut client);
    other.expect("SELECT 1", "OK");
    other.expect(["RPUSH", &a, "from-1"], 1);
    client.expect(["RPUSH", &b, "from-0"], 1);
    let in_0 = Waiter::new(&server, ["BRPOPLPUSH", &a, &c, "0"]);
    let in_1 = Waiter::on(&server, other, ["BLPOP", &b, "0"]);
    client.expect("SWAPDB 0 1", "OK");
    client.expect("KEYS *", [&c]);
    in_0.gets("from-1");
    in_1.gets([&b, "from-0"]).expect("DBSIZE", 0);
}

#[test]
fn a_flush_leaves_those_who_pop_or_read_waiting() {
    let server = Server::start();
    let mut client = server.client();
    client.expect("XADD s 1-1 f v", "1-1");
    let [popper, reader] =
        ["BLPOP k 0", "XREAD BLOCK 0 STREAMS s $"].map(|wait| Waiter::new(&server, wait));
    for flush in ["FLUSHDB", "FLUSHALL ASYNC", "SWAPDB 0 1"] {
        client.expect(flush, "OK");
    }
    client.pipeline(["RPUSH k x", "XADD s 1-1 seen before", "XADD s 2-2 f v"]);
    popper.gets(["k", "x"]);
    reader.gets(list![list!["s", list![list!["2-2", ["f", "v"]]]]]);
}

#[test]
fn a_consumer_is_told_when_its_stream_or_its_group_goes() {
    let removals = [
        "DEL s",
        "UNLINK s other",
        "SET s text",
        "RENAME s other",
        "MOVE s 1",
        "PEXPIRE s 10",
        "FLUSHDB",
        "FLUSHALL ASYNC",
        "SWAPDB 0 1",
        "XGROUP DESTROY s g",
    ];
    let (ours, redis) = (Server::start(), Server::redis().start());
    for removal in removals {
        let [reply, expected] = [&ours, &redis].map(|server| {
            let mut client = server.client();
            client.pipeline(["FLUSHALL", "XGROUP CREATE s g $ MKSTREAM"]);
            let mut waiter = Waiter::new(server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
            client.call(removal);
            waiter.client.read()
        });
        assert!(reply.is_error() && reply == expected, "{removal}: {reply}, not {expected}");
    }
}

#[test]
fn a_key_that_is_already_due_serves_nobody() {
    let server = Server::start();
    let mut client = server.client();
    let waiter = Waiter::new(&server, "BLPOP k 0");
    transact(&mut client, &["RPUSH k x", "PEXPIREAT k 1"]);
    assert!(waiter.is_blocked(&mut client));
    client.expect(format!("CLIENT UNBLOCK {}", waiter.id), 1);
    waiter.gets(NIL);
}

#[test]
fn becoming_a_replica_ends_the_waits_that_would_write() {
    let (server, primary) =
        (Server::start(), Server::redis().set("repl-diskless-sync-delay", 0).start());
    let (mut client, mut writer) = (server.client(), primary.client());
    client.expect("XGROUP CREATE s g $ MKSTREAM", "OK");
    let waits = ["BLPOP k 0", "BZMPOP 0 1 z MIN", "XREADGROUP GROUP g c BLOCK 0 STREAMS s >"];
    let waiters = waits.map(|wait| Waiter::new(&server, wait));
    client.expect(format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK");
    for waiter in waiters {
        waiter.gets(error_starting("UNBLOCKED force unblock")).expect_closed();
    }
    wait_until("the link is up", || client.info_field("master_link_status") == "up");
    client.expect("BLPOP k 0", error_starting("READONLY"));

    let reader = Waiter::new(&server, "XREAD BLOCK 0 STREAMS s $");
    writer.expect("XADD s 1-1 f v", "1-1");
    reader.gets(list![list!["s", list![list!["1-1", ["f", "v"]]]]]);
}

#[test]
fn a_full_sync_serves_a_reader_on_a_replica() {
    let (server, primary) =
        (Server::start(), Server::redis().set("repl-diskless-sync-delay", 0).start());
    let (mut client, mut writer) = (server.client(), primary.client());
    // Without its password, the replica cannot sync until the reader is waiting.
    writer.pipeline(["XADD s 1-1 f v", "CONFIG SET requirepass secret"]);
    client.expect(format!("REPLICAOF 127.0.0.1 {}", primary.port()), "OK");
    let reader = Waiter::new(&server, "XREAD BLOCK 0 STREAMS s 0");
    client.expect("CONFIG SET masterauth secret", "OK");
    reader.gets(list![list!["s", list![list!["1-1", ["f", "v"]]]]]);
}
