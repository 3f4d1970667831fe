//! `ARRAY` tells the truth about where keys live.

use ringkeep_integration::{Server, error_starting};

use crate::support::{SHARDS, by_shard, fill, numbered};

#[test]
fn a_client_can_compute_every_target_from_the_continuum() {
    let server = Server::start();
    let mut client = server.client();
    let (hosts, continuum) = (client.call("ARRAY HOSTS").texts(), client.call("ARRAY CONTINUUM"));
    assert_eq!(hosts, numbered("shard-", SHARDS));
    let points = continuum.items().iter().map(|point| point.items());
    let points: Vec<_> = points.map(|point| (point[0].integer(), point[1].text())).collect();
    assert!(points.is_sorted());

    let tagged = [("{user:1}:name", "user:1"), ("x{a}{b}", "a"), ("{{a}}", "{a"), ("}{a}", "a")];
    let plain = numbered("key:", 2000);
    let untagged = ["", "{}{a}", "a{b"].into_iter().chain(plain.iter().map(String::as_str));
    let mut keys_by_shard = [0; SHARDS];
    for (key, tag) in untagged.map(|key| (key, key)).chain(tagged) {
        let position = i64::from(!crc32fast::hash(tag.as_bytes()));
        let (_, owner) = points.iter().find(|point| point.0 >= position).unwrap_or(&points[0]);
        client.expect(["ARRAY", "TARGET", key], owner);
        client.expect(["SET", key, "v"], "OK");
        keys_by_shard[hosts.iter().position(|host| host == owner).unwrap()] += 1;
    }
    assert_eq!(by_shard(&mut client, "keys"), keys_by_shard);
}

#[test]
fn shards_are_within_three_percent_of_even() {
    let server = Server::start();
    let mut client = server.client();
    fill(&mut client, &numbered("key:", 200_000));
    let keys = by_shard(&mut client, "keys");
    assert!(keys.iter().all(|count| count.abs_diff(50_000) <= 1500), "{keys:?}");
}

#[test]
fn one_thread_is_a_ring_of_one() {
    let server = Server::ringkeep().threads(1).start();
    let mut client = server.client();
    client.expect("ARRAY HOSTS", ["shard-0"]);
    client.expect("ARRAY TARGET k", "shard-0");
    client.expect("ARRAY TARGET", error_starting("ERR wrong number of arguments"));
    client.expect("ARRAY NOPE", error_starting("ERR unknown subcommand"));
}
