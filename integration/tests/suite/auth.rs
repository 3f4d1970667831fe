//! `requirepass`.

use ringkeep_integration::{Server, Value, error_starting, http_get, wait_until};

use crate::arrays::{Cluster, proxy_for};
use crate::support::{MB, client_on_each_worker, describe, expect_alike};

const PASSWORD: &str = "s3cret-word";

fn guarded() -> Server {
    Server::ringkeep().threads(4).set("requirepass", PASSWORD).set("loglevel", "debug").start()
}

#[test]
fn logging_in_and_out_is_as_in_redis() {
    let (server, redis) = (guarded(), Server::redis().set("requirepass", PASSWORD).start());
    let transcript = "PING|SET k v|MULTI|EXEC|NOPE|GET|HELLO|HELLO 3|AUTH|AUTH wrong|AUTH s3cret\
        |AUTH s3cret-words3cret-word|AUTH ''|AUTH other s3cret-word|AUTH a b c\
        |HELLO 3 AUTH default wrong|GET k|AUTH s3cret-word|GET k|AUTH wrong|GET k|RESET|GET k\
        |AUTH default s3cret-word|SET k v|CONFIG SET requirepass ''|AUTH x|AUTH default x|RESET|GET k";
    let transcript: Vec<_> = transcript.split('|').collect();
    expect_alike(&mut server.client(), &mut redis.client(), &transcript);
}

#[test]
fn only_the_handshake_runs_before_auth() {
    expect_only_the_handshake(&guarded());
}

#[test]
fn through_a_proxy_nothing_reaches_a_node_before_auth() {
    let cluster = Cluster::with(&[("requirepass", PASSWORD)]);
    expect_only_the_handshake(&cluster);
    let mut browser = cluster.client();
    browser.send_raw(format!("POST / HTTP/1.1\r\nHost: a\r\n\r\nAUTH {PASSWORD}\r\nSET k v\r\n"));
    while browser.try_read().is_ok() {}
    for node in &cluster.nodes {
        let stats = node.client().call("INFO commandstats").text();
        let is_the_proxys_own = |line: &&str| {
            ["ping", "subscribe", "hello", "info", "config|get", "function|list"]
                .iter()
                .any(|it| line.starts_with(&format!("cmdstat_{it}:")))
        };
        assert_eq!(stats.lines().skip(1).find(|line| !is_the_proxys_own(line)), None);
    }
}

#[test]
fn a_proxy_shows_no_password_of_its_own_or_of_its_nodes() {
    let node = Server::redis().set("requirepass", "node-s3cret").start();
    let proxy = proxy_for(std::slice::from_ref(&node)).set("array-auth", "node-s3cret");
    let proxy = proxy.set("loglevel", "debug").set("slowlog-log-slower-than", 0).start();
    let (mut monitor, mut client) = (proxy.client(), proxy.client());
    monitor.expect("MONITOR", "OK");
    client.expect("SET k v", "OK");
    client.pipeline([
        "AUTH s3cret",
        "ARRAY INSTANCE n0 AUTH node-s3cret",
        "ARRAY INSTANCE n0 ACL SETUSER alice >s3cret",
        "ARRAY INSTANCE n0 CONFIG SET masterauth s3cret",
        "CONFIG SET masterauth s3cret",
        "MIGRATE 127.0.0.1 1 missing 0 1 AUTH s3cret",
        "CONFIG SET array-auth wrong-s3cret",
        "SELECT 5",
        "GET k",
        "ECHO end",
    ]);
    let lines = std::iter::repeat_with(|| monitor.read().text());
    for (report, proof) in [
        (lines.take_while(|line| !line.contains("ECHO")).collect(), "(redacted)"),
        (client.call("SLOWLOG GET -1").to_string(), "(redacted)"),
        (client.call("INFO everything").text(), "n0"),
        (http_get(proxy.metrics_port(), "/metrics").body, "n0"),
        (http_get(proxy.metrics_port(), "/").body, "n0"),
        (proxy.log(), "client connected"),
    ] {
        assert!(report.contains(proof) && !report.contains("s3cret"), "{report}");
    }
}

fn expect_only_the_handshake(server: &Server) {
    let (mut stranger, mut owner) = (server.client(), server.client());
    owner.expect(["AUTH", PASSWORD], "OK");
    let names = owner.call("COMMAND LIST").texts();
    let handshake = ["auth", "hello", "quit", "reset"];
    for name in names.iter().filter(|name| !handshake.contains(&name.as_str())) {
        for arguments in 0..6 {
            let reply =
                stranger.call(format!("{}{}", name.replace('|', " "), " 1".repeat(arguments)));
            assert!(reply.is_error(), "{name} gave {reply}");
        }
    }
    let stats = owner.call("INFO commandstats").text();
    let ran = stats.lines().skip(1).filter(|line| !line.contains(":calls=0,"));
    let mut ran: Vec<_> = ran.map(|line| line.split(':').next().unwrap()).collect();
    ran.sort_unstable();
    assert_eq!(ran, ["cmdstat_auth", "cmdstat_command|list"]);
}

#[test]
fn auth_takes_effect_in_the_middle_of_a_pipeline() {
    let server = guarded();
    let mut client = server.client();
    let hello = format!("HELLO 3 AUTH default {PASSWORD} SETNAME app");
    let wide = "EXISTS 1 2 3 4 5 6 7 8 9 10 11 12";
    client.send_all(["INCR n", &hello, "INCR n", wide, "CLIENT GETNAME", "RESET", "INCR n"]);
    client.expect_reply(error_starting("NOAUTH"));
    assert!(matches!(client.read(), Value::Map(_)));
    client.expect_raw(":1\r\n:0\r\n$3\r\napp\r\n+RESET\r\n");
    client.expect_reply(error_starting("NOAUTH"));
}

#[test]
fn a_stranger_may_not_announce_a_large_request() {
    let (server, redis) = (guarded(), Server::redis().set("requirepass", PASSWORD).start());
    for request in ["*11\r\n", "*1\r\n$16385\r\n"] {
        let (mut ours, mut theirs) = (server.client(), redis.client());
        ours.send_raw(request);
        theirs.send_raw(request);
        ours.expect_reply(theirs.read());
        ours.expect_closed();
    }
}

#[test]
fn a_stranger_may_not_pile_up_unread_replies() {
    let server = guarded();
    let (mut stranger, mut owner) = (server.client(), server.client());
    owner.expect(["AUTH", PASSWORD], "OK");
    let before = server.peak_resident_bytes();
    stranger.socket().set_recv_buffer_size(64 * 1024).unwrap();
    let id = owner.call("CLIENT ID").integer() - 1;
    assert!(describe(&mut owner, id).contains("cmd=NULL"));
    // Each earns an error of 52 bytes. The server may hang up before all are sent.
    _ = stranger.try_send_raw("x\n".repeat(MB) + "PING\n");
    wait_until("the requests are answered, or the stranger is gone", || {
        let line = describe(&mut owner, id);
        line.is_empty() || line.contains("cmd=ping")
    });
    let grown = server.peak_resident_bytes() - before;
    assert!(grown < 24 * MB, "a client with no password took {} MB", grown / MB);
}

#[test]
fn a_new_password_spares_those_who_are_in_and_stays_out_of_the_log() {
    let server = Server::ringkeep().threads(4).set("loglevel", "debug").start();
    let mut insiders = client_on_each_worker(&server);
    insiders[0].expect("CONFIG SET requirepass first-s3cret", "OK");
    insiders[1].expect("CONFIG SET requirepass second-s3cret", "OK");
    insiders[2].expect("CONFIG SET requirepass third-s3cret timeout x", error_starting("ERR"));
    for insider in &mut insiders {
        insider.expect("DBSIZE", 0);
        let mut newcomer = server.client();
        newcomer.expect("DBSIZE", error_starting("NOAUTH"));
        newcomer.expect("AUTH first-s3cret", error_starting("WRONGPASS"));
        newcomer.expect("AUTH second-s3cret", "OK");
        newcomer.send_raw("AUTH \"second-s3cret\r\n");
        newcomer.expect_reply(error_starting("ERR Protocol error"));
    }
    let refusal = Server::ringkeep().config("requirepass \"s3cret\n").expect_failure();
    for text in [server.log(), guarded().log(), refusal, insiders[3].call("INFO all").text()] {
        assert!(!text.is_empty() && !text.contains("s3cret"), "{text}");
    }
}
