use std::collections::BTreeSet;

use crate::CommandError;
use crate::testing::TestShard;

#[test]
fn a_small_hash_keeps_its_fields_in_order() {
    let mut shard = TestShard::new();
    shard.expect("HSET h b 1 a 2 b 3", 2);
    shard.expect("HMSET h '' '' a four", "OK");
    shard.expect("HGETALL h", "[b, 3, a, four, , ]");
    shard.expect("HKEYS h", "[b, a, ]");
    shard.expect("HVALS h", "[3, four, ]");
    shard.expect("HMGET h a c b", "[four, nil, 3]");
    shard.expect("HSTRLEN h a", 4);
    shard.expect("HEXISTS h ''", 1);
    shard.expect("HLEN h", 3);
    shard.expect("OBJECT ENCODING h", "listpack");
}

#[test]
fn an_absent_key_is_an_empty_hash_and_a_string_is_none() {
    let mut shard = TestShard::new();
    shard.expect("SET string v", "OK");
    for (line, reply) in [
        ("HGET key f", "nil"),
        ("HMGET key f g", "[nil, nil]"),
        ("HEXISTS key f", "0"),
        ("HSTRLEN key f", "0"),
        ("HLEN key", "0"),
        ("HDEL key f", "0"),
        ("HGETALL key", "[]"),
        ("HKEYS key", "[]"),
        ("HVALS key", "[]"),
        ("HSCAN key 0 nonsense", "[0, []]"),
        ("HSETNX key f 1", "1"),
        ("HSET key f 2", "0"),
        ("HMSET key f 3", "OK"),
        ("HINCRBY key f 1", "4"),
        ("HINCRBYFLOAT key f 0.5", "4.5"),
    ] {
        shard.expect(line, reply);
        shard.expect(&line.replace("key", "string"), CommandError::WRONG_TYPE);
    }
}

#[test]
fn a_field_without_a_value_writes_nothing() {
    let mut shard = TestShard::new();
    shard.expect("HSET h a 1 b", "ERR wrong number of arguments for 'hset' command");
    shard.expect("HMSET h a 1 b", "ERR wrong number of arguments for 'hmset' command");
    shard.expect("EXISTS h", 0);
}

#[test]
fn only_a_change_raises_an_event() {
    let mut shard = TestShard::new();
    shard.expect("HSETNX h f 1", 1);
    shard.expect_events("new h, hset h");
    shard.expect("HSETNX h f 2", 0);
    shard.expect("HDEL h g", 0);
    shard.expect_events("");
    shard.expect("HSET h f 1", 0);
    shard.expect("HINCRBY h f 0", 1);
    shard.expect("HDEL h f f", 1);
    shard.expect_events("hset h, hincrby h, hdel h, del h");
}

#[test]
fn hincrby_refuses_what_it_cannot_add() {
    let mut shard = TestShard::new();
    shard.expect("HINCRBY h n 1.5", CommandError::NOT_AN_INTEGER);
    shard.expect("EXISTS h", 0);
    shard.expect("HINCRBY h n -9223372036854775808", i64::MIN);
    shard.expect("HSET h padded 01", 1);
    shard.expect_events("new h, hincrby h, hset h");
    shard.expect("HINCRBY h n -1", CommandError::OVERFLOW);
    shard.expect("HINCRBY h padded 1", CommandError::FIELD_NOT_AN_INTEGER);
    shard.expect("HGET h n", i64::MIN);
    shard.expect_events("");
}

#[test]
fn hincrbyfloat_keeps_a_field_finite() {
    let mut shard = TestShard::new();
    shard.expect("HINCRBYFLOAT h n nan", CommandError::NOT_A_FLOAT);
    shard.expect("HINCRBYFLOAT h n inf", CommandError::INCREMENT_NOT_FINITE);
    shard.expect("HINCRBYFLOAT h n 0.1", "0.1");
    shard.expect("HINCRBYFLOAT h n 0.2", "0.3");
    shard.expect("HSET h word x huge 1e4932", 2);
    shard.expect_events("new h, hincrbyfloat h, hincrbyfloat h, hset h");
    shard.expect("HINCRBYFLOAT h word 1", CommandError::FIELD_NOT_A_FLOAT);
    shard.expect("HINCRBYFLOAT h huge 1e4932", CommandError::SUM_NOT_FINITE);
    shard.expect("HVALS h", "[0.3, x, 1e4932]");
    shard.expect_events("");
}

#[test]
fn hscan_matches_fields_and_reads_a_large_hash_in_steps() {
    let mut shard = TestShard::new();
    shard.expect("HSET h a1 b b1 a", 2);
    shard.expect("HSCAN h 7 MATCH a* COUNT 1", "[0, [a1, b]]");
    for index in 0..600 {
        shard.expect(&format!("HSET h f{index} v"), 1);
    }
    shard.expect("OBJECT ENCODING h", "hashtable");
    let (mut seen, mut cursor, mut steps) = (BTreeSet::new(), "0".to_owned(), 0);
    while steps == 0 || cursor != "0" {
        let mut step = shard.elements(&format!("HSCAN h {cursor} MATCH f* COUNT 50"));
        cursor = step.remove(0);
        assert!(step.chunks(2).all(|pair| pair[1] == "v" && seen.insert(pair[0].clone())));
        steps += 1;
    }
    assert_eq!((seen.len(), steps), (600, 13));
}
