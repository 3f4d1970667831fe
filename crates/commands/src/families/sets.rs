//! Sets.

mod algebra;

use fastrand::Rng;
use keyspace::{Access, Edit, Element, Set};

use super::prelude::*;
use super::random::{Population, random_elements};
use super::scan::scan_collection;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("sadd", AtLeast(3), sadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key member...", "Adds members to a set, and counts the new ones."),
    Command::new("scard", Exactly(2), scard)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the members of a set."),
    Command::new("sdiff", AtLeast(2), algebra::sdiff)
        .flags(&[READONLY])
        .keys(Keys::From(1), KeyUse::RO_ACCESS)
        .doc("key...", "Lists the members of the first set that no other set has."),
    Command::new("sdiffstore", AtLeast(3), algebra::sdiffstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::From(2), KeyUse::RO_ACCESS)
        .doc("destination key...", "Stores the members of the first set that no other set has."),
    Command::new("sinter", AtLeast(2), algebra::sinter)
        .flags(&[READONLY])
        .keys(Keys::From(1), KeyUse::RO_ACCESS)
        .doc("key...", "Lists the members that all the sets have."),
    Command::new("sintercard", AtLeast(3), algebra::sintercard)
        .flags(&[READONLY])
        .keys(Keys::CountedAt(1), KeyUse::RO_ACCESS)
        .doc("numkeys key... [LIMIT limit]", "Counts the members that all the sets have."),
    Command::new("sinterstore", AtLeast(3), algebra::sinterstore)
        .flags(&[WRITE, DENYOOM])
        // Redis 7.0 says `RW` here, though it overwrites the key as the other two do.
        .key(KeyUse::RW_UPDATE)
        .keys(Keys::From(2), KeyUse::RO_ACCESS)
        .doc("destination key...", "Stores the members that all the sets have."),
    Command::new("sismember", Exactly(3), sismember)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key member", "Tells whether a set has a member."),
    Command::new("smembers", Exactly(2), smembers)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Lists the members of a set."),
    Command::new("smismember", AtLeast(3), smismember)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key member...", "Tells which of several members a set has."),
    Command::new("smove", Exactly(4), smove)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc("source destination member", "Moves a member from one set to another."),
    Command::new("spop", AtLeast(2), spop)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key [count]", "Takes members out of a set at random."),
    Command::new("srandmember", AtLeast(2), random_elements::<Set>)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key [count]", "Picks members of a set at random. A negative count allows repeats."),
    Command::new("srem", AtLeast(3), srem)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_DELETE)
        .doc("key member...", "Removes members from a set."),
    Command::new("sscan", AtLeast(3), sscan)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key cursor [MATCH pattern] [COUNT count]", "Reads a set a few members at a time."),
    Command::new("sunion", AtLeast(2), algebra::sunion)
        .flags(&[READONLY])
        .keys(Keys::From(1), KeyUse::RO_ACCESS)
        .doc("key...", "Lists the members that any of the sets has."),
    Command::new("sunionstore", AtLeast(3), algebra::sunionstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::From(2), KeyUse::RO_ACCESS)
        .doc("destination key...", "Stores the members that any of the sets has."),
];

fn sadd(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.write(&args[1]).upsert::<Set, _>(Event::SAdd, |set| {
        args.from(2).iter().filter(|member| set.insert(member)).count()
    })?);
    Ok(())
}

fn srem(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let removed = db.write(&args[1]).update::<Set, _>(Event::SRem, |set| {
        args.from(2).iter().filter(|member| set.remove(member)).count()
    })?;
    out.count(removed.unwrap_or(0));
    Ok(())
}

fn scard(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).get::<Set>()?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.flag(db.read(&args[1]).get::<Set>()?.is_some_and(|set| set.contains(&args[2])));
    Ok(())
}

fn smismember(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = db.read(&args[1]).get::<Set>()?;
    out.array(args.len() - 2);
    for member in args.from(2).iter() {
        out.flag(set.is_some_and(|set| set.contains(member)));
    }
    Ok(())
}

fn smembers(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    write_set(db.read(&args[1]).get::<Set>()?.unwrap_or(&Set::default()), out);
    Ok(())
}

fn write_set(set: &Set, out: &mut Reply) {
    out.set(set.len());
    set.iter().for_each(|member| out.bulk(member));
}

fn smove(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (source, destination, member) = (&args[1], &args[2], &args[3]);
    db.write(source);
    db.write(destination);
    // Without a source, Redis does not mind what the destination holds.
    let Some(set) = db.peek(source).get::<Set>()? else {
        out.flag(false);
        return Ok(());
    };
    db.peek(destination).get::<Set>()?;
    let is_member = set.contains(member);
    if is_member && source != destination {
        db.write(source).update::<Set, _>(Event::SRem, |set| set.remove(member))?;
        db.write(destination).upsert::<Set, _>(Event::SAdd, |set| set.insert(member))?;
    }
    out.flag(is_member);
    Ok(())
}

fn spop(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match args.len() {
        2 => {
            let mut rng = db.rng();
            let pop_one = |set: &mut Edit<'_, Set>| pop(set, 1, &mut rng, out);
            if db.write(&args[1]).update(Event::SPop, pop_one)?.is_none() {
                out.null();
            }
            Ok(())
        }
        3 => spop_count(db, &args[1], args.count(2, 0, CommandError::NOT_POSITIVE)?, out),
        _ => Err(CommandError::SYNTAX),
    }
}

fn spop_count(db: &mut Db<'_>, key: &[u8], count: usize, out: &mut Reply) -> Outcome {
    let mut rng = db.rng();
    match db.write(key).view().get::<Set>()?.map(Set::len) {
        None => out.set(0),
        Some(len) if count < len => {
            out.set(count);
            db.write(key).update(Event::SPop, |set| pop(set, count, &mut rng, out))?;
        }
        // Redis counts a hit when it hands over the whole set, and only then.
        Some(_) => {
            db.open(key, Access::Read).update::<Set, _>(Event::SPop, |set| {
                write_set(set, out);
                set.clear();
            })?;
        }
    }
    Ok(())
}

/// Removes `count` members at random, and writes each.
fn pop(set: &mut Edit<'_, Set>, count: usize, rng: &mut Rng, out: &mut Reply) {
    let mut member = Vec::new();
    for _ in 0..count {
        let Some(picked) = set.random(rng) else { return };
        picked[..].clone_into(&mut member);
        set.remove(&member);
        out.bulk(&member);
    }
}

fn sscan(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    scan_collection::<Set>(db, args, out, |set, cursor, options, out| {
        let mut written = 0;
        let next = set.scan(cursor, options.count, |member| {
            if options.matches(&member) {
                out.bulk(member);
                written += 1;
            }
        });
        (next, written)
    })
}

impl Population for Set {
    type Element<'a> = Element<'a>;

    fn len(&self) -> usize {
        Set::len(self)
    }

    fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        Set::iter(self)
    }

    fn random(&self, rng: &mut Rng) -> Option<Element<'_>> {
        Set::random(self, rng)
    }
}

#[cfg(test)]
mod tests;
