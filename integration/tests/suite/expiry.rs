//! The active cycle removes keys that nobody reads.

use ringkeep_integration::{NIL, Server, wait_until};

use crate::support::{SHARDS, by_shard, key_on_each_shard};

#[test]
fn keys_expire_unread_on_every_shard_and_database() {
    let server = Server::start();
    let mut client = server.client();
    let keys = key_on_each_shard(&mut client);
    for database in 0..16 {
        client.expect(format!("SELECT {database}"), "OK");
        for key in &keys {
            client.expect(format!("SET {key}later v EX 5000"), "OK");
            client.expect(format!("SET {key} v PX 20"), "OK");
        }
    }
    wait_until("the keys have expired", || client.info_number("expired_keys") == 64);
    assert_eq!(by_shard(&mut client, "keys"), [16; SHARDS]);
}

#[test]
fn a_few_due_keys_are_found_among_many_later_ones() {
    let server = Server::start();
    let mut client = server.client();
    client.pipeline((0..50_000).map(|number| format!("SET later{number} v EX 5000")));
    client.pipeline((0..50).map(|number| format!("SET soon{number} v PX 10")));
    wait_until("the keys have expired", || client.info_number("expired_keys") == 50);
    client.expect("DBSIZE", 50_000);
}

#[test]
fn a_deadline_follows_its_key_to_another_shard_or_database() {
    let server = Server::start();
    let mut client = server.client();
    let [a, b, c, d] = key_on_each_shard(&mut client);
    let script = format!(
        "MULTI|SET {a} v PX 50|COPY {a} {b} DB 3|RENAME {a} {c}|SET {d} v PX 50|MOVE {d} 5\
         |SWAPDB 5 9|SET {a} v PX 50|PERSIST {a}|EXEC"
    );
    client.pipeline(script.split('|'));
    wait_until("the keys have expired", || client.info_number("expired_keys") == 3);
    assert_eq!(by_shard(&mut client, "keys"), [1, 0, 0, 0]);
}

#[test]
fn a_watched_key_that_expires_fails_the_transaction() {
    let server = Server::start();
    let mut client = server.client();
    for key in key_on_each_shard(&mut client) {
        // The key must still be there once it is watched.
        let script = [format!("SET {key} v PX 50"), format!("WATCH {key}"), format!("GET {key}")];
        wait_until("a live key is watched", || {
            client.expect("UNWATCH", "OK");
            !client.pipeline(&script)[2].is_nil()
        });
        wait_until("the key has expired", || by_shard(&mut client, "keys") == [0; SHARDS]);
        client.expect("MULTI", "OK");
        client.expect("SET other v", "QUEUED");
        client.expect("EXEC", NIL);
    }
    client.expect("DBSIZE", 0);
}
