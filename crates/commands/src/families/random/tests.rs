use std::collections::{BTreeMap, BTreeSet};

use resp::Protocol;

use crate::CommandError;
use crate::testing::TestShard;

/// A collection in each form, with the command that picks from it and its size.
fn every_form() -> (TestShard, [(&'static str, usize); 5]) {
    let mut shard = TestShard::new();
    for index in 0..90 {
        shard.expect(&format!("SADD integers {index}"), 1);
        shard.expect(&format!("SADD large-set m{index}"), 1);
        shard.call(&format!("SADD packed-set m{}", index % 30));
        shard.expect(&format!("HSET packed-hash f{index} v"), 1);
        shard.expect(&format!("HSET large-hash f{index} {}", "v".repeat(65)), 1);
    }
    let commands = [
        ("SRANDMEMBER integers", 90),
        ("SRANDMEMBER packed-set", 30),
        ("SRANDMEMBER large-set", 90),
        ("HRANDFIELD packed-hash", 90),
        ("HRANDFIELD large-hash", 90),
    ];
    (shard, commands)
}

#[test]
fn a_positive_count_never_repeats_and_a_negative_one_is_met() {
    let (mut shard, commands) = every_form();
    for (command, len) in commands {
        for count in 0..len + 3 {
            let picks = shard.elements(&format!("{command} {count}"));
            let distinct = BTreeSet::from_iter(&picks).len();
            assert_eq!((picks.len(), distinct), (count.min(len), count.min(len)), "{command}");
            assert_eq!(shard.elements(&format!("{command} {}", -(count as i64))).len(), count);
        }
        assert_eq!(shard.elements(&format!("{command} {}", i64::MAX)).len(), len);
    }
}

#[test]
fn every_element_is_as_likely_as_any_other() {
    const EXPECTED: usize = 200;
    let (mut shard, commands) = every_form();
    for (command, len) in commands {
        for count in ["", "1", "5", "15", "-5", "-100"] {
            let (mut tally, mut total) = (BTreeMap::<String, usize>::new(), 0);
            while total < len * EXPECTED {
                for pick in shard.elements(&format!("{command} {count}")) {
                    *tally.entry(pick).or_default() += 1;
                    total += 1;
                }
            }
            // Five standard deviations.
            let is_fair = tally.values().all(|times| times.abs_diff(EXPECTED) < 70);
            assert!(tally.len() == len && is_fair, "{command} {count}: {tally:?}");
        }
    }
}

#[test]
fn values_are_flat_in_resp2_and_paired_in_resp3() {
    let mut shard = TestShard::new();
    shard.expect("HSET h f v", 1);
    shard.expect("HRANDFIELD h -2 WithValues", "[f, v, f, v]");
    shard.protocol = Protocol::Resp3;
    shard.expect("HRANDFIELD h -2 WITHVALUES", "[[f, v], [f, v]]");
    shard.expect("HRANDFIELD h 2 WITHVALUES", "[[f, v]]");
    shard.expect("HRANDFIELD h 2", "[f]");
    shard.expect("HRANDFIELD h", "f");
    shard.expect("HRANDFIELD absent", "nil");
    shard.expect("HRANDFIELD absent -2 WITHVALUES", "[]");
}

#[test]
fn arguments_are_checked_in_the_order_of_redis() {
    let mut shard = TestShard::new();
    shard.expect("SET k v", "OK");
    shard.expect("SRANDMEMBER k x y", CommandError::SYNTAX);
    shard.expect("HRANDFIELD k x y", CommandError::NOT_AN_INTEGER);
    shard.expect("HRANDFIELD k 1 WITHSCORES", CommandError::SYNTAX);
    shard.expect("HRANDFIELD k 1 WITHVALUES WITHVALUES", CommandError::SYNTAX);
    shard.expect(
        "SRANDMEMBER k -9223372036854775808",
        "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
    );
    for sign in ["", "-"] {
        let line = |count| format!("HRANDFIELD k {sign}{count} WITHVALUES");
        shard.expect(&line(i64::MAX / 2 + 1), CommandError::OUT_OF_RANGE);
        shard.expect(&line(i64::MAX / 2), CommandError::WRONG_TYPE);
    }
    shard.expect("SRANDMEMBER k 0", CommandError::WRONG_TYPE);
}

#[test]
fn a_reply_that_cannot_fit_overflows() {
    let mut shard = TestShard::new();
    shard.expect(&format!("HSET h f {}", "v".repeat(100_000)), 1);
    shard.expect("HRANDFIELD h -9223372036854775807", "overflow");
    shard.expect("HRANDFIELD h -4611686018427387903 WITHVALUES", "overflow");
    shard.expect("HRANDFIELD h -1000000 WITHVALUES", "overflow");
    shard.expect("HRANDFIELD absent -9223372036854775807", "[]");
}
