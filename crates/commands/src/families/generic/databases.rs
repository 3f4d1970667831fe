//! Whole databases.

use keyspace::Free;

use crate::Categories;
use crate::families::prelude::*;

pub(in crate::families) const COMMANDS: &[Command] = &[
    Command::new("dbsize", Exactly(1), dbsize)
        .flags(&[READONLY, FAST])
        .spread(Spread::Everywhere(Join::Sum))
        .doc("", "Counts the keys of the selected database."),
    Command::new("flushall", AtLeast(1), flushall)
        .flags(&[WRITE])
        .category(Categories::DANGEROUS)
        .spread(Spread::Everywhere(Join::Same))
        .doc("[ASYNC | SYNC]", "Deletes the keys of every database."),
    Command::new("flushdb", AtLeast(1), flushdb)
        .flags(&[WRITE])
        .category(Categories::DANGEROUS)
        .spread(Spread::Everywhere(Join::Same))
        .doc("[ASYNC | SYNC]", "Deletes the keys of the selected database."),
    Command::new("swapdb", Exactly(3), swapdb)
        .flags(&[WRITE, FAST])
        .category(Categories::DANGEROUS)
        .spread(Spread::Everywhere(Join::Same))
        .doc("index1 index2", "Exchanges the contents of two databases."),
];

fn dbsize(db: &mut Db<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(db.key_count());
    Ok(())
}

fn flushall(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    db.flush_all(flush_mode(db, args)?);
    out.ok();
    Ok(())
}

fn flushdb(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    db.flush(flush_mode(db, args)?);
    out.ok();
    Ok(())
}

fn flush_mode(db: &Db<'_>, args: Args<'_>) -> Result<Free, CommandError> {
    match args.len() {
        1 => Ok(db.settings().lazy_free.user_flush),
        2 if args.is(1, "sync") => Ok(Free::Now),
        2 if args.is(1, "async") => Ok(Free::Lazily),
        _ => Err(CommandError::SYNTAX),
    }
}

fn swapdb(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let int = i32::MIN.into()..=i32::MAX.into();
    args.integer_within(1, int.clone()).map_err(|_| CommandError::INVALID_FIRST_DB)?;
    args.integer_within(2, int).map_err(|_| CommandError::INVALID_SECOND_DB)?;
    let (first, second) = (args.database(1, db.databases())?, args.database(2, db.databases())?);
    db.select(first).swap_with(second);
    out.ok();
    Ok(())
}
