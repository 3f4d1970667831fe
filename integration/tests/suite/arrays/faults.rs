//! Nodes that die, hang, refuse, or are no Redis at all.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::thread;

use ringkeep_integration::{Server, Signal, error_starting, http_get, ringkeep_binary, wait_until};

use super::{Cluster, array_number, node, proxy_for, start_nodes};
use crate::metrics::{scrape, values};
use crate::support::assert_contains;
use crate::tls::rig::{Authority, Secured};

#[test]
fn a_dead_node_fails_only_its_own_keys_and_comes_back() {
    let mut cluster = Cluster::start();
    let (alive, dead, mut client) = (cluster.tag_on(0), cluster.tag_on(1), cluster.client());
    client.expect(["MSET", &alive, "1", &dead, "1"], "OK");
    cluster.nodes[1].kill();
    cluster.wait_for(1, "down");

    let down = || error_starting("NODEDOWN node 'n1' is down: ");
    client.send_all([["INCR", &alive], ["INCR", &dead], ["INCR", &alive]]);
    [2.into(), down(), 3.into()].into_iter().for_each(|reply| client.expect_reply(reply));
    for line in [
        &format!("MSET {alive} 9 {dead} 9"),
        &format!("BLPOP {dead} 0"),
        "DBSIZE",
        "KEYS *",
        "FLUSHALL",
    ] {
        client.expect(line, down());
    }
    client.expect(["GET", &alive], "3");
    assert_eq!(array_number(&mut client, "nodes_down"), 1);
    let page = scrape(&cluster);
    assert_eq!(values(&page, "array_node_up{"), [1.0, 0.0, 1.0]);
    assert!(values(&page, r#"array_node_failures_total{array="default",node="n1"}"#)[0] > 0.0);
    assert!(
        values(&page, r#"array_node_latency_seconds_count{array="default",node="n0"}"#)[0] > 0.0
    );
    assert_eq!(http_get(cluster.metrics_port(), "/health").status, 200);

    cluster.nodes[1].restart();
    cluster.wait_for(1, "up");
    client.expect(["INCR", &dead], 1);
    assert_contains(&cluster.log(), &["a node is down", "a node is up again"]);
}

#[test]
fn a_hung_node_fails_its_keys_after_one_timeout_and_no_write_is_sent_twice() {
    let cluster = Cluster::with(&[("threads", "1")]);
    let (alive, hung, mut client, mut other) =
        (cluster.tag_on(0), cluster.tag_on(1), cluster.client(), cluster.client());
    client.expect(["INCR", &hung], 1);
    cluster.nodes[1].freeze();
    client.send(["INCR", &hung]);
    other.expect(["INCR", &alive], 1);
    assert!(!client.has_reply());

    other.expect("CONFIG SET array-read-timeout 500ms", "OK");
    client.expect_reply(error_starting(
        "NODELOST node 'n1' did not answer, and the command may have run",
    ));
    other.expect("CONFIG SET array-read-timeout 60", "OK");
    client.expect(["INCR", &hung], error_starting("NODEDOWN node 'n1' is down: it was silent"));
    cluster.nodes[1].signal(Signal::CONT);
    cluster.wait_for(1, "up");
    assert!(["1", "2"].contains(&client.call(["GET", &hung]).text().as_str()));
}

#[test]
fn a_link_that_a_node_closes_while_idle_is_opened_again() {
    let cluster = Cluster::start();
    let (key, mut client, mut direct) =
        (cluster.tag_on(1), cluster.client(), cluster.nodes[1].client());
    for count in 1..4 {
        client.expect(["INCR", &key], count);
        direct.expect("CLIENT KILL TYPE normal", 1);
    }
}

#[test]
fn a_link_that_fails_alone_does_not_take_its_node_down() {
    let cluster = Cluster::with(&[("threads", "1")]);
    let (key, mut client, mut direct) =
        (cluster.tag_on(1), cluster.client(), cluster.nodes[1].client());
    client.expect(["LLEN", &key], 0);
    let waiter = crate::blocking::Waiter::new(&cluster, ["BLPOP", &key, "0"]);
    client.expect("CONFIG SET array-read-timeout 1", "OK");
    client.expect("ARRAY INSTANCE n1 BLPOP other 0", error_starting("NODELOST"));
    client.expect("CONFIG SET array-read-timeout 60", "OK");
    direct.expect("CONFIG SET maxclients 1", "OK");
    client.expect(["BLPOP", &key, "0"], error_starting("NODEDOWN node 'n1'"));
    client.expect(["RPUSH", &key, "x"], 1);
    waiter.gets([&key, "x"]);
}

#[test]
fn a_proxy_starts_without_its_nodes_and_says_so() {
    let mut nodes = start_nodes(1);
    nodes[0].kill();
    let mut cluster = Cluster::over(nodes, 1, &[]);
    cluster
        .client()
        .expect("GET k", error_starting("NODEDOWN node 'n0' is down: Connection refused"));
    let health = http_get(cluster.metrics_port(), "/health");
    assert_eq!(
        (health.status, &*health.body),
        (503, "every node of the array 'default' is down\n")
    );
    let ask = |port: u16| {
        let mut program = Command::new(ringkeep_binary());
        program.args(["health", "--metrics-port", &port.to_string()]).output().unwrap()
    };
    let refusal = ask(cluster.metrics_port());
    assert!(!refusal.status.success() && refusal.stderr.ends_with(health.body.as_bytes()));
    cluster.nodes[0].restart();
    cluster.wait_for(0, "up");
    assert!(ask(cluster.metrics_port()).status.success());
    cluster.client().expect("SET k v", "OK");
}

#[test]
fn a_lazy_proxy_connects_only_to_the_nodes_that_it_needs() {
    let cluster = Cluster::with(&[("array-lazy-connect", "yes")]);
    cluster.client().expect(["SET", &cluster.tag_on(0), "v"], "OK");
    cluster.wait_for(0, "up");
    let connections = values(&scrape(&cluster), "array_node_connections_total{");
    assert_eq!(connections, [2.0, 0.0, 0.0]);
}

#[test]
fn a_node_gets_the_password_and_nobody_else_does() {
    let user = "proxy on >hunter2 ~* &* +@all";
    let nodes = [
        node(0).set("requirepass", "hunter2").start(),
        node(1).set("requirepass", "other").set("user", user).start(),
    ];
    for (nodes, auth, refusal) in [
        (&nodes[..1], "hunter2", None),
        (&nodes[1..], "proxy hunter2", None),
        (&nodes[1..], "hunter2", Some("WRONGPASS")),
        (&nodes[..1], "''", Some("NOAUTH")),
    ] {
        let proxy = proxy_for(nodes).set("array-auth", auth).set("requirepass", "front").start();
        let mut client = proxy.client();
        client.expect("SET k v", error_starting("NOAUTH"));
        client.expect("AUTH front", "OK");
        client.expect(
            "SET k v",
            refusal.map_or("OK".into(), |it| {
                error_starting(&format!("NODEDOWN node 'n0' is down: {it}"))
            }),
        );
        assert!(
            ![proxy.log(), scrape(&proxy), client.call("INFO all").text()]
                .concat()
                .contains("hunter2")
        );
    }
}

#[test]
fn nodes_can_be_reached_over_tls() {
    let node = Secured::start();
    let launcher =
        Server::ringkeep().set("array-node", format!("127.0.0.1:{} n0", node.tls_port.number));
    let launcher = node
        .authority
        .equip(launcher.set("array-tls", "yes").set("array-connect-timeout", 60), "client");
    let other = Authority::new();
    let stranger = launcher.clone().set("tls-ca-cert-file", other.path("ca.crt")).start();
    stranger
        .client()
        .expect("GET k", error_starting("NODEDOWN node 'n0' is down: invalid peer certificate"));
    let proxy = launcher.start();
    let value = "x".repeat(300_000);
    proxy.client().expect(["SET", "k", &value], "OK");
    proxy.client().expect("GET k", &value);
    node.server.client().expect("STRLEN k", value.len());
}

#[test]
fn a_server_that_is_no_redis_is_down() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let line = format!("{} web", listener.local_addr().unwrap());
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            _ = stream.write_all(b"HTTP/1.1 400 Bad Request\r\n\r\n");
            _ = stream.read_to_end(&mut Vec::new());
        }
    });
    let proxy = Server::ringkeep().set("array-node", line).set("array-read-timeout", 60).start();
    proxy
        .client()
        .expect("GET k", error_starting("NODEDOWN node 'web' is down: its reply is not RESP"));
}

#[test]
fn a_shutdown_answers_what_is_under_way_and_writes_no_file() {
    let mut cluster = Cluster::with(&[("save", "1 1")]);
    let (key, mut client, mut direct) =
        (cluster.tag_on(1), cluster.client(), cluster.nodes[1].client());
    let mut waiter = crate::blocking::Waiter::new(&cluster, "BLPOP l 0");
    direct.expect("CLIENT PAUSE 600000 WRITE", "OK");
    let blocked = direct.info_number("blocked_clients");
    client.send(["INCR", &key]);
    wait_until("the node has the write", || direct.info_number("blocked_clients") > blocked);
    cluster.signal(Signal::TERM);
    waiter.client.expect_closed();
    direct.expect("CLIENT UNPAUSE", "OK");
    client.expect_reply(1);
    assert!(cluster.proxy.wait_for_exit().success());
    assert_eq!(std::fs::read_dir(cluster.dir()).unwrap().count(), 0);
}
