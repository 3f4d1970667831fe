//! Hashes.

mod counters;

use fastrand::Rng;
use keyspace::Hash;

use super::prelude::*;
use super::random::{Population, random_elements};
use super::scan::scan_collection;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("hdel", AtLeast(3), hdel)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_DELETE)
        .doc("key field...", "Removes fields from a hash."),
    Command::new("hexists", Exactly(3), hexists)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key field", "Tells whether a hash has a field."),
    Command::new("hget", Exactly(3), hget)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key field", "Reads a field of a hash."),
    Command::new("hgetall", Exactly(2), hgetall)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Reads every field of a hash with its value."),
    Command::new("hincrby", Exactly(4), counters::hincrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key field increment", "Adds to an integer in a hash."),
    Command::new("hincrbyfloat", Exactly(4), counters::hincrbyfloat)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key field increment", "Adds to a decimal number in a hash."),
    Command::new("hkeys", Exactly(2), hkeys)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Lists the fields of a hash."),
    Command::new("hlen", Exactly(2), hlen)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the fields of a hash."),
    Command::new("hmget", AtLeast(3), hmget)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key field...", "Reads several fields of a hash."),
    Command::new("hmset", AtLeast(4), hmset)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key <field value>...", "An old form of HSET that answers OK."),
    Command::new("hrandfield", AtLeast(2), random_elements::<Hash>)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key [count [WITHVALUES]]",
            "Picks fields of a hash at random. A negative count allows repeats.",
        ),
    Command::new("hscan", AtLeast(3), hscan)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Reads a hash a few fields at a time."),
    Command::new("hset", AtLeast(4), hset)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key <field value>...", "Writes fields of a hash, and counts the new ones."),
    Command::new("hsetnx", Exactly(4), hsetnx)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key field value", "Writes a field of a hash, unless the field exists."),
    Command::new("hstrlen", Exactly(3), hstrlen)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key field", "Counts the bytes of a field's value."),
    Command::new("hvals", Exactly(2), hvals)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Lists the values of a hash."),
];

fn hdel(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let removed = db.write(&args[1]).update::<Hash, _>(Event::HDel, |hash| {
        args.from(2).iter().filter(|field| hash.remove(field)).count()
    })?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

fn hexists(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.flag(read_field(db, args)?.is_some());
    Ok(())
}

fn hget(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(read_field(db, args)?);
    Ok(())
}

fn hstrlen(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(read_field(db, args)?.map_or(0, <[u8]>::len));
    Ok(())
}

#[inline]
fn read_field<'d>(db: &'d mut Db<'_>, args: Args<'_>) -> Result<Option<&'d [u8]>, CommandError> {
    Ok(db.read(&args[1]).get::<Hash>()?.and_then(|hash| hash.get(&args[2])))
}

fn hgetall(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let hash = db.read(&args[1]).get::<Hash>()?;
    out.map(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| {
        out.bulk(field);
        out.bulk(value);
    });
    Ok(())
}

fn hkeys(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match db.read(&args[1]).get::<Hash>()? {
        Some(hash) => out.bulks(hash.iter().map(|(field, _)| field)),
        None => out.array(0),
    }
    Ok(())
}

fn hvals(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match db.read(&args[1]).get::<Hash>()? {
        Some(hash) => out.bulks(hash.iter().map(|(_, value)| value)),
        None => out.array(0),
    }
    Ok(())
}

fn hlen(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).get::<Hash>()?.map_or(0, Hash::len));
    Ok(())
}

fn hmget(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let hash = db.read(&args[1]).get::<Hash>()?;
    out.array(args.len() - 2);
    for field in args.from(2).iter() {
        out.bulk_or_null(hash.and_then(|hash| hash.get(field)));
    }
    Ok(())
}

fn hmset(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    set_fields(db, args, "hmset")?;
    out.ok();
    Ok(())
}

fn hset(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(set_fields(db, args, "hset")?);
    Ok(())
}

/// Returns how many of the fields are new.
fn set_fields(db: &mut Db<'_>, args: Args<'_>, command: &str) -> Result<usize, CommandError> {
    if !args.len().is_multiple_of(2) {
        return Err(CommandError::wrong_arity(command));
    }
    Ok(db.write(&args[1]).upsert::<Hash, _>(Event::HSet, |hash| {
        args.from(2).pairs().filter(|(field, value)| hash.insert(field, value)).count()
    })?)
}

fn hsetnx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (field, value) = (&args[2], &args[3]);
    out.flag(db.write(&args[1]).upsert::<Hash, _>(Event::HSet, |hash| {
        hash.get(field).is_none() && hash.insert(field, value)
    })?);
    Ok(())
}

fn hscan(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    scan_collection::<Hash>(db, args, out, |hash, cursor, options, out| {
        let mut written = 0;
        let next = hash.scan(cursor, options.count, |(field, value)| {
            if options.matches(field) {
                out.bulk(field);
                out.bulk(value);
                written += 2;
            }
        });
        (next, written)
    })
}

impl Population for Hash {
    type Element<'a> = (&'a [u8], &'a [u8]);

    fn len(&self) -> usize {
        Hash::len(self)
    }

    fn iter(&self) -> impl Iterator<Item = Self::Element<'_>> {
        Hash::iter(self)
    }

    fn random(&self, rng: &mut Rng) -> Option<Self::Element<'_>> {
        Hash::random(self, rng)
    }
}

#[cfg(test)]
mod tests;
