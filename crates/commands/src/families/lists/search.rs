//! The commands that look for an element by its value.

use keyspace::{End, List};

use crate::families::prelude::*;

pub(super) fn linsert(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let is_after = args.is(2, "after");
    if !is_after && !args.is(2, "before") {
        return Err(CommandError::SYNTAX);
    }
    let len = db.write(&args[1]).update::<List, _>(Event::LInsert, |list| {
        let Some(pivot) = list.positions(&args[3], End::Front, usize::MAX).next() else {
            return -1;
        };
        list.insert(pivot + usize::from(is_after), &args[4]);
        list.len() as i64
    })?;
    out.integer(len.unwrap_or(0));
    Ok(())
}

pub(super) fn lpos(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut rank, mut count, mut compared_max) = (1, None, usize::MAX);
    for at in (3..args.len()).step_by(2) {
        if args.is(at, "rank") {
            rank = args.integer(at + 1)?;
            if rank == 0 {
                return Err(CommandError::RANK_ZERO);
            }
        } else if args.is(at, "count") {
            count = Some(zero_is_all(args.count(at + 1, 0, CommandError::COUNT_NEGATIVE)?));
        } else if args.is(at, "maxlen") {
            compared_max = zero_is_all(args.count(at + 1, 0, CommandError::MAXLEN_NEGATIVE)?);
        } else {
            return Err(CommandError::SYNTAX);
        }
    }
    // Redis 7.0 cannot negate this rank, and then skips no match and stops at no count.
    if rank == i64::MIN {
        (rank, count) = (-1, count.and(Some(usize::MAX)));
    }

    let (from, nth) = direction(rank);
    let list = db.read(&args[1]).get::<List>()?;
    let positions =
        list.into_iter().flat_map(|list| list.positions(args.at(2), from, compared_max));
    let mut positions = positions.skip(nth - 1);
    if let Some(count) = count {
        let mark = out.mark();
        let found = positions.take(count).inspect(|&position| out.count(position)).count();
        out.insert_at(mark, |out| out.array(found));
    } else if let Some(position) = positions.next() {
        out.count(position);
    } else {
        out.null();
    }
    Ok(())
}

pub(super) fn lrem(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (from, count) = direction(args.integer(2)?);
    let removed = db
        .write(&args[1])
        .update::<List, _>(Event::LRem, |list| list.remove(&args[3], from, zero_is_all(count)))?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

/// A negative number of matches is counted from the back.
fn direction(matches: i64) -> (End, usize) {
    (if matches < 0 { End::Back } else { End::Front }, matches.unsigned_abs() as usize)
}

fn zero_is_all(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}
