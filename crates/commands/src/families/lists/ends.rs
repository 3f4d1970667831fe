//! Pushes, pops, and moves from one list to another.
//!
//! A `try_` function either serves its client or, if there is no list, writes nothing and returns
//! false. What happens then is up to the command.

use keyspace::End::{self, Back, Front};
use keyspace::{Edit, Kind, List};

use crate::blocking::{Attempted, Block, Serve};
use crate::families::multi_pop::MultiPop;
use crate::families::prelude::*;

pub(super) fn lpush(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.write(&args[1]).upsert(Event::LPush, |list| push_all(list, Front, args))?);
    Ok(())
}

pub(super) fn rpush(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.write(&args[1]).upsert(Event::RPush, |list| push_all(list, Back, args))?);
    Ok(())
}

pub(super) fn lpushx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    push_to_existing(db, args, Front, out)
}

pub(super) fn rpushx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    push_to_existing(db, args, Back, out)
}

fn push_to_existing(db: &mut Db<'_>, args: Args<'_>, end: End, out: &mut Reply) -> Outcome {
    let len = db.write(&args[1]).update(push_event(end), |list| push_all(list, end, args))?;
    out.count(len.unwrap_or(0));
    Ok(())
}

/// Returns the new length.
#[inline]
fn push_all(list: &mut Edit<'_, List>, end: End, args: Args<'_>) -> usize {
    args.from(2).iter().for_each(|element| list.push(end, element));
    list.len()
}

pub(super) fn lpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    pop(db, args, "lpop", Front, out)
}

pub(super) fn rpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    pop(db, args, "rpop", Back, out)
}

#[inline]
fn pop(db: &mut Db<'_>, args: Args<'_>, command: &str, end: End, out: &mut Reply) -> Outcome {
    match args.len() {
        2 => {
            if !try_pop(db, &args[1], end, 1, out, |_, _| {})? {
                out.null();
            }
        }
        3 => {
            let count = args.count(2, 0, CommandError::NOT_POSITIVE)?;
            if !try_pop(db, &args[1], end, count, out, Reply::array)? {
                out.null_array();
            }
        }
        _ => return Err(CommandError::wrong_arity(command)),
    }
    Ok(())
}

pub(super) fn lmpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(args.from(1), parse_end)?;
    for key in keys.iter() {
        if try_pop_with_key(db, key, end, count, out)? {
            return Ok(());
        }
    }
    out.null_array();
    Ok(())
}

pub(super) fn blmpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    let MultiPop { keys, end, count } = MultiPop::parse(args.from(2), parse_end)?;
    let serve: Serve =
        Box::new(move |db, args, key, out| try_pop_with_key(db, &args[key], end, count, out));
    Block::popping(Kind::List, 3..3 + keys.len(), &args[1], db, serve)?.unless_served(db, args, out)
}

pub(super) fn blpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_pop(
        db,
        args,
        out,
        Box::new(|db, args, key, out| try_pop_one(db, &args[key], Front, out)),
    )
}

pub(super) fn brpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_pop(
        db,
        args,
        out,
        Box::new(|db, args, key, out| try_pop_one(db, &args[key], Back, out)),
    )
}

fn wait_to_pop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, serve: Serve) -> Attempted {
    let last = args.len() - 1;
    Block::popping(Kind::List, 1..last, &args[last], db, serve)?.unless_served(db, args, out)
}

fn try_pop_one(
    db: &mut Db<'_>,
    key: &[u8],
    end: End,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    try_pop(db, key, end, 1, out, |out, _| {
        out.array(2);
        out.bulk(key);
    })
}

fn try_pop_with_key(
    db: &mut Db<'_>,
    key: &[u8],
    end: End,
    count: usize,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    try_pop(db, key, end, count, out, |out, popped| {
        out.array(2);
        out.bulk(key);
        out.array(popped);
    })
}

/// Pops up to `count` elements into the reply, after a `header` that is told how many they are.
#[inline]
fn try_pop(
    db: &mut Db<'_>,
    key: &[u8],
    end: End,
    count: usize,
    out: &mut Reply,
    header: impl FnOnce(&mut Reply, usize),
) -> Result<bool, CommandError> {
    let popped = db.write(key).update::<List, _>(pop_event(end), |list| {
        let elements = list.range(end, 0..count);
        header(out, elements.len());
        elements.for_each(|element| out.bulk(element));
        list.pop(end, count);
    })?;
    Ok(popped.is_some())
}

pub(super) fn lmove(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (from, to) = (parse_end(args, 3)?, parse_end(args, 4)?);
    if !try_move(db, (&args[1], from), (&args[2], to), out)? {
        out.null();
    }
    Ok(())
}

pub(super) fn rpoplpush(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    if !try_move(db, (&args[1], Back), (&args[2], Front), out)? {
        out.null();
    }
    Ok(())
}

pub(super) fn blmove(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_move(db, args, (parse_end(args, 3)?, parse_end(args, 4)?), out)
}

pub(super) fn brpoplpush(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_move(db, args, (Back, Front), out)
}

fn wait_to_move(
    db: &mut Db<'_>,
    args: Args<'_>,
    (from, to): (End, End),
    out: &mut Reply,
) -> Attempted {
    let serve: Serve =
        Box::new(move |db, args, _, out| try_move(db, (&args[1], from), (&args[2], to), out));
    let block = Block::popping(Kind::List, 1..2, &args[args.len() - 1], db, serve)?;
    Block { destination: Some(2), ..block }.unless_served(db, args, out)
}

fn try_move(
    db: &mut Db<'_>,
    (source, from): (&[u8], End),
    (destination, to): (&[u8], End),
    out: &mut Reply,
) -> Result<bool, CommandError> {
    let key = db.write(source);
    let element = key.view().get::<List>()?.and_then(|list| list.range(from, 0..1).next());
    let Some(element) = element.as_deref().map(<[u8]>::to_vec) else { return Ok(false) };
    // Pushing first gives Redis's order of events, loses nothing to a destination of the wrong
    // type, and keeps a list of one element alive while it rotates.
    db.write(destination).upsert::<List, _>(push_event(to), |list| list.push(to, &element))?;
    db.write(source).update::<List, _>(pop_event(from), |list| list.pop(from, 1))?;
    out.bulk(element);
    Ok(true)
}

fn parse_end(args: Args<'_>, position: usize) -> Result<End, CommandError> {
    if args.is(position, "left") {
        Ok(Front)
    } else if args.is(position, "right") {
        Ok(Back)
    } else {
        Err(CommandError::SYNTAX)
    }
}

fn push_event(end: End) -> Event {
    if end == Front { Event::LPush } else { Event::RPush }
}

fn pop_event(end: End) -> Event {
    if end == Front { Event::LPop } else { Event::RPop }
}
