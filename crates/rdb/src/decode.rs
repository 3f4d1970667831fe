//! Reads a value, in any encoding.

use std::io::Read;

use keyspace::{Collection, Edit, End, Hash, Insertion, List, Packing, Set, SortedSet, Value};

use crate::error::Result;
use crate::format::node;
use crate::format::value_type::*;
use crate::packed::{Entry, Walk, intset, listpack, ziplist, zipmap};
use crate::source::Source;
use crate::{Problem, Unsupported, stream};

const BAD_SCORE: Problem = Problem::Corrupt("a score is not a number");

/// After [`Problem::Empty`], unlike the others, the whole value has been read.
pub(crate) fn value(source: &mut Source<impl Read>, kind: u8, packing: &Packing) -> Result<Value> {
    let (first, second) = (&mut Vec::new(), &mut Vec::new());
    match kind {
        STRING => source.owned_string().map(Value::String),

        LIST => build(packing, |list| {
            (0..source.length()?).try_for_each(|_| push(list, source.string(first)?))
        }),
        LIST_ZIPLIST => {
            build(packing, |list| each(list, ziplist::walk, source.string(first)?, push))
        }
        LIST_OF_ZIPLISTS => build(packing, |list| {
            (0..source.length()?)
                .try_for_each(|_| each(list, ziplist::walk, source.string(first)?, push))
        }),
        LIST_OF_NODES => build(packing, |list| {
            (0..source.length()?).try_for_each(|_| {
                match (source.length()?, source.string(first)?) {
                    (node::LISTPACK, blob) => each(list, listpack::walk, blob, push),
                    (node::ELEMENT, element @ [_, ..]) => push(list, element),
                    _ => Err(Problem::Corrupt("a node of a list is damaged")),
                }
            })
        }),

        SET => build(packing, |set| {
            (0..source.length()?).try_for_each(|_| add_member(set, source.string(first)?))
        }),
        SET_INTSET | SET_LISTPACK => {
            build(packing, |set| each(set, walk_for(kind), source.string(first)?, add_member))
        }

        HASH => build(packing, |hash| {
            (0..source.length()?)
                .try_for_each(|_| add_field(hash, source.string(first)?, source.string(second)?))
        }),
        HASH_ZIPMAP | HASH_ZIPLIST | HASH_LISTPACK => build(packing, |hash| {
            each_pair(walk_for(kind), source.string(first)?, |field, value| {
                value.with_bytes(|value| add_field(hash, field, value))
            })
        }),

        ZSET | ZSET_TEXT_SCORES => build(packing, |set: &mut Edit<'_, SortedSet>| {
            let count = source.length()?;
            // This only picks the form. It takes no memory for the members.
            set.reserve(count as usize, 0);
            (0..count).try_for_each(|_| {
                let member = source.string(first)?;
                let score = match kind {
                    ZSET => f64::from_le_bytes(source.array()?),
                    _ => text_score(source, second)?,
                };
                add_scored(set, member, score)
            })
        }),
        ZSET_ZIPLIST | ZSET_LISTPACK => build(packing, |set| {
            each_pair(walk_for(kind), source.string(first)?, |member, score| match score {
                Entry::Integer(score) => add_scored(set, member, score as f64),
                Entry::String(score) => add_scored(set, member, parse_score(score)?),
            })
        }),

        STREAM_1 | STREAM_2 | STREAM_3 => build(packing, |it| stream::read(it, source, kind)),
        MODULE_1 | MODULE_2 => Err(Problem::Unsupported(Unsupported::module(source.length()?))),
        HASH_EXPIRING_FIRST..=HASH_EXPIRING_LAST => {
            Err(Problem::Unsupported(Unsupported::HashWithFieldExpiry))
        }
        _ => Err(Problem::UnknownType(kind)),
    }
}

fn walk_for(kind: u8) -> Walk {
    match kind {
        SET_INTSET => intset::walk,
        HASH_ZIPMAP => zipmap::walk,
        HASH_ZIPLIST | ZSET_ZIPLIST => ziplist::walk,
        _ => listpack::walk,
    }
}

fn build<T: Collection>(
    packing: &Packing,
    fill: impl FnOnce(&mut Edit<'_, T>) -> Result<()>,
) -> Result<Value> {
    let mut outcome = Ok(());
    let collection = packing.build(|collection| outcome = fill(collection));
    outcome?;
    if collection.is_void() { Err(Problem::Empty) } else { Ok(collection.into()) }
}

fn each<T>(
    collection: &mut T,
    walk: Walk,
    blob: &[u8],
    add: impl Fn(&mut T, &[u8]) -> Result<()>,
) -> Result<()> {
    walk(blob, &mut |entry| entry.with_bytes(|element| add(collection, element)))
}

fn each_pair(
    walk: Walk,
    blob: &[u8],
    mut add: impl FnMut(&[u8], Entry<'_>) -> Result<()>,
) -> Result<()> {
    let mut waiting = None;
    walk(blob, &mut |entry| {
        let Some(first) = waiting.take() else {
            waiting = Some(entry);
            return Ok(());
        };
        first.with_bytes(|first| add(first, entry))
    })?;
    require(waiting.is_none(), "the last pair lacks its second half")
}

fn push(list: &mut Edit<'_, List>, element: &[u8]) -> Result<()> {
    list.push(End::Back, element);
    Ok(())
}

fn add_member(set: &mut Edit<'_, Set>, member: &[u8]) -> Result<()> {
    require(set.insert(member), "a set has a member twice")
}

fn add_field(hash: &mut Edit<'_, Hash>, field: &[u8], value: &[u8]) -> Result<()> {
    require(hash.insert(field, value), "a hash has a field twice")
}

fn add_scored(set: &mut Edit<'_, SortedSet>, member: &[u8], score: f64) -> Result<()> {
    if score.is_nan() {
        return Err(BAD_SCORE);
    }
    require(set.insert(member, score) == Insertion::Added, "a sorted set has a member twice")
}

/// A length of one byte and the digits. The three highest lengths stand for values instead.
fn text_score(source: &mut Source<impl Read>, buffer: &mut Vec<u8>) -> Result<f64> {
    match source.byte()? {
        253 => Err(BAD_SCORE),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => source.bytes(len.into(), buffer).and_then(|()| parse_score(buffer)),
    }
}

fn parse_score(text: &[u8]) -> Result<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(BAD_SCORE)
}

pub(crate) fn require(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Problem::Corrupt(otherwise)) }
}
