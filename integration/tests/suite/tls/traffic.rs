//! What passes over a TLS connection, and how one ends.

use std::net::Ipv4Addr;
use std::process;

use ringkeep_integration::{
    Client, Command, ReservedPort, Server, Signal, Value, list, wait_until,
};

use super::rig::{Authority, Secured};
use crate::nds::rig::value_of;
use crate::support::{MB, SHARDS, describe, field};

#[test]
fn redis_cli_reaches_a_server_that_has_no_plain_port() {
    let secured = Secured::launch(Server::ringkeep().threads(SHARDS).unix_socket().set("port", 0));
    let path = |file| secured.authority.path(file);
    let output = process::Command::new("redis-cli")
        .args(["--tls", "-p", &secured.tls_port.number.to_string(), "--cacert", &path("ca.crt")])
        .args(["--cert", &path("client.crt"), "--key", &path("client.key"), "INCR", "n"])
        .output()
        .unwrap();
    assert_eq!(output.stdout, b"1\n", "{output:?}");
    assert!(Client::try_connect((Ipv4Addr::LOCALHOST, secured.server.port())).is_err());
}

#[test]
fn a_named_array_can_have_a_tls_port() {
    let (node, authority, tls_port) =
        (Server::ringkeep().start(), Authority::new(), ReservedPort::new());
    let text =
        format!("array users {} tls\narray-node 127.0.0.1:{}\n", tls_port.number, node.port());
    let server = authority.equip(Server::ringkeep().config(&text), "server").start();
    let proxy = Secured { server, authority, tls_port };
    proxy.tunnel().expect("SET k v", "OK");
    node.client().expect("GET k", "v");
    assert!(proxy.session("").is_none(), "a client without a certificate was served");
}

#[test]
fn requests_and_replies_of_any_size_arrive_whole() {
    let secured = Secured::start();
    let mut client = secured.tunnel();
    // A record holds 16 KB, and rustls buffers 64 KB.
    for bytes in [0, 16_350, 16_384, 16_385, 65_536, 65_537, 2 * MB] {
        let value = value_of("k", bytes);
        client.expect(Command::from("SET k").arg(&value), "OK");
        client.expect("GET k", Value::Bulk(value));
    }
    let counts = client.pipeline(["INCR n"; 2000]);
    assert!(counts.iter().map(Value::integer).eq(1..=2000));
}

#[test]
fn a_slow_reader_gets_every_reply_before_the_close() {
    let secured = Secured::start();
    let (mut client, mut admin) = (secured.tunnel(), secured.server.client());
    let (id, value) = (client.call("CLIENT ID").integer(), value_of("k", MB));
    admin.expect(Command::from("SET k").arg(&value), "OK");
    client.socket().set_recv_buffer_size(MB / 4).unwrap();
    client.send_all(["GET k"; 32].into_iter().chain(["QUIT"]));
    wait_until("replies wait in the server", || {
        field::<usize>(&describe(&mut admin, id), "omem") > MB
    });
    (0..32).for_each(|_| client.expect_reply(&value[..]));
    client.expect_reply("OK");
    client.expect_closed();
}

#[test]
fn a_waiting_client_is_woken() {
    let secured = Secured::start();
    let (mut subscriber, mut worker) = (secured.tunnel(), secured.tunnel());
    let (mut admin, large) = (secured.server.client(), value_of("m", MB));
    subscriber.expect("SUBSCRIBE news", list!["subscribe", "news", 1]);
    worker.send_all(["BLPOP jobs 0", "PING"]);
    wait_until("the pop blocks", || admin.info_number("blocked_clients") == 1);
    admin.expect(Command::from("PUBLISH news").arg(&large), 1);
    admin.expect(Command::from("RPUSH jobs").arg(&large), 1);
    subscriber.expect_reply(list!["message", "news", &large[..]]);
    worker.expect_reply(list!["jobs", &large[..]]);
    worker.expect_reply("PONG");
}

#[test]
fn a_blocked_client_that_leaves_takes_nothing() {
    let secured = Secured::start();
    let mut admin = secured.server.client();
    for says_goodbye in [true, false] {
        let mut worker = secured.tunnel();
        worker.send("BLPOP jobs 0");
        wait_until("the pop blocks", || admin.info_number("blocked_clients") == 1);
        if says_goodbye {
            worker.finish_sending();
        } else {
            drop(worker);
        }
        wait_until("it is gone", || admin.info_number("connected_clients") == 1);
        admin.expect("RPUSH jobs one", 1);
        admin.expect("LPOP jobs", "one");
    }
}

#[test]
fn the_server_announces_a_close() {
    for launcher in [Server::redis(), Server::ringkeep().threads(SHARDS)] {
        let secured = Secured::launch(launcher);
        let (mut quitter, mut victim) = (secured.tunnel(), secured.tunnel());
        let id = victim.call("CLIENT ID").integer();
        quitter.expect(format!("CLIENT KILL ID {id}"), 1);
        quitter.expect("QUIT", "OK");
        quitter.expect_goodbye();
        victim.expect_goodbye();
    }
}

#[test]
fn a_client_that_speaks_no_tls_costs_only_its_own_connection() {
    let mut secured = Secured::start();
    let connect = || Client::connect((Ipv4Addr::LOCALHOST, secured.tls_port.number));
    let (mut plain, mut admin) = (connect(), secured.server.client());
    assert!(plain.try_call("SET k v").is_err());
    wait_until("it is gone", || admin.info_number("connected_clients") == 1);

    let _silent = [(); SHARDS].map(|()| connect());
    secured.tunnel().expect("EXISTS k", 0);
    secured.server.signal(Signal::TERM);
    assert!(secured.server.wait_for_exit().success());
    assert!(!secured.server.log().contains("shutdown-timeout has passed"));
}
