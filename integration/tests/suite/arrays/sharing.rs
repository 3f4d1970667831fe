//! Several proxies with one ring in etcd.

use ringkeep_integration::{
    Client, Launcher, ReservedPort, Server, Signal, error_starting, http_get, wait_until,
};

use super::etcd::Etcd;
use super::{Cluster, address, array_field, array_number, proxy_for, sorted, start_nodes};
use crate::metrics::{scrape, values};
use crate::support::{assert_contains, fill, numbered};
use crate::tls::rig::Authority;

/// A lease that no busy machine lets lapse.
pub const LONG: u32 = 600;
pub const SHORT: u32 = 3;

pub fn sharer(nodes: &[Server], url: &str, lease: u32) -> Launcher {
    proxy_for(nodes).set("array-etcd", url).set("array-etcd-lease", lease)
}

#[track_caller]
pub fn join(launcher: Launcher) -> Server {
    let proxy = launcher.start();
    wait_for(&proxy, "lease", 1);
    proxy
}

#[track_caller]
pub fn wait_for(proxy: &Server, name: &str, value: u64) {
    let mut client = proxy.client();
    wait_until(&format!("array_{name} is {value}"), || array_number(&mut client, name) == value);
}

/// Three nodes and a spare one, behind the proxy that was first.
pub fn cluster(etcd: &Etcd, lease: u32) -> Cluster {
    let nodes = start_nodes(4);
    Cluster { proxy: join(sharer(&nodes[..3], &etcd.url(), lease)), nodes }
}

fn expect_no_lease(client: &mut Client, command: &str) {
    client.expect(command, error_starting("NOLEASE this proxy has no lease on the ring"));
}

#[test]
fn a_change_on_one_proxy_is_a_change_on_all() {
    let (etcd, keys) = (Etcd::start(), numbered("k", 300));
    let cluster = cluster(&etcd, LONG);
    // Its own lines do not count, and a member that is down is passed over.
    let nobody = ReservedPort::new();
    let urls = format!("127.0.0.1:{},{}", nobody.number, etcd.url());
    let mut second = join(sharer(&cluster.nodes[..1], &urls, LONG));
    let (mut first, mut client) = (cluster.client(), second.client());
    client.expect("ARRAY HOSTS", ["n0", "n1", "n2"]);
    fill(&mut client, &keys);
    client.expect("CONFIG SET maxmemory-samples 7", "OK");

    let (moving, mut blocked) = (cluster.moving_tags(0, 1).remove(0), second.client());
    blocked.send(["BLPOP", &moving, "0"]);
    wait_until("it waits", || cluster.nodes[0].client().info_number("blocked_clients") == 1);
    cluster.add(3);
    client.expect("ARRAY HOSTS", ["n0", "n1", "n2", "n3"]);
    first.expect(["RPUSH", &moving, "job"], 1);
    blocked.expect_reply([&moving, "job"]);
    assert_eq!(cluster.nodes[3].client().call("CONFIG GET maxmemory-samples").texts()[1], "7");
    assert_eq!(sorted(client.call("KEYS *").texts()), sorted(keys.clone()));
    client.expect("FLUSHALL", error_starting("ERR Proxies that share a ring cannot flush"));

    client.expect("ARRAY REHASH", "OK");
    [&*cluster, &second].into_iter().for_each(|proxy| wait_for(proxy, "previous_nodes", 0));
    cluster.expect_every_key_in_its_place();
    let moved = [&mut first, &mut client].map(|it| array_number(it, "moved_keys"));
    assert!(moved[0] > 0 && moved[1] == 0, "{moved:?}");
    assert_eq!([&*cluster, &second].map(|it| values(&scrape(it), "array_leader{")), [[1.0], [0.0]]);

    // One that stops is not waited for.
    second.signal(Signal::TERM);
    second.wait_for_exit();
    first.expect("ARRAY REMOVE n0", "OK");
    wait_for(&cluster, "proxies", 1);
}

#[test]
fn no_key_moves_until_a_proxy_that_stands_still_has_lost_its_lease() {
    let etcd = Etcd::start();
    let cluster = cluster(&etcd, LONG);
    let second = join(sharer(&cluster.nodes[..3], &etcd.url(), SHORT));
    let (key, staying) = (cluster.moving_tags(0, 1).remove(0), cluster.tags_on(1, 20));
    let [mut admin, mut client, mut mover, mut late] =
        [&*cluster, &cluster, &cluster, &second].map(Server::client);
    late.expect(["INCR", &key], 1);

    second.freeze();
    late.send(["INCR", &key]);
    admin.send(format!("ARRAY ADD {} n3", address(&cluster.nodes[3])));
    wait_for(&cluster, "nodes", 4);
    mover.send(["INCR", &key]);
    let staying = staying.iter().find(|tag| super::target(&mut client, tag) == 1).unwrap();
    client.expect(["INCR", staying], 1);
    wait_until("the change takes effect", || {
        let holders = cluster.holders(&key);
        let is_alone = etcd
            .control("get --prefix --keys-only /ringkeep/default/proxies/")
            .matches("proxies")
            .count()
            == 1;
        assert!(is_alone || holders == [0], "the key has moved, to {holders:?}");
        is_alone
    });
    admin.expect_reply("OK");
    mover.expect_reply(2);

    second.signal(Signal::CONT);
    // By the old ring it would count 1.
    let reply = late.read();
    assert!(reply.to_string().contains("NOLEASE") || reply.integer() == 3, "{reply}");
    wait_for(&second, "lease", 1);
    late.expect("ARRAY HOSTS", ["n0", "n1", "n2", "n3"]);
    assert_eq!(cluster.holders(&key), [3]);
}

#[test]
fn without_etcd_a_proxy_refuses_keys_and_says_why() {
    let mut etcd = Etcd::start();
    let cluster = cluster(&etcd, SHORT);
    let [mut client, mut listener, mut blocked] = [(); 3].map(|()| cluster.client());
    client.expect("SET k v", "OK");
    listener.call("SUBSCRIBE c");
    blocked.send("BLPOP jobs 0");
    wait_until("it waits", || client.info_number("blocked_clients") == 1);

    etcd.kill();
    assert_contains(&blocked.read().to_string(), &["NODELOST", "lost its lease"]);
    for command in [
        "GET k",
        "SET k w",
        "MGET a b c",
        "DBSIZE",
        "FLUSHALL",
        "ARRAY REMOVE n0",
        "CONFIG SET hz 20",
    ] {
        expect_no_lease(&mut client, command);
    }
    assert_contains(&array_field(&mut client, "lease_error"), &[&etcd.url(), "refused"]);
    assert_eq!(http_get(cluster.metrics_port(), "/health").status, 503);
    client.expect("PUBLISH c m", 1);
    listener.expect_reply(["message", "c", "m"]);
    assert_contains(&client.call("INFO keyspace").text(), &["db0:keys=1"]);

    client.expect("CONFIG SET array-serve-without-lease yes", "OK");
    client.expect("GET k", "v");
    expect_no_lease(&mut client, "ARRAY REMOVE n0");
    client.expect("CONFIG SET array-serve-without-lease no", "OK");
    expect_no_lease(&mut client, "GET k");

    let newcomer = sharer(&cluster.nodes[..3], &etcd.url(), LONG).start();
    expect_no_lease(&mut newcomer.client(), "GET k");
    etcd.resume();
    for proxy in [&*cluster, &newcomer] {
        wait_for(proxy, "lease", 1);
        proxy.client().expect("GET k", "v");
    }
}

#[test]
fn the_ring_outlives_the_loss_of_etcds_data() {
    let mut etcd = Etcd::start();
    let mut cluster = cluster(&etcd, SHORT);
    cluster.add(3);
    cluster.freeze();
    etcd.lose_data();
    etcd.resume();
    // A proxy that knows only its configuration is first, and is put right.
    let newcomer = join(sharer(&cluster.nodes[..3], &etcd.url(), LONG));
    cluster.signal(Signal::CONT);
    wait_for(&newcomer, "nodes", 4);

    drop(newcomer);
    cluster.proxy.kill();
    etcd.lose_data();
    etcd.resume();
    cluster.proxy.restart();
    wait_for(&cluster, "lease", 1);
    assert_contains(&etcd.control("get /ringkeep/default/state"), &["epoch 1", " n3\n"]);

    // A proxy that is not running then keeps its file, which may be the last copy.
    cluster.proxy.kill();
    etcd.lose_data();
    etcd.resume();
    drop(join(sharer(&cluster.nodes[..3], &etcd.url(), LONG)));
    cluster.proxy.restart();
    let mut client = cluster.client();
    wait_until("it says why", || {
        array_field(&mut client, "lease_error").contains("epoch 1, and etcd only 0")
    });
}

#[test]
fn a_proxy_that_would_place_keys_otherwise_does_not_join() {
    let etcd = Etcd::start();
    let cluster = cluster(&etcd, LONG);
    let launcher = sharer(&cluster.nodes[..3], &etcd.url(), LONG).set("array-function", "key");
    let (stranger, cause) = (launcher.clone().start(), "another way, with 'array-function tag {}'");
    wait_until("it says why", || stranger.client().call("GET k").to_string().contains(cause));
    cluster.add(3);
    join(launcher.set("array-etcd-prefix", "/other"))
        .client()
        .expect("ARRAY HOSTS", ["n0", "n1", "n2"]);
}

#[test]
fn etcd_can_ask_for_tls_and_a_password() {
    let (authority, nodes) = (Authority::new(), start_nodes(1));
    let etcd = Etcd::with_tls(&authority);
    let launcher =
        sharer(&nodes, &etcd.url(), LONG).set("tls-ca-cert-file", authority.path("ca.crt"));
    // So that authentication can be turned on without an outage.
    join(launcher.clone().set("array-etcd-auth", "root hunter2")).client().expect("SET k v", "OK");
    ["user add root:hunter2", "user grant-role root root", "auth enable"]
        .iter()
        .for_each(|it| drop(etcd.control(it)));
    join(launcher.clone().set("array-etcd-auth", "root hunter2")).client().expect("SET k v", "OK");
    let stranger = launcher.set("array-etcd-auth", "root hunter3").start();
    wait_until("it says why", || {
        stranger.client().call("GET k").to_string().contains("authentication failed")
    });
    assert!(!stranger.log().contains("hunter"));
}
