//! Taking over the pending entries of other consumers.

use std::collections::BTreeMap;

use keyspace::{
    Access, ConsumerGroup, Delivery, GroupProgress, KeyMut, KeyRef, Stream, StreamEntry, StreamId,
    UnixMillis,
};
use resp::parse_integer;

use super::groups::{Member, find_group};
use super::ids::{parse_id, parse_start};
use super::pending::idle_millis;
use super::reply::{write_all, write_entry, write_id};
use crate::families::prelude::*;

const AUTO_DEFAULT_COUNT: usize = 100;
const AUTO_COUNT_MAX: usize = i64::MAX as usize / 16;
/// `XAUTOCLAIM` looks at this many pending entries for each that it may claim.
const AUTO_LOOKS_PER_CLAIM: usize = 10;

pub(super) fn xclaim(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, mut key) = (db.now(), db.open(&args[1], Access::Read));
    let (stream, group) = named_group(key.view(), args)?;
    let min_idle = parse_integer(&args[4]).ok_or(CommandError::XCLAIM_INVALID_MIN_IDLE)?;
    let ids: Vec<_> = args.from(5).iter().map_while(|word| parse_id(word).ok()).collect();
    let mut claim = Claim::new(min_idle, now);
    let last_id = claim.take_options(args.from(5 + ids.len()))?;
    let entries: Vec<_> = ids.into_iter().filter_map(|id| claim.offer(stream, group, id)).collect();
    claim.write_entries(out, entries);

    if last_id > group.progress().last_delivered {
        let progress = GroupProgress { last_delivered: last_id, ..group.progress() };
        key.update_unwatched(Event::Unannounced, |stream| stream.set_group(&args[2], progress))?;
    }
    claim.commit(&mut key, args)
}

pub(super) fn xautoclaim(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (now, mut key) = (db.now(), db.open(&args[1], Access::Read));
    let min_idle = parse_integer(&args[4]).ok_or(CommandError::XAUTOCLAIM_INVALID_MIN_IDLE)?;
    let (start, mut claim) = (parse_start(&args[5])?, Claim::new(min_idle, now));
    let count = claim.take_auto_options(args.from(6))?;
    let (stream, group) = named_group(key.view(), args)?;

    let (mut ids, mut entries) = (group.pending_from(start).map(|it| it.delivery.id), Vec::new());
    for id in ids.by_ref().take(count * AUTO_LOOKS_PER_CLAIM) {
        entries.extend(claim.offer(stream, group, id));
        if entries.len() + claim.vanished.len() == count {
            break;
        }
    }
    out.array(3);
    write_id(out, ids.next().unwrap_or(StreamId::ZERO));
    drop(ids);
    claim.write_entries(out, entries);
    write_all(out, claim.vanished.iter().copied(), write_id);
    claim.commit(&mut key, args)
}

fn named_group<'a>(
    key: KeyRef<'a>,
    args: Args<'_>,
) -> Result<(&'a Stream, &'a ConsumerGroup), CommandError> {
    find_group(key, &args[2])?.ok_or_else(|| CommandError::no_such_key_or_group(&args[1], &args[2]))
}

/// The terms of a claim, and what it has decided so far. The stream changes only at the end.
#[derive(Default)]
struct Claim {
    now: UnixMillis,
    min_idle_millis: i64,
    delivered_at: UnixMillis,
    delivery_count: Option<u64>,
    /// Also takes entries that are not pending.
    is_forced: bool,
    /// Answers with ids, and so does not count as a delivery.
    is_just_ids: bool,
    /// By id, because a request may name one twice, and the second then sees the first.
    taken: BTreeMap<StreamId, Delivery>,
    /// Pending entries that the stream no longer has. They are dropped, however idle.
    vanished: Vec<StreamId>,
}

impl Claim {
    fn new(min_idle_millis: i64, now: UnixMillis) -> Self {
        Self { now, min_idle_millis, delivered_at: now, ..Self::default() }
    }

    /// Returns the id of `LASTID`, or zero.
    fn take_options(&mut self, options: Args<'_>) -> Result<StreamId, CommandError> {
        let (mut words, mut last_id, mut time) = (options.iter(), StreamId::ZERO, self.now.0);
        while let Some(option) = words.next() {
            let unknown = || CommandError::quoting("Unrecognized XCLAIM option", option);
            let mut value = || words.next().ok_or_else(unknown);
            let mut integer = |invalid| parse_integer(value()?).ok_or(invalid);
            match &*option.to_ascii_lowercase() {
                b"force" => self.is_forced = true,
                b"justid" => self.is_just_ids = true,
                b"idle" => {
                    time = self.now.0.saturating_sub(integer(CommandError::XCLAIM_INVALID_IDLE)?);
                }
                b"time" => time = integer(CommandError::XCLAIM_INVALID_TIME)?,
                b"retrycount" => {
                    let count = integer(CommandError::XCLAIM_INVALID_RETRYCOUNT)?;
                    self.delivery_count = count.try_into().ok();
                }
                b"lastid" => last_id = parse_id(value()?)?,
                _ => return Err(unknown()),
            }
        }
        // The client's clock may be ahead, so an impossible time is no error.
        if (0..self.now.0).contains(&time) {
            self.delivered_at = UnixMillis(time);
        }
        Ok(last_id)
    }

    /// Returns the count.
    fn take_auto_options(&mut self, options: Args<'_>) -> Result<usize, CommandError> {
        let (mut count, mut position) = (AUTO_DEFAULT_COUNT, 0);
        while position < options.len() {
            if options.is(position, "justid") {
                self.is_just_ids = true;
            } else if options.is(position, "count") {
                position += 1;
                count = options.count(position, 1, CommandError::XAUTOCLAIM_INVALID_COUNT)?;
                if count > AUTO_COUNT_MAX {
                    return Err(CommandError::XAUTOCLAIM_INVALID_COUNT);
                }
            } else {
                return Err(CommandError::SYNTAX);
            }
            position += 1;
        }
        Ok(count)
    }

    /// Returns the entry if the claim takes it.
    fn offer<'a>(
        &mut self,
        stream: &'a Stream,
        group: &ConsumerGroup,
        id: StreamId,
    ) -> Option<StreamEntry<'a>> {
        let last = self.taken.get(&id).or(group.pending(id).map(|it| &it.delivery)).copied();
        let Some(entry) = stream.get(id) else {
            self.vanished.extend(last.map(|_| id));
            return None;
        };
        let so_far = match last {
            Some(last) if idle_millis(last.at, self.now) >= self.min_idle_millis => last.count,
            None if self.is_forced => 1,
            _ => return None,
        };
        let count = self.delivery_count.unwrap_or(so_far.wrapping_add((!self.is_just_ids).into()));
        self.taken.insert(id, Delivery { id, at: self.delivered_at, count });
        Some(entry)
    }

    fn write_entries(&self, out: &mut Reply, entries: Vec<StreamEntry<'_>>) {
        if self.is_just_ids {
            write_all(out, entries.iter().map(StreamEntry::id), write_id);
        } else {
            write_all(out, entries, write_entry);
        }
    }

    /// A claim that takes nothing does not create its consumer.
    fn commit(self, key: &mut KeyMut<'_, '_>, args: Args<'_>) -> Outcome {
        let member @ Member { group, consumer } = Member { group: &args[2], consumer: &args[3] };
        key.update_unwatched(Event::Unannounced, |it| it.acknowledge(group, self.vanished))?;
        let taken: Vec<_> = self.taken.into_values().collect();
        if taken.is_empty() {
            return Ok(());
        }
        member.act(key, self.now, |stream| _ = stream.assign(group, consumer, &taken))
    }
}
