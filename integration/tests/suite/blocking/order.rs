//! Who is served, from which key, and when.

use ringkeep_integration::{Client, EMPTY, NIL, Server, list};

use super::{Waiter, script_of, transact};
use crate::support::{SHARDS, client_on_each_worker, key_on_each_shard};

/// A command that waits on `A` and `B`, and one that fills `B`.
const CASES: &[(&str, &str)] = &[
    ("BLPOP A B 0", "RPUSH B 1 2 3"),
    ("BRPOP A B A B 0", "RPUSH B 1 2 3"),
    ("BLMPOP 0 2 A B RIGHT COUNT 2", "RPUSH B 1 2 3"),
    ("BLMOVE B A RIGHT LEFT 0", "RPUSH B 1 2 3"),
    ("BRPOPLPUSH B A 0", "LPUSH B 1"),
    ("BZPOPMIN A B 0", "ZADD B 1 one 2.5 two"),
    ("BZPOPMAX A B 0", "ZADD B 1 one 2.5 two"),
    ("BZMPOP 0 2 A B MAX COUNT 5", "ZADD B 1 one 2.5 two"),
    ("XREAD BLOCK 0 STREAMS A B $ $", "XADD B 1-1 f v"),
];

const READS: [&str; 6] =
    ["TYPE A", "TYPE B", "LRANGE A 0 -1", "LRANGE B 0 -1", "ZRANGE B 0 -1", "XLEN B"];

#[test]
fn every_blocking_command_is_served_as_redis_serves_it() {
    let (ours, redis) = (Server::start(), Server::redis().start());
    let keys = key_on_each_shard(&mut ours.client());
    let (mut pushers, mut model) = (client_on_each_worker(&ours), redis.client());
    for (worker, mut client) in client_on_each_worker(&ours).into_iter().enumerate() {
        let mut twin = redis.client();
        if worker % 2 == 1 {
            (client, twin) = (client.resp3(), twin.resp3());
        }
        for (index, (wait, fill)) in CASES.iter().enumerate() {
            let (a, b) = (&keys[index % SHARDS], &keys[(index + 1 + worker % 3) % SHARDS]);
            let named =
                |line: &str| line.replace(" A", &format!(" {a}")).replace(" B", &format!(" {b}"));
            let wait = named(&wait.replace("BLOCK", "block"));
            let (waiter, mut other) =
                (Waiter::on(&ours, client, &wait), Waiter::on(&redis, twin, &wait));
            let pusher = &mut pushers[(worker + index) % SHARDS];
            for line in [&[*fill], &READS[..], &["FLUSHALL"]].concat().into_iter().map(named) {
                pusher.expect(&line, model.call(&line));
            }
            (client, twin) = (waiter.gets(other.client.read()), other.client);
        }
    }
}

#[test]
fn a_timeout_is_answered_as_redis_answers_it() {
    let (ours, redis) = (Server::start(), Server::redis().set("hz", 500).start());
    for (mut client, mut twin) in
        [(ours.client(), redis.client()), (ours.client().resp3(), redis.client().resp3())]
    {
        for (wait, _) in CASES {
            let line = wait.replace("BLOCK 0", "BLOCK 5").replace(" 0", " 0.005");
            client.expect(&line, twin.call(&line));
        }
    }
}

#[test]
fn waiters_on_every_worker_are_served_in_the_order_in_which_they_came() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, c, d] = key_on_each_shard(&mut client);
    let waits = [
        (format!("BLPOP {b} {a} 0"), list![&a, "1"]),
        (format!("BLMOVE {a} {c} LEFT LEFT 0"), "2".into()),
        (format!("BLMPOP 0 2 {d} {a} LEFT COUNT 2"), list![&a, ["3", "4"]]),
        (format!("BRPOP {a} 0"), list![&a, "6"]),
    ];
    let clients = client_on_each_worker(&server).into_iter().rev();
    let waiters: Vec<_> =
        clients.zip(&waits).map(|(it, wait)| Waiter::on(&server, it, &wait.0)).collect();
    let [fifth, sixth] = [(); 2].map(|()| Waiter::new(&server, format!("BLPOP {a} 0")));

    client.expect(format!("RPUSH {a} 1 2 3 4 5 6"), 6);
    client.expect(format!("EXISTS {a}"), 0);
    waiters.into_iter().zip(waits).for_each(|(waiter, (_, reply))| drop(waiter.gets(reply)));
    fifth.gets(list![&a, "5"]);
    assert!(sixth.is_blocked(&mut client));
}

#[test]
fn a_waiter_that_was_served_by_one_shard_takes_nothing_from_another() {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    for _ in 0..20 {
        let mut waiter = Waiter::new(&server, format!("BLPOP {} 0", keys.join(" ")));
        client.pipeline(keys.iter().map(|key| ["RPUSH", key, "x"]));
        client.expect(format!("EXISTS {}", waiter.client.read().items()[0].text()), 0);
        waiter.client.expect(format!("DEL {}", keys.join(" ")), SHARDS - 1);
    }
}

#[test]
fn a_waiter_for_another_type_does_not_hold_up_those_behind_it() {
    let server = Server::start();
    let mut client = server.client();
    let [list, set] = ["BLPOP k 0", "BZPOPMIN k 0"].map(|wait| Waiter::new(&server, wait));
    client.expect("ZADD k 1 m", 1);
    set.gets(["k", "m", "1"]);
    client.expect("RPUSH k x", 1);
    list.gets(["k", "x"]);
}

#[test]
fn a_pipelined_command_sees_the_pop_done() {
    let server = Server::start();
    for mut client in client_on_each_worker(&server) {
        let waiter = Waiter::new(&server, "BLPOP k 0");
        client.send_all(["RPUSH k x", "LPOP k"]);
        client.expect_reply(1);
        client.expect_reply(NIL);
        waiter.gets(["k", "x"]);
    }
}

#[test]
fn a_stream_entry_goes_to_every_reader_and_to_one_consumer_of_each_group() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    for (key, group) in [(&a, "g"), (&b, "g"), (&b, "h")] {
        client.expect(["XGROUP", "CREATE", key, group, "$", "MKSTREAM"], "OK");
    }
    let [first, second, other_group, reader, ahead] = [
        format!("XREADGROUP GROUP g first BLOCK 0 STREAMS {a} {b} > >"),
        format!("XREADGROUP GROUP g second BLOCK 0 STREAMS {a} {b} > >"),
        format!("XREADGROUP GROUP h third BLOCK 0 NOACK STREAMS {b} >"),
        format!("XREAD BLOCK 0 STREAMS {a} {b} $ $"),
        format!("XREAD BLOCK 0 STREAMS {b} 1-1"),
    ]
    .map(|wait| Waiter::new(&server, wait));
    let entry = |id: &str| list![list![&b, list![list![id, ["f", "v"]]]]];

    client.expect(format!("XADD {b} 1-1 f v"), "1-1");
    client.expect(format!("XPENDING {b} g"), list![1, "1-1", "1-1", [["first", "1"]]]);
    client.expect(format!("XPENDING {b} h - + 9"), EMPTY);
    [first, other_group, reader].into_iter().for_each(|it| drop(it.gets(entry("1-1"))));
    client.expect(format!("XADD {b} 2-2 f v"), "2-2");
    [second, ahead].into_iter().for_each(|it| drop(it.gets(entry("2-2"))));
}

fn run_script(client: &mut Client, commands: &[&str]) {
    client.expect(script_of(commands), NIL);
}

#[test]
fn a_waiter_sees_only_what_a_transaction_or_a_script_leaves() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, c, _] = key_on_each_shard(&mut client);
    let watching = |client: &mut Client, commands: &[&str]| {
        client.expect("WATCH unrelated", "OK");
        transact(client, commands);
    };
    for run in [transact, watching, run_script] {
        let waiter = Waiter::new(&server, format!("BLPOP {a} {b} 0"));
        let (push, rename) = (format!("RPUSH {a} early"), format!("RENAME {a} {c}"));
        run(&mut client, &[&push, &format!("DEL {a}")]);
        run(&mut client, &[&push, &rename]);
        run(&mut client, &[&push, &format!("RENAME {a} {b}"), &format!("SET {b} text")]);
        assert!(waiter.is_blocked(&mut client));
        run(&mut client, &[&push, &format!("LPUSH {a} late")]);
        waiter.gets([&a, "late"]);
        client.expect(format!("DEL {a} {b} {c}"), 3);
    }
}

#[test]
fn nothing_blocks_inside_a_transaction() {
    let server = Server::start();
    let mut client = server.client();
    let replies = client.pipeline(["MULTI"].into_iter().chain(CASES.iter().map(|it| it.0)));
    assert!(replies.iter().all(|reply| !reply.is_error()), "{replies:?}");
    client.expect("EXEC", vec![NIL; CASES.len()]);
}

/// A consumer that lists its queues by priority must not see the second push without the first.
fn expect_the_first_filled_key(run: impl Fn(&mut Client, &[&str])) {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    for high in &keys {
        for low in keys.iter().filter(|low| *low != high) {
            let waiter = Waiter::new(&server, ["BLPOP", high, low, "0"]);
            run(&mut client, &[&format!("RPUSH {high} first"), &format!("RPUSH {low} second")]);
            waiter.gets([high, "first"]);
            client.expect(["DEL", high, low], 1);
        }
    }
}

#[test]
fn a_pipeline_serves_from_the_key_that_it_filled_first() {
    expect_the_first_filled_key(|client, commands| drop(client.pipeline(commands.iter().copied())));
}

#[test]
fn a_transaction_serves_from_the_key_that_it_filled_first() {
    expect_the_first_filled_key(transact);
}

#[test]
fn a_script_serves_from_the_key_that_it_filled_first() {
    expect_the_first_filled_key(run_script);
}
