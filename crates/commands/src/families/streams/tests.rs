use keyspace::{PackLimits, Settings};
use resp::Protocol;

use crate::CommandError;
use crate::testing::TestShard;

const MAX: u64 = u64::MAX;

/// The stream `s` with the entries `1-0` and so on, three to a node.
fn shard_with(entries: usize) -> TestShard {
    let packing = PackLimits { stream_node_entries: 3, ..PackLimits::default() };
    let mut shard = TestShard::with(Settings { packing, ..Settings::default() });
    (1..=entries).for_each(|n| shard.expect(&format!("XADD s {n} n {n}"), format!("{n}-0")));
    shard.expect("SET string x", "OK");
    shard.forget_events();
    shard
}

/// Also the group `g`, whose consumer `ann` has the first three pending.
fn shard_with_group() -> TestShard {
    let mut shard = shard_with(5);
    shard.expect("XGROUP CREATE s g 0", "OK");
    shard.call("XREADGROUP GROUP g ann COUNT 3 STREAMS s >");
    shard.expect_events("xgroup-create s, xgroup-createconsumer s");
    shard
}

#[test]
fn ids_only_go_up() {
    let mut shard = shard_with(0);
    shard.expect("XADD s NOMKSTREAM * f v", "nil");
    shard.expect("XADD s 0-0 f v", CommandError::XADD_ID_ZERO);
    shard.expect("XADD s 0-* f v", "0-1");
    shard.expect_events("new s, xadd s");
    shard.expect("XADD s ' 07-+2' f v", "7-2");
    shard.expect("XADD s 7 f v", CommandError::XADD_ID_TOO_SMALL);
    shard.expect("XADD s * f v", "1700000000000-0");
    shard.advance_ms(-5);
    shard.expect("XADD s * f v", "1700000000000-1");
    shard.expect(&format!("XADD s {MAX}-{MAX} f v"), format!("{MAX}-{MAX}"));
    shard.expect("XADD s * f v", CommandError::XADD_IDS_EXHAUSTED);
    shard.expect("XADD s 1--1 f v", CommandError::INVALID_STREAM_ID);
    shard.expect("XADD s * f v f", "ERR wrong number of arguments for 'xadd' command");
    shard.expect("XADD string * f v", CommandError::WRONG_TYPE);
}

#[test]
fn ranges_go_both_ways_across_nodes() {
    let mut shard = shard_with(4);
    shard.expect("XADD s 4-1 a '' a 007", "4-1");
    shard.expect("XRANGE s (2 4", "[[3-0, [n, 3]], [4-0, [n, 4]], [4-1, [a, , a, 007]]]");
    shard.expect("XREVRANGE s (4-1 - COUNT 2", "[[4-0, [n, 4]], [3-0, [n, 3]]]");
    shard.expect("XRANGE s 3 2", "[]");
    shard.expect("XRANGE s - + COUNT 0", "nil");
    shard.expect("XRANGE missing - + COUNT 0", "[]");
    shard.expect("XRANGE s - (0-0", CommandError::INVALID_INTERVAL_END);
    shard.expect("XRANGE s (- +", CommandError::INVALID_STREAM_ID);
}

#[test]
fn an_empty_stream_is_still_a_key() {
    let mut shard = shard_with(2);
    shard.expect("XDEL s 1 x", CommandError::INVALID_STREAM_ID);
    shard.expect("XDEL s 1 2 2 3", 2);
    shard.expect("COPY s copy", 1);
    shard.expect_events("xdel s, new copy, copy_to copy");
    shard.expect("TYPE copy", "stream");
    shard.expect("OBJECT ENCODING copy", "stream");
    shard.expect("XADD copy 2 f v", CommandError::XADD_ID_TOO_SMALL);
    shard.expect("XSETID copy 1", "OK");
    shard.expect("XADD copy 2 f v", "2-0");
    shard.expect("XSETID copy 1", CommandError::XSETID_BELOW_TOP);
    shard.expect("XSETID copy 2 ENTRIESADDED 0", CommandError::XSETID_ADDED_TOO_FEW);
}

#[test]
fn rough_trimming_takes_whole_nodes() {
    let mut shard = shard_with(14);
    shard.expect("XTRIM s MAXLEN ~ 12", 0);
    shard.expect("XTRIM s MAXLEN ~ 0 LIMIT 5", 3);
    shard.expect("XTRIM s MINID ~ 9", 3);
    shard.expect("XTRIM s MINID 9", 2);
    shard.expect("XADD s MAXLEN = 2 15 n 15", "15-0");
    shard.expect("XRANGE s - +", "[[14-0, [n, 14]], [15-0, [n, 15]]]");
    shard.expect_events("xtrim s, xtrim s, xtrim s, xadd s, xtrim s");
    shard.expect("XTRIM s MAXLEN 1 LIMIT 5", CommandError::TRIM_LIMIT_NEEDS_TILDE);
    shard.expect("XTRIM s LIMIT 0", CommandError::XTRIM_NEEDS_THRESHOLD);
    shard.expect("XTRIM s MAXLEN 1 MINID 1", CommandError::TRIM_TWO_THRESHOLDS);
}

#[test]
fn a_primary_may_send_a_limit_with_an_exact_trim() {
    let mut shard = shard_with(9);
    shard.keyspace.set_expiry(keyspace::Expiry::Ignores);
    shard.expect("XTRIM s MAXLEN = 3 LIMIT 1", 6);
}

#[test]
fn a_read_names_only_the_streams_that_have_something() {
    let mut shard = shard_with(3);
    shard.expect("XREAD COUNT 1 STREAMS missing s 0 1", "[[s, [[2-0, [n, 2]]]]]");
    shard.expect("XREAD BLOCK 10 STREAMS s $", "nil");
    shard.expect("XREAD STREAMS s s 0", CommandError::XREAD_UNBALANCED);
    shard.expect("XREAD STREAMS s string 0 0", CommandError::WRONG_TYPE);
    shard.protocol = Protocol::Resp3;
    shard.expect("XREAD STREAMS s 2", "[s, [[3-0, [n, 3]]]]");
}

#[test]
fn a_waiting_read_keeps_the_id_that_was_last_when_it_began() {
    let mut shard = shard_with(3);
    let wait = shard.block("XREAD BLOCK 50 STREAMS other s $ $");
    assert_eq!(wait.block.keys, 4..6);
    assert_eq!(wait.block.deadline.unwrap().0, 1_700_000_000_050);
    assert_eq!(shard.serve(&wait, "s"), None);
    shard.call("XADD s 4 n 4");
    shard.call("XADD s 5 n 5");
    assert_eq!(shard.serve(&wait, "s").unwrap(), "[[s, [[4-0, [n, 4]], [5-0, [n, 5]]]]]");
}

#[test]
fn a_waiting_consumer_gets_new_entries_or_hears_what_has_gone() {
    let mut shard = shard_with(1);
    shard.expect("XGROUP CREATE s streams $", "OK");
    let wait = shard.block("XREADGROUP GROUP streams block BLOCK 0 STREAMS s >");
    assert!(wait.block.minds_removal && wait.block.deadline.is_none());
    shard.call("XADD s 2 n 2");
    assert_eq!(shard.serve(&wait, "s").unwrap(), "[[s, [[2-0, [n, 2]]]]]");
    assert_eq!(shard.serve(&wait, "s"), None);
    shard.expect("XPENDING s streams", "[1, 2-0, 2-0, [[block, 1]]]");
    shard.expect("XGROUP DESTROY s streams", 1);
    assert_eq!(shard.serve(&wait, "s").unwrap(), CommandError::AWAITED_GROUP_GONE.to_string());
    shard.expect("SET s x", "OK");
    assert_eq!(shard.serve(&wait, "s").unwrap(), CommandError::AWAITED_STREAM_GONE.to_string());
}

#[test]
fn an_entry_is_pending_until_it_is_acknowledged() {
    let mut shard = shard_with_group();
    shard.expect("XREADGROUP GROUP g bob NOACK COUNT 1 STREAMS s >", "[[s, [[4-0, [n, 4]]]]]");
    shard.expect("XACK s g 1 1 4", 1);
    shard.expect("XDEL s 2", 1);
    shard.advance_ms(70);
    shard.expect("XREADGROUP GROUP g ann STREAMS s 0", "[[s, [[2-0, nil], [3-0, [n, 3]]]]]");
    shard.expect("XPENDING s g - + 9", "[[2-0, ann, 70, 1], [3-0, ann, 0, 2]]");
    shard.expect("XPENDING s g IDLE 70 - + 9 ann", "[[2-0, ann, 70, 1]]");
    shard.expect(
        "XINFO CONSUMERS s g",
        "[[name, ann, pending, 2, idle, 0], [name, bob, pending, 0, idle, 70]]",
    );
    shard.expect("XGROUP DELCONSUMER s g ann", 2);
    shard.expect("XPENDING s g", "[0, nil, nil, nil]");
    shard.expect("XPENDING s h", "NOGROUP No such key 's' or consumer group 'h'");
}

#[test]
fn a_claim_takes_what_is_idle_and_drops_what_is_deleted() {
    let mut shard = shard_with_group();
    shard.advance_ms(100);
    shard.expect("XCLAIM s g bob 101 1", "[]");
    shard.expect_events("");
    shard.expect("XCLAIM s g bob 100 1 1 5", "[[1-0, [n, 1]]]");
    shard.expect_events("xgroup-createconsumer s");
    shard.expect("XCLAIM s g bob 0 5 9 FORCE JUSTID IDLE 7 RETRYCOUNT 4 LASTID 5", "[5-0]");
    shard.expect("XREADGROUP GROUP g bob STREAMS s >", "nil");
    shard.expect("XDEL s 2", 1);
    shard.expect("XAUTOCLAIM s g cy 50 - COUNT 2 JUSTID", "[5-0, [3-0], [2-0]]");
    shard.expect("XPENDING s g - + 9", "[[1-0, bob, 0, 2], [3-0, cy, 0, 1], [5-0, bob, 7, 4]]");
    shard.expect("XCLAIM s g bob 0 1 IDLE", "ERR Unrecognized XCLAIM option 'IDLE'");
}

#[test]
fn the_lag_is_unknown_while_a_deletion_lies_ahead() {
    let mut shard = shard_with_group();
    let read_and_lag = |shard: &mut TestShard| shard.elements("XINFO GROUPS s")[8..].join(" ");
    assert_eq!(read_and_lag(&mut shard), "entries-read 3 lag 2");
    shard.expect("XDEL s 4", 1);
    assert_eq!(read_and_lag(&mut shard), "entries-read 3 lag nil");
    shard.expect("XGROUP SETID s g $", "OK");
    assert_eq!(read_and_lag(&mut shard), "entries-read nil lag 0");
}

#[test]
fn a_full_description_has_the_pending_entries_of_each_consumer() {
    shard_with_group().expect(
        "XINFO STREAM s FULL COUNT 1",
        "[length, 5, radix-tree-keys, 2, radix-tree-nodes, 3, last-generated-id, 5-0, \
         max-deleted-entry-id, 0-0, entries-added, 5, recorded-first-entry-id, 1-0, \
         entries, [[1-0, [n, 1]]], groups, [[name, g, last-delivered-id, 3-0, entries-read, 3, \
         lag, 2, pel-count, 3, pending, [[1-0, ann, 1700000000000, 1]], consumers, [[name, ann, \
         seen-time, 1700000000000, pel-count, 3, pending, [[1-0, 1700000000000, 1]]]]]]]",
    );
}

#[test]
fn only_a_change_to_the_entries_breaks_a_watch_but_every_one_counts() {
    #[rustfmt::skip]
    let cases = [
        ("XADD s * f v", true), ("XDEL s 1", true), ("XTRIM s MAXLEN 1", true),
        ("XSETID s 9", false), ("XACK s g 1", false), ("XCLAIM s g bob 0 1", false),
        ("XAUTOCLAIM s g bob 0 -", false), ("XREADGROUP GROUP g ann STREAMS s >", false),
        ("XGROUP CREATE s h $ MKSTREAM", false), ("XGROUP SETID s g 0", false),
        ("XGROUP CREATECONSUMER s g bob", false), ("XGROUP DELCONSUMER s g ann", false),
        ("XGROUP DESTROY s g", false),
    ];
    for (line, breaks) in cases {
        let mut shard = shard_with_group();
        let (watch, changes) = (shard.watch("s"), shard.keyspace.counters().changes);
        shard.call(line);
        assert_eq!(watch.is_broken(), breaks, "{line}");
        assert!(shard.keyspace.counters().changes > changes, "{line}");
    }
    let mut shard = shard_with(0);
    let watch = shard.watch("s");
    shard.expect("XGROUP CREATE s g $ MKSTREAM", "OK");
    assert!(watch.is_broken());
}
