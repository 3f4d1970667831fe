use std::collections::BTreeSet;

use keyspace::{PackLimits, Settings};
use resp::Protocol;

use crate::CommandError;
use crate::testing::TestShard;

fn shard_packing(sorted_set_entries: usize) -> TestShard {
    let packing = PackLimits { sorted_set_entries, ..PackLimits::default() };
    TestShard::with(Settings { packing, ..Settings::default() })
}

/// A shard for each form, where `z` holds `a` to `e` with scores 1 to 5.
fn shards() -> [TestShard; 2] {
    [(128, "listpack"), (0, "skiplist")].map(|(entries, encoding)| {
        let mut shard = shard_packing(entries);
        shard.expect("ZADD z 3 c 1 a 5 e 2 b 4 d", 5);
        shard.expect("OBJECT ENCODING z", encoding);
        shard.expect_events("new z, zadd z");
        shard
    })
}

#[test]
fn zadd_obeys_its_conditions() {
    for mut shard in shards() {
        shard.expect("ZADD z 1 a", 0);
        shard.expect("ZADD z NX CH 9 a", 0);
        shard.expect("ZADD z XX CH 9 new", 0);
        shard.expect("ZADD none XX 1 a", 0);
        shard.expect("ZADD z GT INCR 0 a", "nil");
        shard.expect("ZINCRBY z 0 a", 1);
        shard.expect_events("");
        shard.expect("ZADD z GT CH 0 a 7 b 6 f", 2);
        shard.expect("ZADD z LT 0 a 8 c", 0);
        shard.expect("ZADD z XX INCR 0.5 d", 4.5);
        shard.expect_events("zadd z, zadd z, zincr z");
        shard.expect("ZMSCORE z a b c d new", "[0, 7, 3, 4.5, nil]");
        shard.expect("ZRANGE z 0 -1", "[a, c, d, e, f, b]");
    }
}

#[test]
fn a_refused_zadd_changes_nothing() {
    for mut shard in shards() {
        shard.expect("ZADD z inf e", 0);
        shard.expect_events("zadd z");
        for (line, error) in [
            ("ZADD z 9 a nan b", CommandError::NOT_A_FLOAT),
            ("ZADD z NX XX 1", CommandError::SYNTAX),
            ("ZADD z NX XX GT x a", CommandError::ZADD_NX_AND_XX),
            ("ZADD z GT LT x a", CommandError::ZADD_GT_LT_NX),
            ("ZADD z INCR x a 2 b", CommandError::ZADD_INCR_PAIRS),
            ("ZADD z GT INCR -inf e", CommandError::SCORE_IS_NAN),
            ("ZINCRBY z nx a", CommandError::SYNTAX),
        ] {
            shard.expect(line, error);
        }
        shard.expect_events("");
        shard.expect("ZMSCORE z a e", "[1, inf]");
    }
}

#[test]
fn ranks_count_from_either_end() {
    for mut shard in shards() {
        shard.expect("ZRANK z b", 1);
        shard.expect("ZREVRANK z b", 3);
        shard.expect("ZRANK z x", "nil");
        shard.expect("ZRANGE z -2 99 WITHSCORES", "[d, 4, e, 5]");
        shard.expect("ZRANGE z 1 2 REV", "[d, c]");
        shard.expect("ZREVRANGE z -9223372036854775808 0", "[e]");
        shard.expect("ZRANGE z 3 1", "[]");
        shard.expect("ZRANGE z 0 1 LIMIT 4 -1", "[a, b]");
    }
}

#[test]
fn score_ranges_have_open_ends_and_limits() {
    for mut shard in shards() {
        shard.expect("ZRANGE z (1 4 BYSCORE", "[b, c, d]");
        shard.expect("ZRANGE z (5 -inf BYSCORE REV LIMIT 1 2", "[c, b]");
        shard.expect("ZRANGEBYSCORE z '' 1e999 LIMIT 3 -5", "[d, e]");
        shard.expect("ZRANGEBYSCORE z 1 5 LIMIT -1 2", "[]");
        shard.expect("ZREVRANGEBYSCORE z 1 5", "[]");
        shard.expect("ZCOUNT z (2 (2", 0);
        shard.expect("ZCOUNT z 2 (5", 3);
    }
}

#[test]
fn lex_ranges_compare_bytes_even_of_integers() {
    for mut shard in shards() {
        shard.expect("ZADD l 0 9 0 10 0 -1 0 a 0 ''", 5);
        shard.expect("ZRANGEBYLEX l ( +", "[-1, 10, 9, a]");
        shard.expect("ZRANGE l (a [10 BYLEX REV", "[9, 10]");
        shard.expect("ZREVRANGEBYLEX l + - LIMIT 1 1", "[9]");
        for empty in ["+ +", "- -", "+ -", "[b [a"] {
            shard.expect(&format!("ZLEXCOUNT l {empty}"), 0);
        }
        shard.expect("ZREMRANGEBYLEX l - (9", 3);
        shard.expect("ZRANGE l 0 -1", "[9, a]");
    }
}

#[test]
fn a_range_is_read_before_its_key() {
    let mut shard = TestShard::new();
    shard.expect("SET s x", "OK");
    for (line, error) in [
        ("ZRANGE s x y LIMIT 0 1", CommandError::LIMIT_NEEDS_BY),
        ("ZRANGEBYLEX s x y WITHSCORES", CommandError::WITHSCORES_AND_BYLEX),
        ("ZRANGE s 0 1 BYSCORE LIMIT x", CommandError::SYNTAX),
        ("ZRANGE s 0 1 REV REV", CommandError::SYNTAX),
        ("ZREVRANGE s 0 1 BYSCORE", CommandError::SYNTAX),
        ("ZRANGESTORE d s 0 1 WITHSCORES", CommandError::SYNTAX),
        ("ZREMRANGEBYRANK s 0 1.5", CommandError::NOT_AN_INTEGER),
        ("ZCOUNT s 0 nan", CommandError::INVALID_SCORE_RANGE),
        ("ZLEXCOUNT s + a", CommandError::INVALID_LEX_RANGE),
        ("ZRANGE s 0 1", CommandError::WRONG_TYPE),
    ] {
        shard.expect(line, error);
    }
}

#[test]
fn removing_the_last_member_deletes_the_key() {
    for mut shard in shards() {
        shard.expect("ZREM z x", 0);
        shard.expect("ZREMRANGEBYSCORE z 6 7", 0);
        shard.expect("ZREM z a a x", 1);
        shard.expect("ZREMRANGEBYRANK z -2 -1", 2);
        shard.expect("ZCARD z", 2);
        shard.expect("ZREMRANGEBYSCORE z 2 3", 2);
        shard.expect_events("zrem z, zremrangebyrank z, zremrangebyscore z, del z");
    }
}

#[test]
fn a_store_replaces_its_destination_or_deletes_it() {
    for mut shard in shards() {
        shard.expect("SET d x EX 9", "OK");
        shard.expect_events("new d, set d, expire d");
        shard.expect("ZRANGESTORE d z 4 2 BYSCORE REV LIMIT 0 2", 2);
        shard.expect("TTL d", -1);
        shard.expect("ZUNIONSTORE d 2 d d", 2);
        shard.expect("ZRANGE d 0 -1 WITHSCORES", "[c, 6, d, 8]");
        shard.expect("ZINTERSTORE e 2 d z", 2);
        shard.expect("ZDIFFSTORE d 2 d z", 0);
        shard.expect("ZRANGESTORE d none 0 -1", 0);
        shard.expect_events("zrangestore d, zunionstore d, new e, zinterstore e, del d");
    }
}

#[test]
fn pops_take_from_either_end() {
    for mut shard in shards() {
        shard.expect("ZPOPMIN z 0", "[]");
        shard.expect("ZPOPMIN z -1", CommandError::NOT_POSITIVE);
        shard.expect("ZMPOP 2 z MIN", CommandError::SYNTAX);
        shard.expect("ZMPOP 1 z MIN COUNT 0", CommandError::COUNT_NOT_POSITIVE);
        shard.expect("ZMPOP 1 z MIN COUNT 1 COUNT 1", CommandError::SYNTAX);
        shard.expect("ZPOPMIN z", "[a, 1]");
        shard.expect("ZPOPMAX z 2", "[e, 5, d, 4]");
        shard.expect("ZMPOP 2 none z MAX COUNT 9223372036854775807", "[z, [[c, 3], [b, 2]]]");
        shard.expect_events("zpopmin z, zpopmax z, zpopmax z, del z");
        shard.expect("ZPOPMAX z", "[]");
        shard.expect("ZMPOP 1 z MIN", "nil");
    }
}

#[test]
fn resp3_pairs_members_with_scores() {
    for mut shard in shards() {
        shard.protocol = Protocol::Resp3;
        shard.expect("ZRANGE z 0 1 WITHSCORES", "[[a, 1], [b, 2]]");
        shard.expect("ZPOPMIN z", "[a, 1]");
        shard.expect("ZPOPMIN z 2", "[[b, 2], [c, 3]]");
        shard.expect("ZUNION 1 z WITHSCORES", "[[d, 4], [e, 5]]");
        shard.expect("ZRANDMEMBER z 9 WITHSCORES", "[[e, 5], [d, 4]]");
        shard.expect("ZSCAN z 0 MATCH d", "[0, [d, 4]]");
    }
}

#[test]
fn algebra_weighs_sorted_and_plain_sets() {
    for mut shard in shards() {
        shard.expect("SADD s b c x", 3);
        shard.expect("SADD n 10 9", 2);
        shard.expect("ZINTER 2 z s WEIGHTS 2 10 WITHSCORES", "[b, 14, c, 16]");
        shard.expect("ZINTER 2 z s AGGREGATE MIN WITHSCORES", "[b, 1, c, 1]");
        shard.expect("ZUNION 3 n none s", "[10, 9, b, c, x]");
        shard.expect("ZUNION 2 z s WEIGHTS 1 9 AGGREGATE MAX", "[a, d, e, b, c, x]");
        shard.expect("ZDIFF 2 z s WITHSCORES", "[a, 1, d, 4, e, 5]");
        shard.expect("ZDIFF 7 z s none none none none none", "[a, d, e]");
        shard.expect("ZINTERCARD 2 z s LIMIT 0", 2);
        shard.expect("ZINTERCARD 2 z s LIMIT 1", 1);
        shard.expect("ZINTERCARD 2 z none", 0);
    }
}

#[test]
fn algebra_reads_its_keys_before_its_options() {
    let mut shard = TestShard::new();
    shard.expect("SET s x", "OK");
    for (line, error) in [
        ("ZUNIONSTORE d 0 a", CommandError::no_input_keys(b"zunionstore")),
        ("ZUNION 9223372036854775807 s", CommandError::SYNTAX),
        ("ZINTER 2 a s nonsense", CommandError::WRONG_TYPE),
        ("ZUNION 2 a b WEIGHTS x", CommandError::SYNTAX),
        ("ZUNION 2 a b WEIGHTS 1 nan", CommandError::INVALID_WEIGHT),
        ("ZDIFF 1 a AGGREGATE MIN", CommandError::SYNTAX),
        ("ZINTERSTORE d 1 a WITHSCORES", CommandError::SYNTAX),
        ("ZINTERCARD 1 a LIMIT x", CommandError::LIMIT_NEGATIVE),
    ] {
        shard.expect(line, error);
    }
}

#[test]
fn sums_start_from_the_smallest_set_and_are_never_nan() {
    let mut shard = TestShard::new();
    shard.expect("ZADD three 1 m 0 x 0 y", 3);
    shard.expect("ZADD two 1e16 m 0 x", 2);
    shard.expect("ZADD one -1e16 m", 1);
    shard.expect("ZINTER 3 three two one WITHSCORES", "[m, 1]");
    shard.expect("ZUNION 3 three two one WITHSCORES", "[x, 0, y, 0, m, 1]");

    shard.expect("ZADD high inf m", 1);
    shard.expect("ZUNION 2 high high WEIGHTS 1 -1 WITHSCORES", "[m, 0]");
    shard.expect("ZUNION 2 high high WEIGHTS 1 0 WITHSCORES", "[m, inf]");
    shard.expect("ZINTER 2 high high WEIGHTS 1 0 WITHSCORES", "[m, 0]");
    shard.expect("ZINTER 2 high high WEIGHTS 1 0 AGGREGATE MIN WITHSCORES", "[m, inf]");
}

#[test]
fn only_packing_drops_the_sign_of_zero() {
    let mut shard = shard_packing(2);
    shard.expect("ZINCRBY z -0 a", "-0");
    shard.expect("ZADD z 0 b -0 c", 2);
    shard.expect("ZRANGE z 0 -1 WITHSCORES", "[a, 0, b, 0, c, -0]");
    shard.expect("ZUNIONSTORE d 1 z WEIGHTS -1", 3);
    shard.expect("ZRANGE d 0 -1 WITHSCORES", "[a, -0, b, -0, c, 0]");
}

#[test]
fn zscan_returns_every_member() {
    for (mut shard, large_score) in shards().into_iter().zip(["1000000000000000000", "1e+18"]) {
        shard.expect("ZADD z 1e18 e", 0);
        let (mut cursor, mut seen) = ("0".to_string(), BTreeSet::new());
        while seen.is_empty() || cursor != "0" {
            let words = shard.elements(&format!("ZSCAN z {cursor} COUNT 1"));
            seen.extend(words[1..].chunks(2).map(|pair| pair.join(" ")));
            cursor = words[0].clone();
        }
        assert_eq!(Vec::from_iter(seen), ["a 1", "b 2", "c 3", "d 4", &format!("e {large_score}")]);
    }
}

#[test]
fn zrandmember_can_pick_any_member() {
    for mut shard in shards() {
        let picks: BTreeSet<String> = (0..200).map(|_| shard.call("ZRANDMEMBER z")).collect();
        assert_eq!(Vec::from_iter(picks), ["a", "b", "c", "d", "e"]);
        assert_eq!(BTreeSet::from_iter(shard.elements("ZRANDMEMBER z 4")).len(), 4);
        assert_eq!(shard.elements("ZRANDMEMBER z -9 WITHSCORES").len(), 18);
    }
}
