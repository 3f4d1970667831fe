//! `SORT`: orders a collection by its elements, or by other keys that they name.

mod options;
mod order;
mod source;

use keyspace::{Access, End, List, ValueRef};

use self::options::Options;
use self::order::Elements;
use self::source::Source;
use super::prelude::*;
use crate::{Categories, Reach};

const CATEGORIES: Categories = Categories::SET
    .union(Categories::SORTEDSET)
    .union(Categories::LIST)
    .union(Categories::DANGEROUS);

/// The keys of `BY` and `GET`, which depend on the data.
const PATTERN_KEYS: Keys = Keys::Found(|_| None);

pub(super) const COMMANDS: &[Command] = &[
    Command::new("sort", AtLeast(2), sort)
        .flags(&[WRITE, DENYOOM])
        .category(CATEGORIES)
        .key(KeyUse::RO_ACCESS)
        .keys(PATTERN_KEYS, KeyUse::RO_ACCESS)
        .keys(Keys::Found(|args| Options::parse(args).ok()?.store_at), KeyUse::OW_UPDATE)
        .spread(Spread::TogetherOrAll(reaches_other_keys))
        .reach(Reach::Derived(other_keys))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA] \
             [STORE destination]",
            "Sorts a list, a set or a sorted set, and returns or stores the result.",
        ),
    Command::new("sort_ro", AtLeast(2), sort)
        .flags(&[READONLY])
        .category(CATEGORIES)
        .key(KeyUse::RO_ACCESS)
        .keys(PATTERN_KEYS, KeyUse::RO_ACCESS)
        .spread(Spread::TogetherOrAll(reaches_other_keys))
        .reach(Reach::Derived(other_keys))
        .doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC | DESC] [ALPHA]",
            "Sorts a list, a set or a sorted set, and returns the result.",
        ),
];

fn reaches_other_keys(args: Args<'_>) -> bool {
    Options::parse(args).is_ok_and(|it| it.by.iter().chain(&it.gets).any(Source::is_key))
}

/// The keys that the patterns lead to. With both `BY` and `LIMIT`, some of those for `GET` go unused.
fn other_keys(db: &mut Db<'_>, args: Args<'_>, visit: &mut dyn FnMut(&[u8])) {
    let Ok(options) = Options::parse(args) else { return };
    let source = db.open(&args[1], Access::Silent);
    let Ok(elements) = Elements::copy(source.view().value(), &options) else { return };
    let mut key = Vec::new();
    for pattern in options.by.iter().chain(&options.gets).filter(|pattern| pattern.is_key()) {
        for element in elements.iter() {
            pattern.name_key(element, &mut key);
            visit(&key);
        }
    }
}

fn sort(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut options = Options::parse(args)?;
    let may_be_stored = options.store_at.is_some() || db.is_scripted;
    let value = db.read(&args[1]).value();
    // A set has no order of its own, and what is stored should not depend on chance.
    if let (Some(ValueRef::Set(_)), None, true) = (value, options.by, may_be_stored) {
        (options.by, options.is_alpha) = (Some(Source::Element), true);
    }
    let elements = Elements::copy(value, &options)?;
    let rows = elements.arrange(db, &options)?;

    let gets = if options.gets.is_empty() { &[Source::Element] } else { &options.gets[..] };
    let Some(store_at) = options.store_at else {
        reply(db, &rows, gets, out);
        return Ok(());
    };
    let list = build_list(db, &rows, gets)?;
    db.check_disk()?;
    out.count(list.len());
    db.write(&args[store_at]).store(list, None, Event::SortStore);
    Ok(())
}

fn reply(db: &mut Db<'_>, rows: &[&[u8]], gets: &[Source<'_>], out: &mut Reply) {
    let mut key = Vec::new();
    out.array(rows.len().saturating_mul(gets.len()));
    for (element, get) in cells(rows, gets) {
        if out.overflowed() {
            return;
        }
        out.bulk_or_null(get.read(db, element, &mut key));
    }
}

/// `GET` multiplies the data, so the list may outgrow its elements by no more than a string's limit.
fn build_list(db: &mut Db<'_>, rows: &[&[u8]], gets: &[Source<'_>]) -> Result<List, CommandError> {
    // Even an empty element takes this much.
    const OVERHEAD: usize = 2;
    let element_bytes: usize = rows.iter().map(|element| element.len() + OVERHEAD).sum();
    let bytes_max =
        element_bytes.saturating_add(db.settings().string_bytes_max.min(db.growth_bytes_max()));
    let mut room = bytes_max.checked_sub(rows.len().saturating_mul(OVERHEAD * gets.len()));
    let mut key = Vec::new();
    let list = db.packing().build::<List>(|list| {
        for (element, get) in cells(rows, gets) {
            let value = get.read(db, element, &mut key).unwrap_or_default();
            room = room.and_then(|room| room.checked_sub(value.len()));
            if room.is_none() {
                return;
            }
            list.push(End::Back, value);
        }
    });
    room.and(Some(list)).ok_or(CommandError::SORT_STORE_TOO_LARGE)
}

fn cells<'a>(
    rows: &'a [&'a [u8]],
    gets: &'a [Source<'a>],
) -> impl Iterator<Item = (&'a [u8], &'a Source<'a>)> {
    rows.iter().flat_map(move |&element| gets.iter().map(move |get| (element, get)))
}

#[cfg(test)]
mod tests;
