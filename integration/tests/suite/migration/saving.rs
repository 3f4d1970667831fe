//! `SAVE`, `BGSAVE` and the `save` rules.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{process, thread};

use ringkeep_integration::{Client, Command, NIL, Server, error_starting, http_get, wait_until};

use super::contents::{Contents, assert_same_data};
use super::servers::{Storage, dump_of, redis_on, save, wait_for_field, with_each_storage};
use super::workload::{Workload, run_all, store_bulk, store_every_type};
use crate::support::{assert_contains, expect_alike, key_on_each_shard};

with_each_storage!(
    redis_loads_what_we_save,
    a_background_save_leaves_out_every_later_write,
    a_background_save_splits_no_write_across_shards,
    only_one_save_runs_at_a_time,
    replies_are_those_of_redis,
    info_and_lastsave_follow_the_saves,
    a_failed_save_names_the_file_and_leaves_no_draft,
);

/// A background save that cannot end, because a pipe has the name of its draft.
struct StalledSave(PathBuf);

impl StalledSave {
    fn begin(server: &Server) -> Self {
        let pipe = server.dir().join(format!("temp-{}.rdb", server.pid()));
        assert!(process::Command::new("mkfifo").arg(&pipe).status().unwrap().success());
        server.client().expect("BGSAVE", "Background saving started");
        Self(pipe)
    }

    /// Returns a file with what it wrote. To the server it fails, since a pipe cannot be synced.
    fn finish(self, client: &mut Client) -> PathBuf {
        assert_eq!(client.info_number("rdb_bgsave_in_progress"), 1);
        let copy = self.0.with_file_name("piped.rdb");
        fs::write(&copy, fs::read(&self.0).unwrap()).unwrap();
        wait_for_field(client, "rdb_bgsave_in_progress", "0");
        copy
    }
}

fn save_in_background(client: &mut Client, status: &str) {
    client.expect("BGSAVE", "Background saving started");
    wait_for_field(client, "rdb_bgsave_in_progress", "0");
    assert_eq!(client.info_field("rdb_last_bgsave_status"), status);
}

/// Not even root can rename a file over a folder.
fn obstruct_saves(server: &Server) {
    fs::create_dir(dump_of(server)).unwrap();
}

fn redis_loads_what_we_save(storage: Storage) {
    let server = storage.start();
    let mut client = server.client();
    redis_on(&save(&server)).client().expect("DBSIZE", 0);

    store_every_type(&server);
    let mut sizes = Vec::new();
    for compression in ["yes", "no"] {
        storage.make_cold(&server);
        // With NDS the file is made of cold keys, edited ones, and ones that are only in memory.
        Workload::new().run(&mut client, 300);
        run_all(&mut client, ["SELECT 15", "LPOP large-list", "APPEND compressible !", "DEL set"]);
        client.expect(["CONFIG", "SET", "rdbcompression", compression], "OK");
        assert_same_data(&redis_on(&save(&server)), &server);
        sizes.push(fs::metadata(dump_of(&server)).unwrap().len());
    }
    assert!(sizes[0] < sizes[1], "{sizes:?}");
}

fn a_background_save_leaves_out_every_later_write(storage: Storage) {
    let sweeps: [&[&str]; 4] =
        [&[], &["FLUSHALL"], &["SWAPDB 0 1", "SWAPDB 1 7"], &["SWAPDB 0 15", "FLUSHDB ASYNC"]];
    for sweep in sweeps {
        let server = storage.start();
        let (mut client, mut workload) = (server.client(), Workload::new());
        workload.run(&mut client, 300);
        store_every_type(&server);
        // More than the save can have read by the time that it stalls.
        store_bulk(&server, 2000, 8000);
        let before = Contents::of(&server);
        storage.make_cold(&server);

        let stalled = StalledSave::begin(&server);
        let mut client = server.client();
        run_all(&mut client, sweep.iter().copied());
        let edits = ["DEL bulk#", "APPEND bulk#1 x", "PEXPIRE bulk#2 1", "RENAME new# bulk#3"];
        for number in 1..200 {
            let lines = edits.map(|edit| edit.replace('#', &number.to_string()));
            client.expect(format!("SET new{number} v"), "OK");
            run_all(&mut client, lines);
        }
        run_all(&mut client, ["LPOP large-list", "HSET large-hash 1 x", "PERSIST mortal-set"]);
        workload.run(&mut client, 500);
        storage.make_cold(&server);
        Contents::of(&redis_on(&stalled.finish(&mut client))).assert_same(&before);
        assert_same_data(&redis_on(&save(&server)), &server);
    }
}

fn a_background_save_splits_no_write_across_shards(storage: Storage) {
    let server = storage.start();
    let mut client = server.client();
    let (keys, is_done) = (key_on_each_shard(&mut client), AtomicBool::new(false));
    let set_all = |number: u64| {
        Command::from("MSET").args(keys.iter().flat_map(|key| [key.clone(), number.to_string()]))
    };
    let increment_all = keys.iter().map(|key| format!("INCR {key}"));
    let increment_all: Vec<_> = ["MULTI".into()].into_iter().chain(increment_all).collect();
    client.expect(set_all(0), "OK");

    let files = thread::scope(|scope| {
        let mut writer = server.client();
        let (is_done, set_all, increment_all) = (&is_done, &set_all, &increment_all);
        scope.spawn(move || {
            for number in (0..200_000).step_by(2).take_while(|_| !is_done.load(Relaxed)) {
                let writes =
                    [set_all(number)].into_iter().chain(increment_all.iter().map(Into::into));
                run_all(&mut writer, writes.chain(["EXEC".into()]));
            }
        });
        let files = [0, 1, 2, 3, 4, 5].map(|number| {
            let earlier = client.call(["GET", &keys[0]]);
            wait_until("the writer is at work", || client.call(["GET", &keys[0]]) != earlier);
            save_in_background(&mut client, "ok");
            let file = server.dir().join(format!("{number}.rdb"));
            fs::rename(dump_of(&server), &file).unwrap();
            file
        });
        is_done.store(true, Relaxed);
        files
    });
    let saved = files.map(|file| {
        let values = redis_on(&file).client().call(Command::from("MGET").args(&keys)).texts();
        assert!(values.iter().all(|value| *value == values[0]), "{values:?}");
        values[0].parse::<u64>().unwrap()
    });
    assert!(saved.is_sorted_by(|earlier, later| earlier < later), "{saved:?}");
}

fn only_one_save_runs_at_a_time(storage: Storage) {
    let server = storage.start();
    let mut client = server.client();
    let save = StalledSave::begin(&server);
    for command in ["SAVE", "BGSAVE", "BGSAVE SCHEDULE"] {
        client.expect(command, error_starting("ERR Background save already in progress"));
    }
    assert_ne!(client.info_field("rdb_current_bgsave_time_sec"), "-1");
    save.finish(&mut client);

    let replies =
        client.pipeline(["SET k 1", "SAVE", "SET k 2", "SAVE", "SET k 3", "BGSAVE", "DEL k"]);
    assert!(!replies.iter().any(|reply| reply.is_error()), "{replies:?}");
    wait_for_field(&mut client, "rdb_bgsave_in_progress", "0");
    redis_on(&dump_of(&server)).client().expect("GET k", "3");
}

fn replies_are_those_of_redis(storage: Storage) {
    let (server, redis) = (storage.start(), Server::redis().start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    let malformed = ["SAVE now", "BGSAVE now", "BGSAVE SCHEDULE now", "LASTSAVE now"];
    expect_alike(&mut ours, &mut theirs, &malformed);
    expect_alike(&mut ours, &mut theirs, &["MULTI", "SAVE", "EXEC"]);
    expect_alike(&mut ours, &mut theirs, &["MULTI", "SET a 1", "BGSAVE", "SET b 2", "EXEC"]);
    wait_until("the scheduled save is made", || dump_of(&server).exists());
    redis_on(&dump_of(&server)).client().expect("MGET a b", ["1", "2"]);
}

fn info_and_lastsave_follow_the_saves(storage: Storage) {
    let server = storage.start();
    let mut client = server.client();
    let started = client.call("LASTSAVE").integer();
    assert_eq!(client.info_field("rdb_last_bgsave_time_sec"), "-1");
    run_all(&mut client, ["SET a 1", "SET b 2", "DEL a", "DEL missing", "GET b"]);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 3);

    wait_until("a second has passed", || client.call("TIME").texts()[0] != started.to_string());
    storage.make_cold(&server);
    client.expect("LASTSAVE", started);
    save_in_background(&mut client, "ok");
    let saved = client.call("LASTSAVE").integer();
    assert!(saved > started);
    assert_contains(
        &client.call("INFO persistence").text(),
        &[
            "rdb_changes_since_last_save:0\r",
            "rdb_current_bgsave_time_sec:-1\r",
            "rdb_saves:1\r",
            &format!("rdb_last_save_time:{saved}\r"),
        ],
    );
}

fn a_failed_save_names_the_file_and_leaves_no_draft(storage: Storage) {
    let server = storage.launcher().set("save", "3600 1").start();
    let mut client = server.client();
    client.expect("SET k v", "OK");
    obstruct_saves(&server);
    client
        .expect("SAVE", error_starting(&format!("ERR cannot save {}", dump_of(&server).display())));
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 1);
    let names = fs::read_dir(server.dir()).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name != "nds").collect::<Vec<_>>(), ["dump.rdb"]);
    // As in Redis, only a failure that no client is told of stops the writes.
    client.expect("SET k w", "OK");
}

#[test]
fn writes_are_refused_from_a_failed_background_save_until_one_succeeds() {
    let [server, redis] =
        [Storage::Memory.launcher(), Server::redis()].map(|it| it.set("save", "3600 1").start());
    let (mut ours, mut theirs) = (server.client(), redis.client());
    for (server, client) in [(&server, &mut ours), (&redis, &mut theirs)] {
        client.expect("SET k v", "OK");
        obstruct_saves(server);
        save_in_background(client, "err");
    }
    ours.expect("SET k w", error_starting("MISCONF"));
    assert_eq!(http_get(server.metrics_port(), "/health").status, 503);
    #[rustfmt::skip]
    expect_alike(&mut ours, &mut theirs, &[
        "SET k w", "DEL k", "FLUSHALL", "GET k", "MULTI", "SET k w", "EXEC",
        "CONFIG SET stop-writes-on-bgsave-error no", "SET k w",
        "CONFIG SET stop-writes-on-bgsave-error yes", "SET k x",
        "CONFIG SET save ''", "SET k y", "CONFIG SET save '3600 1'", "SET k z",
    ]);

    fs::remove_dir(dump_of(&server)).unwrap();
    save_in_background(&mut ours, "ok");
    ours.expect("SET k z GET", "y");
    assert_eq!(http_get(server.metrics_port(), "/health").status, 200);
}

#[test]
fn with_nds_a_failed_background_save_stops_no_write() {
    let server = Storage::Nds.launcher().set("save", "3600 1").start();
    obstruct_saves(&server);
    save_in_background(&mut server.client(), "err");
    server.client().expect("SET k v", "OK");
}

#[test]
fn a_rule_saves_once_it_has_its_changes_and_tries_again_after_a_failure() {
    let mut server = Storage::Memory.launcher().set("save", "1 3").start();
    let mut client = server.client();
    run_all(&mut client, ["SET a 1", "SET b 2"]);
    wait_until("the rule's time has passed", || client.info_number("uptime_in_seconds") >= 2);
    assert!(!dump_of(&server).exists());

    obstruct_saves(&server);
    client.expect("SET c 3", "OK");
    wait_for_field(&mut client, "rdb_last_bgsave_status", "err");
    fs::remove_dir(dump_of(&server)).unwrap();
    wait_for_field(&mut client, "rdb_last_bgsave_status", "ok");
    client.expect("SET unsaved 4", "OK");
    server.kill();
    server.restart();
    server.client().expect("MGET a b c", ["1", "2", "3"]);
    server.client().expect("GET unsaved", NIL);
}

#[test]
fn with_nds_a_rule_flushes_and_writes_no_rdb_file() {
    let server = Storage::Nds.launcher().set("save", "1 1").start();
    let mut client = server.client();
    let flushes = client.info_number("nds_flush_success");
    client.expect("SET k v", "OK");
    wait_until("the rule flushes", || client.info_number("nds_flush_success") > flushes);
    assert_eq!(client.info_number("rdb_saves"), 0);
    assert!(!dump_of(&server).exists());
}
