//! Nodes with replicas, which stock Sentinel fails over.

use ringkeep_integration::{Client, Launcher, Server, Signal, error_starting, wait_until};

use super::{Cluster, address, array_number, target};
use crate::metrics::{scrape, values};
use crate::replication::{Storage, catch_up, follow, primary, redis, replica_of, wait_for_field};
use crate::support::{assert_contains, fill, numbered};

/// A primary and its replica.
type Pair = [Server; 2];

fn pair(launcher: Launcher) -> Pair {
    let launcher = launcher.config("");
    let primary = launcher.clone().start();
    let replica = replica_of(&primary, launcher);
    [primary, replica]
}

/// They call the pairs `n0` and so on, and give up on no node until [`hurry`].
fn sentinels(count: usize, pairs: &[Pair], more: &str) -> Vec<Server> {
    let monitor = |(index, [primary, _]): (usize, &Pair)| {
        format!(
            "sentinel monitor n{index} 127.0.0.1 {} {}\nsentinel down-after-milliseconds n{index} 600000\n\
             sentinel failover-timeout n{index} 3000\n",
            primary.port(),
            count / 2 + 1
        )
    };
    let text: String = pairs.iter().enumerate().map(monitor).collect();
    let start = |_| Server::redis().config(format!("{text}{more}")).set("sentinel", "").start();
    let sentinels: Vec<_> = (0..count).map(start).collect();
    for mut client in sentinels.iter().map(logged_in) {
        let pace =
            "info-period 200 ping-period 100 ask-period 100 publish-period 200 tilt-trigger 600000";
        client.expect(format!("SENTINEL DEBUG {pace}"), "OK");
    }
    for mut client in sentinels.iter().map(logged_in) {
        for index in 0..pairs.len() {
            wait_until("the Sentinel knows the others and the replica", || {
                client.call(format!("SENTINEL SENTINELS n{index}")).items().len() == count - 1
                    && client
                        .call(format!("SENTINEL REPLICAS n{index}"))
                        .to_string()
                        .contains("\"ok\"")
            });
        }
    }
    sentinels
}

fn logged_in(sentinel: &Server) -> Client {
    let mut client = sentinel.client();
    client.call("AUTH secret");
    client
}

fn hurry(sentinels: &[Server], name: &str, millis: u32) {
    let set = format!("SENTINEL SET {name} down-after-milliseconds {millis}");
    sentinels.iter().for_each(|sentinel| sentinel.client().expect(&set, "OK"));
}

fn proxy(sentinels: &[Server], nodes: usize) -> Launcher {
    let launcher = super::proxy_for(&[])
        .set("array-sentinel", Vec::from_iter(sentinels.iter().map(address)).join(" "));
    (0..nodes)
        .fold(launcher, |launcher, index| launcher.set("array-node", format!("sentinel:n{index}")))
}

fn cluster(launcher: Launcher) -> Cluster {
    Cluster { proxy: launcher.start(), nodes: Vec::new() }
}

#[track_caller]
fn wait_for_primary(cluster: &Cluster, node: usize, server: &Server) {
    let mut client = cluster.client();
    let expected = format!("server={},", address(server));
    wait_until("the proxy follows", || {
        super::array_field(&mut client, &format!("node{node}")).contains(&expected)
    });
    cluster.wait_for(node, "up");
}

#[test]
fn the_proxy_follows_a_failover_and_the_old_primary_comes_back_as_a_replica() {
    let mut pairs = [pair(primary(Storage::Nds)), pair(redis())];
    let sentinels = sentinels(3, &pairs, "");
    let cluster = cluster(proxy(&sentinels, 2));
    let (key, other) = (cluster.tag_on(0), cluster.tag_on(1));
    let [mut client, mut unconfirmed, mut listener] = [(); 3].map(|()| cluster.client());
    client.expect("CONFIG SET notify-keyspace-events E$", "OK");
    client.expect(["MSET", &key, "1", &other, "1"], "OK");
    client.expect("WAIT 1 0", 1);
    unconfirmed.expect(format!("SET {key}x v"), "OK");
    listener.call("SUBSCRIBE __keyevent@0__:incrby");

    pairs[0][0].kill();
    cluster.wait_for(0, "down");
    client.expect(["GET", &other], "1");
    unconfirmed.expect("WAIT 1 0", error_starting("NODEDOWN node 'n0'"));
    hurry(&sentinels, "n0", 500);
    wait_for_primary(&cluster, 0, &pairs[0][1]);
    hurry(&sentinels, "n0", 600_000);
    client.expect(["INCR", &key], 2);
    listener.expect_reply(["message", "__keyevent@0__:incrby", &key]);
    assert_eq!(target(&mut client, &key), 0);
    assert_eq!(values(&scrape(&cluster), "array_node_successions_total{"), [1.0, 0.0]);

    pairs[0][0].restart();
    client.expect("WAIT 1 0", 1);
    pairs[0][0].client().expect(["GET", &key], "2");
    unconfirmed
        .expect("WAIT 1 0", error_starting("NODELOST node 'n0' has failed over or restarted"));
    unconfirmed.expect("WAIT 1 0", 1);
    // Sentinel has had both rewrite their files.
    let files =
        pairs[0].each_ref().map(|server| std::fs::read_to_string(server.config_path()).unwrap());
    assert_contains(&files[0], &[&format!("replicaof 127.0.0.1 {}", pairs[0][1].port())]);
    assert!(!files[1].contains("replicaof 127"), "{}", files[1]);
}

#[test]
fn a_planned_failover_ends_the_waits_on_a_primary_that_is_still_up() {
    let pairs = [pair(primary(Storage::Memory))];
    let sentinels = sentinels(1, &pairs, "requirepass secret\n");
    let stranger = proxy(&sentinels, 1).start();
    stranger
        .client()
        .expect("GET k", error_starting("NODEDOWN node 'n0' is down: no Sentinel answers ("));
    let cluster = cluster(proxy(&sentinels, 1).set("array-sentinel-auth", "secret"));
    let (mut client, mut blocked) = (cluster.client(), cluster.client());
    client.pipeline(["SET k v", "WAIT 1 0"]);
    blocked.send("BLPOP jobs 0");
    wait_for_field(&mut pairs[0][0].client(), "blocked_clients", "1");

    logged_in(&sentinels[0]).expect("SENTINEL FAILOVER n0", "OK");
    blocked.expect_reply(error_starting("NODELOST node 'n0' did not answer"));
    wait_for_primary(&cluster, 0, &pairs[0][1]);
    client.expect("APPEND k w", 2);
    client.expect("WAIT 1 0", 1);
    pairs[0][0].client().expect("GET k", "vw");

    // Without Sentinels, nothing fails over, and nothing else changes.
    drop(sentinels);
    wait_until("it is missed", || array_number(&mut client, "sentinels_up") == 0);
    client.expect("GET k", "vw");
    pairs[0][1]
        .client()
        .pipeline([&format!("REPLICAOF 127.0.0.1 {}", stranger.port()), "CLIENT KILL TYPE pubsub"]);
    cluster.wait_for(0, "down");
    assert_contains(&client.call("GET k").to_string(), &["is no primary"]);
}

#[test]
fn wait_covers_the_nodes_that_the_client_wrote_to() {
    let ([first, _a], [second, b]) = (pair(primary(Storage::Memory)), pair(redis()));
    let cluster = Cluster::over(vec![first, second], 2, &[]);
    let (near, far, mut client) = (cluster.tag_on(0), cluster.tag_on(1), cluster.client());
    cluster.client().expect("WAIT 1 0", 1);
    b.freeze();
    client.pipeline([["SET", &near, "1"], ["MGET", &near, &far]]);
    client.expect("WAIT 1 0", 1);
    client.expect("WAIT 2 10", 1);
    for write in [
        vec![format!("MSET {near} 2 {far} 2")],
        vec!["MULTI".into(), format!("INCR {far}"), "EXEC".into()],
        vec![format!("EVAL \"return redis.call('rpush', KEYS[1], 1)\" 1 {far}list")],
        vec![format!("BLPOP {far}list 0")],
        vec!["FLUSHALL".into()],
    ] {
        let mut client = cluster.client();
        client.pipeline([["SET", &near, "1"]]);
        assert!(!client.pipeline(&write).iter().any(|reply| reply.is_error()));
        assert_eq!(client.call("WAIT 1 10").integer(), 0, "after {write:?}");
    }
    client.expect(["SET", &far, "3"], "OK");
    client.send("WAIT 1 0");
    wait_for_field(&mut cluster.nodes[1].client(), "blocked_clients", "1");
    b.signal(Signal::CONT);
    client.expect_reply(1);
    b.client().expect(["GET", &far], "3");
}

#[test]
fn a_key_leaves_its_old_node_only_when_a_replica_of_the_new_one_has_it() {
    let mut pairs = [pair(redis()), pair(primary(Storage::Memory))];
    let sentinels = sentinels(1, &pairs, "");
    let (cluster, keys) = (cluster(proxy(&sentinels, 1)), numbered("k", 100));
    let mut client = cluster.client();
    fill(&mut client, &keys);
    client.expect(
        "ARRAY ADD sentinel:n9",
        error_starting("NODEDOWN node 'n9' is down: no Sentinel monitors 'n9'"),
    );
    client.expect("ARRAY ADD sentinel:n1", "OK");
    let key = keys.iter().find(|key| target(&mut client, key) == 1).unwrap();

    pairs[1][1].freeze();
    client.expect(
        ["DEL", key],
        error_starting("ERR a key could not be moved, because no replica of 'n1'"),
    );
    pairs[0][0].client().expect(["EXISTS", key], 1);
    pairs[1][1].signal(Signal::CONT);

    // The key has left the source, but would be back after a failover there.
    pairs[0][1].freeze();
    for _ in 0..2 {
        client.expect(
            ["DEL", key],
            error_starting("ERR a key could not be moved, because no replica of 'n0'"),
        );
    }
    pairs[0][1].signal(Signal::CONT);

    // A primary whose replica has been promoted lists none.
    let other = keys.iter().rfind(|key| target(&mut client, key) == 1).unwrap();
    // Sentinel undoes that after four of these periods.
    sentinels[0].client().expect("SENTINEL DEBUG publish-period 600000", "OK");
    pairs[1][1].client().expect("REPLICAOF NO ONE", "OK");
    wait_until("Sentinel has seen it", || {
        logged_in(&sentinels[0]).call("SENTINEL REPLICAS n1").to_string().contains("\"master\"")
    });
    client.expect(["DEL", other], error_starting("ERR a key could not be moved"));
    follow(&pairs[1][1], pairs[1][0].port());
    catch_up(&pairs[1][1], &mut pairs[1][0].client());
    cluster.rehash();
    pairs.iter().for_each(|[primary, replica]| catch_up(replica, &mut primary.client()));
    let on_replicas =
        pairs.each_ref().map(|[_, replica]| replica.client().call("DBSIZE").integer());
    assert!(on_replicas[1] > 0 && on_replicas[0] + on_replicas[1] == 100, "{on_replicas:?}");

    // With a replica that is known to be dead, there is nothing to wait for.
    pairs[0][1].kill();
    client.expect("ARRAY REMOVE n1", "OK");
    cluster.rehash();
    pairs[0][0].client().expect("DBSIZE", 100);
}
