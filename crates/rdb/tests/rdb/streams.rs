//! The three types of a stream, and every way in which one can contradict itself.

use keyspace::{Stream, StreamId};
use ringkeep_rdb::{Compression, dump, restore};

use crate::values::{expect, listpack, string};
use crate::{PACKING, bytes, payload};

/// The entries, the history, and each group with its consumers and its pending entries.
pub fn describe(stream: &Stream, show: impl Fn(&[u8]) -> String) -> Vec<String> {
    let mut parts = Vec::new();
    for entry in stream.iter() {
        parts.push(entry.id().to_string());
        parts.extend(entry.fields().map(|(name, value)| show(&name) + "=" + &show(&value)));
    }
    let history = stream.history();
    parts.push(format!(
        "({} {} {})",
        history.last_id, history.max_deleted_id, history.entries_added
    ));
    for group in stream.groups() {
        let (name, progress) = (show(group.name()), group.progress());
        parts.push(format!("{name}@{} {:?}", progress.last_delivered, progress.entries_read));
        for consumer in group.consumers() {
            parts.push(format!("{}@{}", show(consumer.name()), consumer.seen_at().0));
            let pending = group.pending_of(consumer, StreamId::ZERO).map(|it| it.delivery);
            parts.extend(pending.map(|it| format!("{}@{}x{}", it.id, it.at.0, it.count)));
        }
    }
    parts
}

fn id(millis: u8) -> [u8; 16] {
    (u128::from(millis) << 64).to_be_bytes()
}

/// A node's key and its listpack, of one-digit numbers and one-letter strings.
fn node(base: u8, elements: &str) -> Vec<u8> {
    let encode = |symbol: u8| match symbol {
        b'0'..=b'9' => vec![symbol - b'0', 1],
        _ => vec![0x81, symbol, 2],
    };
    let elements: Vec<_> = elements.bytes().filter(|&it| it != b' ').map(encode).collect();
    bytes![string(id(base)), string(listpack(&elements.iter().map(|it| &**it).collect::<Vec<_>>()))]
}

/// 5-0 shares the name `f`, 6-0 is deleted, and 7-1 has a name of its own.
const ENTRIES: &str = "21 1f0  200a4  310b4  021 1gc 6";

/// The group `g`, with pending entries and consumers who own some.
fn group(kind: u8, pending: &[u8], consumers: &[(&str, &[u8])]) -> Vec<u8> {
    let mut group = bytes![string("g"), [5, 0], if kind > 15 { &[3][..] } else { &[] }];
    group.push(pending.len() as u8);
    group.extend(pending.iter().flat_map(|&it| bytes![id(it), 40i64.to_le_bytes(), [2]]));
    group.push(consumers.len() as u8);
    for (name, owned) in consumers {
        let times = 50i64.to_le_bytes().repeat(if kind == 21 { 2 } else { 1 });
        let ids: Vec<_> = owned.iter().flat_map(|&it| id(it)).collect();
        group.extend(bytes![string(name), times, [owned.len() as u8], ids]);
    }
    group
}

/// The length, the last id, the first id, the highest deleted id and the entries added.
const COUNTERS: [u8; 8] = [2, 9, 0, 5, 0, 6, 0, 4];

fn stream(kind: u8, nodes: &[Vec<u8>], counters: [u8; 8], groups: &[Vec<u8>]) -> Vec<u8> {
    let counters = &counters[..if kind == 15 { 3 } else { 8 }];
    bytes![
        [kind, nodes.len() as u8],
        nodes.concat(),
        counters,
        [groups.len() as u8],
        groups.concat()
    ]
}

pub fn samples() -> [Vec<u8>; 3] {
    let groups = |kind| [group(kind, &[4, 5], &[("x", &[5]), ("y", &[4])])];
    [15, 19, 21].map(|kind| stream(kind, &[node(5, ENTRIES)], COUNTERS, &groups(kind)))
}

#[test]
fn reads_every_type() {
    let [first, second, third] = samples();
    let (entries, consumers) = ("stream 5-0 f=a 7-1 g=c", "x@50 5-0@40x2 y@50 4-0@40x2");
    expect(first, &format!("{entries} (9-0 0-0 2) g@5-0 Some(1) {consumers}"));
    for body in [second, third] {
        expect(body, &format!("{entries} (9-0 6-0 4) g@5-0 Some(3) {consumers}"));
    }
    expect(stream(19, &[], [0; 8], &[]), "stream (0-0 0-0 0)");
}

#[test]
fn writes_what_it_read() {
    let original = payload(&samples()[1], 10);
    let value = restore(&original, &PACKING, 0).unwrap();
    let written = dump(value.as_ref(), Compression::None);
    assert_eq!(written, original);
}

#[test]
fn refuses_a_damaged_node() {
    let refuse = |nodes: &[Vec<u8>], reason| expect(stream(19, nodes, COUNTERS, &[]), reason);
    #[rustfmt::skip]
    let damaged = [
        "", "00 1f0", "10 1f1 200a4", "10 9f0 200a4", "20 1f0 200a4", "10 1f0 300a4", "10 1f0 200a5",
        "10 1f0 2x0a4", "10 1f0 200a", "10 1f0 000 9fa 6",
    ];
    for elements in damaged {
        refuse(&[node(5, elements)], "a node of a stream is damaged");
    }
    let disordered = "a stream has an entry that is empty or out of order";
    refuse(&[node(5, "20 1f0 210a4 200b4")], disordered);
    refuse(&[node(5, "10 1f0 000 0 4")], disordered);
    refuse(&[node(0, "10 1f0 200a4")], disordered);
    refuse(&[node(5, ENTRIES), node(7, "10 1f0 205a4")], disordered);
    refuse(&[string("short")], "the key of a stream's node is not an id");
}

#[test]
fn refuses_counters_and_groups_that_do_not_add_up() {
    let nodes = [node(5, ENTRIES)];
    let behind = "a stream's counters are behind its entries";
    let wrong_length = "a stream's length is not that of its entries";
    for (index, value, reason) in [(0, 3, wrong_length), (1, 7, behind), (7, 1, behind)] {
        let mut counters = COUNTERS;
        counters[index] = value;
        expect(stream(19, &nodes, counters, &[]), reason);
    }
    let refuse = |groups: &[Vec<u8>], reason| expect(stream(19, &nodes, COUNTERS, groups), reason);
    refuse(&[group(19, &[], &[]), group(19, &[], &[])], "a stream has a group twice");
    refuse(&[group(19, &[5, 5], &[])], "a group has a pending entry twice");
    refuse(&[group(19, &[], &[("x", &[]), ("x", &[])])], "a group has a consumer twice");
    let not_once = "a pending entry does not have exactly one consumer";
    refuse(&[group(19, &[5], &[])], not_once);
    refuse(&[group(19, &[], &[("x", &[5])])], not_once);
    refuse(&[group(19, &[5], &[("x", &[5]), ("y", &[5])])], not_once);
}
