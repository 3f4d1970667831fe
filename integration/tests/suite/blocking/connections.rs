//! What a connection does while it is blocked, and the ways in which it stops waiting.

use ringkeep_integration::{Command, NIL, Server, Signal, error, error_starting, list, wait_until};

use super::Waiter;
use crate::support::{
    MB, assert_contains, client_on_each_worker, describe, key_on_each_shard, numbered,
};

#[test]
fn eight_pipelined_pops_get_eight_replies() {
    let server = Server::start();
    let (mut client, mut popper) = (server.client(), server.client());
    let (keys, elements) = (key_on_each_shard(&mut client), numbered("e", 8));
    let pops = |timeout: &str| vec![format!("BLPOP {} {timeout}", keys.join(" ")); 8];

    popper.send_all(pops("0"));
    for (key, element) in keys.iter().cycle().zip(&elements) {
        client.expect(["RPUSH", key, element], 1);
        popper.expect_reply([key, element]);
    }
    popper.send_all(pops("0"));
    wait_until("the first is blocked", || client.info_number("blocked_clients") == 1);
    client.expect(Command::from(["RPUSH", &keys[2]]).args(&elements), 8);
    elements.iter().for_each(|element| popper.expect_reply([&keys[2], element]));
    assert!(popper.pipeline(pops("0.002")).iter().all(|reply| reply.is_nil()));
}

#[test]
fn earlier_replies_are_sent_and_later_commands_wait() {
    let server = Server::start();
    let (mut client, mut popper) = (server.client(), server.client());
    popper.send_all(["INCR n", "PING", "BLPOP k 0", "INCR n"]);
    popper.expect_reply(1);
    popper.expect_reply("PONG");
    popper.send("INCR n");
    client.expect("GET n", "1");
    client.expect("RPUSH k x", 1);
    [list!["k", "x"], 2.into(), 3.into()].into_iter().for_each(|it| popper.expect_reply(it));
}

#[test]
fn a_muted_pop_takes_its_element_silently() {
    let server = Server::start();
    let (mut client, mut popper) = (server.client(), server.client());
    for (before, after) in
        [("CLIENT REPLY SKIP", "ECHO OK"), ("CLIENT REPLY OFF", "CLIENT REPLY ON")]
    {
        popper.send_all([before, "BLPOP k 0", after]);
        wait_until("it is blocked", || client.info_number("blocked_clients") == 1);
        client.expect("RPUSH k x", 1);
        popper.expect_reply("OK");
        popper.expect("EXISTS k", 0);
        popper.send_all([before, "BLPOP k 0.002", after]);
        popper.expect_reply("OK");
    }
}

#[test]
fn a_client_that_stopped_waiting_takes_nothing() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, ..] = key_on_each_shard(&mut client);
    for wait in [format!("BLPOP {b} {a}"), format!("BRPOPLPUSH {a} {b}")] {
        let mut late = server.client();
        late.expect(format!("{wait} 0.002"), NIL);
        let [unblocked, failed, mut killed, gone, mut half_gone] =
            [(); 5].map(|()| Waiter::new(&server, format!("{wait} 0")));
        client.expect(format!("CLIENT UNBLOCK {}", unblocked.id), 1);
        client.expect(format!("CLIENT UNBLOCK {}", unblocked.id), 0);
        client.expect(format!("CLIENT UNBLOCK {} ERROR", failed.id), 1);
        client.expect(format!("CLIENT KILL ID {}", killed.id), 1);
        drop(gone);
        half_gone.client.finish_sending();
        half_gone.client.expect_closed();

        client.expect(["RPUSH", &a, "x"], 1);
        client.expect("KEYS *", [&a]);
        unblocked.gets(NIL).expect("PING", "PONG");
        failed.gets(error("UNBLOCKED client unblocked via CLIENT UNBLOCK")).expect("PING", "PONG");
        killed.client.expect_closed();
        late.expect(["LPOP", &a], "x");
    }
    wait_until("nobody is blocked", || client.info_number("blocked_clients") == 0);
}

#[test]
fn the_commands_behind_an_abandoned_wait_do_not_run() {
    let server = Server::start();
    let mut waiter = Waiter::new(&server, "BLPOP k 0");
    waiter.client.send("SET acknowledged 1");
    waiter.client.finish_sending();
    waiter.client.expect_closed();
    server.client().expect("EXISTS acknowledged", 0);
}

#[test]
fn the_idle_timeout_spares_a_blocked_client() {
    let server = Server::ringkeep().threads(2).set("timeout", 1).start();
    let waiter = Waiter::new(&server, "BLPOP k 0");
    server.client().expect_closed();
    server.client().expect("RPUSH k x", 1);
    waiter.gets(["k", "x"]).expect("PING", "PONG");
}

#[test]
fn input_behind_a_wait_is_bounded() {
    let server = Server::ringkeep().threads(2).set("client-query-buffer-limit", "1mb").start();
    let (mut client, mut waiter) = (server.client(), Waiter::new(&server, "BLPOP k 0"));
    // The server may hang up before all of it is sent.
    _ = waiter.client.try_send_raw("PING\r\n".repeat(MB / 2));
    wait_until("it is closed", || describe(&mut client, waiter.id).is_empty());
    waiter.gets(error_starting("ERR Protocol error"));
    client.expect("RPUSH k x", 1);
    client.expect("LLEN k", 1);
}

#[test]
fn a_blocked_resp3_client_still_gets_its_messages() {
    let server = Server::start();
    let (mut client, mut listener) = (server.client(), server.client().resp3());
    listener.expect("SUBSCRIBE news", list!["subscribe", "news", 1]);
    let mut waiter = Waiter::on(&server, listener, "BLPOP k 0");
    client.expect("PUBLISH news hello", 1);
    waiter.client.expect_reply(["message", "news", "hello"]);
    client.expect("RPUSH k x", 1);
    waiter.gets(["k", "x"]);
}

#[test]
fn a_shutdown_does_not_wait_for_blocked_clients() {
    for signal in [Some(Signal::TERM), None] {
        let mut server = Server::ringkeep().threads(4).set("shutdown-timeout", 3600).start();
        let waiters = client_on_each_worker(&server).map(|it| Waiter::on(&server, it, "BLPOP k 0"));
        match signal {
            Some(signal) => server.signal(signal),
            None => server.client().send("SHUTDOWN"),
        }
        assert!(server.wait_for_exit().success());
        waiters.into_iter().for_each(|mut waiter| waiter.client.expect_closed());
    }
}

#[test]
fn reports_count_a_client_once_however_many_shards_it_waits_on() {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    let waiters = ["0", "1000"]
        .map(|timeout| Waiter::new(&server, format!("BLPOP {} {timeout}", keys.join(" "))));
    assert_eq!(client.info_number("blocked_clients"), 2);
    assert_eq!(client.info_number("clients_in_timeout_table"), 1);
    assert_contains(&describe(&mut client, waiters[0].id), &[" flags=b ", " cmd=blpop "]);

    client.expect(["RPUSH", &keys[3], "x", "x"], 2);
    for waiter in waiters {
        let info = waiter.gets([&keys[3], "x"]).call("CLIENT INFO").text();
        assert_contains(&info, &[" flags=N "]);
    }
    assert_eq!(client.info_number("blocked_clients"), 0);
    assert_eq!(client.info_number("clients_in_timeout_table"), 0);
    assert_contains(&client.info_field("cmdstat_blpop"), &["calls=2,"]);
}
