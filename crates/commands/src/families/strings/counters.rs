//! Strings that hold numbers.

use keyspace::Ttl;
use resp::parse_integer;

use crate::families::prelude::*;
use crate::float::LongDouble;

pub(super) fn incr(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(db, &args[1], 1, out)
}

pub(super) fn decr(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(db, &args[1], -1, out)
}

pub(super) fn incrby(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(db, &args[1], args.integer(2)?, out)
}

pub(super) fn decrby(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let delta = args.integer(2)?.checked_neg().ok_or(CommandError::DECREMENT_OVERFLOW)?;
    add(db, &args[1], delta, out)
}

pub(super) fn incrbyfloat(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.write(&args[1]);
    // Unlike INCRBY, this reports WRONGTYPE ahead of a bad increment.
    let current = key.view().string()?.map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (current, delta) =
        current.zip(LongDouble::parse(&args[2])).ok_or(CommandError::NOT_A_FLOAT)?;
    let sum = current.checked_add(delta).ok_or(CommandError::SUM_NOT_FINITE)?.to_string();
    key.set_string(sum.as_bytes(), Ttl::Keep, Event::IncrByFloat);
    out.bulk(sum);
    Ok(())
}

fn add(db: &mut Db<'_>, key: &[u8], delta: i64, out: &mut Reply) -> Outcome {
    let mut key = db.write(key);
    let current = key.view().string()?.map_or(Some(0), parse_integer);
    let current = current.ok_or(CommandError::NOT_AN_INTEGER)?;
    let sum = current.checked_add(delta).ok_or(CommandError::OVERFLOW)?;
    key.set_string(itoa::Buffer::new().format(sum).as_bytes(), Ttl::Keep, Event::IncrBy);
    out.integer(sum);
    Ok(())
}
