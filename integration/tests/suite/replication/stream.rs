//! What a replica is sent. `differential::replicated` covers the commands.

use ringkeep_integration::{Command, NIL, list, wait_until};

use super::{
    Storage, assert_same_data, catch_up, primary, redis, replica_of, syncs, wait_for_field,
};
use crate::metrics::{scrape, values};
use crate::migration::servers::with_each_storage;
use crate::nds::rig::{beside, value_of};
use crate::support::{MB, assert_contains, key_on_each_shard};

with_each_storage!(transactions_arrive_whole, only_the_primary_expires_keys_until_a_promotion);

fn transactions_arrive_whole(storage: Storage) {
    let watermark = u8::from(storage == Storage::Nds);
    let primary = primary(storage).set("nds-watermark", watermark).start();
    let replicas = [redis(), storage.launcher().threads(3)].map(|it| replica_of(&primary, it));
    let (mut writer, mut round) = (primary.client(), 0);
    let keys = key_on_each_shard(&mut writer);
    let write = || {
        round += 1;
        let pairs = keys.iter().flat_map(|key| [key.clone(), round.to_string()]);
        let mut commands = vec![Command::from("MSET").args(pairs), "MULTI".into()];
        commands.extend(keys.iter().map(|key| Command::from("INCR").arg(key)));
        commands.extend(
            ["EXEC", ["SWAPDB 0 1", "PING", "FLUSHDB", "PING", "PING"][round % 5]]
                .map(Command::from),
        );
        let script = "for _, key in ipairs(KEYS) do redis.call('incr', key) end";
        commands.push(Command::from(["EVAL", script, "4"]).args(&keys));
        commands.extend((storage == Storage::Nds && round % 3 == 0).then(|| "NDS FLUSH".into()));
        assert!(!writer.pipeline(commands).iter().any(|reply| reply.is_error()));
    };
    beside(write, || {
        for replica in &replicas {
            let (mut reader, mut states) = (replica.client(), std::collections::BTreeSet::new());
            while states.len() < 40 {
                let values = reader.call(Command::from("MGET").args(&keys)).items().to_vec();
                assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
                states.insert(values);
            }
        }
    });
    for replica in &replicas {
        catch_up(replica, &mut primary.client());
        assert_same_data(replica, &primary);
    }
}

fn only_the_primary_expires_keys_until_a_promotion(storage: Storage) {
    let [primary, replica] = [(); 2].map(|()| primary(storage).set("expiry-stream", "gone"));
    let primary = primary.start();
    let (replica, mut client) = (replica_of(&primary, replica), primary.client());
    let mut reader = replica.client();
    client.expect("SET first v PX 300", "OK");
    storage.make_cold(&primary);
    wait_until("the entry has reached the replica", || reader.call("XLEN gone").integer() == 1);
    assert_eq!((reader.call("DBSIZE").integer(), reader.info_number("expired_keys")), (1, 0));

    client.pipeline(["SET second v EX 1000", "WAIT 1 0"]);
    reader.expect("REPLICAOF NO ONE", "OK");
    reader.expect("PEXPIRE second 50", 1);
    wait_until("the new primary reports it", || reader.call("XLEN gone").integer() == 2);
}

#[test]
fn eviction_without_nds_is_replicated() {
    let primary = primary(Storage::Memory)
        .set("maxmemory", "2mb")
        .set("maxmemory-policy", "allkeys-lru")
        .start();
    let (replica, mut client) = (replica_of(&primary, redis()), primary.client());
    crate::migration::workload::store_bulk(&primary, 500, 10_000);
    client.expect("CONFIG SET maxmemory 0", "OK");
    assert!(client.info_number("evicted_keys") > 0);
    catch_up(&replica, &mut client);
    assert_same_data(&replica, &primary);
}

#[test]
fn counting_on_a_replica_neither_goes_stale_nor_breaks_its_link() {
    let primary = primary(Storage::Memory).set("hll-sparse-max-bytes", 0).start();
    let replicas = [redis(), Storage::Memory.launcher()].map(|it| replica_of(&primary, it));
    let mut client = primary.client();
    for count in 1..4 {
        client.pipeline([&format!("PFADD h {count}"), "WAIT 2 0"]);
        replicas.iter().for_each(|replica| replica.client().expect("PFCOUNT h", count));
    }
    client.pipeline(["SET k v", "WAIT 2 0"]);
    assert_eq!(syncs(&mut client), [2, 0]);
}

#[test]
fn a_small_change_or_a_rename_within_a_shard_is_small() {
    let primary = primary(Storage::Memory).start();
    let (replica, mut client) = (replica_of(&primary, redis()), primary.client());
    client.call(Command::from("RPUSH {a}list").args([
        value_of("x", MB),
        "p".into(),
        value_of("y", MB),
    ]));
    let before = client.info_number("master_repl_offset");
    client.pipeline(["LINSERT {a}list AFTER p q", "RENAME {a}list {a}other", "MOVE {a}other 2"]);
    assert!(client.info_number("master_repl_offset") - before < 1000);
    catch_up(&replica, &mut client);
    assert_same_data(&replica, &primary);
}

#[test]
fn a_message_reaches_the_replicas_after_the_writes_before_it() {
    let primary = primary(Storage::Memory).start();
    for launcher in [redis(), Storage::Memory.launcher()] {
        let replica = replica_of(&primary, launcher);
        let (mut listener, mut reader) = (replica.client(), replica.client());
        listener.call("SUBSCRIBE c");
        for round in (0..20).map(|it| it.to_string()) {
            primary
                .client()
                .pipeline([format!("SET k{round} {round}"), format!("PUBLISH c {round}")]);
            listener.expect_reply(["message", "c", &round]);
            reader.expect(format!("GET k{round}"), &round);
        }
        drop(replica);
        wait_for_field(&mut primary.client(), "connected_slaves", "0");
    }
}

#[test]
fn a_replica_passes_its_primarys_stream_on() {
    let top = redis().start();
    let mut writer = top.client();
    let middle = replica_of(&top, primary(Storage::Nds));
    writer.pipeline(["SELECT 5", "SET a 1", "WAIT 1 0"]);
    let bottom = replica_of(&middle, redis());
    // Redis does not select again.
    writer.expect("SET b 2", "OK");
    catch_up(&bottom, &mut writer);
    assert_same_data(&bottom, &top);
    bottom.client().expect("GET b", NIL);

    middle.client().expect("CLIENT KILL TYPE master", 1);
    middle.client().pipeline(["REPLICAOF NO ONE", "SET c 3"]);
    catch_up(&bottom, &mut middle.client());
    assert_eq!(syncs(&mut middle.client()), [1, 1]);
    assert_same_data(&bottom, &middle);
}

#[test]
fn both_sides_describe_the_link_as_redis_does() {
    let names = |info: String| -> Vec<String> {
        info.lines().filter_map(|line| Some(line.split_once(':')?.0.into())).collect()
    };
    let [ours, theirs] = [primary(Storage::Memory), redis()].map(|launcher| {
        let primary = launcher.clone().set("min-replicas-to-write", 1).start();
        let announced =
            launcher.set("replica-announce-ip", "far.example").set("replica-announce-port", 7);
        [replica_of(&primary, announced.set("replica-priority", 3)), primary]
    });
    for (ours, theirs) in ours.iter().zip(&theirs) {
        let [ours, theirs] =
            [ours, theirs].map(|it| names(it.client().call("INFO replication").text()));
        assert_eq!(ours, theirs);
    }

    let [replica, primary] = &ours;
    let mut client = primary.client();
    client.expect("SET k v", "OK");
    let offset = client.info_number("master_repl_offset") as i64;
    wait_until("it acknowledges", || {
        client.info_field("slave0").contains(&format!("offset={offset},"))
    });
    assert!(client.info_field("slave0").starts_with("ip=far.example,port=7,state=online,"));
    client
        .expect("ROLE", list!["master", offset, list![["far.example", "7", &offset.to_string()]]]);
    replica.client().expect(
        "ROLE",
        list!["slave", "127.0.0.1", i64::from(primary.port()), "connected", offset],
    );
    assert_eq!(replica.client().info_number("slave_priority"), 3);
    assert_contains(&client.call("CLIENT LIST TYPE replica").text(), &["flags=S"]);
    assert_contains(&replica.client().call("CLIENT LIST TYPE master").text(), &["flags=M"]);
    assert_eq!(values(&scrape(primary), "replicas_online "), [1.0]);
    assert_eq!(values(&scrape(replica), "replica_link_up "), [1.0]);
}
