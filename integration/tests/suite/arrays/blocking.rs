//! Commands that wait.

use ringkeep_integration::{NIL, error, error_starting, list, wait_until};

use super::Cluster;
use crate::blocking::Waiter;

#[test]
fn waiters_are_served_in_order_and_hold_up_nobody() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    for key in [cluster.tag_on(0), cluster.tag_on(1)] {
        let waiters = [(); 4].map(|()| Waiter::new(&cluster, format!("BLPOP {key} {key}:other 0")));
        assert_eq!(client.info_number("blocked_clients"), 4);
        client.expect(format!("RPUSH {key} 0 1 2 3 4"), 5);
        for (number, waiter) in waiters.into_iter().enumerate() {
            waiter.gets([key.clone(), number.to_string()]);
        }
        let replies =
            client.pipeline([format!("BLPOP {key} 0"), format!("BLPOP {key} 0.01"), "PING".into()]);
        assert_eq!(format!("{replies:?}"), format!(r#"[["{key}", "4"], (null array), +PONG]"#));
        client.expect(format!("BLPOP {key} -1"), error("ERR timeout is negative"));
    }
}

#[test]
fn a_wait_outlasts_the_read_timeout() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    client.expect("EXISTS l", 0);
    client.expect("CONFIG SET array-read-timeout 1", "OK");
    client.expect("BLPOP l 1.5", NIL);
}

#[test]
fn a_waiter_that_leaves_or_is_unblocked_takes_nothing() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    for node in 0..2 {
        let (key, mut direct) = (cluster.tag_on(node), cluster.nodes[node].client());
        let [gone, killed, timed_out, failed] =
            [(); 4].map(|()| Waiter::new(&cluster, ["BRPOP", &key, "0"]));
        drop(gone);
        client.expect(format!("CLIENT KILL ID {}", killed.id), 1);
        client.expect(format!("CLIENT UNBLOCK {}", timed_out.id), 1);
        client.expect(format!("CLIENT UNBLOCK {} ERROR", failed.id), 1);
        assert!(direct.info_number("blocked_clients") <= 2);
        timed_out.gets(NIL).expect("PING", "PONG");
        failed.gets(error_starting("UNBLOCKED"));
        wait_until("nobody waits on the node", || direct.info_number("blocked_clients") == 0);
        client.expect(["RPUSH", &key, "x"], 1);
        client.expect(["LLEN", &key], 1);
    }
}

#[test]
fn a_waiter_hears_that_its_node_has_died_or_hangs() {
    let mut cluster = Cluster::start();
    let [dead, hung] =
        [0, 1].map(|node| Waiter::new(&cluster, ["BLPOP", &cluster.tag_on(node), "0"]));
    cluster.nodes[0].kill();
    dead.gets(error_starting("NODELOST node 'n0'"));
    cluster.client().expect("CONFIG SET array-read-timeout 300ms", "OK");
    cluster.nodes[1].freeze();
    hung.gets(error_starting("NODELOST node 'n1'"));
}

#[test]
fn waiters_follow_their_keys_there_and_back() {
    let cluster = Cluster::start();
    let (mut client, tags) =
        (cluster.client(), [0, 1].map(|node| cluster.moving_tags(node, 1).remove(0)));
    for change in
        [&(|| cluster.add(3)) as &dyn Fn(), &|| cluster.client().expect("ARRAY REMOVE n3", "OK")]
    {
        let waiters = tags.each_ref().map(|tag| {
            client.pipeline([
                format!("DEL {tag}x"),
                format!("XADD {tag}x 1 f old"),
                format!("XGROUP CREATE {tag}x g $"),
            ]);
            [
                format!("BLPOP {tag}l 0"),
                format!("BZMPOP 500 1 {tag}z MIN"),
                format!("XREAD BLOCK 500000 STREAMS {tag}x $"),
                format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {tag}x >"),
            ]
            .map(|line| Waiter::new(&cluster, line))
        });
        change();
        for (tag, [list, set, reader, member]) in tags.iter().zip(waiters) {
            client.pipeline([
                format!("XADD {tag}x 2 f new"),
                format!("RPUSH {tag}l e"),
                format!("ZADD {tag}z 1 m"),
            ]);
            list.gets([format!("{tag}l"), "e".into()]);
            set.gets(list![format!("{tag}z"), [["m", "1"]]]);
            let entries = [list![format!("{tag}x"), [list!["2-0", ["f", "new"]]]]];
            [reader, member].into_iter().for_each(|waiter| _ = waiter.gets(entries.clone()));
        }
        cluster.rehash();
        cluster.expect_every_key_in_its_place();
    }
}

#[test]
fn a_waiter_whose_key_stays_keeps_its_place_and_one_that_moves_its_deadline() {
    let cluster = Cluster::start();
    let moving = cluster.moving_tags(1, 20);
    let staying = cluster.tags_on(1, 21).into_iter().find(|tag| !moving.contains(tag)).unwrap();
    let (mut timed, waiter) = (cluster.client(), Waiter::new(&cluster, ["BLPOP", &staying, "0"]));
    timed.send(["BLPOP", &moving[0], "0.3"]);
    cluster.add(3);
    cluster.rehash();
    timed.expect_reply(NIL);
    let later = Waiter::new(&cluster, ["BLPOP", &staying, "0"]);
    timed.expect(["RPUSH", &staying, "1", "2"], 2);
    waiter.gets([&staying, "1"]);
    later.gets([&staying, "2"]);
}
