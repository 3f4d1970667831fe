//! Damaged files give a refusal or an error that names them, and never wrong or missing data.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use ringkeep_integration::{Client, Command, Launcher, NIL, Server, Value};

use super::{assert_error, expect_stored, make_cold, set, store, value};
use crate::durability::{files_in, nds, setting, shut_down};
use crate::support::assert_contains;

const FLUSHED: usize = 600;
const KEYS: usize = FLUSHED + 10;

/// A killed server whose tables were written by several flushes and starts. Each of its last keys is
/// in a frame of its own.
fn killed() -> Server {
    let mut server = nds().set("nds-sync", "yes").start();
    for first in (0..FLUSHED).step_by(200) {
        store(&mut server.client(), first..first + 200);
        make_cold(&mut server);
    }
    let mut client = server.client();
    (FLUSHED..KEYS).for_each(|number| client.expect(set(number), "OK"));
    server.kill();
    server
}

fn copy_of(server: &Server) -> Launcher {
    nds().with_copy(server.dir().join("nds"), "nds")
}

/// The first file in a folder of the store whose name begins with `prefix`.
fn file(server: &Server, folder: &str, prefix: &str) -> PathBuf {
    let mut paths = files_in(server.dir().join("nds").join(folder)).into_iter();
    paths.find(|path| name(path).starts_with(prefix)).unwrap()
}

fn index(server: &Server) -> PathBuf {
    file(server, "", "index-")
}

fn name(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn flipped(bytes: &[u8], at: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[at] ^= 0x04;
    bytes
}

fn frame_starts(journal: &[u8]) -> Vec<usize> {
    (0..journal.len()).filter(|&at| journal[at..].starts_with(b"RKJF")).collect()
}

#[test]
fn a_torn_tail_is_dropped_with_a_log_line() {
    let server = killed();
    let path = file(&server, "journal", "");
    let bytes = fs::read(&path).unwrap();
    let last = *frame_starts(&bytes).last().unwrap();
    for torn in [&bytes[..last + 10], &bytes[..last + 500], &flipped(&bytes, last + 500)] {
        fs::write(&path, torn).unwrap();
        let mut copy = copy_of(&server).start();
        assert_contains(&copy.log(), &["torn tail", name(&path)]);
        let mut client = copy.client();
        client.expect("DBSIZE", KEYS - 1);
        client.expect(format!("GET key{}", KEYS - 1), NIL);
        client.expect(set(KEYS - 1), "OK");
        shut_down(&mut copy);
        copy.restart();
        expect_stored(&mut copy.client(), 0..KEYS);
    }
}

#[test]
fn damage_inside_the_journal_is_refused() {
    let server = killed();
    let path = file(&server, "journal", "");
    let bytes = fs::read(&path).unwrap();
    let starts = frame_starts(&bytes);
    let without_a_frame = [&bytes[..starts[3]], &bytes[starts[4]..]].concat();
    let flips = [0, starts[4] + 5, starts[4] + 500].map(|at| flipped(&bytes, at));
    for damaged in flips.into_iter().chain([without_a_frame]) {
        fs::write(&path, damaged).unwrap();
        assert_contains(&copy_of(&server).expect_failure(), &[name(&path), "damaged"]);
    }
}

#[test]
fn after_a_clean_stop_no_part_of_the_journal_may_be_missing() {
    let mut server = nds().start();
    store(&mut server.client(), 0..10);
    // Without NOW, the journal would be flushed.
    server.client().send("SHUTDOWN NOW");
    assert!(server.wait_for_exit().success());
    let path = file(&server, "journal", "");
    let bytes = fs::read(&path).unwrap();
    fs::write(&path, &bytes[..frame_starts(&bytes).last().unwrap() + 100]).unwrap();
    assert_contains(&server.expect_failed_restart(), &[name(&path), "damaged"]);
    fs::remove_file(&path).unwrap();
    assert_contains(&server.expect_failed_restart(), &[name(&path), "damaged"]);

    fs::write(&path, bytes).unwrap();
    server.restart();
    expect_stored(&mut server.client(), 0..10);
}

#[test]
fn a_damaged_or_missing_manifest_is_refused() {
    let mut server = killed();
    let path = file(&server, "", "manifest");
    let bytes = fs::read(&path).unwrap();
    let flips = (0..bytes.len()).step_by(17).map(|at| flipped(&bytes, at));
    for damaged in flips.chain([0, 15, bytes.len() / 2].map(|len| bytes[..len].to_vec())) {
        fs::write(&path, damaged).unwrap();
        assert_contains(&server.expect_failed_restart(), &["nds/manifest"]);
    }
    fs::remove_file(&path).unwrap();
    assert_contains(&server.expect_failed_restart(), &["nds/manifest", "missing"]);

    fs::write(&path, bytes).unwrap();
    server.restart();
    expect_stored(&mut server.client(), 0..KEYS);
}

/// Returns how many keys gave an error.
#[track_caller]
fn expect_right_or_error(client: &mut Client, file: &str) -> usize {
    let replies = client.pipeline((0..KEYS).map(|number| format!("GET key{number}")));
    let is_wrong =
        |(number, reply): &(usize, &Value)| **reply != Value::Bulk(value(*number).into());
    let wrong = replies.iter().enumerate().filter(is_wrong);
    wrong.inspect(|(_, reply)| assert_error(reply, &["-IOERR", file])).count()
}

#[test]
fn damage_in_the_files_of_sled_is_never_served() {
    let (server, mut rng) = (killed(), Rng::with_seed(setting("SEED", 12)));
    let mut noticed = 0;
    for prefix in ["db", "snap.", "conf"] {
        let path = file(&server, name(&index(&server)), prefix);
        let bytes = fs::read(&path).unwrap();
        // Most of `db` is blank.
        let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
        let mut damages = vec![("removed".to_owned(), None), ("emptied".into(), Some(Vec::new()))];
        for round in 0..setting("ROUNDS", 4) {
            let at = *rng.choice(&used).unwrap();
            damages.push(match round % 4 {
                0 => (format!("cut at {at}"), Some(bytes[..at].to_vec())),
                _ => (format!("flipped at {at}"), Some(flipped(&bytes, at))),
            });
        }
        for (description, damaged) in damages {
            eprintln!("{} {description}", name(&path));
            damaged.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
            match copy_of(&server).try_start() {
                Ok(copy) => {
                    copy.client().expect("DBSIZE", KEYS);
                    noticed += expect_right_or_error(&mut copy.client(), "nds/index-");
                }
                Err(log) => {
                    assert_contains(&log, &["nds/index-"]);
                    noticed += 1;
                }
            }
        }
        fs::write(&path, bytes).unwrap();
    }
    assert!(noticed > 0);
}

#[test]
fn what_a_kill_leaves_of_a_sled_snapshot_is_ignored() {
    let mut server = killed();
    fs::write(index(&server).join("snap.00000000FFFFFFFF.generating"), "half").unwrap();
    server.restart();
    expect_stored(&mut server.client(), 0..KEYS);
}

#[test]
fn a_damaged_value_fails_its_readers_until_it_is_replaced() {
    let server = killed();
    let path = file(&server, "values", "");
    let bytes = fs::read(&path).unwrap();
    let cut = bytes[..bytes.len() - 3000].to_vec();
    for (damaged, lost) in [(Some(flipped(&bytes, 5000)), 1), (Some(cut), 2), (None, FLUSHED)] {
        damaged.map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, it)).unwrap();
        let mut copy = copy_of(&server).start();
        // The journal's values are appended to the files, and must not be taken for the lost ones.
        let mut client = make_cold(&mut copy);
        assert_eq!(expect_right_or_error(&mut client, name(&path)), lost);
        assert!(client.info_number("nds_read_failures") >= lost as u64);
        client.expect("DBSIZE", KEYS);
        assert_error(&client.call("NDS SNAPSHOT"), &[name(&path)]);

        client.expect(Command::from("DEL").args((0..300).map(|n| format!("key{n}"))), 300);
        store(&mut client, 0..KEYS);
        expect_stored(&mut make_cold(&mut copy), 0..KEYS);
    }
}

#[test]
fn a_second_server_on_the_directory_is_refused() {
    let server = nds().start();
    store(&mut server.client(), 0..10);
    let log = nds().set("dir", server.dir().display()).expect_failure();
    assert_contains(&log, &["in use by another server"]);
    server.client().expect("NDS FLUSH", "OK");
    expect_stored(&mut server.client(), 0..10);
}

#[test]
fn a_newer_format_is_refused() {
    let mut server = nds().start();
    shut_down(&mut server);
    fs::write(server.dir().join("nds/manifest"), "ringkeep-nds 2\nanything\n").unwrap();
    assert_contains(&server.expect_failed_restart(), &["format version 2", "newer"]);
}

#[test]
fn too_few_databases_are_refused_and_nothing_is_lost() {
    let mut server = nds().start();
    server.client().pipeline(["SET k v", "SWAPDB 0 9"]);
    for _ in ["in the journal", "in the tables"] {
        shut_down(&mut server);
        server.set_for_restart("databases", 9);
        assert_contains(&server.expect_failed_restart(), &["databases", "9"]);
        server.set_for_restart("databases", 10);
        server.restart();
        let mut client = server.client();
        client.expect("SELECT 9", "OK");
        client.expect("GET k", "v");
        client.expect("NDS FLUSH", "OK");
    }
}

#[test]
fn damage_in_the_middle_of_the_log_of_sled_is_named() {
    let mut server = nds().start();
    let entry = |number: usize| [format!("k{number}"), format!("{number:050}")];
    for first in (0..12_000).step_by(2000) {
        let mut client = server.client();
        client.expect(Command::from("MSET").args((first..first + 2000).flat_map(entry)), "OK");
        client.expect("NDS FLUSH", "OK");
    }
    shut_down(&mut server);
    let path = index(&server).join("db");
    let (bytes, mut refusals) = (fs::read(&path).unwrap(), 0);
    for at in (1..8).map(|eighth| bytes.len() / 8 * eighth + 4099) {
        fs::write(&path, flipped(&bytes, at)).unwrap();
        let report = match copy_of(&server).try_start() {
            Err(log) => log,
            Ok(copy) => {
                let keys = Command::from("MGET").args((0..12_000).map(|it| entry(it)[0].clone()));
                let (mut client, right) =
                    (copy.client(), (0..12_000).map(|it| entry(it)[1].clone()));
                let right = Value::Array(right.map(|it| Value::Bulk(it.into())).collect());
                if client.call(&keys) == right {
                    continue;
                }
                // On a busy machine the audit ends after the start.
                ringkeep_integration::wait_until("it is noticed", || {
                    copy.log().contains("is damaged")
                });
                copy.log()
            }
        };
        assert_contains(&report, &["nds/index-", " is damaged"]);
        refusals += 1;
    }
    assert!(refusals > 0, "no damage hit anything");
}
