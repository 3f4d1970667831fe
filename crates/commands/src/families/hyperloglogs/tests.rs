use std::ops::Range;

use fastrand::Rng;
use keyspace::Settings;

use super::register::{REGISTERS, Register};
use super::sketch::{Encoding, Sketch};
use crate::CommandError;
use crate::testing::TestShard;

/// A sparse header whose count is stale.
const HEADER: &str = r"HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80";

fn add(shard: &mut TestShard, key: &str, elements: Range<u32>) {
    let elements: Vec<_> = elements.map(|element| element.to_string()).collect();
    shard.expect(&format!("PFADD {key} {}", elements.join(" ")), 1);
}

#[test]
fn counts_and_strings_are_those_of_redis() {
    let mut shard = TestShard::new();
    let mut added = 0;
    for (elements, count, len, bits) in [
        (100, 100, 287, 628),
        (1000, 1001, 1923, 3663),
        (1600, 1611, 2926, 5116),
        (1700, 1709, 12304, 1973),
        (20000, 19891, 12304, 14829),
    ] {
        add(&mut shard, "k", added..elements);
        shard.expect("PFCOUNT k", count);
        shard.expect("STRLEN k", len);
        shard.expect("BITCOUNT k", bits);
        added = elements;
    }
    shard.expect("PFSELFTEST", "OK");
}

#[test]
fn a_count_is_cached_until_a_register_changes() {
    for (sparse_hll_bytes_max, len) in [(0, 12304), (3000, 27)] {
        let mut shard = TestShard::with(Settings { sparse_hll_bytes_max, ..Settings::default() });
        shard.expect("PFADD k a b c", 1);
        shard.expect("PFADD k a", 0);
        shard.expect_events("new k, pfadd k");
        shard.expect("PFCOUNT k", 3);
        shard.expect("GETRANGE k 8 15", "\x03\0\0\0\0\0\0\0");
        shard.expect("SETRANGE k 8 *", len);
        shard.expect("PFCOUNT k", 42);
        shard.expect("PFCOUNT k k", 3);
        shard.expect("PFADD k d", 1);
        shard.expect("PFCOUNT k", 4);
    }
}

#[test]
fn pfmerge_stays_sparse_unless_a_part_is_dense() {
    let mut shard = TestShard::new();
    shard.expect("PFADD a a b", 1);
    shard.expect("PFADD b b c", 1);
    shard.expect("PEXPIRE a 500", 1);
    shard.expect("PFMERGE a b missing", "OK");
    shard.expect("PFDEBUG DECODE a", "Z:8436 v:1,1 Z:4274 v:2,1 Z:3068 v:1,1 Z:603");
    shard.expect_events("new a, pfadd a, new b, pfadd b, expire a, pfadd a");
    shard.expect("PFMERGE a", "OK");
    shard.expect_events("pfadd a");
    shard.expect("PFDEBUG TODENSE b", 1);
    shard.expect("PFMERGE a b", "OK");
    shard.expect("PFDEBUG ENCODING a", "dense");
    shard.expect("PFCOUNT a", 3);
    shard.expect("PTTL a", 500);
}

#[test]
fn a_run_is_joined_with_its_neighbors() {
    let mut shard = TestShard::new();
    // The element falls on the one zero between two ones.
    shard.call(&format!(r#"SET k "{HEADER}\x60\xf2\x80\x00\x80\x5f\x09""#));
    shard.expect("PFADD k c", 1);
    shard.expect("PFDEBUG DECODE k", "Z:8435 v:1,3 Z:7946");
}

#[test]
fn other_strings_are_refused() {
    let mut shard = TestShard::new();
    for string in ["HYLL", "HYLLxxxxxxxxxxxxxx", &HEADER.replace("x01", "x00")] {
        shard.call(&format!(r#"SET k "{string}""#));
        shard.expect("PFADD k", CommandError::NOT_A_HYPERLOGLOG);
    }
    for runs in ["", r"\x7f", r"\x7f\xfe", r"\x7f\xff\x00", r"\x7f\xfe\x83"] {
        shard.call(&format!(r#"SET k "{HEADER}{runs}""#));
        for line in ["PFCOUNT k", "PFCOUNT k k", "PFMERGE other k", "PFDEBUG GETREG k"] {
            shard.expect(line, CommandError::HYPERLOGLOG_CORRUPT);
        }
    }
    shard.expect("EXISTS other", 0);
}

#[test]
fn a_sketch_keeps_the_highest_ranks() {
    let mut rng = Rng::with_seed(1);
    let (mut sketch, mut model) = (Sketch::new(), [0; REGISTERS]);
    // Crowded at both ends, so that runs split and join. Only a high rank can make it dense.
    for (rank_max, encoding) in
        [(2, Encoding::Sparse), (32, Encoding::Sparse), (51, Encoding::Dense)]
    {
        for _ in 0..300 {
            let index = (REGISTERS - 100 + rng.usize(..200)) % REGISTERS;
            let rank = rng.u8(1..=rank_max);
            sketch.raise_all([Register { index, rank }].into_iter(), usize::MAX).unwrap();
            model[index] = rank.max(model[index]);
        }
        let mut ranks = [0; REGISTERS];
        sketch.merge_into(&mut ranks).unwrap();
        assert!(ranks == model && sketch.encoding() == encoding);
    }
}

#[test]
fn random_runs_do_no_harm() {
    let (mut shard, mut rng) = (TestShard::new(), Rng::with_seed(1));
    for round in 0..500 {
        let runs: Vec<_> = (0..rng.usize(..12)).map(|_| format!(r"\x{:02x}", rng.u8(..))).collect();
        shard.call(&format!(r#"SET k "{HEADER}{}""#, runs.concat()));
        shard.call(&format!("PFADD k {round} a b"));
        shard.call("PFDEBUG DECODE k");
        shard.expect("PFMERGE k", CommandError::HYPERLOGLOG_CORRUPT);
    }
}
