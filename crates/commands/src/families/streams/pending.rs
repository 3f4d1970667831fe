//! The entries that were delivered and not yet acknowledged.

use std::ops::RangeInclusive;

use keyspace::{Access, ConsumerGroup, Pending, StreamId, UnixMillis};

use super::groups::find_group;
use super::ids::{parse_ids, parse_range};
use super::reply::{write_all, write_id};
use crate::families::prelude::*;

/// A clock that has gone back makes nothing less idle than zero.
pub(super) fn idle_millis(since: UnixMillis, now: UnixMillis) -> i64 {
    now.0.saturating_sub(since.0).max(0)
}

pub(super) fn xack(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut key, group) = (db.open(&args[1], Access::Read), &args[2]);
    let ids = match find_group(key.view(), group)? {
        Some(_) => parse_ids(args.from(3))?,
        None => Vec::new(),
    };
    let count = key.update_unwatched(Event::Unannounced, |it| it.acknowledge(group, ids))?;
    out.count(count.unwrap_or(0));
    Ok(())
}

pub(super) fn xpending(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (listing, now) = ((args.len() > 3).then(|| Listing::parse(args)).transpose()?, db.now());
    let (_, group) = find_group(db.read(&args[1]), &args[2])?
        .ok_or_else(|| CommandError::no_such_key_or_group(&args[1], &args[2]))?;
    let Some(listing) = listing else {
        write_summary(out, group);
        return Ok(());
    };
    let start = *listing.ids.start();
    match listing.consumer.map(|name| group.consumer(name)) {
        None => listing.write(out, group.pending_from(start), now),
        Some(Some(consumer)) => listing.write(out, group.pending_of(consumer, start), now),
        Some(None) => out.array(0),
    }
    Ok(())
}

fn write_summary(out: &mut Reply, group: &ConsumerGroup) {
    out.array(4);
    out.count(group.pending_count());
    let Some((first, last)) = group.pending_from(StreamId::ZERO).next().zip(group.last_pending())
    else {
        out.null();
        out.null();
        return out.null_array();
    };
    write_id(out, first.delivery.id);
    write_id(out, last.delivery.id);
    write_all(out, group.consumers().filter(|it| it.pending_count() > 0), |out, consumer| {
        out.array(2);
        out.bulk(consumer.name());
        out.bulk_integer(consumer.pending_count() as i64);
    });
}

struct Listing<'a> {
    min_idle_millis: i64,
    ids: RangeInclusive<StreamId>,
    count: usize,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    /// Like Redis, this overlooks up to two words after the consumer.
    fn parse(args: Args<'a>) -> Result<Self, CommandError> {
        if !(6..=9).contains(&args.len()) {
            return Err(CommandError::SYNTAX);
        }
        let (min_idle_millis, rest) =
            if args.is(3, "idle") { (args.integer(4)?, args.from(5)) } else { (0, args.from(3)) };
        let count = rest.integer(2)?.try_into().unwrap_or(0);
        let ids = parse_range(&rest[0], &rest[1])?;
        Ok(Self { min_idle_millis, ids, count, consumer: rest.get(3) })
    }

    fn write<'p>(&self, out: &mut Reply, from: impl Iterator<Item = &'p Pending>, now: UnixMillis) {
        let within = from.take_while(|pending| pending.delivery.id <= *self.ids.end());
        let idle = within.filter(|it| idle_millis(it.delivery.at, now) >= self.min_idle_millis);
        write_all(out, idle.take(self.count), |out, pending| {
            out.array(4);
            write_id(out, pending.delivery.id);
            out.bulk(pending.consumer());
            out.integer(idle_millis(pending.delivery.at, now));
            out.integer(pending.delivery.count.cast_signed());
        });
    }
}
