use keyspace::Settings;
use resp::Requests;

use crate::testing::TestShard;
use crate::{CommandError, Spread, Table};

#[test]
fn sorts_numbers_or_bytes() {
    let mut shard = TestShard::new();
    shard.expect("RPUSH l 10 9 0 -0 1e1 -inf ' 2'", 7);
    shard.expect("SORT l", "[-inf, -0, 0,  2, 9, 10, 1e1]");
    shard.expect("SORT l DESC LIMIT 1 2", "[10, 9]");
    shard.expect("SORT_RO l ALPHA LIMIT -5 3", "[ 2, -0, -inf]");
    shard.expect("SORT l LIMIT 6 9223372036854775807", "[1e1]");
    shard.expect("SORT l LIMIT 7 -1", "[]");
    shard.expect("RPUSH l 1e999", 8);
    shard.expect("SORT l LIMIT 0 0", CommandError::SORT_NOT_NUMBERS);
    shard.expect("SORT missing", "[]");
}

#[test]
fn options_are_checked_before_the_key() {
    let mut shard = TestShard::new();
    shard.expect("SET k v", "OK");
    for line in ["SORT k LIMIT x", "SORT k BY", "SORT k STORE", "SORT k UP", "SORT_RO k STORE d"] {
        shard.expect(line, CommandError::SYNTAX);
    }
    shard.expect("SORT k LIMIT 0 x", CommandError::NOT_AN_INTEGER);
    shard.expect("SORT k", CommandError::WRONG_TYPE);
}

#[test]
fn patterns_reach_strings_and_fields() {
    let mut shard = TestShard::new();
    shard.expect("RPUSH l d c b a", 4);
    shard.expect("MSET w:a 2 w:b -1 w:a-> arrow", "OK");
    shard.expect("HSET w:c f 5", 1);
    shard.expect("SORT l BY w:*", "[b, c, d, a]");
    shard.expect("SORT l BY w:* ALPHA", "[d, c, b, a]");
    shard.expect("SORT l BY w:* ALPHA DESC", "[a, b, d, c]");
    shard.expect("SORT l BY w:*->f DESC LIMIT 0 2 GET # GET w:*->f", "[c, 5, d, nil]");
    shard.expect("SORT l ALPHA LIMIT 0 1 GET w:*-> GET w:a", "[arrow, nil]");
}

#[test]
fn a_constant_pattern_keeps_the_order() {
    let mut shard = TestShard::new();
    shard.expect("RPUSH l b c a", 3);
    shard.expect("ZADD z 1 b 2 c 3 a", 3);
    for key in ["l", "z"] {
        shard.expect(&format!("SORT {key} BY nosort BY w:*"), "[b, c, a]");
        shard.expect(&format!("SORT {key} BY nosort DESC LIMIT 1 5"), "[c, b]");
        shard.expect(&format!("SORT {key} ALPHA"), "[a, b, c]");
    }
    shard.expect("SADD s 10 9 8", 3);
    shard.expect("SORT s BY nosort DESC LIMIT 1 2", "[9, 10]");
    shard.expect("SORT s BY nosort STORE d", 3);
    shard.expect("LRANGE d 0 -1", "[10, 8, 9]");
}

#[test]
fn store_replaces_or_deletes_the_destination() {
    let mut shard = TestShard::new();
    shard.expect("RPUSH l 2 1", 2);
    shard.expect("SET d v PX 500", "OK");
    shard.expect_events("new l, rpush l, new d, set d, expire d");
    shard.expect("SORT l GET # GET none:* STORE d", 4);
    shard.expect("LRANGE d 0 -1", "[1, , 2, ]");
    shard.expect("PTTL d", -1);
    shard.expect("SORT l STORE l", 2);
    shard.expect("SORT missing STORE d", 0);
    shard.expect("SORT missing STORE d", 0);
    shard.expect_events("sortstore d, sortstore l, del d");
}

#[test]
fn get_cannot_multiply_the_data_without_bound() {
    let mut shard = TestShard::with(Settings { string_bytes_max: 1 << 20, ..Settings::default() });
    shard.expect(&format!("RPUSH l {}", "1 ".repeat(1000)), 1000);
    shard.expect("SETRANGE v:1 99999 x", 100_000);
    shard.expect("SORT l GET v:*", "overflow");
    shard.expect("SORT l LIMIT 0 10 GET v:* STORE d", 10);
    for gets in ["GET v:*", &"GET none ".repeat(1000)] {
        shard.expect(&format!("SORT l {gets} STORE d"), CommandError::SORT_STORE_TOO_LARGE);
    }
    shard.expect("RPUSH big x", 1);
    shard.expect(&format!("LSET big 0 {}", "x".repeat(2 << 20)), "OK");
    shard.expect("SORT big ALPHA STORE big", 1);
    shard.expect("LLEN d", 10);
}

#[test]
fn the_row_finds_the_keys_that_the_handler_opens() {
    let table = Table::<()>::new(&[]);
    for (line, positions, holds_every_shard) in [
        ("SORT k BY nosort GET # GET store", &[1][..], false),
        ("SORT k STORE a GET store STORE b", &[1, 7], false),
        ("SORT k BY w:* STORE store", &[1, 5], true),
        ("SORT_RO k GET *->f", &[1], true),
    ] {
        let mut requests = Requests::default();
        let request = requests.push(line.split(' ').map(str::as_bytes));
        let args = requests.args(request);
        let spec = table.get(&args[0]).unwrap().spec;
        let Spread::TogetherOrAll(reaches_other_keys) = spec.spread else { panic!("{line}") };
        assert_eq!(spec.key_positions(args).collect::<Vec<_>>(), positions, "{line}");
        assert_eq!(reaches_other_keys(args), holds_every_shard, "{line}");
    }
}
