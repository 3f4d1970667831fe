//! Pub/sub and keyspace events.

use ringkeep_integration::{Client, Command, list, wait_until};

use super::{Cluster, sorted};
use crate::subscriber::{drain, listen, payload};
use crate::support::{fill, numbered};

/// The payloads that the nodes have sent so far. A subscription is confirmed only after those.
fn heard(subscriber: &mut Client) -> Vec<String> {
    subscriber.send_all(["SUBSCRIBE fence", "UNSUBSCRIBE fence"]);
    let frames = drain(subscriber);
    frames
        .iter()
        .filter(|frame| frame.items()[0].text().ends_with("message"))
        .map(payload)
        .collect()
}

#[test]
fn a_message_reaches_each_subscription_once_and_counts_them() {
    let cluster = Cluster::start();
    let mut subscribers = [cluster.client(), cluster.client().resp3()];
    for subscriber in &mut subscribers {
        subscriber.send_all(["SUBSCRIBE a1 b", "PSUBSCRIBE a* *1", "SSUBSCRIBE a1"]);
        drain(subscriber);
    }
    let mut client = cluster.client();
    for (line, receivers) in
        [("PUBLISH a1 x", 6), ("PUBLISH b y", 2), ("PUBLISH c z", 0), ("SPUBLISH a1 s", 2)]
    {
        client.expect(line, receivers);
    }
    client.expect("PUBSUB NUMSUB b", list!["b", 2]);
    for node in 0..3 {
        client.call(["EVAL", "redis.call('publish', 'b', 'scripted')", "1", &cluster.tag_on(node)]);
    }
    for subscriber in &mut subscribers {
        assert_eq!(
            sorted(heard(subscriber)),
            ["s", "scripted", "scripted", "scripted", "x", "x", "x", "y"]
        );
    }

    drop(subscribers);
    let mut direct = cluster.nodes[1].client();
    wait_until("the nodes are unsubscribed", || direct.call("PUBSUB NUMPAT").integer() == 0);
    client.expect("PUBLISH a1 x", 0);
}

#[test]
fn the_messages_of_a_channel_keep_their_order_and_survive_a_dead_node() {
    let mut cluster = Cluster::start();
    let (channel, messages) = (cluster.tag_on(1), numbered("m", 500));
    let mut subscriber = cluster.client();
    subscriber.expect(["SUBSCRIBE", &channel], list!["subscribe", &channel, 1]);
    for round in 0..2 {
        cluster.client().pipeline(messages.iter().map(|message| ["PUBLISH", &channel, message]));
        assert_eq!(heard(&mut subscriber), messages);
        if round == 0 {
            cluster.nodes[1].kill();
            cluster.wait_for(1, "down");
        }
    }
}

#[test]
fn every_nodes_events_are_heard_once_across_restarts_and_ring_changes() {
    let (mut cluster, keys) = (Cluster::start(), sorted(numbered("key:", 200)));
    let (mut subscriber, mut client) =
        (listen(&cluster, "Eg$n", "__keyevent@0__:set"), cluster.client());
    for step in 0..6 {
        match step {
            1 | 2 => {
                cluster.nodes[step - 1].kill();
                cluster.wait_for(step - 1, "down");
                cluster.nodes[step - 1].restart();
                cluster.wait_for(step - 1, "up");
            }
            3 => cluster.add(3),
            4 => client.expect("ARRAY REMOVE n0", "OK"),
            5 => cluster.rehash(),
            _ => {}
        }
        fill(&mut client, &keys);
        assert_eq!(sorted(heard(&mut subscriber)), keys, "after step {step}");
    }
}

#[test]
fn moves_raise_no_events() {
    let (cluster, keys) = (Cluster::with(&[("array-index", "yes")]), numbered("key:", 300));
    let mut client = cluster.client();
    client.pipeline(keys.iter().map(|key| ["SET", key, "v", "EX", "9000"]));
    let mut subscriber = listen(&cluster, "KEAmn", "*");
    cluster.add(3);
    assert!(
        client.call(Command::from("MGET").args(&keys)).items().iter().all(|it| it.text() == "v")
    );
    client.expect("CONFIG SET array-autorehash yes", "OK");
    client.expect(Command::from("EXISTS").args(&keys[..100]), 100);
    cluster.rehash();
    client.expect("ARRAY REMOVE n1", "OK");
    cluster.rehash();
    assert_eq!(heard(&mut subscriber), [""; 0]);

    // A write that has to move its key raises only its own.
    client.expect("ARRAY REMOVE n0", "OK");
    client.expect("CONFIG SET notify-keyspace-events KAmn", "OK");
    client.expect(Command::from("DEL").args(&keys), 300);
    assert_eq!(heard(&mut subscriber), ["del"; 300]);
}
