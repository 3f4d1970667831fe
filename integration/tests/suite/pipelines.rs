//! Pipelines of any depth, and clients that leave in the middle of one.

use std::time::Duration;

use ringkeep_integration::{Server, Value, wait_until};

use crate::support::{Backlog, SHARDS, by_shard, client_on_each_worker, key_on_each_shard};

#[test]
fn a_million_commands_may_be_sent_before_any_read() {
    const ROUNDS: usize = 1_000_000 / SHARDS;
    let server = Server::start();
    let mut client = server.client();
    client.socket().set_recv_buffer_size(256 * 1024).unwrap();
    let round = key_on_each_shard(&mut client).map(|key| format!("INCR {key}\r\n")).concat();
    client.send_raw(round.repeat(ROUNDS));
    for count in 1..=ROUNDS as i64 {
        for _ in 0..SHARDS {
            assert_eq!(client.read(), Value::Integer(count));
        }
    }
}

#[test]
fn a_pipeline_over_every_shard_is_answered_in_order_by_one_write() {
    let server = Server::start();
    let mut clients = client_on_each_worker(&server);
    let [a, b, c, d] = key_on_each_shard(&mut clients[0]);
    let script = format!(
        "MSET {a} 1 {b} 2 {c} 3|INCR {c}|RENAME {c} {d}|GET {d}|PING|MGET {d} {c} {a}|NOPE\
         |SELECT 1|EXISTS {a} {b}|SELECT 0|DBSIZE|DEL {a} {b} {c} {d}|GET {a}|"
    );
    let replies = "+OK|:4|+OK|$1|4|+PONG|*3|$1|4|$-1|$1|1\
                   |-ERR unknown command 'NOPE', with args beginning with: |+OK|:0|+OK|:3|:3|$-1|";
    let [script, replies] = [&script, replies].map(|text| text.replace('|', "\r\n").repeat(10));
    for client in &mut clients {
        client.expect("CONFIG RESETSTAT", "OK");
        for _ in 0..20 {
            client.send_raw(&script);
            client.expect_raw(&replies);
        }
        // One more is the reply to RESETSTAT, and the last client's last one may be counted late.
        let writes = client.info_number("total_writes_processed");
        assert!((20..=22).contains(&writes), "{writes} writes for 20 pipelines");
    }
}

#[test]
fn a_client_that_has_closed_its_sending_half_gets_its_replies() {
    let server = Server::start();
    let mut backlog = Backlog::new(&server, &mut server.client());
    backlog.client.send_raw("PING\r\nECHO unfinished");
    backlog.client.finish_sending();
    backlog.expect_every_reply();
    backlog.client.expect_reply("PONG");
    backlog.client.expect_closed();
}

#[test]
fn quit_comes_after_the_replies_before_it() {
    let server = Server::start();
    let mut backlog = Backlog::new(&server, &mut server.client());
    backlog.client.send_all(["QUIT", "PING"]);
    backlog.expect_every_reply();
    backlog.client.expect_reply("OK");
    backlog.client.expect_closed();
}

#[test]
fn clients_that_vanish_midway_harm_nobody() {
    let server = Server::start();
    let mut stayer = server.client();
    let [a, b, c, d] = key_on_each_shard(&mut stayer);
    let whole = format!("MULTI|INCR {a}|RENAME {a} {b}|RENAME {b} {a}|INCR {c}|EXEC|").repeat(20);
    let endings =
        [format!("MULTI|SET {d} 1|"), format!("WATCH {a} {d}|MULTI|SET {d} 1|"), "*3|$3|SE".into()];
    for ending in endings.iter().cycle().take(90) {
        let mut leaver = server.client();
        // Closing then resets the connection, as a crash would.
        leaver.socket().set_linger(Some(Duration::ZERO)).unwrap();
        leaver.send_raw(format!("{whole}{ending}").replace('|', "\r\n"));
        leaver.expect_reply("OK");
        drop(leaver);
        let values = stayer.call(["MGET", &a, &c, &b, &d]);
        let [a, c, b, d] = values.items() else { panic!("{values}") };
        assert!(a == c && b.is_nil() && d.is_nil(), "{values}");
    }
    wait_until("only one client is left", || {
        by_shard(&mut stayer, "clients").iter().sum::<usize>() == 1
    });
}
