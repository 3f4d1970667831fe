//! `MULTI`, `WATCH` and scripts.

use ringkeep_integration::{NIL, Value, error, error_starting, list};

use super::Cluster;
use super::commands::CROSS_NODE;

#[test]
fn a_transaction_runs_on_the_node_of_its_keys() {
    let cluster = Cluster::start();
    let mut client = cluster.client();
    for tag in [cluster.tag_on(0), cluster.tag_on(1)] {
        let script = format!(
            "MULTI|INCR {tag}a|PING|LPOP {tag}a|SELECT 3|SET {tag}b v|BLPOP {tag}l 0|PUBLISH c m"
        );
        client.pipeline(script.split('|'));
        client.expect("EXEC", list![1, "PONG", error_starting("WRONGTYPE"), "OK", "OK", NIL, 0]);
        client.expect(format!("MGET {tag}a {tag}b"), list![NIL, "v"]);
        client.expect("SELECT 0", "OK");
        // No link was left in the other database.
        [(); 2]
            .map(|()| cluster.client())
            .iter_mut()
            .for_each(|it| it.expect(format!("GET {tag}a"), "1"));
    }
}

#[test]
fn a_transaction_across_nodes_writes_nothing() {
    let cluster = Cluster::start();
    let (a, b, mut client) = (cluster.tag_on(0), cluster.tag_on(1), cluster.client());
    for script in [
        format!("MULTI|SET {a} 1|SET {b} 1"),
        format!("MULTI|MSET {a} 1 {b} 1"),
        format!("WATCH {a}|MULTI|SET {b} 1"),
        format!("WATCH {a} {b}|MULTI|SET {a} 1"),
        format!("WATCH {a}|WATCH {b}|MULTI|SET {a} 1"),
    ] {
        client.pipeline(script.split('|'));
        client.expect("EXEC", error(CROSS_NODE));
    }
    client.pipeline(["MULTI", &format!("SET {a} 1")]);
    client.expect("DBSIZE", error(CROSS_NODE));
    client.expect("INFO", error("ERR Command not allowed inside a transaction"));
    client.expect("EXEC", error_starting("EXECABORT"));
    client.expect("DBSIZE", 0);
}

#[test]
fn a_node_that_refuses_to_queue_gives_its_reason() {
    let cluster = Cluster::start();
    let (key, mut client) = (cluster.tag_on(1), cluster.client());
    cluster.nodes[1].client().expect("CONFIG SET maxmemory 1", "OK");
    client.pipeline(["MULTI", &format!("SET {key} v")]);
    client.expect("EXEC", error_starting("EXECABORT Transaction discarded because of: OOM"));
}

#[test]
fn a_watch_breaks_when_its_key_changes_or_may_have() {
    let cluster = Cluster::start();
    let (key, mut client, mut other) = (cluster.tag_on(1), cluster.client(), cluster.client());
    let mut attempt = |meanwhile: &mut dyn FnMut()| {
        client.expect(["WATCH", &key], "OK");
        meanwhile();
        client.pipeline(["SELECT 1", "MULTI", &format!("INCR {key}"), "EXEC", "SELECT 0"]).remove(3)
    };
    assert_eq!(attempt(&mut || ()), Value::Array(vec![Value::Integer(1)]));
    assert!(attempt(&mut || other.expect(["SET", &key, "x"], "OK")).is_nil());
    assert_eq!(
        attempt(&mut || other.expect(["GET", &key], "x")),
        Value::Array(vec![Value::Integer(2)])
    );
    assert!(attempt(&mut || cluster.add(3)).is_nil());

    // A link that is used again watches nothing.
    client.pipeline([&format!("WATCH {key}"), "UNWATCH"]);
    other.expect(["SET", &key, "y"], "OK");
    client.pipeline([&format!("WATCH {key}:other"), "MULTI", &format!("GET {key}")]);
    client.expect("EXEC", ["y"]);
}

#[test]
fn a_client_that_starts_over_after_a_failed_watch_gets_through() {
    let mut cluster = Cluster::start();
    let ([down, up], mut client) = ([1, 2].map(|node| cluster.tag_on(node)), cluster.client());
    cluster.nodes[1].kill();
    cluster.wait_for(1, "down");
    client.expect(["WATCH", &down], error_starting("NODEDOWN"));
    for expected in [NIL, [1].into()] {
        client.expect(["WATCH", &up], "OK");
        client.pipeline(["MULTI", &format!("INCR {up}")]);
        client.expect("EXEC", expected);
    }
}

#[test]
fn a_select_that_the_node_refuses_is_an_error() {
    let cluster = Cluster::with(&[("databases", "32")]);
    let mut client = cluster.client();
    client.pipeline(["MULTI", "SELECT 20", "SET k v"]);
    client.expect("EXEC", list![error("ERR DB index is out of range"), "OK"]);
    client.expect("GET k", "v");
}

#[test]
fn a_script_that_has_run_with_one_key_is_known_on_every_node() {
    let cluster = Cluster::start();
    let (mut client, script) = (cluster.client(), "return redis.call('incr', KEYS[1] .. ':n')");
    let sha = cluster.nodes[3].client().call(["SCRIPT", "LOAD", script]).text();
    client.expect(["SCRIPT", "EXISTS", &sha], [0]);
    client.expect(["EVAL", script, "1", &cluster.tag_on(0)], 1);
    for node in 1..3 {
        client.expect(["EVALSHA", &sha, "1", &cluster.tag_on(node)], 1);
    }
    client.expect(["SCRIPT", "EXISTS", &sha], [1]);
    client.expect("SCRIPT FLUSH", "OK");
    client.expect(["EVALSHA", &sha, "1", "k"], error_starting("NOSCRIPT"));
    client.expect(["SCRIPT", "LOAD", "return ("], error_starting("ERR Error compiling script"));
    cluster.expect_every_key_in_its_place();
}

#[test]
fn a_busy_script_is_killed_on_whichever_node_has_it() {
    // With one worker, the script is ahead of everything else on its link.
    let cluster = Cluster::with(&[("threads", "1")]);
    let mut admin = cluster.client();
    admin.expect("CONFIG SET busy-reply-threshold 10", "OK");
    admin.expect("SCRIPT KILL", error_starting("NOTBUSY"));
    for node in 0..2 {
        let (mut client, mut direct) = (cluster.client(), cluster.nodes[node].client());
        client.send(["EVAL", "while true do end", "1", &cluster.tag_on(node)]);
        ringkeep_integration::wait_until("the node is busy", || direct.call("GET k").is_error());
        admin.expect("SCRIPT KILL", "OK");
        client.expect_reply(error_starting("ERR Script killed"));
    }
}
