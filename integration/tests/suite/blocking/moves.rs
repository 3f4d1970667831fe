//! Blocking moves whose destination is on another shard.

use ringkeep_integration::{NIL, Server, error_starting, list};

use super::Waiter;
use crate::subscriber::{drain, listen};
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard};

fn mover(server: &Server, from: &str, to: &str) -> Waiter {
    Waiter::new(server, ["BLMOVE", from, to, "LEFT", "RIGHT", "0"])
}

#[test]
fn a_chain_of_moves_is_done_before_the_push_is_answered() {
    let server = Server::start();
    let tags = key_on_each_shard(&mut server.client());
    let keys: Vec<_> = (0..10).map(|link| format!("{}{link}", tags[link % SHARDS])).collect();
    for mut client in client_on_each_worker(&server) {
        let movers: Vec<_> = keys.windows(2).map(|it| mover(&server, &it[0], &it[1])).collect();
        client.expect(["RPUSH", &keys[0], "x"], 1);
        client.expect(["LPOP", &keys[9]], "x");
        client.expect("DBSIZE", 0);
        movers.into_iter().for_each(|mover| drop(mover.gets("x")));
    }
}

#[test]
fn a_pipelined_command_sees_the_move_done() {
    let server = Server::start();
    let [a, b, ..] = key_on_each_shard(&mut server.client());
    for mut client in client_on_each_worker(&server) {
        let waiter = mover(&server, &a, &b);
        client.send_all([format!("RPUSH {a} x"), format!("LPOP {a}"), format!("LPOP {b}")]);
        client.expect_reply(1);
        client.expect_reply(NIL);
        client.expect_reply("x");
        waiter.gets("x");
    }
}

#[test]
fn a_pipelined_command_sees_the_end_of_a_chain_that_begins_on_one_shard() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    let beside_a = format!("{a}2");
    let _movers = [mover(&server, &a, &beside_a), mover(&server, &beside_a, &b)];
    client.send_all([format!("RPUSH {a} x"), format!("LPOP {beside_a}"), format!("LPOP {b}")]);
    client.expect_reply(1);
    client.expect_reply(NIL);
    client.expect_reply("x");
}

#[test]
fn a_circle_of_moves_ends_when_its_waiters_are_served() {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    let link = |step: usize| mover(&server, &keys[step % SHARDS], &keys[(step + 1) % SHARDS]);
    let movers: Vec<_> = (0..2 * SHARDS + 1).map(link).collect();
    client.expect(["RPUSH", &keys[0], "x"], 1);
    client.expect(["LRANGE", &keys[1], "0", "-1"], ["x"]);
    client.expect("DBSIZE", 1);
    movers.into_iter().for_each(|mover| drop(mover.gets("x")));

    let rotation = mover(&server, "k", "k");
    client.expect("RPUSH k 1 2", 2);
    client.expect("LRANGE k 0 -1", ["2", "1"]);
    rotation.gets("1");
}

#[test]
fn a_destination_of_the_wrong_type_leaves_the_element_to_the_next_waiter() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    let (first, second) = (mover(&server, &a, &b), Waiter::new(&server, ["BLPOP", &a, "0"]));
    client.expect(["SET", &b, "text"], "OK");
    client.expect(["RPUSH", &a, "x"], 1);
    first.gets(error_starting("WRONGTYPE"));
    second.gets([&a, "x"]);
}

#[test]
fn a_served_move_breaks_a_watch_on_its_destination() {
    let server = Server::start();
    let (mut client, mut watcher) = (server.client(), server.client());
    let [a, b, ..] = key_on_each_shard(&mut client);
    let waiter = mover(&server, &a, &b);
    watcher.expect(["WATCH", &b], "OK");
    client.expect(["RPUSH", &a, "x"], 1);
    watcher.expect("MULTI", "OK");
    watcher.expect("EXEC", NIL);
    waiter.gets("x");
}

#[test]
fn a_move_stays_in_the_database_of_its_waiter() {
    let server = Server::start();
    let (mut client, mut elsewhere) = (server.client(), server.client());
    let [a, b, ..] = key_on_each_shard(&mut client);
    elsewhere.expect("SELECT 3", "OK");
    let waiter = Waiter::on(&server, elsewhere, ["BRPOPLPUSH", &a, &b, "0"]);
    client.expect(["RPUSH", &a, "x"], 1);
    assert!(waiter.is_blocked(&mut client));
    client.expect(["MOVE", &a, "3"], 1);
    waiter.gets("x").expect("KEYS *", list![&b]);
    client.expect("DBSIZE", 0);
}

#[test]
fn served_waiters_raise_the_events_that_they_do_in_redis() {
    let (ours, redis) = (Server::start(), Server::redis().start());
    let [a, b, c, d] = key_on_each_shard(&mut ours.client());
    let [heard, expected] = [&ours, &redis].map(|server| {
        let (mut listener, mut client) = (listen(server, "EA", "*"), server.client());
        client.expect(["XGROUP", "CREATE", &d, "g", "$", "MKSTREAM"], "OK");
        let waits = [
            format!("BLMOVE {a} {b} LEFT RIGHT 0"),
            format!("BRPOP {b} 0"),
            format!("BZPOPMAX {c} 0"),
            format!("BZMPOP 0 1 {c} MIN"),
            format!("XREADGROUP GROUP g reader BLOCK 0 STREAMS {d} >"),
        ];
        let _waiters = waits.map(|wait| Waiter::new(server, wait));
        client.expect(["RPUSH", &a, "x"], 1);
        client.expect(["ZADD", &c, "1", "m", "2", "n"], 2);
        client.expect(["XADD", &d, "1-1", "f", "v"], "1-1");
        drain(&mut listener)
    });
    assert_eq!(heard, expected);
}
