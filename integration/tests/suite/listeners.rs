//! TCP and Unix sockets, and the spread of clients over workers.

use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, TcpListener};
use std::os::unix::fs::PermissionsExt;

use ringkeep_integration::{Client, Server, Signal, wait_until};

use crate::support::{SHARDS, assert_contains, by_shard, field};

#[test]
fn every_listener_serves_the_same_keys() {
    let server = Server::ringkeep().unix_socket().start();
    let (port, path) = (server.port(), server.unix_socket());
    let mut clients = vec![
        (server.client(), format!("127.0.0.1:{port}"), "N"),
        (Client::connect_unix(&path), format!("{}:0", path.display()), "U"),
    ];
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok() {
        clients.push((Client::connect((Ipv6Addr::LOCALHOST, port)), format!("[::1]:{port}"), "N"));
    }
    for (count, (mut client, address, flags)) in (1..).zip(clients) {
        client.expect("INCR n", count);
        let line = client.call("CLIENT INFO").text();
        assert_eq!((field(&line, "laddr"), field(&line, "flags")), (address, flags.to_owned()));
    }
}

#[test]
fn bind_leaves_other_addresses_alone() {
    let server = Server::ringkeep().set("bind", "127.0.0.1").start();
    server.client().expect("PING", "PONG");
    assert!(Client::try_connect((Ipv6Addr::LOCALHOST, server.port())).is_err());
    assert!(Client::try_connect((Ipv4Addr::new(127, 0, 0, 2), server.port())).is_err());
}

#[test]
fn port_zero_leaves_only_the_unix_socket() {
    let server = Server::ringkeep().unix_socket().set("port", 0).start();
    Client::connect_unix(&server.unix_socket()).expect("PING", "PONG");
    assert!(Client::try_connect((Ipv4Addr::LOCALHOST, server.port())).is_err());
    assert_contains(&Server::ringkeep().set("port", 0).expect_failure(), &["nowhere to listen"]);
}

#[test]
fn the_socket_file_has_its_mode_outlives_a_crash_and_goes_with_a_clean_stop() {
    let mut server = Server::ringkeep().unix_socket().set("unixsocketperm", "640").start();
    let path = server.unix_socket();
    server.signal(Signal::KILL);
    server.wait_for_exit();
    assert!(path.exists());

    server.restart();
    Client::connect_unix(&path).expect("PING", "PONG");
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    server.signal(Signal::TERM);
    assert!(server.wait_for_exit().success());
    assert!(!path.exists());
}

#[test]
fn a_second_server_takes_nothing_from_the_first() {
    let first = Server::ringkeep().unix_socket().start();
    for (directive, value) in [
        ("port", first.port().to_string()),
        ("metrics-port", first.metrics_port().to_string()),
        ("unixsocket", first.unix_socket().display().to_string()),
    ] {
        let log = Server::ringkeep().set(directive, &value).expect_failure();
        assert_contains(&log, &[&value, "already in use", &format!("change '{directive}'")]);
    }
    first.client().expect("PING", "PONG");
    Client::connect_unix(&first.unix_socket()).expect("PING", "PONG");
}

#[test]
fn a_file_that_is_not_a_socket_is_kept() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "precious").unwrap();
    let log = Server::ringkeep().set("unixsocket", file.path().display()).expect_failure();
    assert_contains(&log, &["cannot listen on"]);
    assert_eq!(fs::read_to_string(&file).unwrap(), "precious");
}

#[test]
fn clients_spread_evenly_and_fill_the_gaps_that_others_leave() {
    let server = Server::start();
    let mut observer = server.client();
    let mut expect_total = |total: usize| {
        wait_until("the count settles", || {
            by_shard(&mut observer, "clients").iter().sum::<usize>() == total
        });
        by_shard(&mut observer, "clients")
    };
    expect_total(1);
    let mut clients: Vec<_> = (1..5 * SHARDS).map(|_| server.client()).collect();
    assert_eq!(expect_total(5 * SHARDS), [5; SHARDS]);

    let worker =
        |client: &mut Client| field::<usize>(&client.call("CLIENT INFO").text(), "io-thread");
    let emptied = worker(&mut clients[0]);
    clients.retain_mut(|client| worker(client) != emptied);
    expect_total(clients.len() + 1);
    clients.resize_with(5 * SHARDS - 1, || server.client());
    assert_eq!(expect_total(5 * SHARDS), [5; SHARDS]);
}
