//! Pops from either end of a sorted set.
//!
//! A `try_` function either serves its client or, if there is no set, writes nothing and returns
//! false. What happens then is up to the command.

use keyspace::SortedSet;

use super::listing::Order::{self, Ascending, Descending};
use super::listing::{Listing, Shape};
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
    if !try_pop_first(db, &MultiPop::parse(args.from(1), parse_end)?, out)? {
        out.null_array();
    }
    Ok(())
}

fn try_pop_first(
    db: &mut Db<'_>,
    request: &MultiPop<'_, Order>,
    out: &mut Reply,
) -> Result<bool, CommandError> {
    for key in request.keys.iter() {
        let answer = |popped: Listing<'_>| {
            out.array(2);
            out.bulk(key);
            Shape::Pairs.write(popped, out);
        };
        if try_pop(db, key, request.end, request.count, answer)? {
            return Ok(true);
        }
    }
    Ok(false)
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
