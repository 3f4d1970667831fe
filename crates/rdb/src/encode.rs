//! Writes a value, in an encoding that Redis 7.0 has.
//!
//! A collection that Redis would keep packed is written packed: it then compresses as a whole, and
//! Redis loads it without a conversion.

use std::io::{Result, Write};

use keyspace::{List, ValueRef};
use resp::{format_double, parse_integer};

use crate::format::node;
use crate::format::value_type::*;
use crate::packed::{intset, listpack};
use crate::sink::Sink;
use crate::stream;

// The thresholds in Redis's own `redis.conf`.
const PACKED_ELEMENTS_MAX: usize = 128;
const PACKED_ELEMENT_BYTES_MAX: usize = 64;
const INTSET_MEMBERS_MAX: usize = 512;
const NODE_BYTES_MAX: usize = 8 << 10;

/// A value, and the type that it is written as. In a file, the key comes between the two.
pub(crate) struct Encoding<'a> {
    pub(crate) kind: u8,
    value: ValueRef<'a>,
}

impl<'a> Encoding<'a> {
    pub(crate) fn of(value: ValueRef<'a>) -> Self {
        let is_short = |element: &[u8]| element.len() <= PACKED_ELEMENT_BYTES_MAX;
        let kind = match value {
            ValueRef::String(_) => STRING,
            ValueRef::List(list) => {
                let packs = list.iter().all(|it| it.len() <= listpack::ELEMENT_BYTES_MAX);
                if packs { LIST_OF_NODES } else { LIST }
            }
            ValueRef::Set(set) => {
                let packs = set.len() <= INTSET_MEMBERS_MAX
                    && set.iter().all(|member| parse_integer(&member).is_some());
                if packs { SET_INTSET } else { SET }
            }
            ValueRef::Hash(hash) => {
                let packs = hash.len() <= PACKED_ELEMENTS_MAX
                    && hash.iter().all(|(field, value)| is_short(field) && is_short(value));
                if packs { HASH_LISTPACK } else { HASH }
            }
            ValueRef::SortedSet(set) => {
                let packs = set.len() <= PACKED_ELEMENTS_MAX
                    && set.iter().all(|(member, _)| is_short(&member));
                if packs { ZSET_LISTPACK } else { ZSET }
            }
            ValueRef::Stream(_) => STREAM_2,
        };
        Self { kind, value }
    }

    /// Writes the value, without its type.
    pub(crate) fn write(&self, sink: &mut Sink<impl Write>) -> Result<()> {
        match (self.value, self.kind) {
            (ValueRef::String(string), _) => sink.string(string),

            (ValueRef::List(list), LIST_OF_NODES) => nodes(sink, list),
            (ValueRef::List(list), _) => counted(sink, list.iter(), |sink, it| sink.string(&it)),

            (ValueRef::Set(set), SET_INTSET) => sink
                .string(&intset::build(set.iter().filter_map(|it| parse_integer(&it)).collect())),
            (ValueRef::Set(set), _) => counted(sink, set.iter(), |sink, it| sink.string(&it)),

            (ValueRef::Hash(hash), HASH_LISTPACK) => sink.string(&listpack::build(|pack| {
                for (field, value) in hash.iter() {
                    pack.push(field);
                    pack.push(value);
                }
            })),
            (ValueRef::Hash(hash), _) => counted(sink, hash.iter(), |sink, (field, value)| {
                sink.string(field)?;
                sink.string(value)
            }),

            (ValueRef::SortedSet(set), ZSET_LISTPACK) => sink.string(&listpack::build(|pack| {
                for (member, score) in set.iter() {
                    pack.push(&member);
                    pack.push(format_double(score, &mut [0; 32]));
                }
            })),
            // Highest first, so that Redis inserts each at the head of its skip list.
            (ValueRef::SortedSet(set), _) => counted(sink, set.iter().rev(), |sink, scored| {
                sink.string(&scored.0)?;
                sink.bytes(&scored.1.to_le_bytes())
            }),

            (ValueRef::Stream(value), _) => stream::write(value, sink),
        }
    }
}

fn counted<W: Write, T>(
    sink: &mut Sink<W>,
    mut items: impl ExactSizeIterator<Item = T>,
    mut write: impl FnMut(&mut Sink<W>, T) -> Result<()>,
) -> Result<()> {
    sink.length(items.len() as u64)?;
    items.try_for_each(|item| write(sink, item))
}

fn nodes(sink: &mut Sink<impl Write>, list: &List) -> Result<()> {
    // The number of nodes comes first, so the list is divided before any is built.
    let (mut counts, mut room) = (Vec::new(), 0);
    for size in list.iter().map(|element| element.len() + listpack::ELEMENT_OVERHEAD_MAX) {
        match counts.last_mut() {
            Some(count) if size <= room => (*count, room) = (*count + 1, room - size),
            _ => {
                counts.push(1);
                room = NODE_BYTES_MAX - size;
            }
        }
    }
    let mut elements = list.iter();
    counted(sink, counts.into_iter(), |sink, count| {
        sink.length(node::LISTPACK)?;
        sink.string(&listpack::build(|pack| {
            elements.by_ref().take(count).for_each(|element| pack.push(&element));
        }))
    })
}
