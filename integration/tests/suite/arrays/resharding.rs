//! Changing the ring, and the rehash.

use std::fs;
use std::process::Command;

use ringkeep_integration::{
    ReservedPort, error, error_starting, ringkeep_binary, unordered, wait_until,
};

use super::{Cluster, address, array_field, array_number, proxy_for};
use crate::differential::dataset::Dataset;
use crate::differential::rules::Lag;
use crate::support::{assert_contains, fill, numbered};

#[test]
fn a_rehash_moves_every_type_in_every_database_with_its_deadline() {
    const WRITES: &str = "SET s# v|RPUSH l# a b c|HSET h# f v g w|SADD set# 1 x|ZADD z# 1.5 m|PFADD hll# a|\
        XADD x# 1 f v|XGROUP CREATE x# g 0|XREADGROUP GROUP g c STREAMS x# >|\
        PEXPIREAT s# 80000000000#|PEXPIREAT x# 80000000001#";
    let cluster = Cluster::start();
    let mut client = cluster.client();
    for db in [0, 1, 15] {
        client.expect(format!("SELECT {db}"), "OK");
        let lines = (10..50)
            .flat_map(|it| WRITES.split('|').map(move |line| line.replace('#', &it.to_string())));
        assert!(client.pipeline(lines).iter().all(|reply| !reply.is_error()));
    }
    let before = Dataset::read(&mut client);
    for change in
        [format!("ARRAY ADD {} n3", address(&cluster.nodes[3])), "ARRAY REMOVE n0 n1".into()]
    {
        client.expect(change, "OK");
        for _ in 0..2 {
            let difference = before.difference(&Dataset::read(&mut client), Lag::default());
            assert_eq!(difference.map(|it| it.description), None);
            cluster.rehash();
        }
        cluster.expect_every_key_in_its_place();
    }
    client.expect("ARRAY HOSTS", ["n2", "n3"]);
    let mut left = cluster.nodes[1].client();
    wait_until("the proxy has let go of a node that has left", || {
        left.info_number("connected_clients") == 1
    });
}

#[test]
fn a_rehash_is_throttled_and_resumes_after_a_kill() {
    let (mut cluster, keys) =
        (Cluster::with(&[("array-rehash-rate", "5")]), numbered("key:", 2000));
    let mut client = cluster.client();
    fill(&mut client, &keys);
    cluster.add(3);
    client.expect("ARRAY REHASH", "OK");
    wait_until("some keys have moved", || array_number(&mut client, "moved_keys") >= 3);
    assert_eq!(array_number(&mut client, "rehash_total_keys"), 2000);
    cluster.proxy.kill();
    assert!(cluster.nodes[3].client().call("DBSIZE").integer() < 300);

    cluster.proxy.restart();
    let mut client = cluster.client();
    assert_eq!(
        ["nodes", "previous_nodes", "rehash_in_progress"].map(|it| array_number(&mut client, it)),
        [4, 3, 1]
    );
    client.expect("ARRAY REHASH STOP", "OK");
    assert_eq!(array_number(&mut client, "rehash_in_progress"), 0);
    client.pipeline(["ARRAY REHASH", "CONFIG SET array-rehash-rate 0"]);
    wait_until("the rehash has finished", || array_number(&mut client, "previous_nodes") == 0);

    cluster.proxy.kill();
    cluster.proxy.restart();
    cluster.client().expect("ARRAY HOSTS", ["n0", "n1", "n2", "n3"]);
    cluster.client().expect("KEYS *", unordered(&keys));
    cluster.expect_every_key_in_its_place();
}

#[test]
fn changes_can_follow_and_undo_each_other_before_a_rehash() {
    let (cluster, keys) = (Cluster::over(super::start_nodes(4), 2, &[]), numbered("key:", 400));
    let (mut client, [third, fourth]) =
        (cluster.client(), [2, 3].map(|it| address(&cluster.nodes[it])));
    let changes = [
        &format!("ADD {third} n2 AND {fourth}:2 n3"),
        "REMOVE n0",
        "REMOVE n3",
        &format!("ADD {} n0", address(&cluster.nodes[0])),
    ];
    client.pipeline(keys.iter().map(|key| ["INCR", key]));
    for (step, change) in changes.iter().enumerate() {
        client.expect(format!("ARRAY {change}"), "OK");
        let counts = client.pipeline(keys[100 * step..][..100].iter().map(|key| ["INCR", key]));
        assert!(counts.iter().all(|count| count.integer() == 2), "after {change}");
    }
    assert!(
        client
            .pipeline(keys.iter().map(|key| ["GET", key]))
            .iter()
            .all(|count| count.text() == "2")
    );
    cluster.rehash();
    client.expect("DBSIZE", 400);
    cluster.expect_every_key_in_its_place();
}

#[test]
fn a_change_that_could_do_harm_is_refused() {
    let (cluster, closed) = (Cluster::start(), ReservedPort::new());
    let (mut client, spare) = (cluster.client(), address(&cluster.nodes[3]));
    cluster.nodes[3].client().expect("SET stale v", "OK");
    for (change, refusal) in [
        (format!("ADD {spare}"), format!("ERR '{spare}' has 1 keys")),
        (format!("ADD {spare} n1"), "ERR n1 is there twice".into()),
        (format!("ADD {} again", address(&cluster.nodes[0])), "ERR 127.0.0.1:".into()),
        (format!("ADD 127.0.0.1:{} new", closed.number), "NODEDOWN node 'new' is down".into()),
        ("ADD a:b".into(), "ERR a node's port".into()),
        ("REMOVE n9".into(), "ERR no node 'n9' is on the ring".into()),
        ("REMOVE n0 n1 n2".into(), "ERR an array needs a node".into()),
    ] {
        client.expect(format!("ARRAY {change}"), error_starting(&refusal));
    }
    fs::create_dir(cluster.dir().join("array-default.state")).unwrap();
    client.expect("ARRAY REMOVE n1", error_starting("ERR cannot write "));
    fs::remove_dir(cluster.dir().join("array-default.state")).unwrap();
    assert_eq!(
        [array_number(&mut client, "nodes"), array_number(&mut client, "previous_nodes")],
        [3, 0]
    );
    client.expect("ARRAY REHASH now", error("ERR ARRAY REHASH takes nothing, or STOP"));
    client.expect(format!("ARRAY ADD {spare} FORCE"), "OK");
}

#[test]
fn a_dead_node_holds_up_the_rehash_until_its_keys_are_given_up() {
    let mut cluster = Cluster::start();
    let (key, mut client) = (cluster.tag_on(1), cluster.client());
    cluster.nodes[1].kill();
    client.pipeline(["ARRAY REMOVE n1", "ARRAY REHASH"]);
    wait_until("the rehash reports it", || {
        array_field(&mut client, "rehash_error").starts_with("NODEDOWN node 'n1'")
    });
    client.expect(["INCR", &key], error_starting("NODEDOWN node 'n1'"));
    client.expect("ARRAY REMOVE n1 FORCE", "OK");
    client.expect(["INCR", &key], 1);
    wait_until("the rehash has finished", || array_number(&mut client, "previous_nodes") == 0);
    assert_eq!(array_field(&mut client, "rehash_error"), "");
}

#[test]
fn a_hung_machine_is_replaced_under_its_name_without_waiting_for_it() {
    let mut cluster = Cluster::with(&[("array-read-timeout", "0")]);
    let (key, mut client, mut admin) = (cluster.tag_on(1), cluster.client(), cluster.client());
    client.expect(["INCR", &key], 1);
    cluster.nodes[1].freeze();
    let sent = array_field(&mut admin, "node1");
    client.send(["INCR", &key]);
    wait_until("the write is on its way", || array_field(&mut admin, "node1") != sent);
    admin.expect("ARRAY REMOVE n1 FORCE", "OK");
    assert!(client.read().is_error());
    admin.expect(format!("ARRAY ADD {} n1", address(&cluster.nodes[3])), "OK");
    client.expect(["INCR", &key], 1);

    cluster.proxy.kill();
    cluster.proxy.restart();
    cluster.client().expect(["INCR", &key], 2);
    cluster.rehash();
    cluster.nodes[3].client().expect(["GET", &key], "2");
}

#[test]
fn a_key_that_no_ring_puts_on_its_node_is_left_there() {
    let cluster = Cluster::start();
    let key = cluster.moving_tags(0, 1).remove(0);
    cluster.nodes[1].client().expect(["SET", &key, "stray"], "OK");
    cluster.add(3);
    cluster.rehash();
    assert_eq!(cluster.holders(&key), [1]);
    assert_eq!(array_number(&mut cluster.client(), "rehash_stray_keys"), 1);
}

#[test]
fn a_state_file_that_is_damaged_or_in_use_stops_the_start() {
    let mut cluster = Cluster::start();
    cluster.add(3);
    let second = proxy_for(&cluster.nodes).set("dir", cluster.dir().display());
    assert_contains(&second.expect_failure(), &["array-default.state: another proxy is using it"]);
    cluster.proxy.kill();
    let path = cluster.dir().join("array-default.state");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("end\n", "")).unwrap();
    assert_contains(
        &cluster.proxy.expect_failed_restart(),
        &["array-default.state: it is cut short"],
    );
}

#[test]
fn the_command_line_drives_a_rehash() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    fill(&mut client, &numbered("key:", 1000));
    cluster.add(3);
    client.expect("CONFIG SET requirepass secret", "OK");
    let file = cluster.dir().join("proxy.conf");
    fs::write(&file, format!("port {}\nrequirepass secret\narray-node a:1\n", cluster.port()))
        .unwrap();
    let rehash = |words: &[&str]| {
        let output = Command::new(ringkeep_binary())
            .arg("rehash")
            .args(words)
            .env_remove("REDISCLI_AUTH")
            .output()
            .unwrap();
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };

    let (succeeded, text) = rehash(&[&address(&cluster)]);
    assert!(!succeeded && text.contains("NOAUTH"), "{text}");
    let (succeeded, text) = rehash(&[file.to_str().unwrap()]);
    let moved = cluster.nodes[3].client().call("DBSIZE").integer();
    assert!(
        succeeded && text.starts_with(&format!("Moved {moved} keys. The array has 4 nodes")),
        "{text}"
    );
    let (succeeded, text) = rehash(&["--port", &cluster.port().to_string(), "-a", "secret"]);
    assert!(succeeded && text.starts_with("There is no previous ring"), "{text}");
    let (succeeded, text) = rehash(&[&address(&cluster.nodes[0])]);
    assert!(!succeeded && text.contains("not a proxy"), "{text}");
}
