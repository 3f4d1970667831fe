//! `CLIENT PAUSE`.

use std::time::{Duration, Instant};

use ringkeep_integration::{
    Client, Command, NIL, Server, Signal, error_starting, list, wait_until,
};

use crate::nds::rig::{Tiered, beside, beside_flushes, chill, unix_millis};
use crate::support::{client_on_each_worker, fill, key_on_each_shard, numbered};
use crate::users::{on_both, play_alike};

/// Longer than any test.
const PAUSE_WRITES: &str = "CLIENT PAUSE 600000 WRITE";

#[track_caller]
fn wait_for_waiting(admin: &mut Client, count: u64) {
    wait_until("the clients wait", || admin.info_number("blocked_clients") == count);
}

/// Gives the background work of the server several turns.
fn let_ticks_pass(client: &mut Client) {
    let end = unix_millis() + 300;
    wait_until("time passes", || !client.call("PING").is_error() && unix_millis() > end);
}

/// Leaves writes paused, with the only key, `k`, past its deadline.
pub fn store_due_key_and_pause(client: &mut Client) {
    wait_until("the pause comes before the deadline", || {
        let replies = client.pipeline(["CLIENT UNPAUSE", "SET k v PX 50", PAUSE_WRITES, "DBSIZE"]);
        replies[3].integer() == 1
    });
    wait_until("the deadline passes", || client.call("EXISTS k").integer() == 0);
}

#[test]
fn arguments_are_checked_as_in_redis() {
    play_alike(&[
        "CLIENT PAUSE soon",
        "CLIENT PAUSE -1",
        "CLIENT PAUSE 1 READ",
        "CLIENT PAUSE 1 ALL more",
        "CLIENT PAUSE 9223372036854775807 WRITE",
        "CLIENT UNPAUSE",
        "CLIENT PAUSE 0",
        "SET k v",
    ]);
}

#[test]
fn whatever_may_write_waits_and_the_rest_runs() {
    on_both(|server| {
        let mut admin = server.client();
        admin.expect(PAUSE_WRITES, "OK");
        let writes = [
            "MSET a 1 b 1 c 1",
            "PUBLISH news m",
            "PFCOUNT p",
            "EVAL 'return 1' 0",
            r##"EVAL "#!lua\nreturn 1" 0"##,
            "BLPOP jobs 0.001",
            "FUNCTION FLUSH",
        ];
        let mut writers = writes.map(|write| {
            let mut client = server.client();
            client.send_all(["PING", write, "PING"]);
            client.expect_reply("PONG");
            client
        });
        wait_for_waiting(&mut admin, writes.len() as u64);
        admin.expect("MGET a b", [NIL, NIL]);
        admin.expect("EVAL_RO 'return 1' 0", 1);
        admin.expect(r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##, 1);
        admin.expect("SET k", error_starting("ERR wrong number"));
        assert_eq!(admin.pipeline(["MULTI", "EXISTS a", "EXEC"])[2].items()[0].integer(), 0);

        admin.expect("CLIENT UNPAUSE", "OK");
        for writer in &mut writers {
            assert!(!writer.read().is_error());
            writer.expect_reply("PONG");
        }
        admin.expect("EXISTS a b c", 3);
    });
}

#[test]
fn a_transaction_that_was_queued_before_waits_and_one_that_pauses_finishes() {
    on_both(|server| {
        let (mut early, mut admin) = (server.client(), server.client());
        early.pipeline(["MULTI", "INCR n"]);
        admin.pipeline(["MULTI", PAUSE_WRITES, "INCR n"]);
        admin.expect("EXEC", list!["OK", 1]);
        early.send("EXEC");
        wait_for_waiting(&mut admin, 1);
        admin.expect("GET n", "1");
        admin.expect("CLIENT UNPAUSE", "OK");
        early.expect_reply([2]);
    });
}

#[test]
fn pausing_all_stops_reads_until_the_time_is_up() {
    let server = Server::start();
    let (mut admin, mut clients) = (server.client(), client_on_each_worker(&server));
    let start = Instant::now();
    admin.expect("CLIENT PAUSE 300", "OK");
    std::thread::scope(|scope| {
        for (client, read) in clients.iter_mut().zip(["GET k", "PING", "INFO", "CLIENT UNPAUSE"]) {
            scope.spawn(move || {
                assert!(!client.call(read).is_error());
                assert!(start.elapsed() >= Duration::from_millis(300), "{read} did not wait");
            });
        }
    });
}

#[test]
fn a_second_pause_does_not_shorten_the_first() {
    on_both(|server| {
        let (mut writer, mut admin) = (server.client(), server.client());
        admin.pipeline([PAUSE_WRITES, "CLIENT PAUSE 1 WRITE"]);
        writer.send("SET k v");
        let_ticks_pass(&mut admin);
        wait_for_waiting(&mut admin, 1);
        admin.expect("GET k", NIL);
    });
}

#[test]
fn the_command_of_a_client_that_goes_is_dropped() {
    // Redis 7.0 crashes on this `CLIENT UNBLOCK`.
    let server = Server::start();
    let [mut leaver, mut victim, mut admin] = [(); 3].map(|()| server.client());
    let id = victim.call("CLIENT ID").integer();
    admin.expect(PAUSE_WRITES, "OK");
    leaver.send_all(["SET a 1", "SET b 1"]);
    victim.send("SET c 1");
    wait_for_waiting(&mut admin, 2);
    admin.expect(format!("CLIENT UNBLOCK {id}"), 0);
    admin.expect(format!("CLIENT KILL ID {id}"), 1);
    drop(leaver);
    wait_for_waiting(&mut admin, 0);
    admin.expect("CLIENT UNPAUSE", "OK");
    let_ticks_pass(&mut admin);
    admin.expect("DBSIZE", 0);
}

#[test]
fn a_key_that_is_due_is_hidden_but_stays() {
    let server = Tiered::start();
    let mut admin = server.client();
    for is_cold in [false, true] {
        store_due_key_and_pause(&mut admin);
        let before = admin.info_number("expired_keys");
        if is_cold {
            chill(&mut admin);
        }
        let_ticks_pass(&mut admin);
        admin.expect("GET k", NIL);
        admin.expect("DBSIZE", 1);
        assert_eq!(admin.info_number("expired_keys"), before);
        admin.expect("CLIENT UNPAUSE", "OK");
        wait_until("it expires", || admin.info_number("expired_keys") == before + 1);
    }
}

#[test]
fn eviction_waits_for_the_end_of_the_pause() {
    on_both(|server| {
        let mut admin = server.client();
        fill(&mut admin, &numbered("k", 100));
        admin.expect(PAUSE_WRITES, "OK");
        admin.expect("CONFIG SET maxmemory-policy allkeys-random maxmemory 1", "OK");
        let_ticks_pass(&mut admin);
        admin.expect("DBSIZE", 100);
        admin.expect("CLIENT UNPAUSE", "OK");
        wait_until("keys are evicted", || admin.call("DBSIZE").integer() == 0);
    });
}

/// Pauses again and again beside writes of every path, which each leave a trace in `keys`.
fn expect_stillness(server: &Server) {
    let mut admin = server.client();
    let keys = key_on_each_shard(&mut admin);
    let [a, b, c, d] = &keys;
    let mut batcher = server.client();
    let batch = [a, b, c, d].map(|key| format!("INCR {key}"));
    let (mut mover, mut pusher) = (server.client(), server.client());
    let push = move || {
        // The move is to another shard, and is served after the push has run.
        mover.send(format!("BLMOVE {a}jobs {b}done LEFT LEFT 0"));
        pusher.call(format!(r#"EVAL "redis.call('incr', '{c}')" 0"#));
        pusher.call(format!("RPUSH {a}jobs job"));
        mover.read();
    };
    let snapshot = [Command::from("MGET").args(&keys), format!("LLEN {b}done").into()];
    beside(
        move || drop(batcher.pipeline(&batch)),
        || {
            beside(push, || {
                for round in 0..60 {
                    let moved = admin.call(&snapshot[1]);
                    wait_until("writes go on", || admin.call(&snapshot[1]) != moved);
                    admin.expect(PAUSE_WRITES, "OK");
                    let first = admin.pipeline(&snapshot);
                    wait_until("the writers wait", || admin.info_number("blocked_clients") >= 2);
                    let second = admin.pipeline(&snapshot);
                    admin.expect("CLIENT UNPAUSE", "OK");
                    assert_eq!(first, second, "round {round}");
                }
            });
        },
    );
}

#[test]
fn nothing_changes_after_the_reply() {
    expect_stillness(&Server::start());
}

#[test]
fn nothing_changes_after_the_reply_while_keys_come_from_disk() {
    let server = Tiered::with(&[("nds-watermark", "1")]);
    beside_flushes(&server, || expect_stillness(&server));
}

#[test]
fn a_pause_in_a_transaction_is_in_force_when_exec_replies() {
    on_both(|server| {
        let (mut pauser, mut admin) = (server.client(), server.client());
        pauser.send_all(["MULTI", PAUSE_WRITES, "EXEC", "SET k v"]);
        wait_until("the write waits or runs", || {
            admin.info_number("blocked_clients") == 1 || admin.call("EXISTS k").integer() == 1
        });
        admin.expect("GET k", NIL);
    });
}

#[test]
fn an_element_stops_moving_between_blocked_clients() {
    const HOPS: usize = 60;
    on_both(|server| {
        let (mut pusher, mut admin) = (server.client(), server.client());
        let lists = numbered("list", HOPS + 1);
        let mut movers = [(); HOPS].map(|()| server.client());
        for (mover, pair) in movers.iter_mut().zip(lists.windows(2)) {
            mover.send(["BLMOVE", &pair[0], &pair[1], "LEFT", "LEFT", "0"]);
        }
        wait_for_waiting(&mut admin, HOPS as u64);
        pusher.send("RPUSH list0 job");
        movers[0].expect_reply("job");
        admin.expect(PAUSE_WRITES, "OK");
        let lengths = |admin: &mut Client| admin.pipeline(lists.iter().map(|it| ["LLEN", it]));
        let before = lengths(&mut admin);
        let_ticks_pass(&mut admin);
        assert_eq!(lengths(&mut admin), before);
        admin.expect("CLIENT UNPAUSE", "OK");
        movers[HOPS - 1].expect_reply("job");
    });
}

#[test]
fn the_expiry_stream_stands_still() {
    let server = Tiered::with(&[("nds-watermark", "1"), ("expiry-stream", "gone")]);
    let mut admin = server.client();
    for round in 0..10 {
        admin.pipeline((0..400).map(|key| format!("SET k{key} v PX {}", 1 + key / 10)));
        admin.expect(PAUSE_WRITES, "OK");
        let before = admin.call("XLEN gone");
        let_ticks_pass(&mut admin);
        assert_eq!(admin.call("XLEN gone"), before, "round {round}");
        admin.expect("CLIENT UNPAUSE", "OK");
    }
    wait_until("the keys are reported", || admin.call("XLEN gone").integer() >= 400);
}

#[test]
fn a_signal_stops_a_paused_server() {
    let mut server = Server::start();
    let (mut writer, mut admin) = (server.client(), server.client());
    admin.expect(PAUSE_WRITES, "OK");
    writer.send("SET k v");
    wait_for_waiting(&mut admin, 1);
    admin.expect("CLIENT PAUSE 600000 ALL", "OK");
    server.signal(Signal::TERM);
    assert!(server.wait_for_exit().success());
    writer.expect_closed();
}
