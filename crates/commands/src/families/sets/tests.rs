use std::collections::BTreeSet;

use crate::CommandError;
use crate::testing::TestShard;

fn members(shard: &mut TestShard, line: &str) -> BTreeSet<String> {
    let elements = shard.elements(line);
    let distinct = BTreeSet::from_iter(elements.iter().cloned());
    assert_eq!(distinct.len(), elements.len(), "{line}");
    distinct
}

fn add(shard: &mut TestShard, key: &str, members: &BTreeSet<String>) {
    members.iter().for_each(|member| shard.expect(&format!("SADD {key} {member}"), 1));
}

#[test]
fn integers_are_listed_in_order_until_a_string_joins_them() {
    let mut shard = TestShard::new();
    shard.expect("SADD s 3 -70000 1 3", 3);
    shard.expect("SMEMBERS s", "[-70000, 1, 3]");
    shard.expect("SSCAN s 0 MATCH ?", "[0, [1, 3]]");
    shard.expect("SMISMEMBER s 1 01 2", "[1, 0, 0]");
    shard.expect("OBJECT ENCODING s", "intset");
    shard.expect("SADD s 01", 1);
    shard.expect("OBJECT ENCODING s", "hashtable");
    shard.expect("SISMEMBER s 01", 1);
    shard.expect("SCARD s", 4);
}

#[test]
fn an_absent_key_is_an_empty_set_and_a_string_is_none() {
    let mut shard = TestShard::new();
    shard.expect("SET string v", "OK");
    for (line, reply) in [
        ("SCARD key", "0"),
        ("SISMEMBER key m", "0"),
        ("SMISMEMBER key m n", "[0, 0]"),
        ("SMEMBERS key", "[]"),
        ("SREM key m", "0"),
        ("SPOP key", "nil"),
        ("SPOP key 0", "[]"),
        ("SSCAN key 0", "[0, []]"),
        ("SMOVE key other m", "0"),
        ("SINTER absent key", "[]"),
        ("SINTERCARD 2 absent key", "0"),
        ("SUNION absent key", "[]"),
        ("SDIFF absent key", "[]"),
        ("SDIFFSTORE other absent key", "0"),
        ("SADD key m", "1"),
    ] {
        shard.expect(line, reply);
        shard.expect(&line.replace("key", "string"), CommandError::WRONG_TYPE);
    }
}

#[test]
fn only_a_change_raises_an_event() {
    let mut shard = TestShard::new();
    shard.expect("SADD s a b", 2);
    shard.expect_events("new s, sadd s");
    shard.expect("SADD s a", 0);
    shard.expect("SREM s c", 0);
    shard.expect("SPOP s 0", "[]");
    shard.expect("SMOVE s s a", 1);
    shard.expect("SMOVE s t c", 0);
    shard.expect_events("");
    shard.expect("SREM s a b c", 2);
    shard.expect_events("srem s, del s");
}

#[test]
fn smove_checks_both_keys_before_it_changes_either() {
    let mut shard = TestShard::new();
    shard.expect("SET string v", "OK");
    shard.expect("SADD s a b", 2);
    shard.expect_events("new string, set string, new s, sadd s");
    shard.expect("SMOVE absent string a", 0);
    shard.expect("SMOVE s string a", CommandError::WRONG_TYPE);
    shard.expect("SMOVE s string c", CommandError::WRONG_TYPE);
    shard.expect("SMOVE s t a", 1);
    shard.expect_events("srem s, new t, sadd t");
    shard.expect("SADD t b", 1);
    shard.expect("SMOVE s t b", 1);
    shard.expect_events("sadd t, srem s, del s");
}

#[test]
fn spop_hands_out_each_member_once() {
    for (prefix, len) in [("", 100), ("m", 40), ("m", 3000)] {
        let mut shard = TestShard::new();
        let mut left: BTreeSet<_> = (0..len).map(|index| format!("{prefix}{index}")).collect();
        shard.expect(&format!("SADD s {}", Vec::from_iter(left.clone()).join(" ")), len);
        shard.expect_events("new s, sadd s");
        for (count, popped) in [("", 1), ("1", 1), (&*(len - 9).to_string(), len - 9), ("8", 7)] {
            let taken = members(&mut shard, &format!("SPOP s {count}"));
            assert!(taken.len() == popped && taken.iter().all(|member| left.remove(member)));
            assert_eq!(members(&mut shard, "SMEMBERS s"), left);
        }
        shard.expect_events("spop s, spop s, spop s, spop s, del s");
    }
}

#[test]
fn counts_are_checked_before_keys() {
    let mut shard = TestShard::new();
    shard.expect("SET k v", "OK");
    shard.expect("SPOP k -1", CommandError::NOT_POSITIVE);
    shard.expect("SPOP k x", CommandError::NOT_POSITIVE);
    shard.expect("SPOP k x y", CommandError::SYNTAX);
    shard.expect("SINTERCARD 0 k", CommandError::NUMKEYS_NOT_POSITIVE);
    shard.expect("SINTERCARD 2 k", CommandError::NUMKEYS_TOO_LARGE);
    shard.expect("SINTERCARD 9223372036854775807 k", CommandError::NUMKEYS_TOO_LARGE);
    shard.expect("SINTERCARD 1 k k", CommandError::SYNTAX);
    shard.expect("SINTERCARD 1 k LIMIT", CommandError::SYNTAX);
    shard.expect("SINTERCARD 1 k LIMIT x", CommandError::LIMIT_NEGATIVE);
}

#[test]
fn sintercard_stops_at_its_last_limit() {
    let mut shard = TestShard::new();
    shard.expect("SADD s a b c", 3);
    shard.expect("SINTERCARD 2 s s LIMIT 1 LIMIT 2", 2);
    shard.expect("SINTERCARD 2 s s LIMIT 0", 3);
}

#[test]
fn a_stored_result_replaces_any_value_and_its_deadline() {
    let mut shard = TestShard::new();
    shard.expect("SADD s 2 1 a", 3);
    shard.expect("SADD t a", 1);
    shard.expect("SET out v EX 9", "OK");
    shard.expect_events("new s, sadd s, new t, sadd t, new out, set out, expire out");
    shard.expect("SDIFFSTORE out s t", 2);
    shard.expect("TTL out", -1);
    shard.expect("OBJECT ENCODING out", "intset");
    shard.expect("SUNIONSTORE out out t", 3);
    shard.expect("SINTERSTORE fresh out t", 1);
    shard.expect_events("sdiffstore out, sunionstore out, new fresh, sinterstore fresh");
    shard.expect("SINTERSTORE out s absent", 0);
    shard.expect("SDIFFSTORE out s s", 0);
    shard.expect_events("del out");
}

#[test]
fn the_algebra_agrees_with_a_model() {
    let (mut shard, mut rng) = (TestShard::new(), fastrand::Rng::with_seed(6));
    let mut models = Vec::new();
    for (key, len) in [0, 3, 20, 50, 300, 1500].repeat(2).into_iter().enumerate() {
        let mut member = || match rng.usize(..len * 2) {
            number if key >= 6 && number % 4 == 0 => format!("m{number}"),
            number => number.to_string(),
        };
        models.push((0..len).map(|_| member()).collect::<BTreeSet<_>>());
        add(&mut shard, &key.to_string(), &models[key]);
    }
    type Combine = fn(&BTreeSet<String>, &BTreeSet<String>) -> BTreeSet<String>;
    let operations: [(_, Combine); 3] =
        [("SINTER", |a, b| a & b), ("SUNION", |a, b| a | b), ("SDIFF", |a, b| a - b)];
    for _ in 0..100 {
        let picked: Vec<usize> = (0..rng.usize(1..7)).map(|_| rng.usize(..models.len())).collect();
        let keys = picked.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
        for (command, combine) in operations {
            let sets = picked.iter().map(|&key| models[key].clone());
            let expected = sets.reduce(|all, set| combine(&all, &set)).unwrap();
            assert_eq!(members(&mut shard, &format!("{command} {keys}")), expected);
            shard.expect(&format!("{command}STORE out {keys}"), expected.len());
            assert_eq!(members(&mut shard, "SMEMBERS out"), expected);
            if command == "SINTER" {
                shard.expect(&format!("SINTERCARD {} {keys}", picked.len()), expected.len());
            }
        }
    }
}
