//! Data commands: routed, split and joined.

use ringkeep_integration::{Command, NIL, Server, Value, error, error_starting, list, unordered};

use super::{Cluster, scan, sorted, target};
use crate::support::{MB, expect_alike, fill, numbered};

pub const CROSS_NODE: &str = "CROSSSLOT Keys in request don't hash to the same node";

#[test]
fn each_key_is_on_its_target_and_a_pipeline_keeps_its_order() {
    let (cluster, keys) = (Cluster::start(), numbered("key:", 3000));
    let mut client = cluster.client();
    let script = keys.iter().flat_map(|key| [format!("SET {key} {key}"), format!("GET {key}")]);
    let values: Vec<_> =
        client.pipeline(script).iter().skip(1).step_by(2).map(Value::text).collect();
    assert_eq!(values, keys);
    cluster.expect_every_key_in_its_place();
    assert!(cluster.nodes[..3].iter().all(|node| node.client().call("DBSIZE").integer() > 700));
}

#[test]
fn many_clients_share_few_links() {
    let cluster = Cluster::start();
    let (key, mut clients) = (cluster.tag_on(1), [(); 40].map(|()| cluster.client()));
    clients.iter_mut().for_each(|client| client.send(["INCR", &key]));
    let mut counts: Vec<_> = clients.iter_mut().map(|client| client.read().integer()).collect();
    counts.sort_unstable();
    assert_eq!(counts, (1..=40).collect::<Vec<_>>());
    // One for each worker, the keeper's, and this one.
    assert_eq!(cluster.nodes[1].client().info_number("connected_clients"), 4);
}

#[test]
fn commands_of_many_keys_answer_as_one_redis_does() {
    let (cluster, redis) = (Cluster::start(), Server::redis().start());
    for [mut ours, mut theirs] in
        [[cluster.client(), redis.client()], [cluster.client().resp3(), redis.client().resp3()]]
    {
        let transcript = "MSET a 1 b 2 c 3 d 4 e 5 a 6 f 7|MSET a 1 b|RPUSH l x|MGET f nope a l b a e d c|\
            EXISTS a b nope a l|TOUCH a b c nope|DEL a a nope b|UNLINK c d e|DBSIZE|MGET a|SELECT 9|\
            MGET f l|MSET f 8 g 9|DBSIZE|SWAPDB 0 9|MGET f g|SWAPDB 0 99|FLUSHDB x|FLUSHDB|DBSIZE|RANDOMKEY|\
            SELECT 0|DBSIZE|SELECT 99|HSET h f v|HGETALL h|ZADD z 1.5 m|ZSCORE z m|SCAN x|SCAN 0 COUNT 0|\
            GET|NOPE|FLUSHALL|KEYS *";
        expect_alike(&mut ours, &mut theirs, &transcript.split('|').collect::<Vec<_>>());
    }
}

#[test]
fn listings_cover_every_node() {
    let (cluster, keys) = (Cluster::start(), numbered("key:", 500));
    let mut client = cluster.client();
    fill(&mut client, &keys);
    client.expect("DBSIZE", 500);
    client.expect("KEYS key:*", unordered(&keys));
    assert_eq!(scan(&mut client, || ()), sorted(keys.clone()));
    let drawn = client.pipeline(["RANDOMKEY"; 100]);
    let nodes: Vec<_> = drawn.iter().map(|key| target(&mut client, &key.text())).collect();
    assert!((0..3).all(|node| nodes.contains(&node)), "{nodes:?}");

    let by_node = client.call("ARRAY KEYS key:1*");
    for (index, node) in cluster.nodes[..3].iter().enumerate() {
        let own = node.client().call("KEYS key:1*").texts();
        assert_eq!(sorted(by_node.field(&format!("n{index}")).unwrap().texts()), sorted(own));
    }
    assert!(client.call("INFO keyspace").text().contains("db0:keys=500,expires=0,"));
}

#[test]
fn other_commands_across_nodes_are_refused_and_write_nothing() {
    let cluster = Cluster::start();
    let (a, b, mut client) = (cluster.tag_on(0), cluster.tag_on(1), cluster.client());
    client.expect(format!("RPUSH {a} x"), 1);
    for line in [
        "RENAME A B",
        "COPY A B",
        "MSETNX A1 1 B 2",
        "LMOVE A B LEFT LEFT",
        "BLMOVE A B LEFT LEFT 0",
        "BLPOP B A 0",
        "SUNIONSTORE B A",
        "ZUNION 2 A B",
        "SORT A ALPHA STORE B",
        "PFMERGE B A",
        "XREAD STREAMS A B 0 0",
        "EVAL \"return redis.call('del', unpack(keys))\" 2 A B",
    ] {
        let spell = |word: &str| match word {
            "A" => a.clone(),
            "A1" => format!("{a}1"),
            "B" => b.clone(),
            _ => word.into(),
        };
        client.expect(line.split(' ').map(spell).collect::<Vec<_>>().join(" "), error(CROSS_NODE));
    }
    client.expect(format!("SORT {a} BY w*"), error_starting("CROSSSLOT A pattern of SORT"));
    client.expect(format!("SORT {a} BY {b}*"), error(CROSS_NODE));
    client.expect("KEYS *", [&a]);

    client.expect(format!("SET {a}:x found"), "OK");
    client.expect(format!("SORT {a} BY nosort GET {a}:* GET #"), ["found", "x"]);
    client.expect(format!("RENAME {a} {}", cluster.tags_on(0, 2)[1]), "OK");
}

#[test]
fn large_values_pass_and_the_output_limit_holds() {
    let cluster = Cluster::start();
    let (mut client, value) = (cluster.client(), vec![b'x'; 5 * MB]);
    for key in ["a", "b", "c", "d"] {
        client.expect(Command::from(["SET", key]).arg(&value), "OK");
    }
    client.expect("MGET a nope d", list![&value[..], NIL, &value[..]]);
    client.expect(["CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0"], "OK");
    client.send("GET a");
    client.expect_closed();
    // The link that carried the reply is still in step.
    [(); 2]
        .map(|()| cluster.client())
        .iter_mut()
        .for_each(|client| client.expect("STRLEN a", 5 * MB));
}

#[test]
fn a_database_that_a_node_lacks_fails_without_harm() {
    let cluster = Cluster::with(&[("databases", "32")]);
    let (key, mut client) = (cluster.tag_on(1), cluster.client());
    client.expect("SELECT 20", "OK");
    client
        .expect(["SET", &key, "v"], error("ERR node 'n1' answered: ERR DB index is out of range"));
    client.expect("SELECT 0", "OK");
    client.expect(["GET", &key], NIL);
}

#[test]
fn the_index_lists_the_keys_of_each_node_and_is_hidden() {
    let (cluster, keys) = (Cluster::with(&[("array-index", "yes")]), numbered("key:", 60));
    let mut client = cluster.client();
    fill(&mut client, &keys[..50]);
    client.pipeline(
        keys[50..].iter().flat_map(|key| ["MULTI".into(), format!("RPUSH {key} x"), "EXEC".into()]),
    );
    client.expect(Command::from("DEL").args(&keys[..10]), 10);
    client.expect(["GET", &keys[0]], NIL);
    for step in 0..2 {
        for mut node in cluster.nodes.iter().map(Server::client) {
            let own = node.call("KEYS key:*").texts();
            node.expect("SMEMBERS __phpredis_array_index__", unordered(own));
        }
        client.expect("DBSIZE", 50);
        client.expect("KEYS *", unordered(&keys[10..]));
        assert_eq!(scan(&mut client, || ()), sorted(keys[10..].into()));
        assert!(client.pipeline(["RANDOMKEY"; 100]).iter().all(|key| keys.contains(&key.text())));
        if step == 0 {
            cluster.add(3);
            cluster.rehash();
        }
    }
}
