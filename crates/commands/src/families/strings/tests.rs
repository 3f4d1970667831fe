use crate::CommandError;
use crate::testing::TestShard;

#[test]
fn set_obeys_its_conditions() {
    let mut shard = TestShard::new();
    shard.expect("SET k a XX", "nil");
    shard.expect("SET k a NX NX", "OK");
    shard.expect("SET k b NX GET", "a");
    shard.expect("SET k c XX GET", "a");
    shard.expect("GETDEL k", "c");
    for options in ["NX XX", "EX 1 PX 1", "KEEPTTL EX 1", "PERSIST", "EX"] {
        shard.expect(&format!("SET k v {options}"), CommandError::SYNTAX);
    }
    shard.expect("SET k v EX 0", "ERR invalid expire time in 'set' command");
    shard.expect("SETEX k 9223372036854775807 v", "ERR invalid expire time in 'setex' command");
    shard.expect("EXISTS k", 0);
}

#[test]
fn edits_keep_the_deadline_and_set_clears_it() {
    let mut shard = TestShard::new();
    shard.expect("SET hits 41 PX 500", "OK");
    shard.expect_events("new hits, set hits, expire hits");
    shard.advance_ms(200);
    shard.expect("INCRBY hits 1", 42);
    shard.expect("APPEND hits 0", 3);
    shard.expect("DECR hits", 419);
    shard.expect("SET hits 7 KEEPTTL", "OK");
    shard.expect("PTTL hits", 300);
    shard.expect("GETEX hits PX 900", "7");
    shard.expect("PTTL hits", 900);
    shard.expect("SET hits 8", "OK");
    shard.expect("PTTL hits", -1);
    shard.expect("GETEX hits PXAT 1", "8");
    shard.expect("EXISTS hits", 0);
}

#[test]
fn counters_refuse_to_overflow() {
    let mut shard = TestShard::new();
    shard.expect("INCRBY n 9223372036854775807", i64::MAX);
    shard.expect("INCR n", CommandError::OVERFLOW);
    shard.expect("DECRBY n -9223372036854775808", CommandError::DECREMENT_OVERFLOW);
    shard.expect("SET n 01", "OK");
    shard.expect("INCR n", CommandError::NOT_AN_INTEGER);
}

#[test]
fn incrbyfloat_keeps_the_deadline_and_stays_finite() {
    let mut shard = TestShard::new();
    shard.expect("INCRBYFLOAT n inf", CommandError::SUM_NOT_FINITE);
    shard.expect("INCRBYFLOAT n 1x", CommandError::NOT_A_FLOAT);
    shard.expect("INCRBYFLOAT n 10.50", "10.5");
    shard.expect_events("new n, incrbyfloat n");
    shard.expect("PEXPIRE n 500", 1);
    shard.expect("INCRBYFLOAT n -5e-1", "10");
    shard.expect("INCR n", 11);
    shard.expect("PTTL n", 500);
    shard.expect("SET n ' 1'", "OK");
    shard.expect("INCRBYFLOAT n 1", CommandError::NOT_A_FLOAT);
}

#[test]
fn ranges_clamp_and_pad() {
    let mut shard = TestShard::new();
    shard.expect("SETRANGE k 5 ''", 0);
    shard.expect("EXISTS k", 0);
    shard.expect("SETRANGE k 2 abc", 5);
    shard.expect("GET k", "\0\0abc");
    shard.expect("GETRANGE k -2 99", "bc");
    shard.expect("GETRANGE k 0 -99", "\0");
    shard.expect("GETRANGE k -9 -99", "");
    shard.expect("SETRANGE k 536870912 x", CommandError::STRING_TOO_LONG);
    shard.expect("SETRANGE k 9223372036854775807 x", CommandError::STRING_TOO_LONG);
}

#[test]
fn msetnx_writes_all_or_nothing() {
    let mut shard = TestShard::new();
    shard.expect("MSETNX a 1 b 2", 1);
    shard.expect("MSETNX c 3 b 4", 0);
    shard.expect("MSET c 3 d", "ERR wrong number of arguments for 'mset' command");
    shard.expect("MGET a b c", "[1, 2, nil]");
}

#[test]
fn lcs_reports_runs_last_first() {
    let mut shard = TestShard::new();
    shard.expect("MSET a ringkeep b bookkeeping", "OK");
    shard.expect("LCS a b", "keep");
    shard.expect("MSET a ab-cde b abxcde", "OK");
    shard.expect("LCS a b LEN", 5);
    shard.expect("LCS a b IDX", "[matches, [[[3, 5], [3, 5]], [[0, 1], [0, 1]]], len, 5]");
    shard.expect(
        "LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN",
        "[matches, [[[3, 5], [3, 5], 3]], len, 5]",
    );
    shard.expect("SETRANGE big 20000 x", 20001);
    shard.expect("LCS big big", CommandError::LCS_TOO_LARGE);
}
