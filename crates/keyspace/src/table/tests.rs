use std::collections::{HashMap, HashSet};

use super::*;
use crate::entry::Entry;

fn table() -> Table<Entry> {
    Table::new(KeyHasher::new(1))
}

fn insert(table: &mut Table<Entry>, number: u32) {
    let key = number.to_le_bytes();
    table.insert(table.hash(&key), Entry::string(&key, b"", None));
}

fn remove(table: &mut Table<Entry>, number: u32) -> bool {
    let key = number.to_le_bytes();
    table.find(table.hash(&key), &key).map(|place| table.remove(place)).is_some()
}

fn number(entry: &Entry) -> u32 {
    u32::from_le_bytes(entry.key().try_into().unwrap())
}

#[test]
fn agrees_with_a_hash_set_while_growing_and_shrinking() {
    let (mut table, mut model, mut rng) = (table(), HashSet::new(), Rng::with_seed(7));
    for percent_inserts in [90, 2, 70, 0] {
        for _ in 0..100_000 {
            let key = rng.u32(..30_000);
            if rng.u32(..100) >= percent_inserts {
                assert_eq!(remove(&mut table, key), model.remove(&key));
            } else if model.insert(key) {
                insert(&mut table, key);
            }
        }
        assert_eq!(table.iter().len(), model.len());
        assert_eq!(table.iter().map(number).collect::<HashSet<_>>(), model);
        assert_eq!(table.slot_bytes, table.segments.iter().map(Segment::heap_bytes).sum());
    }
}

#[test]
fn memory_follows_the_number_of_keys() {
    let mut table = table();
    for key in 0..200_000 {
        insert(&mut table, key);
        assert!(key < 1000 || table.heap_bytes() <= 16 * table.len(), "at {key}");
    }
    assert!(table.widest <= 1400, "{}", table.widest);
    for key in 100..200_000 {
        remove(&mut table, key);
    }
    assert!(table.heap_bytes() < 5000, "{}", table.heap_bytes());
    (0..100).for_each(|key| assert!(remove(&mut table, key)));
    assert_eq!(table.heap_bytes(), 0);
}

#[test]
fn a_scan_returns_each_lasting_key_once_through_splits_and_merges() {
    const LASTING: u32 = 2000;
    let mut table = table();
    (0..LASTING).for_each(|key| insert(&mut table, key));
    let (mut seen, mut cursor, mut end) = (HashMap::<u32, u32>::new(), 0, LASTING);
    for step in 0.. {
        cursor = table.scan(cursor, 10, |entry| *seen.entry(number(entry)).or_default() += 1);
        assert!(cursor < 1 << CURSOR_BITS);
        if cursor == 0 {
            break;
        }
        if step % 40 < 20 {
            (end..end + 1500).for_each(|key| insert(&mut table, key));
            end += 1500;
        } else {
            end -= 1500;
            (end..end + 1500).for_each(|key| assert!(remove(&mut table, key)));
        }
    }
    assert!((0..LASTING).all(|key| seen.get(&key) == Some(&1)));
}

#[test]
fn a_scan_starts_exactly_at_its_cursor() {
    let mut table = table();
    (0..500).for_each(|key| insert(&mut table, key));
    let position = table.hasher.position(&7u32.to_le_bytes());
    let first_from = |cursor| {
        let mut first = None;
        table.scan(cursor, 1, |entry| first = first.or(Some(number(entry))));
        first
    };
    assert_eq!(first_from(position), Some(7));
    assert_ne!(first_from(position + 1), Some(7));
    assert_eq!(first_from(u64::MAX), None);
}

#[test]
fn keys_under_one_prefix_do_not_inflate_the_directory() {
    let mut table = table();
    let hasher = table.hasher;
    let crowded = (0u32..).filter(|key| hasher.hash(&key.to_le_bytes()) >> 52 == 0xfff);
    let keys: Vec<u32> = crowded.take(1500).collect();
    keys.iter().for_each(|&key| insert(&mut table, key));
    assert!(table.directory.len() <= 2 * keys.len());
    keys.iter().for_each(|&key| assert!(remove(&mut table, key)));
}

#[test]
fn random_items_are_evenly_spread() {
    let (mut table, mut rng) = (table(), Rng::with_seed(3));
    assert!(table.random(&mut rng).is_none());
    (0..5000).for_each(|key| insert(&mut table, key));
    let mut picks = vec![0u32; 5000];
    for _ in 0..500_000 {
        picks[number(table.at(table.random(&mut rng).unwrap())) as usize] += 1;
    }
    assert!(picks.iter().all(|picks| (50..=150).contains(picks)));
}

#[test]
fn keys_that_arrive_in_hash_order_are_all_found() {
    let (mut source, mut copy) = (table(), table());
    (0..20_000).for_each(|key| insert(&mut source, key));
    source.scan(0, usize::MAX, |entry| {
        insert(&mut copy, number(entry));
        assert!(copy.get(entry.key()).is_some());
    });
    assert!(copy.heap_bytes() <= 16 * copy.len());
    (0..20_000).for_each(|key| assert!(remove(&mut copy, key)));
}
