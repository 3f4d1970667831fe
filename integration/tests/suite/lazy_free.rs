//! Which removals hand their values to the background thread.

use ringkeep_integration::{Client, Command, Server, Value, wait_until};

use crate::support::{key_on_each_shard, numbered};

/// Runs `script` on a large set, `KEY`, and returns how many values were freed in the background.
/// `OTHER` is a key on another shard.
fn freed_by(client: &mut Client, script: &str) -> u64 {
    let [key, other, ..] = key_on_each_shard(client);
    client.expect("FLUSHALL SYNC", "OK");
    client.expect("CONFIG RESETSTAT", "OK");
    // Long members, so that each is an allocation of its own.
    client.expect(Command::from(["SADD", &key]).args(numbered(&"m".repeat(100), 1000)), 1000);
    let replies = client.pipeline(script.replace("KEY", &key).replace("OTHER", &other).split('|'));
    assert!(!replies.iter().any(Value::is_error), "{replies:?}");
    wait_until("the set is gone", || client.call(["TYPE", &key]).text() != "set");
    wait_until("nothing is pending", || client.info_number("lazyfree_pending_objects") == 0);
    client.info_number("lazyfreed_objects")
}

#[test]
fn unlink_and_async_flushes_free_in_the_background() {
    let server = Server::start();
    let mut client = server.client();
    for script in ["UNLINK KEY", "UNLINK OTHER KEY", "FLUSHDB ASYNC", "FLUSHALL ASYNC"] {
        assert_eq!(freed_by(&mut client, script), 1, "{script}");
    }
    assert_eq!(freed_by(&mut client, "DEL KEY|SADD OTHER small|UNLINK OTHER"), 0);
}

#[test]
fn each_directive_moves_only_its_own_removals() {
    let server = Server::start();
    let mut client = server.client();
    let removals = [
        ("user-del", "DEL KEY"),
        ("user-flush", "FLUSHDB"),
        ("user-flush", "FLUSHALL"),
        ("expire", "PEXPIRE KEY 5"),
        ("server-del", "SET KEY v"),
        ("server-del", "SET OTHER v|RENAME OTHER KEY"),
        ("none", "FLUSHALL SYNC"),
    ];
    for directive in ["user-del", "user-flush", "expire", "server-del"] {
        client.expect(format!("CONFIG SET lazyfree-lazy-{directive} yes"), "OK");
        for (owner, script) in removals {
            let expected = u64::from(owner == directive);
            assert_eq!(freed_by(&mut client, script), expected, "{script} under {directive}");
        }
        client.expect(format!("CONFIG SET lazyfree-lazy-{directive} no"), "OK");
    }
}

#[test]
fn what_would_pause_a_shard_is_freed_in_the_background_unasked() {
    let server = Server::start();
    let mut client = server.client();
    for (count, removal) in (1..).zip(["DEL k", "SET k v", "FLUSHALL SYNC", "PEXPIRE k 1"]) {
        client.call("DEL k");
        client.expect(Command::from("SADD k").args(numbered(&"m".repeat(100), 20_000)), 20_000);
        assert!(!client.call(removal).is_error());
        wait_until(removal, || client.info_number("lazyfreed_objects") == count);
    }
}
