use fastrand::Rng;
use keyspace::Settings;

use crate::CommandError;
use crate::testing::TestShard;

#[test]
fn setbit_is_a_change_only_if_a_bit_or_the_length_differs() {
    let mut shard = TestShard::new();
    shard.expect("SETBIT k 1 1", 0);
    shard.expect_events("new k, setbit k");
    shard.expect("GET k", "@");
    shard.expect("SETBIT k 1 1", 1);
    shard.expect("SETBIT k 7 0", 0);
    shard.expect_events("");
    shard.expect("SETBIT k 8 0", 0);
    shard.expect_events("setbit k");
    shard.expect("STRLEN k", 2);
    shard.expect("GETBIT k 1", 1);
    shard.expect("GETBIT k 1000", 0);
    shard.expect("SETBIT k 0 2", CommandError::INVALID_BIT);
    shard.expect("SETBIT k -1 2", CommandError::INVALID_BIT_OFFSET);
}

#[test]
fn offsets_stay_within_the_longest_string() {
    let mut shard = TestShard::with(Settings { string_bytes_max: 4, ..Settings::default() });
    shard.expect("SETBIT k 31 1", 0);
    for line in ["SETBIT k 32 1", "GETBIT k 32", "BITFIELD k SET u8 #4 1", "GETBIT k #1"] {
        shard.expect(line, CommandError::INVALID_BIT_OFFSET);
    }
}

#[test]
fn ranges_have_the_quirks_of_redis() {
    let mut shard = TestShard::new();
    shard.expect("BITCOUNT k junk", 0);
    shard.expect("BITPOS k 0 junk", 0);
    shard.expect("SET k foobar", "OK");
    shard.expect("BITCOUNT k", 26);
    shard.expect("BITCOUNT k 5 30 BIT", 17);
    shard.expect("BITCOUNT k 0 -100", 4);
    shard.expect("BITCOUNT k -100 -200 junk", 0);
    shard.expect("BITCOUNT k 0", CommandError::SYNTAX);
    shard.expect("BITPOS k 1 -100 -200", 1);
    shard.expect("BITPOS k 1 0 x junk", CommandError::SYNTAX);
    shard.expect("BITPOS k 2", CommandError::BITPOS_NOT_A_BIT);
    shard.expect(r#"SET k "\xff\xff""#, "OK");
    shard.expect("BITPOS k 0 1", 16);
    shard.expect("BITPOS k 0 1 -1", -1);
    shard.expect("BITPOS k 0 2", -1);
}

#[test]
fn ranges_agree_with_a_list_of_bits() {
    let (mut shard, mut rng) = (TestShard::new(), Rng::with_seed(1));
    for _ in 0..20 {
        // Long runs, so that whole blocks are skipped.
        let blank = rng.bool();
        let bits: Vec<bool> = (0..1024).map(|_| blank ^ (rng.usize(..300) == 0)).collect();
        let byte = |bits: &[bool]| bits.iter().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
        let escaped: Vec<_> = bits.chunks(8).map(|it| format!("\\x{:02x}", byte(it))).collect();
        shard.expect(&format!("SET k \"{}\"", escaped.concat()), "OK");
        for _ in 0..50 {
            let start = rng.usize(..bits.len());
            let end = rng.usize(start..bits.len());
            let ones = (start..=end).filter(|&at| bits[at]).count();
            shard.expect(&format!("BITCOUNT k {start} {end} BIT"), ones);
            for bit in [0, 1] {
                let found = (start..=end).find(|&at| u8::from(bits[at]) == bit);
                let found = found.map_or(-1, |at| at as i64);
                shard.expect(&format!("BITPOS k {bit} {start} {end} BIT"), found);
            }
        }
    }
}

#[test]
fn bitop_pads_with_zeros_and_deletes_an_empty_result() {
    let mut shard = TestShard::new();
    shard.expect("MSET a abc b !", "OK");
    shard.expect("BITOP AND c a b", 3);
    shard.expect("GET c", "!\0\0");
    shard.expect("BITOP XOR c c a missing", 3);
    shard.expect("GET c", "@bc");
    shard.expect("BITOP OR c b c", 3);
    shard.expect("GET c", "abc");
    shard.expect("BITOP NOT c c", 3);
    shard.expect("BITCOUNT c", 14);
    shard.expect("BITOP NOT c missing", 0);
    shard.expect_events("new a, set a, new b, set b, new c, set c, set c, set c, set c, del c");
    shard.expect("BITOP NOT c a b", CommandError::BITOP_NOT_TAKES_ONE);
    shard.expect("BITOP NAND c a b", CommandError::SYNTAX);
}

#[test]
fn fields_straddle_bytes() {
    let mut shard = TestShard::new();
    shard.expect("BITFIELD k SET i64 7 -2 GET i64 7 GET u8 0 GET u8 #8", "[0, -2, 1, 252]");
    shard.expect("STRLEN k", 9);
    shard.expect("BITFIELD k INCRBY u4 6 1 GET i4 6", "[8, -8]");
    shard.expect("BITFIELD_RO k GET u63 1000", "[0]");
    shard.expect("BITFIELD_RO k SET u1 0 0", CommandError::BITFIELD_RO_WRITES);
    shard.expect("BITFIELD k GET u64 0", CommandError::BITFIELD_TYPE);
    shard.expect("BITFIELD k OVERFLOW never", CommandError::BITFIELD_OVERFLOW);
    shard.expect("BITFIELD k SET u8 0", CommandError::SYNTAX);
}

#[test]
fn overflow_wraps_saturates_or_fails() {
    let mut shard = TestShard::new();
    shard.expect("BITFIELD k INCRBY i8 0 200 INCRBY u8 0 100", "[-56, 44]");
    shard.expect("BITFIELD k OVERFLOW SAT INCRBY i8 0 -999 INCRBY u8 0 999", "[-128, 255]");
    shard.expect("BITFIELD k OVERFLOW FAIL INCRBY u8 0 1 INCRBY i8 0 1", "[nil, 0]");
    shard.expect("BITFIELD k OVERFLOW SAT SET u8 0 -1 GET u8 0", "[0, 255]");
    shard.expect("BITFIELD k OVERFLOW SAT SET i8 0 -9223372036854775808 GET i8 0", "[-1, 127]");
}

#[test]
fn failed_writes_grow_the_string_without_an_event() {
    let mut shard = TestShard::new();
    shard.expect("BITFIELD k GET u8 0", "[0]");
    shard.expect_events("");
    shard.expect("BITFIELD k OVERFLOW FAIL SET u2 16 4", "[nil]");
    shard.expect("STRLEN k", 3);
    // The change that has no name is for watchers only.
    shard.expect_events("new k,  k");
    shard.expect("BITFIELD k SET u8 0 0", "[0]");
    shard.expect_events("");
    shard.expect("BITFIELD k SET u8 #3 0", "[0]");
    shard.expect_events("setbit k");
}
