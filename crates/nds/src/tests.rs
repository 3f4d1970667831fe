//! A real keyspace and a real store, against a keyspace that has no disk.

mod rig;

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use keyspace::{Db, End, Event, Free, Hash, List, Set, SortedSet, Ttl, UnixMillis};
use rig::{Rig, contents, model};

use crate::{DIRECTORY, Error, files};

/// Far enough ahead that no key expires.
const LATER: i64 = 4_000_000_000_000;

/// One of a few hundred keys. Some names are empty, or too long for a record.
fn name(rng: &mut Rng) -> Vec<u8> {
    let number = rng.usize(..400);
    number.to_string().repeat([0, 1, 1, 1, 1, 1, 1, 200][number % 8]).into()
}

/// Makes one random write. The same seed makes the same one.
fn write(db: &mut Db<'_>, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (key, other, mut db) = (name(&mut rng), name(&mut rng), db.select(rng.usize(..3)));
    let len = [3, 3, 40, 700][rng.usize(..4)];
    let (element, value) = ([rng.u8(b'0'..=b'z')], vec![rng.u8(..); len]);
    let (end, deadline) =
        ([End::Front, End::Back][rng.usize(..2)], UnixMillis(LATER + rng.i64(0..50)));
    let event = Event::Set;
    match rng.usize(..2000) {
        0 => db.flush(Free::Now),
        1..4 => db.swap_with(rng.usize(..3)),
        4..60 if key != other => db.transfer((&key, event), rng.usize(..3), (&other, event)),
        _ => {
            let mut key = db.write(&key);
            match rng.usize(..20) {
                0 => _ = key.remove(Free::Now),
                1 => key.set_string(
                    &value,
                    [Ttl::Clear, Ttl::Keep, Ttl::Until(deadline)][rng.usize(..3)],
                    event,
                ),
                2 => key.expire_at(deadline),
                3 => _ = key.persist(),
                4..6 => _ = key.write_string_at(rng.usize(..3000), &value, event),
                6..10 => {
                    _ = key.upsert::<List, _>(event, |list| match rng.usize(..12) {
                        0 => list.pop(end, rng.usize(..3)),
                        1 => _ = list.set(rng.usize(..4), &element),
                        2 => list.insert(rng.usize(..4), &element),
                        3 => _ = list.remove(&element, end, 2),
                        4 => list.trim(1..rng.usize(1..30)),
                        _ => list.push(end, &value),
                    })
                }
                10..14 => {
                    _ = key.upsert::<Hash, _>(event, |hash| {
                        if rng.u8(..4) == 0 {
                            hash.remove(&element)
                        } else {
                            hash.insert(&element, &value)
                        }
                    })
                }
                14..17 => {
                    _ = key.upsert::<Set, _>(event, |set| {
                        if rng.u8(..3) == 0 { set.remove(&element) } else { set.insert(&element) }
                    })
                }
                _ => {
                    _ = key.upsert::<SortedSet, _>(event, |set| match rng.usize(..8) {
                        0 => _ = set.remove(&element),
                        1 => _ = set.remove_range(1..3),
                        _ => _ = set.insert(if rng.bool() { &element } else { &value }, rng.f64()),
                    })
                }
            }
        }
    }
}

#[test]
fn flushes_restarts_and_failed_writes_change_nothing() {
    for seed in 0..3 {
        let (mut rig, mut model, mut rng) = (Rig::new(), model(), Rng::with_seed(seed));
        for round in 0..40 {
            for seed in std::iter::repeat_with(|| rng.u64(..)).take(600) {
                write(&mut rig.db(), seed);
                write(&mut Db::of_one(&mut model, 0, UnixMillis(0)), seed);
            }
            match rng.usize(..4) {
                0 => rig = rig.restart(),
                1 => rig = rig.crash_in_flush(rng.usize(..120)),
                _ => rig.flush_and_spill(),
            }
            assert_eq!(
                contents(&mut rig.keyspace),
                contents(&mut model),
                "seed {seed}, round {round}"
            );
            rig.flush_and_spill();
        }
    }
}

#[test]
fn a_flush_that_fails_is_reported_and_done_again() {
    let mut rig = Rig::new();
    (0..3000).for_each(|seed| write(&mut rig.db(), seed));
    let before = contents(&mut rig.keyspace);
    rig.faults.writes_left.store(10, Relaxed);
    let cut = rig.begin_flush();
    let fault = rig.wait_for(|status| status.failure().cloned());
    assert!(fault.0.contains("index-0/db: the test's disk has failed"), "{fault}");
    rig.faults.writes_left.store(usize::MAX, Relaxed);
    rig.end_flush(cut);
    assert_eq!((rig.store.status().failure(), rig.keyspace.usage().keys), (None, 0));
    assert_eq!(contents(&mut rig.keyspace), before);
}

#[test]
fn a_stop_during_recovery_passes_over_no_journal_file() {
    let mut rig = Rig::new();
    rig.faults.writes_left.store(0, Relaxed);
    (0..20_000).for_each(|key| rig.set(&key.to_string(), b"value"));
    rig.begin_flush();
    // A second file, whose flush has no key to stop at.
    rig.db().select(1).swap_with(2);
    let directory = rig.stop();
    let mut rig = Rig::open(directory).unwrap().restart();
    assert_eq!(contents(&mut rig.keyspace)[0].1.len(), 20_000);
}

#[test]
fn a_snapshot_is_of_its_cut_while_flushes_go_on() {
    let mut rig = Rig::new();
    (0..5000).for_each(|seed| write(&mut rig.db(), seed));
    let (expected, export) = (contents(&mut rig.keyspace), rig.export());
    for round in 1..4 {
        (0..3000).for_each(|seed| write(&mut rig.db(), 10_000 * round + seed));
        rig.flush_and_spill();
    }
    let copy = tempfile::tempdir().unwrap();
    export.write_snapshot(copy.path()).unwrap();
    assert_eq!(contents(&mut Rig::open(copy).unwrap().keyspace), expected);
}

#[test]
fn an_export_sees_each_key_once_however_far_it_has_got() {
    let mut rig = Rig::new();
    let set_all = |rig: &mut Rig, value: &[u8]| {
        (0..2000).for_each(|key| rig.set(&key.to_string(), value));
        rig.flush_and_spill();
    };
    set_all(&mut rig, b"old");
    let (export, mut keys) = (rig.export(), Vec::new());
    let visit = |key: crate::ExportedKey| {
        assert_eq!(key.image, b"old");
        keys.push(key.key);
        if keys.len() % 700 == 0 {
            set_all(&mut rig, b"new");
        }
        Ok::<_, Error>(())
    };
    export.for_each(visit).unwrap();
    keys.sort();
    keys.dedup();
    assert_eq!(keys.len(), 2000);
}

#[test]
fn one_edit_of_a_large_value_writes_little() {
    let mut rig = Rig::new();
    let push = |rig: &mut Rig, count: usize| {
        let push = |list: &mut keyspace::Edit<'_, List>| {
            (0..count).for_each(|_| list.push(End::Back, &[7; 200]))
        };
        rig.db().write(b"list").upsert(Event::RPush, push).unwrap();
        rig.flush_and_spill();
    };
    push(&mut rig, 10_000);
    let before = rig.value_bytes();
    (0..64).for_each(|_| push(&mut rig, 1));
    // Each element is written again whenever the part that it is in doubles.
    assert!(rig.value_bytes() - before < 64 * 210 * 8, "{before} to {}", rig.value_bytes());

    rig.db().write(b"list").update::<List, _>(Event::LTrim, |list| list.trim(0..1)).unwrap();
    rig.flush_and_spill();
    rig.wait_for_value_bytes_below(1000);
}

#[test]
fn overwritten_and_flushed_values_give_their_space_back() {
    let mut rig = Rig::new();
    for round in 0..8 {
        // Some of each round's values outlive it, so files have to be emptied by moving them.
        (100 * round..2000).for_each(|key| rig.set(&key.to_string(), &[round as u8; 1000]));
        rig.flush_and_spill();
    }
    rig.wait_for_value_bytes_below(3_100_000);
    for key in 0..2000 {
        let expected = [(key / 100).min(7) as u8; 1000];
        assert_eq!(rig.db().read(key.to_string().as_bytes()).string(), Ok(Some(&expected[..])));
    }
    rig.db().flush(Free::Now);
    rig.flush_and_spill();
    rig.wait_for_value_bytes_below(1);
}

/// A stopped store whose journal has a frame for each of the keys `0` to `4`, and that file.
fn five_frames() -> (tempfile::TempDir, std::path::PathBuf) {
    let mut rig = Rig::new();
    for key in 0..5 {
        rig.set(&key.to_string(), b"value");
        rig.sync();
    }
    let (manifest, journal) = (rig.path("manifest"), rig.path("journal"));
    let as_after_a_kill = fs::read(&manifest).unwrap();
    let directory = rig.stop();
    fs::write(manifest, as_after_a_kill).unwrap();
    let [(_, file)] = &files::list(&journal).unwrap()[..] else { panic!("there is one file") };
    let bytes = fs::read(file).unwrap();
    // Without the zeros that were written ahead, which the last frame's count also ends in.
    let starts: Vec<_> = memchr::memmem::find_iter(&bytes, b"RKJF").collect();
    fs::write(file, &bytes[..starts[4] + (starts[4] - starts[3])]).unwrap();
    (directory, file.clone())
}

#[test]
fn a_torn_tail_is_dropped_and_the_journal_goes_on() {
    for cut_off in [1, 30, 60] {
        let (directory, file) = five_frames();
        let file = fs::File::options().write(true).open(file).unwrap();
        file.set_len(file.metadata().unwrap().len() - cut_off).unwrap();
        let mut rig = Rig::open(directory).unwrap();
        rig.set("after", b"value");
        let mut rig = rig.restart();
        assert_eq!((rig.db().key_count(), rig.db().read(b"4").exists()), (5, false));
    }
}

#[test]
fn damage_before_the_tail_names_its_file() {
    for offset in [0, 20, 50, 150] {
        let (directory, path) = five_frames();
        let file = fs::File::options().write(true).open(&path).unwrap();
        file.write_all_at(b"\xaa\x55", offset).unwrap();
        let error = Rig::open(directory).err().unwrap();
        assert!(matches!(&error, Error::Damaged { path: named, .. } if *named == path), "{error}");
    }
}

#[test]
fn a_missing_or_older_part_is_damage() {
    type Harm = fn(&std::path::Path);
    let harms: [(&str, Harm); 4] = [
        ("manifest", |path| fs::remove_file(path).unwrap()),
        ("manifest", |path| {
            fs::write(path, fs::read_to_string(path).unwrap().replace("index 0", "index 1"))
                .unwrap()
        }),
        ("index-0/db", |path| fs::write(path, "").unwrap()),
        ("journal/0000000000000002.journal", |path| fs::remove_file(path).unwrap()),
    ];
    for (name, harm) in harms {
        let mut rig = Rig::new();
        rig.set("flushed", b"value");
        rig.flush_and_spill();
        rig.set("journalled", b"value");
        let directory = rig.stop();
        harm(&directory.path().join(DIRECTORY).join(name));
        let error = Rig::open(directory).err().unwrap().to_string();
        assert!(error.contains(&format!("{name} is damaged")), "{error}");
    }
}

#[test]
fn a_damaged_value_is_an_error_and_can_be_replaced() {
    let mut rig = Rig::new();
    rig.set("key", &[7; 500]);
    rig.flush_and_spill();
    let file = fs::File::options().write(true).open(rig.path("values/0-0.values")).unwrap();
    file.write_all_at(b"x", 100).unwrap();
    let mut db = rig.db();
    let fault = db.prepare(&mut [(0, b"key", keyspace::Depth::Value)]).unwrap_err();
    assert!(fault.0.contains("0-0.values is damaged"), "{fault}");
    db.prepare(&mut [(0, b"key", keyspace::Depth::Outline)]).unwrap();
    assert!(db.write(b"key").remove(Free::Now));
    assert_eq!((db.conclude(), db.key_count()), (Ok(()), 0));
}

#[test]
fn a_second_store_and_a_newer_format_are_refused() {
    let rig = Rig::new();
    let second = crate::Store::open(rig.store.directory().parent().unwrap(), &rig::options());
    assert!(matches!(second, Err(Error::Locked { .. })));
    let (manifest, directory) = (rig.path("manifest"), rig.stop());
    fs::write(manifest, "ringkeep-nds 2\nanything\n").unwrap();
    assert!(matches!(Rig::open(directory), Err(Error::NewerFormat { version: 2, .. })));
}
