//! `XINFO`.

use keyspace::{Consumer, ConsumerGroup, Delivery, GroupProgress, Stream, StreamId};

use super::pending::idle_millis;
use super::reply::{write_all, write_entry, write_id};
use crate::families::prelude::*;

/// How long each list of `FULL` may be, without `COUNT`.
const FULL_DEFAULT_COUNT: usize = 10;

/// How many fields [`write_overview`] writes.
const OVERVIEW_FIELDS: usize = 7;

pub(super) fn consumers(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, group) = (db.now(), open(db, args)?.group(&args[3]));
    let group = group.ok_or_else(|| CommandError::no_such_group(&args[2], &args[3]))?;
    write_all(out, group.consumers(), |out, consumer| {
        out.map(3);
        field(out, "name").bulk(consumer.name());
        field(out, "pending").count(consumer.pending_count());
        field(out, "idle").integer(idle_millis(consumer.seen_at(), now));
    });
    Ok(())
}

pub(super) fn groups(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let stream = open(db, args)?;
    write_all(out, stream.groups(), |out, group| {
        out.map(6);
        field(out, "name").bulk(group.name());
        field(out, "consumers").count(group.consumer_count());
        field(out, "pending").count(group.pending_count());
        write_progress(out, stream, group.progress());
    });
    Ok(())
}

pub(super) fn stream(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let stream = open(db, args)?;
    match args.len() {
        3 => write_brief(out, stream),
        4 if args.is(3, "full") => write_full(out, stream, FULL_DEFAULT_COUNT),
        6 if args.is(3, "full") && args.is(4, "count") => match args.integer(5)? {
            0 => write_full(out, stream, usize::MAX),
            count => write_full(out, stream, count.try_into().unwrap_or(FULL_DEFAULT_COUNT)),
        },
        _ => return Err(CommandError::subcommand_syntax(args)),
    }
    Ok(())
}

fn open<'a>(db: &'a mut Db<'_>, args: Args<'_>) -> Result<&'a Stream, CommandError> {
    db.read(&args[2]).get()?.ok_or(CommandError::NO_SUCH_KEY)
}

fn write_brief(out: &mut Reply, stream: &Stream) {
    out.map(OVERVIEW_FIELDS + 3);
    write_overview(out, stream);
    field(out, "groups").count(stream.group_count());
    let ends = [("first-entry", stream.iter().next()), ("last-entry", stream.iter().next_back())];
    for (name, entry) in ends {
        match entry {
            Some(entry) => write_entry(field(out, name), entry),
            None => field(out, name).null(),
        }
    }
}

fn write_full(out: &mut Reply, stream: &Stream, count: usize) {
    out.map(OVERVIEW_FIELDS + 2);
    write_overview(out, stream);
    write_all(field(out, "entries"), stream.iter().take(count), write_entry);
    write_all(field(out, "groups"), stream.groups(), |out, group| {
        out.map(7);
        field(out, "name").bulk(group.name());
        write_progress(out, stream, group.progress());
        field(out, "pel-count").count(group.pending_count());
        let pending = group.pending_from(StreamId::ZERO).take(count);
        write_all(field(out, "pending"), pending, |out, pending| {
            write_delivery(out, pending.delivery, Some(pending.consumer()));
        });
        write_all(field(out, "consumers"), group.consumers(), |out, consumer| {
            write_full_consumer(out, group, consumer, count);
        });
    });
}

fn write_full_consumer(out: &mut Reply, group: &ConsumerGroup, consumer: &Consumer, count: usize) {
    out.map(4);
    field(out, "name").bulk(consumer.name());
    field(out, "seen-time").integer(consumer.seen_at().0);
    field(out, "pel-count").count(consumer.pending_count());
    let pending = group.pending_of(consumer, StreamId::ZERO).take(count);
    write_all(field(out, "pending"), pending, |out, it| write_delivery(out, it.delivery, None));
}

fn write_overview(out: &mut Reply, stream: &Stream) {
    let history = stream.history();
    field(out, "length").count(stream.len());
    field(out, "radix-tree-keys").count(stream.node_count());
    // There is no radix tree. This is the least that Redis's would have: a leaf each, and a root.
    field(out, "radix-tree-nodes").count(stream.node_count() + 1);
    write_id(field(out, "last-generated-id"), history.last_id);
    write_id(field(out, "max-deleted-entry-id"), history.max_deleted_id);
    field(out, "entries-added").integer(history.entries_added.cast_signed());
    write_id(field(out, "recorded-first-entry-id"), stream.first_id());
}

fn write_progress(out: &mut Reply, stream: &Stream, progress: GroupProgress) {
    write_id(field(out, "last-delivered-id"), progress.last_delivered);
    let entries_read = progress.entries_read.map(u64::cast_signed);
    for (name, count) in [("entries-read", entries_read), ("lag", stream.lag(progress))] {
        match count {
            Some(count) => field(out, name).integer(count),
            None => field(out, name).null(),
        }
    }
}

fn write_delivery(out: &mut Reply, delivery: Delivery, consumer: Option<&[u8]>) {
    out.array(3 + usize::from(consumer.is_some()));
    write_id(out, delivery.id);
    consumer.into_iter().for_each(|name| out.bulk(name));
    out.integer(delivery.at.0);
    out.integer(delivery.count.cast_signed());
}

/// Writes the name of a field, whose value is to follow.
fn field<'a>(out: &'a mut Reply, name: &str) -> &'a mut Reply {
    out.bulk(name);
    out
}
