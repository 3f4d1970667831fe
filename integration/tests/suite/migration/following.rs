//! `REPLICAOF`: logging in, the copy, the writes that follow it, and the cut-over.

use std::io::{BufReader, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::{fs, thread};

use ringkeep_integration::{Command, NIL, ReservedPort, Server, Signal, Value, list, wait_until};

use super::contents::{Contents, assert_same_data};
use super::servers::{
    Storage, catch_up, follow, linked_pair, primary, shut_down, wait_for_link_error,
    with_each_storage,
};
use super::workload::{Workload, run_all, store_bulk, store_every_type};
use crate::serialized::FILE_THAT_WE_CANNOT_LOAD;
use crate::support::{MB, assert_contains, expect_alike};

with_each_storage!(
    a_copy_from_disk_or_without_one_replaces_all_data,
    random_writes_end_with_the_same_data,
    the_data_survives_a_restart_after_the_cut_over,
    a_type_that_we_lack_is_reported_and_deletes_nothing,
    a_command_that_we_lack_stops_the_following_there,
);

fn a_copy_from_disk_or_without_one_replaces_all_data(storage: Storage) {
    for (diskless, target) in [("yes", "target: replicas sockets"), ("no", "target: disk")] {
        let (redis, replica) =
            (primary().set("repl-diskless-sync", diskless).start(), storage.start());
        store_every_type(&redis);
        run_all(&mut replica.client(), ["SET stale v", "SET hash v", "SELECT 9", "SET stale v"]);
        storage.make_cold(&replica);
        follow(&replica, redis.port());
        catch_up(&replica, &mut redis.client());
        redis.client().expect("RPUSH large-list later", 702);
        catch_up(&replica, &mut redis.client());
        assert_same_data(&replica, &redis);
        assert_contains(&redis.log(), &[target]);
    }
}

fn random_writes_end_with_the_same_data(storage: Storage) {
    let (redis, replica) = (primary().start(), storage.start());
    let (mut client, mut workload) = (redis.client(), Workload::for_a_redis_primary());
    follow(&replica, redis.port());
    for round in 0..30 {
        workload.run(&mut client, 200);
        // The first rounds overlap with the copy.
        if round >= 5 {
            catch_up(&replica, &mut client);
            storage.make_cold(&replica);
        }
        if round % 5 == 4 {
            wait_until("the short-lived keys have expired", || !has_short_lived_keys(&redis));
            catch_up(&replica, &mut client);
            assert_same_data(&replica, &redis);
        }
    }
    assert!(client.info_number("expired_keys") > 0);
    assert_eq!((client.info_number("sync_full"), client.info_number("sync_partial_ok")), (1, 0));
}

/// It also has Redis remove those that are due.
fn has_short_lived_keys(redis: &Server) -> bool {
    let script = "for db = 0, 2 do redis.call('SELECT', db)
        local cursor = redis.call('SCAN', 0, 'COUNT', 1000)
        for _, key in ipairs(cursor[2]) do
            local left = redis.call('PTTL', key)
            if left ~= -1 and left < 1000 then return 1 end
        end end return 0";
    redis.client().call(["EVAL", script, "0"]).integer() == 1
}

#[test]
fn nds_takes_a_copy_and_writes_many_times_its_memory() {
    let redis = primary().set("rdbcompression", "no").start();
    let replica = Storage::Nds.launcher().set("maxmemory", "4mb").start();
    let mut client = replica.client();
    store_bulk(&redis, 10_000, 4000);
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    redis.client().expect("SWAPDB 0 1", "OK");
    store_bulk(&redis, 10_000, 4000);
    catch_up(&replica, &mut redis.client());
    let peak = client.info_number("used_memory_peak");
    assert!(peak < 30 * MB as u64, "the peak was {peak}");
    assert!(client.info_number("nds_cold_keys") > 15_000);
    assert_same_data(&replica, &redis);
}

#[test]
fn without_nds_a_replica_ignores_maxmemory() {
    let redis = primary().start();
    let launcher = Storage::Memory.launcher().set("maxmemory", "2mb");
    let replica = launcher.set("maxmemory-policy", "allkeys-lru").start();
    store_bulk(&redis, 300, 10_000);
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    store_bulk(&redis, 600, 10_000);
    catch_up(&replica, &mut redis.client());
    assert_same_data(&replica, &redis);

    let mut client = replica.client();
    run_all(&mut client, ["REPLICAOF NO ONE", "SET k v"]);
    wait_until("the limit applies again", || client.info_number("evicted_keys") > 300);
}

fn the_data_survives_a_restart_after_the_cut_over(storage: Storage) {
    let (redis, mut replica) =
        (primary().start(), storage.launcher().set("save", "3600 1").start());
    let (mut theirs, mut ours) = (redis.client(), replica.client());
    run_all(&mut ours, ["SET stale v", "SAVE"]);
    store_every_type(&redis);
    follow(&replica, redis.port());
    catch_up(&replica, &mut theirs);
    Workload::new().run(&mut theirs, 500);
    catch_up(&replica, &mut theirs);

    ours.expect("REPLICAOF NO ONE", "OK");
    wait_until("the link is closed", || theirs.info_number("connected_slaves") == 0);
    expect_alike(&mut ours, &mut redis.client(), &["RPUSH large-list ours"]);
    let expected = Contents::of(&redis);
    theirs.expect("FLUSHALL", "OK");
    replica.signal(Signal::TERM);
    replica.restart();
    Contents::of(&replica).assert_same(&expected);
}

#[test]
fn following_again_after_a_cut_over_undoes_our_own_writes() {
    let (redis, replica) = linked_pair(Storage::Nds);
    run_all(&mut replica.client(), ["REPLICAOF NO ONE", "SET ours v", "INCR first"]);
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    assert_same_data(&replica, &redis);
}

#[test]
fn a_password_and_a_user_are_sent_and_never_logged() {
    let redis = primary().set("requirepass", "sesame").start();
    let mut theirs = redis.client();
    run_all(
        &mut theirs,
        ["AUTH sesame", "SET k 1", "ACL SETUSER copier on >barley +psync +replconf"],
    );
    let replica = Storage::Nds.start();
    let mut ours = replica.client();
    ours.expect("SET k ours", "OK");
    follow(&replica, redis.port());
    wait_for_link_error(&replica, "NOAUTH");
    ours.expect("CONFIG SET masterauth barley", "OK");
    wait_for_link_error(&replica, "WRONGPASS");
    ours.expect("GET k", "ours");

    ours.expect("CONFIG SET masterauth sesame", "OK");
    catch_up(&replica, &mut theirs);
    ours.expect("GET k", "1");
    ours.expect("CONFIG SET masteruser copier masterauth barley", "OK");
    run_all(&mut theirs, ["CLIENT KILL TYPE replica", "SET k 2"]);
    catch_up(&replica, &mut theirs);
    ours.expect("GET k", "2");
    assert_contains(&theirs.call("CLIENT LIST TYPE replica").text(), &["user=copier"]);

    let shown = replica.log() + &ours.call("INFO everything").text();
    assert_contains(&shown, &["masterauth"]);
    assert!(!shown.contains("sesame") && !shown.contains("barley"), "{shown}");
}

#[test]
fn the_directive_follows_from_the_start_and_config_rewrite_keeps_it_true() {
    let redis = primary().start();
    let mut theirs = redis.client();
    theirs.expect("SET k 1", "OK");
    let directive = format!("replicaof 127.0.0.1 {}", redis.port());
    let mut replica = Storage::Nds.launcher().config(format!("{directive}\n")).start();
    catch_up(&replica, &mut theirs);
    shut_down(&mut replica, "SHUTDOWN");
    theirs.expect("RENAME k renamed", "OK");
    replica.restart();
    catch_up(&replica, &mut theirs);
    assert_eq!(theirs.info_number("sync_full"), 1);
    assert_same_data(&replica, &redis);

    let config = || fs::read_to_string(replica.config_path()).unwrap();
    run_all(&mut replica.client(), [&directive, "CONFIG REWRITE"]);
    assert_eq!(config().matches(&directive).count(), 1);
    run_all(&mut replica.client(), ["REPLICAOF NO ONE", "CONFIG REWRITE"]);
    assert!(!config().contains(&directive), "{}", config());
    shut_down(&mut replica, "SHUTDOWN");
    replica.restart();
    replica.client().expect("INCR renamed", 2);
}

#[test]
fn replies_are_those_of_redis() {
    let (server, redis, closed) = (Server::start(), Server::redis().start(), ReservedPort::new());
    let follow = format!("REPLICAOF 127.0.0.1 {}", closed.number);
    #[rustfmt::skip]
    expect_alike(&mut server.client(), &mut redis.client(), &[
        "ROLE", "REPLICAOF no one", "REPLICAOF 127.0.0.1", "REPLICAOF 127.0.0.1 x",
        "REPLICAOF 127.0.0.1 65536", "REPLICAOF 127.0.0.1 -1", "CONFIG GET replicaof", "SET k v",
        &follow, &follow, "CONFIG GET replicaof", "GET k", "DEL k",
        "CONFIG SET replica-serve-stale-data no", "GET k", "DEL k", "DBSIZE", "PING",
        "SLAVEOF NO ONE", "GET k", "MULTI", "SET k w", &follow, "GET k", "EXEC", "SET k x",
        "MULTI", "REPLICAOF NO ONE", "EXEC", "SET k y GET",
    ]);
}

/// Stands in for a newer Redis, and gives its first replica `file`. Returns its port.
fn primary_with_copy(file: &'static [u8]) -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        let mut link = BufReader::new(listener.accept().unwrap().0);
        while let Ok(request) = Value::read(&mut link) {
            let copy = format!("+FULLRESYNC {} 0\r\n${}\r\n", "0".repeat(40), file.len());
            let reply = match request.items()[0].bytes() {
                b"PSYNC" => [copy.as_bytes(), file].concat(),
                _ => b"+OK\r\n".into(),
            };
            link.get_mut().write_all(&reply).unwrap();
        }
    });
    port
}

fn a_type_that_we_lack_is_reported_and_deletes_nothing(storage: Storage) {
    let replica = storage.start();
    let mut client = replica.client();
    client.expect("SET ours v", "OK");
    follow(&replica, primary_with_copy(FILE_THAT_WE_CANNOT_LOAD));
    wait_for_link_error(&replica, "in key \"events\": a hash with field expiry");
    assert_contains(&replica.log(), &["\"events\": a hash with field expiry"]);
    client.expect("KEYS *", ["ours"]);
    client.expect("REPLICAOF NO ONE", "OK");
    client.expect("APPEND ours !", 2);
}

fn a_command_that_we_lack_stops_the_following_there(storage: Storage) {
    let (redis, replica) = linked_pair(storage);
    let mut client = redis.client();
    let lacking = Command::from("RESTORE-ASKING copy 0").arg(client.call("DUMP first").bytes());
    run_all(&mut client, ["SET before v", "MULTI", "SET within v"]);
    run_all(&mut client, [lacking, "EXEC".into(), "SET after v".into()]);
    wait_for_link_error(&replica, "RESTORE-ASKING");
    assert_contains(&replica.log(), &["RESTORE-ASKING"]);
    replica.client().expect("MGET first before within after", list!["1", "v", NIL, NIL]);
}

#[test]
fn a_database_that_we_lack_is_reported() {
    let (redis, replica) = (primary().start(), Storage::Nds.launcher().set("databases", 2).start());
    follow(&replica, redis.port());
    catch_up(&replica, &mut redis.client());
    run_all(&mut redis.client(), ["SET k 0", "SELECT 2", "SET k 2"]);
    wait_for_link_error(&replica, "database 2");
    replica.client().expect("GET k", "0");
}

#[test]
fn a_replica_of_a_replica_begins_in_the_database_that_the_stream_is_in() {
    let (redis, middle, replica) = (primary().start(), primary().start(), Storage::Nds.start());
    let mut client = redis.client();
    follow(&middle, redis.port());
    catch_up(&middle, &mut client);
    run_all(&mut client, ["SELECT 5", "SET a 1"]);
    catch_up(&middle, &mut client);
    follow(&replica, middle.port());
    catch_up(&replica, &mut client);
    client.expect("SET b 2", "OK");
    catch_up(&replica, &mut client);
    assert_same_data(&replica, &redis);
}
