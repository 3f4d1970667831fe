//! Listing cold keys, and their names.

use ringkeep_integration::{Command, EMPTY, NIL, Value, list, unordered};

use super::rig::{Tiered, chill, hot_keys, scan, sorted, store};
use crate::support::{MB, field, numbered};

#[test]
fn listings_cover_both_tiers_and_load_nothing() {
    let server = Tiered::start();
    let (mut client, cold) = (server.client(), numbered("cold", 1000));
    store(&mut client, &cold, 200);
    client.pipeline(["SADD set m", "EXPIRE set 100000", "SET deleted v", "SET loaded v"]);
    client.pipeline(["SET retyped v", "SELECT 2", "SET elsewhere v", "SELECT 0"]);
    chill(&mut client);
    client.pipeline(["DEL deleted retyped", "SADD retyped m", "GET loaded", "SET new v EX 100000"]);

    let all = sorted([cold, ["set", "loaded", "retyped", "new"].map(String::from).into()].concat());
    client.expect("DBSIZE", all.len());
    client.expect("KEYS *", unordered(&all));
    client.expect("KEYS cold99?", unordered(numbered("cold99", 10)));
    client.expect("KEYS cold7", ["cold7"]);
    client.expect("KEYS deleted", EMPTY);
    assert_eq!(scan(&mut client, "COUNT 7"), all);
    assert_eq!(scan(&mut client, "TYPE set COUNT 100"), ["retyped", "set"]);
    assert_eq!(scan(&mut client, "MATCH *ed COUNT 5000"), ["loaded", "retyped"]);
    let mut drawn = sorted(client.pipeline(["RANDOMKEY"; 200]).iter().map(Value::text).collect());
    drawn.dedup();
    assert!(drawn.len() > 100 && drawn.iter().all(|key| all.contains(key)), "{drawn:?}");
    let counts = client.info_field("db0");
    assert_eq!([field::<usize>(&counts, "keys"), field(&counts, "expires")], [all.len(), 2]);
    assert!((99_000_000..=100_000_000).contains(&field::<u64>(&counts, "avg_ttl")), "{counts}");
    assert_eq!(client.info_field("db2"), "keys=1,expires=0,avg_ttl=0");
    client.expect("NDS MEMKEYS", unordered(["loaded", "retyped", "new"]));
}

#[test]
fn randomkey_finds_the_last_key_among_unflushed_deletions() {
    let server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 2000));
    store(&mut client, &keys, 10);
    chill(&mut client);
    client.expect(Command::from("DEL").args(&keys[1..]), 1999);
    (0..5).for_each(|_| client.expect("RANDOMKEY", "key0"));
    assert_eq!(hot_keys(&mut client), 0);
    client.expect("DEL key0", 1);
    client.expect("RANDOMKEY", NIL);
}

#[test]
fn names_of_any_length_last() {
    for keycache in ["no", "yes"] {
        let mut server = Tiered::with(&[("nds-keycache", keycache)]);
        let lengths = [0, 1, 127, 128, 129, 511, 512, 1024, 65_536, 2 * MB];
        let names = lengths.map(|length| vec![0xff; length]);
        let mut client = server.client();
        for name in &names {
            client.expect(Command::from("RPUSH").arg(name).arg(name.len().to_string()), 1);
            client.expect(Command::from("PEXPIREAT").arg(name).arg("8000000000000"), 1);
        }
        let mut client = server.reopen();
        client.expect("KEYS *", unordered(&names));
        for name in &names {
            client.expect(Command::from("RPUSH").arg(name).arg("more"), 2);
        }
        let mut client = server.reopen();
        for name in &names {
            let pop = Command::from("LPOP").arg(name).arg("2");
            client.expect(pop, list![name.len().to_string(), "more"]);
        }
        server.reopen().expect("KEYS *", EMPTY);
    }
}

#[test]
fn a_key_that_was_moved_or_renamed_leaves_no_record() {
    let mut server = Tiered::start();
    server.client().expect("MSET moved 1 renamed 2", "OK");
    let mut client = server.reopen();
    client.expect("MOVE moved 1", 1);
    client.expect("RENAME renamed new", "OK");
    let mut client = server.reopen();
    client.expect("KEYS *", ["new"]);
    client.expect("MGET moved renamed new", list![NIL, NIL, "2"]);
    client.expect("SELECT 1", "OK");
    client.expect("GET moved", "1");
}

#[test]
fn sort_reads_the_cold_key_that_it_is_about_to_replace() {
    let server = Tiered::start();
    let mut client = server.client();
    client.expect("SET w_a hello", "OK");
    chill(&mut client);
    client.pipeline(["MULTI", "RPUSH l a", "SORT l GET w_* ALPHA STORE w_a", "EXEC"]);
    client.expect("LRANGE w_a 0 -1", ["hello"]);
}
