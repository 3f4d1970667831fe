//! The directives that place keys, on the running proxy. The crate `ring` has every vector.

use std::net::Ipv4Addr;

use ringkeep_integration::{Client, Launcher, NIL, ReservedPort, Server, error, error_starting};

use super::{address, start_nodes, target};
use crate::support::{assert_contains, numbered};

/// Nodes that are never reached.
fn lazy(count: usize) -> Launcher {
    let add = |proxy: Launcher, index| {
        proxy.set("array-node", format!("127.0.0.1:{} n{index}", index + 1))
    };
    (0..count).fold(Server::ringkeep().threads(1).set("array-lazy-connect", "yes"), add)
}

fn targets(launcher: Launcher, keys: &[String]) -> Vec<usize> {
    let proxy = launcher.start();
    let mut client = proxy.client();
    keys.iter().map(|key| target(&mut client, key)).collect()
}

#[test]
fn a_function_chooses_the_part_that_is_hashed() {
    let subjects: Vec<_> = (100..160).map(|number| number.to_string()).collect();
    let expected = targets(lazy(5), &subjects);
    for (function, key) in [
        ("tag", "a{S}b"),
        ("tag ::", "a:S:b"),
        ("prefix 3", "S{b}"),
        ("key", "S"),
        ("lua 'return key:sub(-3)'", "{a}S"),
        ("lua 'function(name) return tonumber(name:match(\"%d+\")) end'", "user:S:name"),
    ] {
        let keys: Vec<_> = subjects.iter().map(|subject| key.replace('S', subject)).collect();
        assert_eq!(targets(lazy(5).set("array-function", function), &keys), expected, "{function}");
    }
    lazy(1).set("array-function", "prefix 3").start().client().expect("ARRAY FUNCTION", "prefix 3");
}

#[test]
fn a_distributor_chooses_the_node() {
    let keys = numbered("", 200);
    let ranges = targets(lazy(8).set("array-placement", "range"), &keys);
    let halved: Vec<_> = ranges.iter().map(|&range| [0, 4, 2, 6, 1, 5, 3, 7][range]).collect();
    assert_eq!(targets(lazy(8).set("array-distributor", "2 2"), &keys), halved);
    let by_number = targets(lazy(3).set("array-distributor", "lua 'return key % count'"), &keys);
    assert_eq!(by_number, (0..200).map(|number| number % 3).collect::<Vec<_>>());
}

#[test]
fn a_function_that_fails_fails_only_its_command() {
    let source = "if key == 'loop' then while true do end elseif key == 'call' then redis.call('ping') end return key + 0";
    let proxy = lazy(3).set("array-distributor", format!("lua \"{source}\"")).start();
    let mut client = proxy.client();
    client.expect("GET 3", error("ERR 'array-distributor' did not return a node's number, from 0"));
    client.expect("GET loop", error("ERR 'array-distributor' takes too long"));
    client.expect(
        "MGET 1 call",
        error_starting("ERR 'array-distributor' failed: a function that places keys cannot"),
    );
    client.expect(
        "ARRAY TARGET x",
        error_starting("ERR 'array-distributor' failed: user_script:1: attempt to perform"),
    );
    client.expect("ARRAY TARGET 2", "n2");
    let log = lazy(1).set("array-function", "lua 'return ('").expect_failure();
    assert_contains(&log, &["'array-function' does not compile"]);
}

#[test]
fn the_continuum_has_the_points_of_each_weight() {
    let proxy = lazy(1).set("array-node", "127.0.0.1:9:3").start();
    let points = proxy.client().call("ARRAY CONTINUUM");
    let count =
        |name| points.items().iter().filter(|point| point.items()[1].text() == name).count();
    assert_eq!([count("n0"), count("127.0.0.1:9")], [160, 480]);
    assert!(points.items().is_sorted_by_key(|point| point.items()[0].integer()));
}

#[test]
fn named_arrays_have_their_own_ports_keys_and_channels() {
    let (nodes, ports) = (start_nodes(3), [(); 2].map(|()| ReservedPort::new()));
    let [first, second, third] = [0, 1, 2].map(|node| address(&nodes[node]));
    let text = format!(
        "array users {}\narray-node {first}\narray-node {second}\n\narray friends {}\narray-node {third}\narray-function key\n",
        ports[0].number, ports[1].number
    );
    let proxy = Server::ringkeep().threads(2).config(&text).start();
    let [mut users, mut friends] =
        ports.each_ref().map(|port| Client::connect((Ipv4Addr::LOCALHOST, port.number)));
    users.expect("ARRAY HOSTS", [&first, &second]);
    friends.expect("ARRAY HOSTS", [&third]);
    users.expect("SET k v", "OK");
    friends.expect("GET k", NIL);
    proxy.client().expect("GET k", "v");

    friends.expect("CONFIG SET array-autorehash yes", "OK");
    friends.expect(
        "CONFIG GET array-function array-autorehash",
        ["array-function", "key", "array-autorehash", "yes"],
    );
    users.expect(
        "CONFIG GET array-function array-autorehash",
        ["array-function", "tag", "array-autorehash", "no"],
    );
    users
        .expect("CONFIG REWRITE", error_starting("ERR Rewriting config file: it has named arrays"));
    friends.call("SUBSCRIBE c");
    users.expect("PUBLISH c m", 0);
    assert_contains(
        &crate::metrics::scrape(&proxy),
        &[r#"array_nodes{array="users"} 2"#, r#"array_nodes{array="friends"} 1"#],
    );
}
