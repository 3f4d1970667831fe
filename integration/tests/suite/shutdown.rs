//! Signals and `SHUTDOWN` drain the clients, and exit with 0.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use ringkeep_integration::{Client, Server, Signal, error_starting, http_get, wait_until};

use crate::support::{
    Backlog, assert_contains, client_on_each_worker, expect_alike, key_on_each_shard, set_megabyte,
};

/// A server that would wait for its clients longer than any test does.
fn patient() -> Server {
    Server::ringkeep().threads(4).set("shutdown-timeout", 1000).start()
}

fn begin_to_stop(server: &Server) {
    server.signal(Signal::TERM);
    wait_until("the server is draining", || server.log().contains("shutting down"));
}

#[test]
fn idle_and_half_done_clients_do_not_hold_up_a_signal() {
    for signal in [Signal::TERM, Signal::INT] {
        let mut server = patient();
        let mut clients = client_on_each_worker(&server);
        clients[0].pipeline(["WATCH a b c d", "MULTI", "SET k v"]);
        clients[1].send_raw("*2\r\n$3\r\nGET");
        server.signal(signal);
        assert_eq!(server.wait_for_exit().code(), Some(0));
        clients.iter_mut().for_each(Client::expect_closed);
    }
}

#[test]
fn sigterm_delivers_a_backlog_and_admits_nobody_meanwhile() {
    let mut server = patient();
    let mut backlog = Backlog::new(&server, &mut server.client());
    begin_to_stop(&server);
    assert!(Client::try_connect((Ipv4Addr::LOCALHOST, server.port())).is_err());
    assert_eq!(http_get(server.metrics_port(), "/health").status, 503);
    backlog.expect_every_reply();
    backlog.client.expect_closed();
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn a_client_that_goes_on_sending_still_gets_the_replies_that_it_has_earned() {
    let mut server = patient();
    let (mut observer, mut client) = (server.client(), server.client());
    let value = set_megabyte(&mut observer, "large");
    // The reply is too large for this socket, and small enough for the server's.
    client.socket().set_recv_buffer_size(64 * 1024).unwrap();
    client.send("GET large");
    wait_until("the command has run", || observer.info_number("keyspace_hits") == 1);
    begin_to_stop(&server);
    observer.expect_closed();
    // Time for a server that does not wait for the reply to arrive to close the socket.
    let pause = Instant::now();
    wait_until("the server stops, or waits", || {
        server.log().contains("stopped") || pause.elapsed() > Duration::from_millis(200)
    });
    client.send("PING");
    assert!(client.read() == value);
    drop(client);
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn shutdown_timeout_bounds_the_wait() {
    let mut server = Server::ringkeep().set("shutdown-timeout", 1).start();
    let _stuck = Backlog::new(&server, &mut server.client());
    let start = Instant::now();
    server.signal(Signal::TERM);
    assert_eq!(server.wait_for_exit().code(), Some(0));
    assert!(start.elapsed() >= Duration::from_secs(1));
    assert_contains(&server.log(), &["shutdown-timeout has passed"]);
}

#[test]
fn a_second_signal_ends_the_wait() {
    let mut server = patient();
    let _stuck = Backlog::new(&server, &mut server.client());
    begin_to_stop(&server);
    server.signal(Signal::TERM);
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn shutdown_answers_what_came_before_it_and_nothing_after() {
    for command in ["SHUTDOWN", "SHUTDOWN NOSAVE NOW", "SHUTDOWN SAVE FORCE"] {
        let mut server = patient();
        let mut client = server.client();
        let [a, b, ..] = key_on_each_shard(&mut client);
        client.send_all([&format!("INCR {a}"), &format!("RENAME {a} {b}"), command, "PING"]);
        client.expect_raw(":1\r\n+OK\r\n");
        client.expect_closed();
        assert_eq!(server.wait_for_exit().code(), Some(0));
    }
}

#[test]
fn a_refused_shutdown_leaves_the_server_running() {
    let (server, redis) = (Server::start(), Server::redis().start());
    let mut client = server.client();
    let transcript = [
        "SHUTDOWN NOPE",
        "SHUTDOWN SAVE NOSAVE",
        "SHUTDOWN ABORT",
        "SHUTDOWN ABORT NOW",
        "MULTI",
        "SHUTDOWN",
        "EXEC",
    ];
    expect_alike(&mut client, &mut redis.client(), &transcript);
    // No file can replace a folder.
    std::fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    client.expect("SHUTDOWN SAVE", error_starting("ERR Errors trying to SHUTDOWN"));
    server.client().expect("PING", "PONG");
}

#[test]
fn shutdown_now_does_not_wait_for_a_stuck_client() {
    let mut server = patient();
    let mut client = server.client();
    let _stuck = Backlog::new(&server, &mut client);
    client.send("SHUTDOWN NOW");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}
