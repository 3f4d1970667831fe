//! Full copies, and doing without them.

use std::process;

use ringkeep_integration::{Command, ReservedPort, Server, Signal, error_starting, wait_until};

use super::{
    Storage, assert_same_data, catch_up, follow, primary, redis, replica_of, syncs, wait_for_field,
};
use crate::migration::servers::{redis_on, shut_down, with_each_storage};
use crate::migration::workload::{store_bulk, store_every_type};
use crate::nds::rig::{beside, hot_keys, value_of};
use crate::support::{MB, assert_contains};

const LIBRARY: &str = "#!lua name=lib\nredis.register_function{function_name='one', \
    callback=function() return 1 end, flags={'no-writes'}}";

with_each_storage!(
    a_copy_has_everything_and_joins_the_writes_made_meanwhile,
    redis_cli_can_take_a_backup,
    a_replica_that_leaves_during_its_copy_holds_up_nothing,
);

fn a_copy_has_everything_and_joins_the_writes_made_meanwhile(storage: Storage) {
    let primary = primary(storage).start();
    let (mut client, mut writer) = (primary.client(), primary.client());
    store_every_type(&primary);
    store_bulk(&primary, 2000, 100);
    client.expect(["FUNCTION", "LOAD", LIBRARY], "lib");
    let (mut replicas, mut round) = (Vec::new(), 0);
    let write = || {
        round += 1;
        writer.pipeline((0..20).map(|it| format!("RPUSH log:{it} {round}")));
    };
    beside(write, || {
        for (diskless, launcher) in
            [("yes", redis()), ("no", redis()), ("no", storage.launcher().threads(3))]
        {
            client.expect(["CONFIG", "SET", "repl-diskless-sync", diskless], "OK");
            replicas
                .push(launcher.set("replicaof", format!("127.0.0.1 {}", primary.port())).start());
            wait_for_field(&mut replicas[replicas.len() - 1].client(), "master_link_status", "up");
        }
    });
    for replica in &replicas {
        catch_up(replica, &mut client);
        assert_same_data(replica, &primary);
        replica.client().expect("FCALL one 0", 1);
    }
    assert_eq!((syncs(&mut client), client.info_number("total_forks")), ([3, 0], 0));
}

#[test]
fn a_copy_leaves_cold_keys_cold_and_moving_them_is_not_replicated() {
    let primary = primary(Storage::Nds).start();
    let mut client = primary.client();
    store_bulk(&primary, 1000, 1000);
    Storage::Nds.make_cold(&primary);
    let replica = replica_of(&primary, redis());
    assert_eq!(hot_keys(&mut client), 0);

    let offset = client.info_number("master_repl_offset");
    assert_same_data(&replica, &primary);
    assert!(hot_keys(&mut client) > 0);
    Storage::Nds.make_cold(&primary);
    assert_eq!(client.info_number("master_repl_offset"), offset);
}

fn redis_cli_can_take_a_backup(storage: Storage) {
    let (primary, folder) = (primary(storage).start(), tempfile::tempdir().unwrap());
    store_every_type(&primary);
    primary.client().expect(["FUNCTION", "LOAD", LIBRARY], "lib");
    let [whole, functions] = ["--rdb", "--functions-rdb"].map(|option| {
        let (file, port) = (folder.path().join(&option[2..]), primary.port().to_string());
        let output = process::Command::new("redis-cli")
            .args(["-p", &port, option])
            .arg(&file)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        redis_on(&file)
    });
    assert_same_data(&whole, &primary);
    functions.client().expect("DBSIZE", 0);
    functions.client().expect("FCALL one 0", 1);
    wait_for_field(&mut primary.client(), "connected_slaves", "0");
}

fn a_replica_that_leaves_during_its_copy_holds_up_nothing(storage: Storage) {
    let primary = primary(storage).set("rdbcompression", "no").start();
    let (mut client, mut slow) = (primary.client(), primary.client());
    store_bulk(&primary, 24, MB);
    slow.expect("REPLCONF capa eof", "OK");
    assert!(slow.call("PSYNC ? -1").text().starts_with("FULLRESYNC "));
    wait_until("it is being sent", || client.info_field("slave0").contains("state=send_bulk"));
    client.expect("WAIT 1 10", 0);
    drop(slow);
    client.expect("SAVE", "OK");
    wait_for_field(&mut client, "connected_slaves", "0");
}

#[test]
fn a_shutdown_does_not_wait_for_a_slow_copy() {
    let mut primary =
        primary(Storage::Memory).set("rdbcompression", "no").set("repl-timeout", 600).start();
    let mut slow = primary.client();
    store_bulk(&primary, 24, MB);
    slow.expect("REPLCONF capa eof", "OK");
    slow.call("PSYNC ? -1");
    shut_down(&mut primary, "SHUTDOWN SAVE");
}

#[test]
fn a_replica_with_part_of_a_copy_is_not_offered_to_sentinel() {
    let mut primary = primary(Storage::Memory).start();
    store_bulk(&primary, 4000, 10_000);
    let mut replica =
        Storage::Nds.launcher().set("nds-watermark", 1).set("shutdown-timeout", 0).start();
    let mut client = replica.client();
    follow(&replica, primary.port());
    wait_until("it has stored a part", || client.info_number("nds_cold_keys") > 0);
    replica.kill();
    primary.kill();
    replica.set_for_restart("replicaof", format!("127.0.0.1 {}", primary.port()));
    replica.restart();
    let mut client = replica.client();
    let is_whole = client.call("DBSIZE").integer() == 4000;
    assert!(
        is_whole
            || ["slave_priority", "slave_repl_offset"].map(|it| client.info_number(it)) == [0, 0]
    );
    primary.restart();
    wait_for_field(&mut client, "slave_priority", "100");
}

#[test]
fn a_broken_link_needs_a_copy_only_past_the_backlog() {
    for launcher in [redis(), Storage::Memory.launcher()] {
        let primary = primary(Storage::Memory).set("repl-backlog-size", "100kb").start();
        let (replica, mut client) = (replica_of(&primary, launcher), primary.client());
        client.expect("CONFIG RESETSTAT", "OK");
        for (bytes, expected) in [(50_000, [0, 1]), (200_000, [1, 1])] {
            replica.freeze();
            client.expect("CLIENT KILL TYPE replica", 1);
            client.expect(Command::from("APPEND k").arg(value_of("k", bytes)), bytes);
            assert!(client.info_number("repl_backlog_histlen") < 140_000);
            replica.signal(Signal::CONT);
            catch_up(&replica, &mut client);
            assert_eq!(syncs(&mut client), expected);
            assert_same_data(&replica, &primary);
            client.expect("DEL k", 1);
            catch_up(&replica, &mut client);
        }
        assert_eq!(client.info_number("sync_partial_err"), 1);
    }
}

#[test]
fn a_replica_that_falls_too_far_behind_is_closed() {
    let primary =
        primary(Storage::Memory).set("client-output-buffer-limit", "replica 4mb 0 0").start();
    let (replica, mut client) = (replica_of(&primary, redis()), primary.client());
    replica.freeze();
    wait_until("it is closed", || {
        client.expect(Command::from("SET k").arg(value_of("k", MB)), "OK");
        client.info_number("connected_slaves") == 0
    });
    assert!(client.info_number("mem_total_replication_buffers") < 2 * MB as u64);
    assert_contains(&primary.log(), &["closing a replica over its client-output-buffer-limit"]);
    replica.signal(Signal::CONT);
    catch_up(&replica, &mut client);
}

#[test]
fn a_silent_replica_is_closed_and_then_the_backlog_is_dropped() {
    let primary = primary(Storage::Memory).start();
    let (replica, mut client) = (replica_of(&primary, redis()), primary.client());
    replica.freeze();
    client.expect("CONFIG SET repl-timeout 1 repl-backlog-ttl 1", "OK");
    wait_for_field(&mut client, "repl_backlog_active", "0");
    let offset = client.info_number("master_repl_offset");
    client.expect("SET unrecorded v", "OK");
    assert_eq!(client.info_number("master_repl_offset"), offset);

    client.expect("CONFIG SET repl-timeout 60", "OK");
    replica.signal(Signal::CONT);
    catch_up(&replica, &mut client);
    replica.client().expect("GET unrecorded", "v");
}

#[test]
fn with_nds_a_restart_needs_no_copy_unless_the_primary_crashed() {
    let mut primary = primary(Storage::Nds).start();
    let mut replica = replica_of(&primary, Storage::Nds.launcher().set("nds-sync", "yes"));
    replica.set_for_restart("replicaof", format!("127.0.0.1 {}", primary.port()));
    let mut client = primary.client();
    client.pipeline(["SELECT 3", "INCR n", "WAIT 1 0"]);
    replica.kill();
    client.expect("INCR n", 2);
    replica.set_for_restart("threads", 1);
    replica.restart();
    catch_up(&replica, &mut client);
    assert_eq!(syncs(&mut client), [1, 1]);
    assert_same_data(&replica, &primary);

    client.expect("INCR n", 3);
    shut_down(&mut primary, "SHUTDOWN");
    assert_eq!(replica.client().pipeline(["SELECT 3", "GET n"])[1].text(), "3");
    for (crashes, expected) in [(false, [0, 1]), (true, [1, 0])] {
        if crashes {
            primary.client().expect("NDS FLUSH", "OK");
            primary.kill();
        }
        primary.restart();
        let mut client = primary.client();
        client.call("INCR m");
        catch_up(&replica, &mut client);
        assert_eq!(syncs(&mut client), expected);
        assert_same_data(&replica, &primary);
    }
}

#[test]
fn a_replica_that_was_a_primary_in_between_takes_a_copy() {
    let primary = primary(Storage::Memory).start();
    let mut replica = replica_of(&primary, Storage::Nds.launcher().set("nds-sync", "yes"));
    replica.client().pipeline(["REPLICAOF NO ONE", "SET own v"]);
    replica.kill();
    replica.restart();
    follow(&replica, primary.port());
    catch_up(&replica, &mut primary.client());
    replica.client().expect("DBSIZE", 0);
}

#[test]
fn bad_greetings_are_refused_as_by_redis() {
    let (ours, redis) = (Server::start(), Server::redis().start());
    let nobody = ReservedPort::new();
    let transcript = [
        "REPLCONF",
        "REPLCONF capa",
        "REPLCONF capa unknown",
        "REPLCONF colour red",
        "REPLCONF listening-port x",
        "PSYNC a b",
        "WAIT x 0",
        "WAIT 0 -1",
        "WAIT 0 x",
        "WAIT 0 0",
        "WAIT 1 1",
        "MULTI",
        "WAIT 1 0",
        "EXEC",
        "MULTI",
        "SYNC",
        "EXEC",
        "REPLCONF rdb-filter-only keys",
        "REPLCONF rdb-filter-only functions",
        "SYNC",
        &format!("REPLICAOF 127.0.0.1 {}", nobody.number),
        "PSYNC ? -1",
        "WAIT 0 0",
    ];
    crate::support::expect_alike(&mut ours.client(), &mut redis.client(), &transcript);
    let forged = ["REPLCONF", "ip-address", "a,port=1\r\nrole:slave"];
    ours.client().expect(forged, error_starting("ERR REPLCONF ip-address must be"));
}
