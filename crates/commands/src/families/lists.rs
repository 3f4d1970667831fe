//! Lists.

mod ends;
mod search;

use keyspace::{End, List};

use super::index_range::index_range;
use super::prelude::*;
use crate::blocking::blocking;

pub(super) const COMMANDS: &[Command] = &[
    blocking!("blmove", Exactly(6), ends::blmove)
        .flags(&[WRITE, DENYOOM, NOSCRIPT])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT> seconds",
            "Like `LMOVE`, but waits for an element.",
        ),
    blocking!("blmpop", AtLeast(5), ends::blmpop)
        .flags(&[WRITE])
        .keys(Keys::CountedAt(2), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "seconds numkeys key... <LEFT | RIGHT> [COUNT count]",
            "Like `LMPOP`, but waits for an element.",
        ),
    blocking!("blpop", AtLeast(3), ends::blpop)
        .flags(&[WRITE, NOSCRIPT])
        .keys(Keys::AllButLastFrom(1), KeyUse::RW_ACCESS_DELETE)
        .doc("key... seconds", "Takes the front of the first list that has one, or waits for it."),
    blocking!("brpop", AtLeast(3), ends::brpop)
        .flags(&[WRITE, NOSCRIPT])
        .keys(Keys::AllButLastFrom(1), KeyUse::RW_ACCESS_DELETE)
        .doc("key... seconds", "Takes the back of the first list that has one, or waits for it."),
    blocking!("brpoplpush", Exactly(4), ends::brpoplpush)
        .flags(&[WRITE, DENYOOM, NOSCRIPT])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc("source destination seconds", "Like `RPOPLPUSH`, but waits for an element."),
    Command::new("lindex", Exactly(3), lindex)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key index", "Reads one element of a list."),
    Command::new("linsert", Exactly(5), search::linsert)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_INSERT)
        .doc("key <BEFORE | AFTER> pivot element", "Adds an element next to another."),
    Command::new("llen", Exactly(2), llen)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the elements of a list."),
    Command::new("lmove", Exactly(5), ends::lmove)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc(
            "source destination <LEFT | RIGHT> <LEFT | RIGHT>",
            "Moves an element from an end of one list to an end of another.",
        ),
    Command::new("lmpop", AtLeast(4), ends::lmpop)
        .flags(&[WRITE])
        .keys(Keys::CountedAt(1), KeyUse::RW_ACCESS_DELETE)
        .doc(
            "numkeys key... <LEFT | RIGHT> [COUNT count]",
            "Takes elements from the first of several lists that has any.",
        ),
    Command::new("lpop", AtLeast(2), ends::lpop)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key [count]", "Takes elements from the front of a list."),
    Command::new("lpos", AtLeast(3), search::lpos).flags(&[READONLY]).key(KeyUse::RO_ACCESS).doc(
        "key element [RANK rank] [COUNT count] [MAXLEN length]",
        "Finds the indexes at which a list holds an element.",
    ),
    Command::new("lpush", AtLeast(3), ends::lpush)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key element...", "Adds elements to the front of a list."),
    Command::new("lpushx", AtLeast(3), ends::lpushx)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key element...", "Adds elements to the front of a list, if it exists."),
    Command::new("lrange", Exactly(4), lrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key start stop", "Reads part of a list."),
    Command::new("lrem", Exactly(4), search::lrem)
        .flags(&[WRITE])
        .key(KeyUse::RW_DELETE)
        .doc("key count element", "Removes copies of an element from a list."),
    Command::new("lset", Exactly(4), lset)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_UPDATE)
        .doc("key index element", "Replaces one element of a list."),
    Command::new("ltrim", Exactly(4), ltrim)
        .flags(&[WRITE])
        .key(KeyUse::RW_DELETE)
        .doc("key start stop", "Cuts a list down to a part of it."),
    Command::new("rpop", AtLeast(2), ends::rpop)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key [count]", "Takes elements from the back of a list."),
    Command::new("rpoplpush", Exactly(3), ends::rpoplpush)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc("source destination", "Moves the last element of one list to the front of another."),
    Command::new("rpush", AtLeast(3), ends::rpush)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key element...", "Adds elements to the back of a list."),
    Command::new("rpushx", AtLeast(3), ends::rpushx)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key element...", "Adds elements to the back of a list, if it exists."),
];

fn lindex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    // As in LSET, the index is only read once there is a list.
    let element = match db.read(&args[1]).get::<List>()? {
        Some(list) => from_front(args.integer(2)?, list).and_then(|index| list.get(index)),
        None => None,
    };
    out.bulk_or_null(element.as_deref());
    Ok(())
}

fn llen(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).get()?.map_or(0, List::len));
    Ok(())
}

fn lrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    match db.read(&args[1]).get::<List>()? {
        Some(list) => out.bulks(list.range(End::Front, index_range(start, stop, list.len()))),
        None => out.array(0),
    }
    Ok(())
}

fn lset(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let outcome = db.write(&args[1]).update::<List, _>(Event::LSet, |list| {
        let index = from_front(args.integer(2)?, list);
        let was_set = index.is_some_and(|index| list.set(index, &args[3]));
        was_set.then(|| out.ok()).ok_or(CommandError::INDEX_OUT_OF_RANGE)
    })?;
    outcome.unwrap_or(Err(CommandError::NO_SUCH_KEY))
}

fn ltrim(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    db.write(&args[1])
        .update::<List, _>(Event::LTrim, |list| list.trim(index_range(start, stop, list.len())))?;
    out.ok();
    Ok(())
}

/// A negative index counts from the back. The result may be past the end.
fn from_front(index: i64, list: &List) -> Option<usize> {
    usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok()
}

#[cfg(test)]
mod tests;
