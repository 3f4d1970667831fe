//! `XGROUP`, and what the other commands on groups share.

use keyspace::{ConsumerGroup, Edit, GroupProgress, KeyMut, KeyRef, Stream, StreamId, UnixMillis};

use super::ids::{parse_bound, parse_id};
use crate::families::prelude::*;

/// The key's stream and one of its groups, if both exist.
pub(super) fn find_group<'a>(
    key: KeyRef<'a>,
    name: &[u8],
) -> Result<Option<(&'a Stream, &'a ConsumerGroup)>, CommandError> {
    Ok(key.get::<Stream>()?.and_then(|stream| Some((stream, stream.group(name)?))))
}

/// A consumer, by the names in a request.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub(super) group: &'a [u8],
    pub(super) consumer: &'a [u8],
}

impl Member<'_> {
    /// Notes that the consumer is active, which creates it if it is new, and runs `change`.
    pub(super) fn act(
        self,
        key: &mut KeyMut<'_, '_>,
        now: UnixMillis,
        change: impl FnOnce(&mut Edit<'_, Stream>),
    ) -> Outcome {
        let known = find_group(key.view(), self.group)?.and_then(|it| it.1.consumer(self.consumer));
        let event = if known.is_some() { Event::Unannounced } else { Event::XGroupCreateConsumer };
        key.update_unwatched(event, |stream| {
            stream.see_consumer(self.group, self.consumer, now);
            change(stream);
        })?;
        Ok(())
    }
}

pub(super) fn create(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    const ARGS_MAX: usize = 8;
    let (Options { makes_stream, entries_read }, name) = (Options::parse(args)?, &args[3]);
    let mut key = db.write(&args[2]);
    let stream = key.view().get::<Stream>()?;
    if stream.is_none() && !makes_stream {
        return Err(CommandError::XGROUP_NEEDS_KEY);
    }
    let last_delivered = match &args[4] {
        _ if args.len() > ARGS_MAX => return Err(CommandError::subcommand_syntax(args)),
        b"$" => stream.map_or(StreamId::ZERO, |stream| stream.history().last_id),
        id => parse_id(id)?,
    };
    let create = |stream: &mut Edit<'_, Stream>| {
        stream.set_group(name, GroupProgress { last_delivered, entries_read });
    };
    match stream {
        Some(stream) if stream.group(name).is_some() => return Err(CommandError::GROUP_EXISTS),
        Some(_) => _ = key.update_unwatched(Event::XGroupCreate, create)?,
        None => key.upsert(Event::XGroupCreate, create)?,
    }
    out.ok();
    Ok(())
}

pub(super) fn setid(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    const ARGS_MAX: usize = 7;
    let Options { entries_read, .. } = Options::parse(args)?;
    let mut key = db.write(&args[2]);
    let (stream, _) = named_group(key.view(), args)?;
    let last_delivered = match &args[4] {
        _ if args.len() > ARGS_MAX => return Err(CommandError::subcommand_syntax(args)),
        b"$" => stream.history().last_id,
        id => parse_bound(id, 0)?,
    };
    let progress = GroupProgress { last_delivered, entries_read };
    key.update_unwatched(Event::XGroupSetId, |stream| stream.set_group(&args[3], progress))?;
    out.ok();
    Ok(())
}

pub(super) fn destroy(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.write(&args[2]);
    let existed = key.update_unwatched(Event::XGroupDestroy, |it| it.remove_group(&args[3]))?;
    out.flag(existed.ok_or(CommandError::XGROUP_NEEDS_KEY)?);
    Ok(())
}

pub(super) fn createconsumer(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (member, now) = (Member { group: &args[3], consumer: &args[4] }, db.now());
    let mut key = db.write(&args[2]);
    let is_new = named_group(key.view(), args)?.1.consumer(member.consumer).is_none();
    if is_new {
        member.act(&mut key, now, |_| {})?;
    }
    out.flag(is_new);
    Ok(())
}

pub(super) fn delconsumer(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.write(&args[2]);
    named_group(key.view(), args)?;
    let pending = key.update_unwatched(Event::XGroupDelConsumer, |stream| {
        stream.remove_consumer(&args[3], &args[4])
    })?;
    out.count(pending.flatten().unwrap_or(0));
    Ok(())
}

fn named_group<'a>(
    key: KeyRef<'a>,
    args: Args<'_>,
) -> Result<(&'a Stream, &'a ConsumerGroup), CommandError> {
    if !key.exists() {
        return Err(CommandError::XGROUP_NEEDS_KEY);
    }
    find_group(key, &args[3])?.ok_or_else(|| CommandError::no_such_group(&args[2], &args[3]))
}

#[derive(Default)]
struct Options {
    makes_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: Args<'_>) -> Result<Self, CommandError> {
        let (mut options, mut position) = (Self::default(), 5);
        while position < args.len() {
            if args.is(position, "mkstream") && args.is(1, "create") {
                options.makes_stream = true;
            } else if args.is(position, "entriesread") && position + 1 < args.len() {
                position += 1;
                options.entries_read = match args.integer(position)? {
                    ..-1 => return Err(CommandError::INVALID_ENTRIES_READ),
                    count => count.try_into().ok(),
                };
            } else {
                return Err(CommandError::subcommand_syntax(args));
            }
            position += 1;
        }
        Ok(options)
    }
}
