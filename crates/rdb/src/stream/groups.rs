//! A consumer group is its progress, the details of its pending entries, and its consumers, each
//! with the ids of those that it owns.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use keyspace::{ConsumerGroup, Delivery, Edit, GroupProgress, Stream, StreamId, UnixMillis};

use super::{bytes_of_id, id_of_bytes, read_id, write_id};
use crate::Problem;
use crate::decode::require;
use crate::error::Result;
use crate::format::value_type::{STREAM_1, STREAM_3};
use crate::sink::Sink;
use crate::source::Source;

const ENTRIES_READ_UNKNOWN: u64 = u64::MAX;

const NOT_OWNED_ONCE: &str = "a pending entry does not have exactly one consumer";

pub(super) fn read(
    stream: &mut Edit<'_, Stream>,
    source: &mut Source<impl Read>,
    kind: u8,
) -> Result<()> {
    let (group, last_delivered) = (source.owned_string()?, read_id(source)?);
    let entries_read = match kind {
        STREAM_1 => stream.entries_added_up_to(last_delivered),
        _ => Some(source.length()?).filter(|&count| count != ENTRIES_READ_UNKNOWN),
    };
    require(stream.group(&group).is_none(), "a stream has a group twice")?;
    stream.set_group(&group, GroupProgress { last_delivered, entries_read });

    let mut unowned = BTreeMap::new();
    for _ in 0..source.length()? {
        let id = id_of_bytes(source.array()?);
        let delivery = Delivery { id, at: read_time(source)?, count: source.length()? };
        require(unowned.insert(id, delivery).is_none(), "a group has a pending entry twice")?;
    }
    for _ in 0..source.length()? {
        let (consumer, seen_at) = (source.owned_string()?, read_time(source)?);
        if kind == STREAM_3 {
            read_time(source)?;
        }
        let is_new = stream.group(&group).is_some_and(|it| it.consumer(&consumer).is_none());
        require(is_new, "a group has a consumer twice")?;
        let owned = (0..source.length()?).map(|_| {
            unowned.remove(&id_of_bytes(source.array()?)).ok_or(Problem::Corrupt(NOT_OWNED_ONCE))
        });
        let owned = owned.collect::<Result<Vec<_>>>()?;
        stream.see_consumer(&group, &consumer, seen_at);
        stream.assign(&group, &consumer, &owned);
    }
    require(unowned.is_empty(), NOT_OWNED_ONCE)
}

pub(super) fn write(group: &ConsumerGroup, sink: &mut Sink<impl Write>) -> io::Result<()> {
    sink.string(group.name())?;
    write_id(sink, group.progress().last_delivered)?;
    sink.length(group.progress().entries_read.unwrap_or(ENTRIES_READ_UNKNOWN))?;
    sink.length(group.pending_count() as u64)?;
    for Delivery { id, at, count } in group.pending_from(StreamId::ZERO).map(|it| it.delivery) {
        sink.bytes(&bytes_of_id(id))?;
        sink.bytes(&at.0.to_le_bytes())?;
        sink.length(count)?;
    }
    sink.length(group.consumer_count() as u64)?;
    group.consumers().try_for_each(|consumer| {
        sink.string(consumer.name())?;
        sink.bytes(&consumer.seen_at().0.to_le_bytes())?;
        sink.length(consumer.pending_count() as u64)?;
        let mut pending = group.pending_of(consumer, StreamId::ZERO);
        pending.try_for_each(|it| sink.bytes(&bytes_of_id(it.delivery.id)))
    })
}

fn read_time(source: &mut Source<impl Read>) -> Result<UnixMillis> {
    source.array().map(|bytes| UnixMillis(i64::from_le_bytes(bytes)))
}
