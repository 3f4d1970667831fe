use crate::CommandError;
use crate::testing::TestShard;

fn shard_with(elements: &str) -> TestShard {
    let mut shard = TestShard::new();
    shard.expect(&format!("RPUSH l {elements}"), elements.split(' ').count());
    shard.expect("SET string x", "OK");
    shard.expect_events("new l, rpush l, new string, set string");
    shard
}

#[test]
fn pushes_and_pops_work_at_both_ends() {
    let mut shard = shard_with("c 007");
    shard.expect("LPUSH l b -7", 4);
    shard.expect("RPUSHX l e", 5);
    shard.expect("LPUSHX missing e", 0);
    shard.expect("LRANGE l 0 -1", "[-7, b, c, 007, e]");
    shard.expect("LPOP l 0", "[]");
    shard.expect("LPOP l", "-7");
    shard.expect("RPOP l 2", "[e, 007]");
    shard.expect("LPOP l 9223372036854775807", "[b, c]");
    shard.expect("LPOP l 0", "nil");
    shard.expect_events("lpush l, rpush l, lpop l, rpop l, lpop l, del l");
    shard.expect("LPOP string x", CommandError::NOT_POSITIVE);
    shard.expect("LPOP string 0", CommandError::WRONG_TYPE);
    shard.expect("RPOP l 1 1", "ERR wrong number of arguments for 'rpop' command");
}

#[test]
fn an_index_is_read_after_the_key() {
    let mut shard = shard_with("a b c");
    shard.expect("LINDEX missing x", "nil");
    shard.expect("LSET missing x v", CommandError::NO_SUCH_KEY);
    shard.expect("LINDEX string x", CommandError::WRONG_TYPE);
    shard.expect("LSET l x v", CommandError::NOT_AN_INTEGER);
    for index in [3, -4, i64::MAX, i64::MIN] {
        shard.expect(&format!("LINDEX l {index}"), "nil");
        shard.expect(&format!("LSET l {index} v"), CommandError::INDEX_OUT_OF_RANGE);
    }
    shard.expect("LSET l -3 first", "OK");
    shard.expect("LINDEX l 0", "first");
    shard.expect_events("lset l");
}

#[test]
fn ltrim_raises_its_event_even_if_it_cuts_nothing() {
    let mut shard = shard_with("a b c d");
    shard.expect("LTRIM l 0 -1", "OK");
    shard.expect("LTRIM l 1 -2", "OK");
    shard.expect("LRANGE l -99 99", "[b, c]");
    shard.expect("LTRIM l 1 0", "OK");
    shard.expect("LTRIM l 0 -1", "OK");
    shard.expect("LLEN l", 0);
    shard.expect_events("ltrim l, ltrim l, ltrim l, del l");
}

#[test]
fn linsert_and_lrem_match_the_exact_spelling() {
    let mut shard = shard_with("1 01 1 a 1");
    shard.expect("LINSERT l AFTER 1 x", 6);
    shard.expect("LINSERT l before 01 y", 7);
    shard.expect("LINSERT l AFTER +1 z", -1);
    shard.expect("LINSERT missing AFTER 1 z", 0);
    shard.expect("LINSERT missing NEAR 1 z", CommandError::SYNTAX);
    shard.expect("LREM l -2 1", 2);
    shard.expect("LREM l 0 1.0", 0);
    shard.expect("LRANGE l 0 -1", "[1, x, y, 01, a]");
    shard.expect("LREM l -9223372036854775808 1", 1);
    shard.expect_events("linsert l, linsert l, lrem l, lrem l");
}

#[test]
fn lpos_ranks_counts_and_limits() {
    let mut shard = shard_with("a b a a");
    shard.expect("LPOS l a RANK 2", 2);
    shard.expect("LPOS l a RANK 4", "nil");
    shard.expect("LPOS l a RANK -2 COUNT 0", "[2, 0]");
    shard.expect("LPOS l a COUNT 5 MAXLEN 3", "[0, 2]");
    shard.expect("LPOS l a RANK -9223372036854775808 COUNT 2", "[3, 2, 0]");
    shard.expect("LPOS missing a COUNT 1", "[]");
    shard.expect("LPOS string a RANK 0", CommandError::RANK_ZERO);
    shard.expect("LPOS l a COUNT x", CommandError::COUNT_NEGATIVE);
    shard.expect("LPOS l a MAXLEN -1", CommandError::MAXLEN_NEGATIVE);
    shard.expect("LPOS l a RANK", CommandError::SYNTAX);
}

#[test]
fn a_move_pushes_before_it_pops() {
    let mut shard = shard_with("a b");
    shard.expect("LMOVE l string LEFT LEFT", CommandError::WRONG_TYPE);
    shard.expect("LMOVE missing string LEFT LEFT", "nil");
    shard.expect("LMOVE missing l LEFT UP", CommandError::SYNTAX);
    shard.expect("RPOPLPUSH l other", "b");
    shard.expect_events("new other, lpush other, rpop l");
    shard.expect("PEXPIRE l 500", 1);
    shard.expect("LMOVE l l LEFT RIGHT", "a");
    shard.expect("PTTL l", 500);
    shard.expect("LMOVE l other LEFT RIGHT", "a");
    shard.expect_events("expire l, rpush l, lpop l, rpush other, lpop l, del l");
    shard.expect("LRANGE other 0 -1", "[b, a]");
}

#[test]
fn lmpop_takes_from_the_first_list() {
    let mut shard = shard_with("a b c");
    shard.expect("LMPOP 3 missing l string RIGHT COUNT 2", "[l, [c, b]]");
    shard.expect("LMPOP 2 string l LEFT", CommandError::WRONG_TYPE);
    shard.expect("LMPOP 0 l LEFT", CommandError::NUMKEYS_NOT_POSITIVE);
    shard.expect("LMPOP 1 l LEFT COUNT 0 x", CommandError::COUNT_NOT_POSITIVE);
    for rest in ["2 l LEFT", "9223372036854775807 l LEFT", "1 l LEFT x", "1 l LEFT COUNT 1 COUNT 1"]
    {
        shard.expect(&format!("LMPOP {rest}"), CommandError::SYNTAX);
    }
    shard.expect("LMPOP 1 l LEFT", "[l, [a]]");
    shard.expect("LMPOP 1 l LEFT", "nil");
}
