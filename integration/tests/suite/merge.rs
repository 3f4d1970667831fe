//! Commands whose replies are joined from every shard.

use std::collections::HashSet;

use ringkeep_integration::{EMPTY, NIL, Server, error_starting, list, unordered};

use crate::support::{SHARDS, by_shard, client_on_each_worker, fill, key_on_each_shard, numbered};

#[test]
fn split_commands_keep_order_and_repeats_from_any_worker() {
    let server = Server::start();
    for mut client in client_on_each_worker(&server) {
        let [a, b, c, d] = key_on_each_shard(&mut client);
        client.expect(format!("MSET {a} 1 {b} 2 {c}"), error_starting("ERR wrong number"));
        client.expect("DBSIZE", 0);
        client.expect(format!("MSET {d} 4 {a} 0 {c} 3 {b} 2 {a} 1"), "OK");
        client.expect(format!("SADD {b}set m"), 1);
        assert_eq!(by_shard(&mut client, "keys"), [1, 2, 1, 1]);

        let keys = format!("{d} {a} {c}missing {b}set {b} {d} {c}");
        client.expect(format!("MGET {keys}"), list!["4", "1", NIL, NIL, "2", "4", "3"]);
        client.expect(format!("EXISTS {keys}"), 6);
        client.expect(format!("TOUCH {keys}"), 6);
        client.expect("KEYS {*}", unordered([&a, &b, &c, &d]));
        client.expect("DBSIZE", 5);
        client.expect(format!("DEL {a} {d} {a} {c}missing"), 2);
        client.expect(format!("UNLINK {keys}"), 3);
        client.expect("KEYS *", EMPTY);
    }
}

#[test]
fn flushdb_empties_one_database_and_flushall_every_one() {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    for database in [0, 7, 15] {
        client.expect(format!("SELECT {database}"), "OK");
        fill(&mut client, &keys);
    }
    client.expect("FLUSHALL NOPE", error_starting("ERR syntax"));
    client.expect("FLUSHDB", "OK");
    client.expect("DBSIZE", 0);
    assert_eq!(by_shard(&mut client, "keys"), [2; SHARDS]);
    client.expect("FLUSHALL", "OK");
    assert_eq!(by_shard(&mut client, "keys"), [0; SHARDS]);
}

#[test]
fn randomkey_is_fair_when_one_shard_has_most_keys() {
    let server = Server::start();
    let mut client = server.client();
    client.expect("RANDOMKEY", NIL);
    let [crowded, others @ ..] = key_on_each_shard(&mut client);
    fill(&mut client, &others[..1]);
    client.expect("RANDOMKEY", &others[0]);

    fill(&mut client, &others);
    fill(&mut client, &numbered(&crowded, 97));
    let picks: Vec<_> = client.pipeline(["RANDOMKEY"; 10_000]).iter().map(|it| it.text()).collect();
    // A fair pick gives 300, give or take 17. Picking the shard first gives 7,500.
    let rare = picks.iter().filter(|key| others.contains(key)).count();
    assert!((180..420).contains(&rare), "{rare}");
    assert_eq!(picks.iter().collect::<HashSet<_>>().len(), 100);
}
