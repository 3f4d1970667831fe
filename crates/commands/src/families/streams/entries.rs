//! Adding, listing and deleting entries.

use keyspace::{End, STREAM_ENTRY_BYTES_MAX, Stream, StreamHistory, StreamId, UnixMillis};

use super::ids::{NewId, parse_id, parse_ids, parse_range};
use super::reply::{write_all, write_entry, write_id};
use super::trim::{Trim, TrimOptions};
use crate::families::prelude::*;

pub(super) fn xadd(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (Addition { id, words, makes_stream, trim }, now) = (Addition::parse(db, args)?, db.now());
    let mut key = db.write(&args[1]);
    let last_id = match key.view().get::<Stream>()? {
        Some(stream) => stream.history().last_id,
        None if makes_stream => StreamId::ZERO,
        None => {
            out.null();
            return Ok(());
        }
    };
    let id = resolve(id, last_id, now)?;
    if words.iter().map(<[u8]>::len).sum::<usize>() > STREAM_ENTRY_BYTES_MAX {
        return Err(CommandError::XADD_TOO_LARGE);
    }
    key.upsert::<Stream, _>(Event::XAdd, |stream| stream.append(id, words.iter()))?;
    if let Some(trim) = trim {
        trim.apply(&mut key)?;
    }
    write_id(out, id);
    Ok(())
}

struct Addition<'a> {
    id: NewId,
    /// Names and values.
    words: Args<'a>,
    makes_stream: bool,
    trim: Option<Trim>,
}

impl<'a> Addition<'a> {
    #[inline]
    fn parse(db: &Db<'_>, args: Args<'a>) -> Result<Self, CommandError> {
        let (mut options, mut makes_stream, mut position) = (TrimOptions::default(), true, 2);
        loop {
            if let Some(next) = options.take(args, position)? {
                position = next;
            } else if args.is(position, "nomkstream") {
                (makes_stream, position) = (false, position + 1);
            } else {
                break;
            }
        }
        let id = args.get(position).map(NewId::parse).transpose()?;
        let (trim, words) = (options.finish(db)?, args.from(position + 1));
        match id.filter(|_| !words.is_empty() && words.len().is_multiple_of(2)) {
            None => Err(CommandError::wrong_arity("xadd")),
            Some(NewId::Exactly(StreamId::ZERO)) => Err(CommandError::XADD_ID_ZERO),
            Some(id) => Ok(Self { id, words, makes_stream, trim }),
        }
    }
}

#[inline]
fn resolve(wanted: NewId, last: StreamId, now: UnixMillis) -> Result<StreamId, CommandError> {
    let automatic = last.next_at(now).ok_or(CommandError::XADD_IDS_EXHAUSTED)?;
    let id = match wanted {
        NewId::Automatic => automatic,
        NewId::Within(millis) if millis == last.millis => {
            StreamId::new(millis, last.sequence.saturating_add(1))
        }
        NewId::Within(millis) => StreamId::new(millis, 0),
        NewId::Exactly(id) => id,
    };
    if id > last { Ok(id) } else { Err(CommandError::XADD_ID_TOO_SMALL) }
}

pub(super) fn xlen(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).get::<Stream>()?.map_or(0, Stream::len));
    Ok(())
}

pub(super) fn xrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list_range(db, args, End::Front, out)
}

pub(super) fn xrevrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list_range(db, args, End::Back, out)
}

fn list_range(db: &mut Db<'_>, args: Args<'_>, from: End, out: &mut Reply) -> Outcome {
    let ids = match from {
        End::Front => parse_range(&args[2], &args[3])?,
        End::Back => parse_range(&args[3], &args[2])?,
    };
    let mut count = usize::MAX;
    for position in (4..args.len()).step_by(2) {
        if !args.is(position, "count") {
            return Err(CommandError::SYNTAX);
        }
        count = args.integer(position + 1)?.try_into().unwrap_or(0);
    }
    match (db.read(&args[1]).get::<Stream>()?, from) {
        (None, _) => out.array(0),
        (Some(_), _) if count == 0 => out.null_array(),
        (Some(stream), End::Front) => write_all(out, stream.range(ids).take(count), write_entry),
        (Some(stream), End::Back) => {
            write_all(out, stream.range_back(ids).take(count), write_entry)
        }
    }
    Ok(())
}

pub(super) fn xdel(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let deleted = db.write(&args[1]).update::<Stream, _>(Event::XDel, |stream| {
        parse_ids(args.from(2)).map(|ids| ids.into_iter().filter(|&id| stream.delete(id)).count())
    })?;
    out.count(deleted.transpose()?.unwrap_or(0));
    Ok(())
}

pub(super) fn xsetid(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (last_id, mut entries_added, mut max_deleted_id) = (parse_id(&args[2])?, None, None);
    for position in (3..args.len()).step_by(2) {
        if args.is(position, "entriesadded") {
            let count = args.integer(position + 1)?.try_into();
            entries_added = Some(count.or(Err(CommandError::XSETID_ADDED_NEGATIVE))?);
        } else if args.is(position, "maxdeletedid") {
            max_deleted_id = match parse_id(args.word(position + 1)?)? {
                id if id > last_id => return Err(CommandError::XSETID_BELOW_DELETED),
                StreamId::ZERO => None,
                id => Some(id),
            };
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    let outcome = db.write(&args[1]).update_unwatched(Event::XSetId, |stream| {
        if last_id < stream.top_id() {
            return Err(CommandError::XSETID_BELOW_TOP);
        }
        let history = StreamHistory {
            last_id,
            max_deleted_id: max_deleted_id.unwrap_or(stream.history().max_deleted_id),
            entries_added: entries_added.unwrap_or(stream.history().entries_added),
        };
        stream.set_history(history).then_some(()).ok_or(CommandError::XSETID_ADDED_TOO_FEW)
    })?;
    outcome.ok_or(CommandError::NO_SUCH_KEY)??;
    out.ok();
    Ok(())
}
