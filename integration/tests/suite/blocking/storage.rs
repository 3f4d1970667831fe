//! Waiters and the disk tier.

use ringkeep_integration::{EMPTY, NIL, error_starting, list, wait_until};

use super::{Waiter, transact};
use crate::disk_faults::shim::{Fault, JOURNAL, SYNCS, Shim};
use crate::durability::nds;
use crate::nds::rig::{Tiered, chill};
use crate::support::key_on_each_shard;

#[test]
fn a_cold_key_answers_without_a_wait() {
    let server = Tiered::start();
    let mut client = server.client();
    let [a, b, c, d] = key_on_each_shard(&mut client);
    client.pipeline([
        format!("RPUSH {b} 1 2"),
        format!("ZADD {c} 1 m"),
        format!("XADD {d} 1-1 f v"),
    ]);
    for (command, reply) in [
        (format!("BLPOP {a} {b} 0"), list![&b, "1"]),
        (format!("BLMOVE {b} {c} LEFT LEFT 0"), error_starting("WRONGTYPE")),
        (format!("BZPOPMIN {a} {c} 0"), list![&c, "m", "1"]),
        (format!("XREAD BLOCK 1 STREAMS {d} $"), NIL),
        (
            format!("XREAD BLOCK 0 STREAMS {a} {d} 0 0"),
            list![list![&d, list![list!["1-1", ["f", "v"]]]]],
        ),
    ] {
        chill(&mut client);
        client.expect(command, reply);
    }
}

#[test]
fn a_move_adds_to_a_destination_that_went_cold_during_the_wait() {
    let server = Tiered::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    for destination in [b, format!("{a}same-shard")] {
        client.expect(["RPUSH", &destination, "old"], 1);
        let waiter = Waiter::new(&server, ["BLMOVE", &a, &destination, "LEFT", "RIGHT", "0"]);
        chill(&mut client);
        client.expect(["RPUSH", &a, "new"], 1);
        client.expect(["LRANGE", &destination, "0", "-1"], ["old", "new"]);
        waiter.gets("new");
    }
}

#[test]
fn a_cold_key_that_takes_the_awaited_name_serves_its_waiter() {
    let server = Tiered::start();
    let mut client = server.client();
    let [a, b, c, _] = key_on_each_shard(&mut client);
    for (source, arrival) in
        [(&b, format!("COPY {b} {a} DB 0")), (&a, format!("MOVE {a} 0")), (&a, "SWAPDB 0 1".into())]
    {
        client.pipeline(["FLUSHALL", "SELECT 1", &format!("RPUSH {source} 1 2")]);
        let waiters = [format!("BRPOPLPUSH {a} {c} 0"), format!("BLPOP {a} 0")];
        let [mover, popper] = waiters.map(|wait| Waiter::new(&server, wait));
        chill(&mut client);
        client.call(arrival);
        mover.gets("2").expect(["LRANGE", &c, "0", "-1"], ["2"]);
        popper.gets([&a, "1"]);
    }
}

#[test]
fn a_consumer_of_a_cold_stream_hears_of_entries_and_of_its_end() {
    let server = Tiered::start();
    let mut client = server.client();
    let wait = || Waiter::new(&server, "XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    for removal in ["DEL s", "SET s text", "PEXPIRE s 300", "FLUSHALL", "SWAPDB 0 1"] {
        client.pipeline(["FLUSHALL", "XGROUP CREATE s g $ MKSTREAM"]);
        let waiter = wait();
        chill(&mut client);
        client.expect("XADD s 1-1 f v", "1-1");
        waiter.gets(list![list!["s", list![list!["1-1", ["f", "v"]]]]]);
        let waiter = wait();
        chill(&mut client);
        client.call(removal);
        client.expect("CONFIG SET nds-watermark 1", "OK");
        client.expect("NDS FLUSH", "OK");
        waiter.gets(error_starting("UNBLOCKED the stream key no longer exists"));
    }
}

#[test]
fn a_transaction_that_stops_for_the_disk_shows_no_state_in_between() {
    let server = Tiered::start();
    let mut client = server.client();
    client.expect("SET {k}cold v", "OK");
    let waiter = Waiter::new(&server, "BLPOP {k} 0");
    chill(&mut client);
    transact(&mut client, &["RPUSH {k} early", "GET {k}cold", "LPUSH {k} late"]);
    waiter.gets(["{k}", "late"]);
}

#[test]
fn what_waiters_took_stays_taken_after_a_kill() {
    let mut server = Tiered::with(&[("nds-sync", "yes")]);
    let mut client = server.client();
    let [a, b, c, d] = key_on_each_shard(&mut client);
    client.expect(["XGROUP", "CREATE", &d, "g", "$", "MKSTREAM"], "OK");
    let waiters = [
        format!("BLPOP {a} 0"),
        format!("BLMOVE {a} {b} LEFT LEFT 0"),
        format!("BLMPOP 0 1 {a} RIGHT COUNT 2"),
        format!("BZPOPMAX {c} 0"),
        format!("XREADGROUP GROUP g reader BLOCK 0 STREAMS {d} >"),
    ]
    .map(|wait| Waiter::new(&server, wait));
    client.send_all([
        format!("RPUSH {a} 1 2 3 4 5"),
        format!("ZADD {c} 1 low 2 high"),
        format!("XADD {d} 1-1 f v"),
    ]);
    waiters.into_iter().for_each(|mut waiter| assert!(!waiter.client.read().is_error()));
    server.kill();
    server.restart();

    let mut client = server.client();
    client.expect(["LRANGE", &a, "0", "-1"], ["3"]);
    client.expect(["LRANGE", &b, "0", "-1"], ["2"]);
    client.expect(["ZRANGE", &c, "0", "-1"], ["low"]);
    client.expect(["XPENDING", &d, "g"], list![1, "1-1", "1-1", [["reader", "1"]]]);
    client.expect(format!("XREADGROUP GROUP g reader STREAMS {d} >"), NIL);
}

#[test]
fn under_nds_sync_a_pop_that_is_not_durable_is_not_acknowledged() {
    let mut shim = Shim::new();
    let server = shim.load_into(nds().set("nds-sync", "yes")).start();
    let (mut client, mut observer) = (server.client(), server.client());
    let waiter = Waiter::new(&server, "BLPOP k 0");
    shim.inject(&server, Fault::Stall, SYNCS, JOURNAL);
    client.send("RPUSH k x");
    shim.wait_for_hit();
    wait_until("it is served", || !waiter.is_blocked(&mut observer));
    observer.expect("LRANGE k 0 -1", EMPTY);
    shim.inject(&server, Fault::Io, SYNCS, JOURNAL);
    waiter.gets(error_starting("MISCONF"));
}
