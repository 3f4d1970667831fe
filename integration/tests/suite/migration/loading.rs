//! The RDB file at start-up, and the data that a start leaves unread.

use std::fs;

use ringkeep_integration::{
    Client, Command, NIL, Server, Signal, error, error_starting, http_get, list, wait_until,
};

use super::contents::{Contents, assert_same_data};
use super::servers::{Storage, dump_of, save, shut_down};
use super::workload::{Workload, run_all, store_bulk, store_every_type};
use crate::disk_faults::shim::{Fault, SEQUENTIAL_READS, Shim};
use crate::serialized::FILE_THAT_WE_CANNOT_LOAD;
use crate::support::{assert_contains, fill, numbered};

#[test]
fn we_load_what_redis_saves() {
    let settings = [
        ("rdbcompression", "yes"),
        ("rdbchecksum", "no"),
        ("list-compress-depth", "1"),
        // These two add a record to each key.
        ("maxmemory-policy", "allkeys-lru"),
        ("maxmemory-policy", "allkeys-lfu"),
    ];
    for (name, value) in settings {
        let redis = Server::redis().set(name, value).set("list-max-listpack-size", 16).start();
        Workload::new().run(&mut redis.client(), 300);
        store_every_type(&redis);
        let server = Storage::Memory.launcher().with_copy(save(&redis), "dump.rdb").start();
        assert_same_data(&server, &redis);
        assert_eq!(server.client().info_number("rdb_changes_since_last_save"), 0);
    }
}

#[test]
fn a_key_that_fell_due_is_left_out_and_one_that_did_not_expires_later() {
    let redis = Server::redis().set("enable-debug-command", "yes").start();
    let mut client = redis.client();
    run_all(&mut client, ["DEBUG SET-ACTIVE-EXPIRE 0", "SET due v PX 1", "SET kept v"]);
    run_all(&mut client, ["SET soon v PX 1500", "DEBUG SLEEP 0.002"]);
    let server = Storage::Memory.launcher().with_copy(save(&redis), "dump.rdb").start();
    let mut client = server.client();
    let [expired, loaded] =
        ["expired", "loaded"].map(|it| client.info_number(&format!("rdb_last_load_keys_{it}")));
    assert!(expired >= 1 && expired + loaded == 3, "{expired} expired, {loaded} loaded");
    wait_until("the other expires unread", || client.call("DBSIZE").integer() == 1);
    client.expect("MGET due soon kept", list![NIL, NIL, "v"]);
}

#[test]
fn a_file_that_cannot_be_loaded_stops_the_start_and_is_left_alone() {
    let redis = Server::redis().start();
    store_every_type(&redis);
    redis.client().expect("SET marked unmistakable", "OK");
    let sound = fs::read(save(&redis)).unwrap();
    let mut altered = sound.clone();
    altered[sound.windows(12).position(|it| it == b"unmistakable").unwrap()] ^= 1;
    let files: [(Vec<u8>, &[&str]); 8] = [
        (altered, &["checksum"]),
        (sound[..sound.len() / 2].into(), &["ends too soon"]),
        (sound[..sound.len() - 1].into(), &["ends too soon"]),
        (Vec::new(), &[]),
        (b"*1\r\n$4\r\nPING\r\n".into(), &["not an RDB file"]),
        ([b"REDIS0099", &sound[9..]].concat(), &["version 99"]),
        (FILE_THAT_WE_CANNOT_LOAD.into(), &["\"events\"", "a hash with field expiry"]),
        (
            b"REDIS0010\xf5\x04oops\xff\0\0\0\0\0\0\0\0".into(),
            &["a function library does not load"],
        ),
    ];

    let mut server = Storage::Memory.launcher().set("save", "1 1").start();
    server.kill();
    let expect_refusal = |server: &mut Server, file: &[u8], reasons: &[&str]| {
        fs::write(dump_of(server), file).unwrap();
        let log = server.expect_failed_restart();
        assert_contains(&log, &[reasons, &["dump.rdb"]].concat());
        assert!(fs::read(dump_of(server)).unwrap() == file, "the file was changed");
    };
    files.iter().for_each(|(file, reasons)| expect_refusal(&mut server, file, reasons));
    server.set_for_restart("databases", 15);
    expect_refusal(&mut server, &sound, &["database 15", "'databases'"]);
}

/// Starts a stopped server, and stalls its load part of the way through the file.
fn catch_loading(server: &mut Server, shim: &mut Shim) -> Client {
    shim.inject_after(1, server, Fault::Stall, SEQUENTIAL_READS, "dump.rdb");
    server.respawn();
    shim.wait_for_hit();
    let mut client = server.client();
    assert_eq!(client.info_number("loading"), 1);
    client
}

#[test]
fn a_loading_server_shows_no_part_of_its_data_and_saves_none() {
    const KEYS: usize = 100_000;
    let redis = Server::redis().set("enable-debug-command", "yes").start();
    redis.client().expect(format!("DEBUG POPULATE {KEYS}"), "OK");
    let mut shim = Shim::new();
    let launcher = shim.load_into(Storage::Memory.launcher().set("save", "1 1"));
    let mut server = launcher.with_copy(save(&redis), "dump.rdb").start();

    server.kill();
    let mut client = catch_loading(&mut server, &mut shim);
    for command in ["GET key:1", "SET k v", "DBSIZE", "SAVE", "PING"] {
        client.expect(command, error("LOADING Redis is loading the dataset in memory"));
    }
    assert_eq!(http_get(server.metrics_port(), "/health").status, 503);
    assert!(client.info_number("loading_loaded_bytes") < client.info_number("loading_total_bytes"));

    client.send("SHUTDOWN SAVE");
    assert!(server.wait_for_exit().success());
    catch_loading(&mut server, &mut shim);
    server.signal(Signal::TERM);
    assert!(server.wait_for_exit().success());
    shim.heal();
    server.restart();
    server.client().expect("DBSIZE", KEYS);
}

#[test]
fn a_file_larger_than_maxmemory_is_loaded_with_a_warning() {
    let redis = Server::redis().start();
    store_bulk(&redis, 400, 10_000);
    let launcher = Storage::Memory.launcher().set("maxmemory", "2mb");
    let server = launcher.with_copy(save(&redis), "dump.rdb").start();
    assert_same_data(&server, &redis);
    server.client().expect("SET k v", error_starting("OOM"));
    assert_contains(&server.log(), &["does not fit in maxmemory"]);
}

#[test]
fn the_file_has_the_name_that_dbfilename_gives_and_suits_any_number_of_shards() {
    let mut server = Storage::Memory.launcher().set("dbfilename", "other.rdb").start();
    let keys = numbered("key", 100);
    fill(&mut server.client(), &keys);
    shut_down(&mut server, "SHUTDOWN SAVE");
    assert!(server.dir().join("other.rdb").exists() && !dump_of(&server).exists());
    server.set_for_restart("threads", 3);
    server.restart();
    server.client().expect(Command::from("MGET").args(&keys), keys.clone());
}

#[test]
fn a_start_warns_of_the_data_that_it_ignores() {
    let redis = Server::redis().set("appendonly", "yes").start();
    redis.client().expect("SET k v", "OK");
    let file = save(&redis);

    let server = Storage::Nds.launcher().with_copy(&file, "dump.rdb").start();
    assert_eq!(Contents::of(&server).len(), 0);
    assert_contains(&server.log(), &["WARN", "dump.rdb, because 'nds' is yes", "ringkeep import"]);

    for storage in [Storage::Memory, Storage::Nds] {
        let launcher = storage.launcher();
        let server = launcher.with_copy(redis.dir().join("appendonlydir"), "appendonlydir").start();
        assert_contains(&server.log(), &["ignoring the append-only files"]);
        assert!(!storage.start().log().contains("ignoring"));
    }
}

#[test]
fn appendonly_is_refused_with_a_pointer_to_nds() {
    let log = Server::ringkeep().set("appendonly", "yes").expect_failure();
    assert_contains(&log.to_lowercase(), &["appendonly", "nds"]);
    let server = Server::ringkeep().set("appendonly", "no").start();
    let refusal = server.client().call("CONFIG SET appendonly yes");
    assert!(refusal.is_error() && refusal.to_string().to_lowercase().contains("nds"), "{refusal}");
}
