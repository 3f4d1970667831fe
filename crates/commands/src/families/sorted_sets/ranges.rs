//! The commands that list, store, count or remove a range of members.

use std::ops::Range;

use keyspace::SortedSet;
use resp::Protocol;

use super::interval::{By, Interval};
use super::listing::Order::{self, Ascending, Descending};
use super::listing::{Shape, store};
use crate::families::prelude::*;

/// Which options a command leaves to its caller.
#[derive(Clone, Copy)]
enum Form {
    Range,
    /// No `WITHSCORES`.
    Store,
    /// The name says how the range is read and walked.
    Old(By, Order),
}

struct Query<'a> {
    interval: Interval<'a>,
    order: Order,
    offset: usize,
    count: usize,
    shape: Shape,
}

impl<'a> Query<'a> {
    /// Reads `start stop` and the options after them.
    #[inline]
    fn parse(args: Args<'a>, form: Form, protocol: Protocol) -> Result<Self, CommandError> {
        let (mut by, mut order) = match form {
            Form::Range | Form::Store => (None, None),
            Form::Old(by, order) => (Some(by), Some(order)),
        };
        let (mut offset, mut count, mut shape) = (0, -1, Shape::Members);
        let mut position = 2;
        while position < args.len() {
            if args.is(position, "withscores") && !matches!(form, Form::Store) {
                shape = Shape::with_scores(protocol);
            } else if args.is(position, "limit") && position + 2 < args.len() {
                (offset, count) = (args.integer(position + 1)?, args.integer(position + 2)?);
                position += 2;
            } else if args.is(position, "rev") && order.is_none() {
                order = Some(Descending);
            } else if args.is(position, "byscore") && by.is_none() {
                by = Some(By::Score);
            } else if args.is(position, "bylex") && by.is_none() {
                by = Some(By::Lex);
            } else {
                return Err(CommandError::SYNTAX);
            }
            position += 1;
        }
        let (by, order) = (by.unwrap_or(By::Rank), order.unwrap_or(Ascending));
        match by {
            By::Rank if count != -1 => return Err(CommandError::LIMIT_NEEDS_BY),
            // Redis takes a count of -1 for no `LIMIT` at all.
            By::Rank => offset = 0,
            By::Lex if shape != Shape::Members => return Err(CommandError::WITHSCORES_AND_BYLEX),
            By::Score | By::Lex => {}
        }
        let interval = Interval::parse(by, order, args.at(0), args.at(1))?;
        // A negative offset skips everything, and a negative count takes everything.
        let [offset, count] = [offset, count].map(|it| it.try_into().unwrap_or(usize::MAX));
        Ok(Self { interval, order, offset, count, shape })
    }

    #[inline]
    fn ranks_in(&self, set: &SortedSet) -> Range<usize> {
        self.order.limit(self.interval.ranks_in(set), self.offset, self.count)
    }
}

pub(super) fn zrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Range)
}

pub(super) fn zrevrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Old(By::Rank, Descending))
}

pub(super) fn zrangebyscore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Old(By::Score, Ascending))
}

pub(super) fn zrevrangebyscore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Old(By::Score, Descending))
}

pub(super) fn zrangebylex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Old(By::Lex, Ascending))
}

pub(super) fn zrevrangebylex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Form::Old(By::Lex, Descending))
}

fn list(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, form: Form) -> Outcome {
    let query = Query::parse(args.from(2), form, out.protocol())?;
    match db.read(&args[1]).get()? {
        Some(set) => query.shape.write(query.order.list(set, query.ranks_in(set)), out),
        None => out.array(0),
    }
    Ok(())
}

pub(super) fn zrangestore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let query = Query::parse(args.from(3), Form::Store, out.protocol())?;
    let (packing, source) = (db.packing(), db.read(&args[2]).get()?);
    let result = packing.build::<SortedSet>(|result| {
        let Some(source) = source else { return };
        let members = query.order.list(source, query.ranks_in(source));
        // Redis sizes the result first only for ranks. That shows, since packing turns -0 into 0.
        if let Interval::Ranks(..) = query.interval {
            result.reserve(members.len(), 0);
        }
        members.for_each(|(member, score)| _ = result.insert(&member, score));
    });
    store(db, &args[1], result, Event::ZRangeStore, out);
    Ok(())
}

pub(super) fn zcount(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    count(db, args, out, By::Score)
}

pub(super) fn zlexcount(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    count(db, args, out, By::Lex)
}

fn count(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, by: By) -> Outcome {
    let interval = Interval::parse(by, Ascending, &args[2], &args[3])?;
    out.count(db.read(&args[1]).get()?.map_or(0, |set| interval.ranks_in(set).len()));
    Ok(())
}

pub(super) fn zremrangebyrank(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    remove(db, args, out, By::Rank, Event::ZRemRangeByRank)
}

pub(super) fn zremrangebyscore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    remove(db, args, out, By::Score, Event::ZRemRangeByScore)
}

pub(super) fn zremrangebylex(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    remove(db, args, out, By::Lex, Event::ZRemRangeByLex)
}

fn remove(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, by: By, event: Event) -> Outcome {
    let interval = Interval::parse(by, Ascending, &args[2], &args[3])?;
    let mut key = db.write(&args[1]);
    let removed = key.update::<SortedSet, _>(event, |set| set.remove_range(interval.ranks_in(set)));
    out.count(removed?.unwrap_or(0));
    Ok(())
}
