//! `MEMORY USAGE`.

use crate::families::prelude::*;

pub(crate) const COMMANDS: &[Command] = &[Command::new("memory|usage", AtLeast(3), usage)
    .flags(&[READONLY])
    .keys(Keys::At(2), KeyUse::RO)
    .doc(
        "key [SAMPLES count]",
        "Counts the bytes that a key and its value take in memory, exactly.",
    )];

fn usage(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    for position in (3..args.len()).step_by(2) {
        if !args.is(position, "samples") || args.integer(position + 1)? < 0 {
            return Err(CommandError::SYNTAX);
        }
    }
    match db.memory_usage(&args[2]) {
        Some(bytes) => out.count(bytes),
        None => out.null(),
    }
    Ok(())
}
