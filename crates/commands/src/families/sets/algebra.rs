//! Intersections, unions and differences.

use std::cmp::Reverse;
use std::ptr;

use keyspace::{Element, Packing, Set};

use super::write_set;
use crate::families::prelude::*;

/// The sets of a command's keys, in order. An absent key gives `None`.
type Sources<'a> = Vec<Option<&'a Set>>;

pub(super) fn sinter(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mark, mut written) = (out.mark(), 0);
    for member in common_members(read_sets(db, args.from(1))?) {
        out.bulk(member);
        written += 1;
    }
    out.insert_at(mark, |out| out.set(written));
    Ok(())
}

pub(super) fn sintercard(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let keys = args.count(1, 1, CommandError::NUMKEYS_NOT_POSITIVE)?;
    if keys > args.len() - 2 {
        return Err(CommandError::NUMKEYS_TOO_LARGE);
    }
    let mut limit = 0;
    for option in (2 + keys..args.len()).step_by(2) {
        if !args.is(option, "limit") {
            return Err(CommandError::SYNTAX);
        }
        limit = args.count(option + 1, 0, CommandError::LIMIT_NEGATIVE)?;
    }
    let members = common_members(read_sets(db, args.from(2).take(keys))?);
    out.count(members.take(if limit == 0 { usize::MAX } else { limit }).count());
    Ok(())
}

pub(super) fn sinterstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store(db, args, intersection, Event::SInterStore, out)
}

pub(super) fn sunion(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    write_set(&union(&db.packing(), read_sets(db, args.from(1))?), out);
    Ok(())
}

pub(super) fn sunionstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store(db, args, union, Event::SUnionStore, out)
}

pub(super) fn sdiff(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    write_set(&difference(&db.packing(), read_sets(db, args.from(1))?), out);
    Ok(())
}

pub(super) fn sdiffstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    store(db, args, difference, Event::SDiffStore, out)
}

fn store(
    db: &mut Db<'_>,
    args: Args<'_>,
    combine: fn(&Packing, Sources<'_>) -> Set,
    event: Event,
    out: &mut Reply,
) -> Outcome {
    let result = combine(&db.packing(), read_sets(db, args.from(2))?);
    out.count(result.len());
    db.write(&args[1]).store(result, None, event);
    Ok(())
}

/// As in Redis, the keys after one of the wrong type are not opened.
fn read_sets<'d>(db: &'d mut Db<'_>, keys: Args<'_>) -> Result<Sources<'d>, CommandError> {
    for key in keys.iter() {
        db.read(key).get::<Set>()?;
    }
    keys.iter().map(|key| Ok(db.peek(key).get()?)).collect()
}

/// The sets that exist, largest first. One that is named several times is listed once.
fn by_size<'a>(sources: &[Option<&'a Set>]) -> Vec<&'a Set> {
    let mut sets: Vec<&Set> = sources.iter().flatten().copied().collect();
    sets.sort_unstable_by_key(|&set| (Reverse(set.len()), ptr::from_ref(set)));
    sets.dedup_by_key(|set| ptr::from_ref(*set));
    sets
}

fn common_members(sources: Sources<'_>) -> impl Iterator<Item = Element<'_>> {
    let has_empty = sources.iter().any(Option::is_none);
    let mut sets = if has_empty { Vec::new() } else { by_size(&sources) };
    let candidates = sets.pop().into_iter().flat_map(Set::iter);
    // The smaller a set, the likelier it is to rule a member out.
    candidates.filter(move |member| sets.iter().rev().all(|set| set.contains(member)))
}

fn intersection(packing: &Packing, sources: Sources<'_>) -> Set {
    collect(packing, common_members(sources))
}

fn union(packing: &Packing, sources: Sources<'_>) -> Set {
    packing.build::<Set>(|all| by_size(&sources).iter().for_each(|set| all.insert_all(set.iter())))
}

fn difference(packing: &Packing, sources: Sources<'_>) -> Set {
    let [Some(first), ref others @ ..] = sources[..] else { return Set::default() };
    // A set with fewer members than the first is cheaper to walk than to ask about each of those.
    // That pays once there are several, which are then asked as one.
    let mut others = by_size(others);
    let larger = others.partition_point(|set| set.len() >= first.len());
    let merged;
    if others.len() - larger > 2 {
        merged = packing.build::<Set>(|merged| {
            for set in others.drain(larger..) {
                merged.insert_all(set.iter().filter(|member| first.contains(member)));
            }
        });
        others.push(&merged);
    }
    collect(packing, first.iter().filter(|member| !others.iter().any(|set| set.contains(member))))
}

fn collect<'a>(packing: &Packing, members: impl Iterator<Item = Element<'a>>) -> Set {
    packing.build::<Set>(|set| set.insert_all(members))
}
