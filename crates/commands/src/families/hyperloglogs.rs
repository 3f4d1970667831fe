//! HyperLogLogs: strings that estimate how many distinct elements they have been given.
//!
//! Clients copy these strings between servers, so every byte is as Redis would leave it. They can
//! also write anything there, so nothing in one is trusted.

mod debug;
mod dense;
mod errors;
mod estimate;
mod register;
mod sketch;
mod sparse;
mod storage;

use keyspace::Access;

use self::estimate::Histogram;
use self::register::{REGISTERS, Register};
use self::sketch::{Encoding, Sketch};
use self::storage::{load, raise_in_place, save, save_count};
use super::prelude::*;
use crate::Flags;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("pfadd", AtLeast(2), pfadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key [element...]", "Adds elements to a HyperLogLog."),
    Command::new("pfcount", AtLeast(2), pfcount)
        .flags(&[READONLY, Flags::MAY_REPLICATE])
        .keys(Keys::From(1), KeyUse::RW.union(KeyUse::ACCESS))
        .doc("key...", "Estimates the number of distinct elements in some HyperLogLogs."),
    Command::new("pfdebug", Exactly(3), debug::pfdebug)
        .flags(&[WRITE, DENYOOM, Flags::ADMIN])
        .keys(Keys::At(2), KeyUse::RW.union(KeyUse::ACCESS))
        .doc(
            "<DECODE | ENCODING | GETREG | TODENSE> key",
            "Shows how a HyperLogLog is stored, or makes it dense.",
        ),
    Command::new("pfmerge", AtLeast(2), pfmerge)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_INSERT.union(KeyUse::ACCESS))
        .keys(Keys::From(2), KeyUse::RO_ACCESS)
        .amplifying()
        .doc("destination [key...]", "Adds the elements of other HyperLogLogs to one."),
    Command::new("pfselftest", Exactly(1), debug::pfselftest)
        .flags(&[Flags::ADMIN])
        .doc("", "Checks that both encodings of a HyperLogLog count alike, and well."),
];

fn pfadd(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let sparse_bytes_max = db.settings().sparse_hll_bytes_max;
    let registers = args.from(2).iter().map(Register::of);
    let mut key = db.write(&args[1]);
    let mut sketch = load(key.view())?.unwrap_or_else(Sketch::new);
    if sketch.encoding() == Encoding::Dense {
        out.flag(raise_in_place(&mut key, registers)?);
        return Ok(());
    }
    let outcome = sketch.raise_all(registers, sparse_bytes_max);
    let changed = sketch.into_changed();
    out.flag(changed.is_some());
    if let Some(mut sketch) = changed {
        sketch.forget_count();
        // What was added before a corrupt part came to light is kept.
        save(&mut key, &sketch, if outcome.is_ok() { Event::PfAdd } else { Event::Unannounced })?;
    }
    outcome
}

fn pfcount(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(match args.len() {
        2 => count_and_cache(db, &args[1])?,
        _ => Histogram::of(Union::of(db, args.from(1))?.ranks).estimate(),
    });
    Ok(())
}

fn count_and_cache(db: &mut Db<'_>, key: &[u8]) -> Result<i64, CommandError> {
    // Opened as a read, so that a replica goes on hiding a key that is due.
    let (is_frozen, mut key) = (db.is_frozen(), db.open(key, Access::Read));
    let Some(sketch) = load(key.view())? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = sketch.count()?;
    if !is_frozen {
        save_count(&mut key, count)?;
    }
    Ok(count)
}

fn pfmerge(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let sparse_bytes_max = db.settings().sparse_hll_bytes_max;
    let union = Union::of(db, args.from(1))?;
    let mut key = db.write(&args[1]);
    let mut sketch = load(key.view())?.unwrap_or_else(Sketch::new).into_owned();
    if union.has_dense_part {
        sketch.make_dense()?;
    }
    sketch.raise_all(union.registers(), sparse_bytes_max)?;
    sketch.forget_count();
    save(&mut key, &sketch, Event::PfAdd)?;
    out.ok();
    Ok(())
}

/// The highest rank that each register has in any of several HyperLogLogs.
struct Union {
    ranks: [u8; REGISTERS],
    has_dense_part: bool,
}

impl Union {
    fn of(db: &mut Db<'_>, keys: Args<'_>) -> Result<Self, CommandError> {
        let mut union = Self { ranks: [0; REGISTERS], has_dense_part: false };
        for key in keys.iter() {
            if let Some(sketch) = load(db.read(key))? {
                sketch.merge_into(&mut union.ranks)?;
                union.has_dense_part |= sketch.encoding() == Encoding::Dense;
            }
        }
        Ok(union)
    }

    /// Those that are not zero.
    fn registers(&self) -> impl Iterator<Item = Register> {
        let all = self.ranks.iter().enumerate().map(|(index, &rank)| Register { index, rank });
        all.filter(|register| register.rank > 0)
    }
}

#[cfg(test)]
mod tests;
