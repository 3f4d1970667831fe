//! Whole databases, and how much is written to disk and kept there.

use ringkeep_integration::{Client, Command, EMPTY, NIL, wait_until};

use super::rig::{Tiered, chill, expect_stored, file_bytes, store};
use crate::support::{MB, numbered};

#[track_caller]
fn expect_databases(client: &mut Client, contents: [&[&str]; 3]) {
    for (db, keys) in contents.into_iter().enumerate() {
        client.expect(format!("SELECT {db}"), "OK");
        client.expect("DBSIZE", keys.len());
        client.expect("KEYS *", keys.to_vec());
        keys.iter().for_each(|key| client.expect(["GET", key], "v"));
    }
}

#[test]
fn flushdb_swapdb_and_flushall_last_across_shutdowns_and_kills() {
    for is_killed in [false, true] {
        let mut server = Tiered::with(&[("nds-sync", "yes")]);
        let lives: [(&str, [&[&str]; 3]); 5] = [
            ("SET a v|SELECT 1|SET b v|SELECT 2|SET c v", [&["a"], &["b"], &["c"]]),
            ("SWAPDB 0 2", [&["c"], &["b"], &["a"]]),
            ("FLUSHDB|SET d v|SWAPDB 0 1", [&["b"], &["d"], &["a"]]),
            ("SET e v|FLUSHALL|SET f v|SWAPDB 0 2", [&[], &[], &["f"]]),
            ("MULTI|SET g v|SWAPDB 0 2|FLUSHDB|SET h v|EXEC", [&["h"], &[], &["g"]]),
        ];
        for (script, contents) in lives {
            server.client().pipeline(script.split('|'));
            expect_databases(&mut server.client(), contents);
            if is_killed {
                server.kill();
            } else {
                server.shut_down();
            }
            server.restart();
            expect_databases(&mut server.client(), contents);
        }
    }
}

#[test]
fn the_space_of_removed_keys_is_given_back() {
    let keys = numbered("key", 400);
    for removal in ["FLUSHDB".into(), "FLUSHALL".into(), Command::from("DEL").args(&keys)] {
        let server = Tiered::start();
        let mut client = server.client();
        store(&mut client, &keys, 100_000);
        chill(&mut client);
        assert!(file_bytes(&server.dir()) > 400 * 100_000);
        assert!(!client.call(&removal).is_error());
        if removal.len() > 1 {
            client.expect("NDS FLUSH", "OK");
        }
        wait_until(&format!("{removal:.10} has freed space"), || {
            file_bytes(&server.dir()) < 10 * MB
        });
        client.expect("GET key0", NIL);
        client.expect("KEYS *", EMPTY);
    }
}

#[test]
fn overwrites_do_not_pile_up_and_a_sweep_keeps_what_is_in_use() {
    let mut server = Tiered::start();
    let (mut client, keys) = (server.client(), numbered("key", 40));
    for round in 0..30 {
        // A lasting key among each round's garbage.
        store(&mut client, &[format!("lasting{round}")], 5000);
        store(&mut client, &keys, 100_000 + round);
        client.expect("NDS FLUSH", "OK");
    }
    wait_until("most of the 120 MB is swept", || file_bytes(&server.dir()) < 50 * MB);
    let mut client = server.reopen();
    expect_stored(&mut client, &keys, 100_029);
    expect_stored(&mut client, &numbered("lasting", 30), 5000);
}

/// All that the server has passed to `write` and its relatives.
fn written_bytes(server: &Tiered) -> usize {
    let io = std::fs::read_to_string(format!("/proc/{}/io", server.pid())).unwrap();
    io.lines().find_map(|line| line.strip_prefix("wchar: ")?.parse().ok()).unwrap()
}

#[test]
fn an_edit_of_a_large_value_writes_little() {
    let mut server = Tiered::start();
    let (mut client, members) = (server.client(), numbered(&"m".repeat(100), 20_000));
    let scored = || members.iter().flat_map(|member| ["1", member]);
    client.expect(Command::from("RPUSH list").args(&members), 20_000);
    client.expect(Command::from("SADD set").args(&members), 20_000);
    client.expect(Command::from("ZADD zset").args(scored()), 20_000);
    client.expect(Command::from("HSET hash").args(members.iter().flat_map(|it| [it, "1"])), 20_000);
    client.expect(["SET", "string", &members.concat()], "OK");
    client.expect("NDS FLUSH", "OK");
    assert!(written_bytes(&server) > 10 * MB);

    let mut client = server.reopen();
    let before = written_bytes(&server);
    for round in 0..10 {
        let script = format!(
            "LSET list 9999 {round}|SADD set {round}|ZINCRBY zset 1 new|HINCRBY hash new 1|\
             SETRANGE string 99999 {round}|EXPIRE list 10000{round}|PERSIST list|NDS FLUSH"
        );
        script.split('|').for_each(|command| assert!(!client.call(command).is_error()));
    }
    let written = written_bytes(&server) - before;
    assert!(written < MB, "edits of five values of 2 MB wrote {written} bytes");

    let mut client = server.reopen();
    client.expect("LINDEX list 9999", "9");
    client.expect("SCARD set", 20_010);
    client.expect("ZSCORE zset new", "10");
    client.expect("HGET hash new", "10");
    client.expect("GETRANGE string 99999 99999", "9");
}
