//! Reading from several streams, alone or as a consumer in a group.
//!
//! A function that serves one stream writes its part of the reply, or writes nothing and returns
//! false.

mod options;

use keyspace::{Access, Delivery, KeyMut, KeyRef, Kind, Stream, StreamId, UnixMillis};
use resp::Protocol;

use self::options::{Options, Reader};
pub(super) use self::options::{asks_to_block, find_streams};
use super::groups::{Member, find_group};
use super::ids::parse_id;
use super::reply::{write_all, write_entry, write_id};
use crate::blocking::{Attempted, Block, Serve};
use crate::families::prelude::*;

/// The most entries for a client that has waited, and gave no `COUNT`.
const WOKEN_DEFAULT_COUNT: usize = 1000;

/// What `>` stands for. As in Redis, a client may also spell it out.
const UNDELIVERED: StreamId = StreamId::MAX;

pub(super) fn xread(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    let Options { count, deadline, keys, .. } = Options::parse(args, Reader::Alone, db)?;
    let resolve = |position: usize| {
        let stream = db.read(&args[position]).get::<Stream>()?;
        match &args[position + keys.len()] {
            b"$" => Ok(stream.map_or(StreamId::ZERO, |stream| stream.history().last_id)),
            b">" => Err(CommandError::XREAD_UNDELIVERED),
            id => parse_id(id),
        }
    };
    let ids = keys.clone().map(resolve).collect::<Result<Vec<_>, _>>()?;
    let is_answered = answer(out, keys.clone().zip(&ids), |out, (position, &after)| {
        let name = &args[position];
        read_after(db.read(name), name, after, count.unwrap_or(usize::MAX), out)
    })?;
    if is_answered {
        return Ok(None);
    }
    let (first, count) = (keys.start, count.unwrap_or(WOKEN_DEFAULT_COUNT));
    let serve: Serve = Box::new(move |db, args, position, out| {
        answer(out, [&args[position]], |out, name| {
            read_after(
                db.open(name, Access::Silent).view(),
                name,
                ids[position - first],
                count,
                out,
            )
        })
    });
    let (kind, destination) = (Kind::Stream, None);
    Ok(Some(Block { keys, kind, minds_removal: false, destination, deadline, serve }))
}

pub(super) fn xreadgroup(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    let Options { count, deadline, group, no_ack, keys } =
        Options::parse(args, Reader::InGroup, db)?;
    let group = group.ok_or(CommandError::XREADGROUP_NEEDS_GROUP)?;
    let resolve = |position: usize| {
        if find_group(db.read(&args[position]), &args[group])?.is_none() {
            return Err(CommandError::no_group_to_read(&args[position], &args[group]));
        }
        match &args[position + keys.len()] {
            b"$" => Err(CommandError::XREADGROUP_LAST_ID),
            b">" => Ok(UNDELIVERED),
            id => parse_id(id),
        }
    };
    let ids = keys.clone().map(resolve).collect::<Result<Vec<_>, _>>()?;
    let read = GroupRead::new(args.from(group), count.unwrap_or(usize::MAX), no_ack, db.now());
    let is_answered = answer(out, keys.clone().zip(ids), |out, (position, after)| {
        let (name, mut key) = (&args[position], db.open(&args[position], Access::Read));
        match after {
            UNDELIVERED => read.deliver(&mut key, name, out),
            _ => read.deliver_again(&mut key, name, after, out),
        }
    })?;
    if is_answered {
        return Ok(None);
    }
    let count = count.unwrap_or(WOKEN_DEFAULT_COUNT);
    let serve: Serve = Box::new(move |db, args, position, out| {
        let read = GroupRead::new(args.from(group), count, no_ack, db.now());
        let mut key = db.open(&args[position], Access::Silent);
        let stream = key.view().get::<Stream>().ok().flatten();
        let group = stream.ok_or(CommandError::AWAITED_STREAM_GONE)?.group(read.member.group);
        group.ok_or(CommandError::AWAITED_GROUP_GONE)?;
        answer(out, [&args[position]], |out, name| read.deliver(&mut key, name, out))
    });
    let (kind, destination) = (Kind::Stream, None);
    Ok(Some(Block { keys, kind, minds_removal: true, destination, deadline, serve }))
}

/// Joins the parts of the streams that have any, and returns whether there were some.
fn answer<T>(
    out: &mut Reply,
    streams: impl IntoIterator<Item = T>,
    mut serve: impl FnMut(&mut Reply, T) -> Result<bool, CommandError>,
) -> Result<bool, CommandError> {
    let (mark, mut parts) = (out.mark(), 0);
    for stream in streams {
        parts += usize::from(serve(out, stream)?);
    }
    match out.protocol() {
        _ if parts == 0 => {}
        Protocol::Resp2 => out.insert_at(mark, |out| out.array(parts)),
        Protocol::Resp3 => out.insert_at(mark, |out| out.map(parts)),
    }
    Ok(parts > 0)
}

fn begin_part(out: &mut Reply, name: &[u8]) {
    if out.protocol() == Protocol::Resp2 {
        out.array(2);
    }
    out.bulk(name);
}

/// Where to read from, if the stream has any entries after `id`.
fn start_after(stream: &Stream, id: StreamId) -> Option<StreamId> {
    id.next().filter(|&start| start <= stream.top_id())
}

fn read_after(
    key: KeyRef<'_>,
    name: &[u8],
    after: StreamId,
    count: usize,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    let Some(stream) = key.get::<Stream>()? else { return Ok(false) };
    let Some(start) = start_after(stream, after) else { return Ok(false) };
    begin_part(out, name);
    write_all(out, stream.range(start..=StreamId::MAX).take(count), write_entry);
    Ok(true)
}

struct GroupRead<'a> {
    member: Member<'a>,
    count: usize,
    no_ack: bool,
    now: UnixMillis,
}

impl<'a> GroupRead<'a> {
    /// `names` start with those of the group and the consumer.
    fn new(names: Args<'a>, count: usize, no_ack: bool, now: UnixMillis) -> Self {
        Self { member: Member { group: names.at(0), consumer: names.at(1) }, count, no_ack, now }
    }

    /// Serves entries that the group has not had yet.
    fn deliver(
        &self,
        key: &mut KeyMut<'_, '_>,
        name: &[u8],
        out: &mut Reply,
    ) -> Result<bool, CommandError> {
        let Self { member, now, .. } = *self;
        let Some((stream, group)) = find_group(key.view(), member.group)? else { return Ok(false) };
        let (mut progress, mut deliveries) = (group.progress(), Vec::new());
        let Some(start) = start_after(stream, progress.last_delivered) else { return Ok(false) };
        begin_part(out, name);
        write_all(out, stream.range(start..=StreamId::MAX).take(self.count), |out, entry| {
            write_entry(out, entry);
            progress = stream.progress_after(progress, entry.id());
            if !self.no_ack {
                deliveries.push(Delivery { id: entry.id(), at: now, count: 1 });
            }
        });
        member.act(key, now, |stream| {
            stream.set_group(member.group, progress);
            stream.assign(member.group, member.consumer, &deliveries);
        })?;
        Ok(true)
    }

    /// Serves the consumer's pending entries, even if there are none.
    fn deliver_again(
        &self,
        key: &mut KeyMut<'_, '_>,
        name: &[u8],
        after: StreamId,
        out: &mut Reply,
    ) -> Result<bool, CommandError> {
        let Self { member, now, .. } = *self;
        let Some((stream, group)) = find_group(key.view(), member.group)? else { return Ok(false) };
        let (from, mut deliveries) =
            (group.consumer(member.consumer).zip(after.next()), Vec::new());
        let pending =
            from.into_iter().flat_map(|(consumer, start)| group.pending_of(consumer, start));
        begin_part(out, name);
        write_all(out, pending.take(self.count), |out, pending| {
            let Delivery { id, count, .. } = pending.delivery;
            if let Some(entry) = stream.get(id) {
                write_entry(out, entry);
                deliveries.push(Delivery { id, at: now, count: count.wrapping_add(1) });
            } else {
                out.array(2);
                write_id(out, id);
                out.null_array();
            }
        });
        member.act(key, now, |it| _ = it.assign(member.group, member.consumer, &deliveries))?;
        Ok(true)
    }
}
