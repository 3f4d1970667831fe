//! `ringkeep import`. Its terminal and its memory are watched by `clients/test_import.py`.

use std::fs;
use std::path::Path;
use std::process;

use ringkeep_integration::{NIL, Server, ringkeep_binary};

use super::contents::{Contents, assert_same_data};
use super::servers::{Storage, redis_on, save, shut_down};
use super::workload::{Workload, run_all, store_every_type};
use crate::serialized::FILE_THAT_WE_CANNOT_LOAD;
use crate::support::assert_contains;

/// Returns what it printed, as an error if it failed.
fn import_in(folder: &Path, arguments: &[&str]) -> Result<String, String> {
    let mut command = process::Command::new(ringkeep_binary());
    let output = command.arg("import").args(arguments).current_dir(folder).output().unwrap();
    assert!(output.status.code().is_some(), "{output:?}");
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

fn import(file: &Path, server: &Server, options: &[&str]) -> Result<String, String> {
    let dir = server.dir();
    let arguments = [file.to_str().unwrap(), "--dir", dir.to_str().unwrap(), "--threads", "2"];
    import_in(&dir, &[&arguments, options].concat())
}

#[test]
fn a_file_is_added_to_the_data_and_its_keys_win() {
    let redis = Server::redis().start();
    Workload::new().run(&mut redis.client(), 300);
    store_every_type(&redis);
    let (file, keys) = (save(&redis), Contents::of(&redis).len());

    let mut server = Storage::Nds.start();
    let mut client = server.client();
    run_all(
        &mut client,
        ["SET hash v EX 1000", "RPUSH list old", "SET mortal-set v", "SET ours v"],
    );
    Storage::Nds.make_cold(&server);
    // These are only in the journal that the import finds.
    run_all(
        &mut client,
        ["CONFIG SET nds-sync yes", "RPUSH list older", "SADD text m", "SET new v"],
    );
    server.kill();

    run_all(&mut redis.client(), ["SET ours v", "SET new v"]);
    for _ in 0..2 {
        let output = import(&file, &server, &[]).unwrap();
        assert_contains(&output, &[&format!("Imported {keys} keys"), "'nds yes'"]);
        server.restart();
        assert_same_data(&server, &redis);
        shut_down(&mut server, "SHUTDOWN");
    }
}

#[test]
fn a_key_whose_deadline_has_passed_is_left_out() {
    let redis = Server::redis().set("enable-debug-command", "yes").start();
    let mut client = redis.client();
    run_all(&mut client, ["DEBUG SET-ACTIVE-EXPIRE 0", "SET due v PX 1", "SET both new PX 1"]);
    client.expect("DEBUG SLEEP 0.002", "OK");
    let mut server = Storage::Nds.start();
    server.client().expect("SET both old", "OK");
    shut_down(&mut server, "SHUTDOWN");

    let output = import(&save(&redis), &server, &[]).unwrap();
    assert_contains(&output, &["Imported 0 keys", "Left out 2 keys"]);
    server.restart();
    server.client().expect("GET due", NIL);
    server.client().expect("GET both", "old");
}

#[test]
fn a_refused_file_changes_nothing() {
    let mut server = Storage::Nds.start();
    server.client().expect("MSET text ours other ours", "OK");
    let before = Contents::of(&server);
    shut_down(&mut server, "SHUTDOWN");

    let redis = Server::redis().start();
    store_every_type(&redis);
    let file = save(&redis);
    let refusal = |options| import(&file, &server, options).unwrap_err();
    assert_contains(&refusal(&["--databases", "2"]), &["database 15", "'databases'"]);
    let sound = fs::read(&file).unwrap();
    fs::write(&file, &sound[..sound.len() - 1]).unwrap();
    assert_contains(&refusal(&[]), &["dump.rdb", "ends too soon"]);
    fs::write(&file, FILE_THAT_WE_CANNOT_LOAD).unwrap();
    assert_contains(&refusal(&[]), &["\"events\"", "a hash with field expiry"]);
    fs::remove_file(&file).unwrap();
    assert_contains(&refusal(&[]), &["dump.rdb", "No such file"]);

    server.restart();
    Contents::of(&server).assert_same(&before);
}

#[test]
fn a_refused_file_leaves_no_store_for_a_later_start_to_warn_of() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("notes.txt"), "not a dump at all").unwrap();
    for file in ["missing.rdb", "notes.txt"] {
        assert_contains(&import_in(folder.path(), &[file]).unwrap_err(), &[file]);
        assert!(!folder.path().join("nds").exists(), "after {file}");
    }
}

#[test]
fn an_append_only_file_is_refused() {
    let redis = Server::redis().set("appendonly", "yes").set("appendfsync", "always").start();
    redis.client().expect("SET k v", "OK");
    // Before 7.0, Redis kept the two parts in one file, which begins like an RDB file.
    let parts = ["base.rdb", "incr.aof"].map(|part| {
        fs::read(redis.dir().join(format!("appendonlydir/appendonly.aof.1.{part}"))).unwrap()
    });
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("old.aof"), parts.concat()).unwrap();
    assert_contains(&import_in(folder.path(), &["old.aof"]).unwrap_err(), &["append-only"]);
}

#[test]
fn the_directory_of_a_running_server_is_refused() {
    let (redis, server) = (Server::redis().start(), Storage::Nds.start());
    redis.client().expect("SET k theirs", "OK");
    server.client().expect("SET k ours", "OK");
    let refusal = import(&save(&redis), &server, &[]).unwrap_err();
    assert_contains(&refusal, &[server.dir().to_str().unwrap(), "another server"]);
    Storage::Nds.make_cold(&server);
    server.client().expect("GET k", "ours");
}

#[test]
fn paths_are_relative_to_where_it_is_run_and_nothing_else_in_the_configuration_acts() {
    let redis = Server::redis().start();
    store_every_type(&redis);
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("data")).unwrap();
    fs::copy(save(&redis), folder.path().join("in.rdb")).unwrap();
    let port = redis.port();
    let config = format!(
        "dir data\nnds yes\nthreads 2\nsave 1 1\nport {port}\nreplicaof 127.0.0.1 {port}\n\
         logfile log\npidfile pid\nunixsocket socket\n"
    );
    fs::write(folder.path().join("ringkeep.conf"), config).unwrap();

    let output = import_in(folder.path(), &["in.rdb", "ringkeep.conf"]).unwrap();
    assert!(!output.contains("'nds yes'"), "{output}");
    let names = fs::read_dir(folder.path().join("data")).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(names.collect::<Vec<_>>(), ["nds"]);
    assert_eq!(redis.client().info_number("sync_full"), 0);
    let server = Storage::Nds.launcher().with_copy(folder.path().join("data"), "").start();
    assert_same_data(&redis_on(&save(&server)), &redis);
}

#[test]
fn help_names_the_arguments() {
    let folder = tempfile::tempdir().unwrap();
    assert_contains(
        &import_in(folder.path(), &["--help"]).unwrap(),
        &["import <RDB>", "DIRECTIVE"],
    );
    assert_contains(&import_in(folder.path(), &[]).unwrap_err(), &["<RDB>"]);
}
