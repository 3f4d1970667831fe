//! Pops from either end of a sorted set.
//!
//! A `try_` function either serves its client or, if there is no set, writes nothing and returns
//! false. What happens then is up to the command.

use keyspace::{Kind, SortedSet};

use super::listing::Order::{self, Ascending, Descending};
use super::listing::{Listing, Shape};
use crate::blocking::{Attempted, Block, Serve};
use crate::families::multi_pop::MultiPop;
use crate::families::prelude::*;

pub(super) fn zpopmin(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    pop(db, args, out, Ascending)
}

pub(super) fn zpopmax(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    pop(db, args, out, Descending)
}

fn pop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, order: Order) -> Outcome {
    let (count, shape) = match args.len() {
        2 => (1, Shape::Flat),
        3 => (args.count(2, 0, CommandError::NOT_POSITIVE)?, Shape::with_scores(out.protocol())),
        _ => return Err(CommandError::SYNTAX),
    };
    if !try_pop(db, &args[1], order, count, |popped| shape.write(popped, out))? {
        out.array(0);
    }
    Ok(())
}

pub(super) fn zmpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let MultiPop { keys, end, count } = MultiPop::parse(args.from(1), parse_end)?;
    for key in keys.iter() {
        if try_pop_with_key(db, key, end, count, out)? {
            return Ok(());
        }
    }
    out.null_array();
    Ok(())
}

pub(super) fn bzmpop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    let MultiPop { keys, end, count } = MultiPop::parse(args.from(2), parse_end)?;
    let serve: Serve =
        Box::new(move |db, args, key, out| try_pop_with_key(db, &args[key], end, count, out));
    let block = Block::popping(Kind::SortedSet, 3..3 + keys.len(), &args[1], db, serve)?;
    block.unless_served(db, args, out)
}

pub(super) fn bzpopmin(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_pop(db, args, out, Ascending)
}

pub(super) fn bzpopmax(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Attempted {
    wait_to_pop(db, args, out, Descending)
}

fn wait_to_pop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, order: Order) -> Attempted {
    let serve: Serve = Box::new(move |db, args, key, out| {
        try_pop(db, &args[key], order, 1, |popped| {
            out.array(3);
            out.bulk(&args[key]);
            for (member, score) in popped {
                out.bulk(member);
                out.double(score);
            }
        })
    });
    let last = args.len() - 1;
    Block::popping(Kind::SortedSet, 1..last, &args[last], db, serve)?.unless_served(db, args, out)
}

fn try_pop_with_key(
    db: &mut Db<'_>,
    key: &[u8],
    order: Order,
    count: usize,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    try_pop(db, key, order, count, |popped| {
        out.array(2);
        out.bulk(key);
        Shape::Pairs.write(popped, out);
    })
}

/// Shows `answer` the first `count` members in `order`, and removes them.
#[inline]
fn try_pop(
    db: &mut Db<'_>,
    key: &[u8],
    order: Order,
    count: usize,
    answer: impl FnOnce(Listing<'_>),
) -> Result<bool, CommandError> {
    let event = if order == Ascending { Event::ZPopMin } else { Event::ZPopMax };
    let popped = db.write(key).update::<SortedSet, _>(event, |set| {
        let ranks = order.limit(0..set.len(), 0, count);
        answer(order.list(set, ranks.clone()));
        set.remove_range(ranks)
    })?;
    Ok(popped.is_some())
}

fn parse_end(args: Args<'_>, position: usize) -> Result<Order, CommandError> {
    if args.is(position, "min") {
        Ok(Ascending)
    } else if args.is(position, "max") {
        Ok(Descending)
    } else {
        Err(CommandError::SYNTAX)
    }
}
