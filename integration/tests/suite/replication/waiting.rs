//! `WAIT` and `min-replicas-to-write`.

use ringkeep_integration::{Signal, error_starting, list, wait_until};

use super::{Storage, follow, primary, redis, replica_of, wait_for_field};
use crate::migration::servers::with_each_storage;
use crate::support::{client_on_each_worker, key_on_each_shard};

with_each_storage!(wait_counts_the_replicas_that_have_the_writes);

fn wait_counts_the_replicas_that_have_the_writes(storage: Storage) {
    let primary = primary(storage).start();
    let replicas = [redis(), storage.launcher()].map(|it| replica_of(&primary, it));
    let (mut client, mut readers) = (primary.client(), replicas.each_ref().map(|it| it.client()));
    for count in 1..50 {
        client.expect("INCR n", count);
        client.expect("WAIT 2 0", 2);
        readers.iter_mut().for_each(|reader| reader.expect("GET n", count.to_string()));
    }

    replicas[1].freeze();
    client.send_all([
        "MULTI",
        "SET k v",
        "WAIT 2 0",
        "EXEC",
        "WAIT 1 0",
        "WAIT 2 20",
        "WAIT 2 0",
        "PING",
    ]);
    (0..3).for_each(|_| _ = client.read());
    client.expect_reply(list!["OK", 0]);
    (0..2).for_each(|_| client.expect_reply(1));
    wait_for_field(&mut primary.client(), "blocked_clients", "1");
    replicas[1].signal(Signal::CONT);
    client.expect_reply(2);
    client.expect_reply("PONG");
}

#[test]
fn wait_covers_a_pop_whose_pusher_is_still_at_work() {
    let primary = primary(Storage::Memory).start();
    let (replica, mut pusher) = (replica_of(&primary, redis()), primary.client());
    let [key, ..] = key_on_each_shard(&mut pusher);
    let [_, mut worker, ..] = client_on_each_worker(&primary);
    let slow = format!("{{{key}}}slow");
    pusher.pipeline([&format!("SET {slow} {}", "ab".repeat(1500)), "WAIT 1 0"]);
    worker.send_all([&format!("BLPOP {key} 0"), "WAIT 1 50"]);
    wait_for_field(&mut pusher, "blocked_clients", "1");
    replica.freeze();
    pusher.send_all([format!("RPUSH {key} a b"), format!("LCS {slow} {slow} LEN")]);
    worker.expect_reply([&key, "a"]);
    worker.expect_reply(0);
}

#[test]
fn a_wait_ends_with_an_unblock_a_hang_up_or_a_change_of_role() {
    let (primary, other) = (primary(Storage::Memory).start(), redis().start());
    let (_replica, mut admin, mut client) =
        (replica_of(&primary, redis()), primary.client(), primary.client());
    let id = client.call("CLIENT ID").integer();
    client.send("WAIT 2 0");
    wait_for_field(&mut admin, "blocked_clients", "1");
    admin.expect(format!("CLIENT UNBLOCK {id}"), 1);
    client.expect_reply(1);

    client.send("BLPOP list 0");
    wait_for_field(&mut admin, "blocked_clients", "1");
    admin.expect(format!("CLIENT UNBLOCK {id} ERROR"), 1);
    client.expect_reply(error_starting("UNBLOCKED"));

    let mut leaver = primary.client();
    [&mut client, &mut leaver].into_iter().for_each(|it| it.send("WAIT 2 0"));
    wait_for_field(&mut admin, "blocked_clients", "2");
    drop(leaver);
    wait_for_field(&mut admin, "blocked_clients", "1");
    follow(&primary, other.port());
    client.expect_reply(error_starting("UNBLOCKED force unblock"));
}

#[test]
fn writes_need_enough_replicas_in_touch() {
    let primary = primary(Storage::Memory).set("min-replicas-to-write", 1).start();
    let (mut client, refused) =
        (primary.client(), || error_starting("NOREPLICAS Not enough good replicas"));
    client.expect("SET k v", refused());
    client.expect(["EVAL", "return redis.call('set', 'k', 'v')", "0"], refused());
    client.expect("EXISTS k", 0);

    let replica = replica_of(&primary, Storage::Memory.launcher().set("min-replicas-to-write", 1));
    client.expect("SET k v", "OK");
    client.expect("WAIT 1 0", 1);
    replica.client().expect("GET k", "v");
    replica.freeze();
    client.expect("CONFIG SET min-replicas-max-lag 1", "OK");
    wait_until("it is missed", || client.call("SET k w").is_error());
    assert_eq!(client.info_number("min_slaves_good_slaves"), 0);
    client.expect("CONFIG SET min-replicas-max-lag 0", "OK");
    client.expect("SET k v", "OK");
}
