//! `BITOP`.

use keyspace::Value;

use crate::families::prelude::*;

pub(super) fn bitop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let keys = args.from(3);
    let operation: fn(&[&[u8]]) -> Vec<u8> = if args.is(1, "and") {
        |sources| combine(sources, |left, right| left & right)
    } else if args.is(1, "or") {
        |sources| combine(sources, |left, right| left | right)
    } else if args.is(1, "xor") {
        |sources| combine(sources, |left, right| left ^ right)
    } else if !args.is(1, "not") {
        return Err(CommandError::SYNTAX);
    } else if keys.len() == 1 {
        |sources| sources[0].iter().map(|byte| !byte).collect()
    } else {
        return Err(CommandError::BITOP_NOT_TAKES_ONE);
    };

    for key in keys.iter() {
        db.read(key).string()?;
    }
    let sources = keys.iter().map(|key| db.peek(key).string().map(Option::unwrap_or_default));
    let result = operation(&sources.collect::<Result<Vec<_>, _>>()?);

    out.count(result.len());
    let free = db.settings().lazy_free.server_del;
    let mut destination = db.write(&args[2]);
    if result.is_empty() {
        destination.remove(free);
    } else {
        destination.store(Value::String(result), None, Event::Set);
    }
    Ok(())
}

/// Shorter sources count as padded with zeros. The loops are plain so that they are vectorized.
fn combine(sources: &[&[u8]], operator: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    result[..sources[0].len()].copy_from_slice(sources[0]);
    for source in &sources[1..] {
        let (shared, beyond) = result.split_at_mut(source.len());
        shared.iter_mut().zip(*source).for_each(|(byte, &other)| *byte = operator(*byte, other));
        beyond.iter_mut().for_each(|byte| *byte = operator(*byte, 0));
    }
    result
}
