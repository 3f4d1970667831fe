//! Fields that hold numbers.

use keyspace::Hash;
use resp::parse_integer;

use crate::families::prelude::*;
use crate::float::LongDouble;

pub(super) fn hincrby(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (field, delta) = (&args[2], args.integer(3)?);
    db.write(&args[1]).upsert::<Hash, _>(Event::HIncrBy, |hash| {
        let current = hash.get(field).map_or(Some(0), parse_integer);
        let current = current.ok_or(CommandError::FIELD_NOT_AN_INTEGER)?;
        let sum = current.checked_add(delta).ok_or(CommandError::OVERFLOW)?;
        hash.insert(field, itoa::Buffer::new().format(sum).as_bytes());
        out.integer(sum);
        Ok(())
    })?
}

pub(super) fn hincrbyfloat(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (field, delta) = (&args[2], LongDouble::parse(&args[3]).ok_or(CommandError::NOT_A_FLOAT)?);
    if !delta.is_finite() {
        return Err(CommandError::INCREMENT_NOT_FINITE);
    }
    db.write(&args[1]).upsert::<Hash, _>(Event::HIncrByFloat, |hash| {
        let current = hash.get(field).map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let current = current.ok_or(CommandError::FIELD_NOT_A_FLOAT)?;
        let sum = current.checked_add(delta).ok_or(CommandError::SUM_NOT_FINITE)?.to_string();
        hash.insert(field, sum.as_bytes());
        out.bulk(sum);
        Ok(())
    })?
}
