//! What `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER` share.

use std::hash::BuildHasher;

use fastrand::Rng;
use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use keyspace::{Collection, Scored};
use resp::Protocol;

use super::prelude::*;

/// The least that a picked element adds to a reply: an empty bulk string.
const ELEMENT_BYTES_MIN: usize = b"$0\r\n\r\n".len();

/// A collection to pick from.
pub(super) trait Population: Collection + 'static {
    type Element<'a>: Pick;

    fn len(&self) -> usize;
    fn iter(&self) -> impl Iterator<Item = Self::Element<'_>>;
    /// Every element must be as likely as any other. This may walk a packed collection.
    fn random(&self, rng: &mut Rng) -> Option<Self::Element<'_>>;
}

pub(super) trait Pick: Copy {
    /// The option that asks for a value beside each name, if elements have values.
    const WITH_VALUES: Option<&'static str> = None;

    fn name(&self) -> &[u8];
    fn write_value(&self, _: &mut Reply) {}
}

impl Pick for keyspace::Element<'_> {
    fn name(&self) -> &[u8] {
        self
    }
}

/// A field and its value.
impl Pick for (&[u8], &[u8]) {
    const WITH_VALUES: Option<&'static str> = Some("withvalues");

    fn name(&self) -> &[u8] {
        self.0
    }

    fn write_value(&self, out: &mut Reply) {
        out.bulk(self.1);
    }
}

/// A member and its score.
impl Pick for Scored<'_> {
    const WITH_VALUES: Option<&'static str> = Some("withscores");

    fn name(&self) -> &[u8] {
        &self.0
    }

    fn write_value(&self, out: &mut Reply) {
        out.double(self.1);
    }
}

/// The handler of `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.
pub(super) fn random_elements<T: Population>(
    db: &mut Db<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    let request = Request::parse(args, T::Element::WITH_VALUES)?;
    let mut rng = db.rng();
    let key = db.read(&args[1]);
    match (key.get::<T>()?, request) {
        (None, Some(_)) => out.array(0),
        (Some(population), Some(request)) => {
            let is_packed = key.encoding() == Some("listpack");
            request.answer(Picker { population, is_packed, rng }, out);
        }
        (population, None) => {
            let element = population.and_then(|population| population.random(&mut rng));
            out.bulk_or_null(element.as_ref().map(Pick::name));
        }
    }
    Ok(())
}

/// The arguments of a command that was given a count.
#[derive(Clone, Copy)]
struct Request {
    count: usize,
    may_repeat: bool,
    with_values: bool,
}

impl Request {
    fn parse(args: Args<'_>, option: Option<&str>) -> Result<Option<Self>, CommandError> {
        match (args.len(), option) {
            (..=2, _) => return Ok(None),
            // Only `SRANDMEMBER` reports extra words ahead of a bad count.
            (4.., None) => return Err(CommandError::SYNTAX),
            _ => {}
        }
        let signed = args.integer_within(2, -i64::MAX..=i64::MAX)?;
        let with_values = option.is_some_and(|option| args.is(3, option));
        if args.len() > 3 + usize::from(with_values) {
            return Err(CommandError::SYNTAX);
        }
        if with_values && signed.abs() > i64::MAX / 2 {
            return Err(CommandError::OUT_OF_RANGE);
        }
        let count = signed.unsigned_abs().try_into().unwrap_or(usize::MAX);
        Ok(Some(Self { count, may_repeat: signed < 0, with_values }))
    }

    fn answer<T: Population>(self, picker: Picker<'_, T>, out: &mut Reply) {
        let population = picker.population;
        if self.may_repeat || self.count <= 1 {
            self.write(self.count, picker.with_repeats(self.count), out);
        } else if self.count >= population.len() {
            self.write(population.len(), population.iter(), out);
        } else {
            self.write(self.count, picker.distinct(self.count).into_iter(), out);
        }
    }

    fn write(self, len: usize, elements: impl Iterator<Item: Pick>, out: &mut Reply) {
        if len > out.room() / ELEMENT_BYTES_MIN {
            return out.overflow();
        }
        let is_nested = self.with_values && out.protocol() == Protocol::Resp3;
        out.array(if self.with_values && !is_nested { 2 * len } else { len });
        for element in elements {
            if is_nested {
                out.array(2);
            }
            out.bulk(element.name());
            if self.with_values {
                element.write_value(out);
            }
            if out.overflowed() {
                return;
            }
        }
    }
}

/// Picks several elements. It lists the population first if that is packed, so as to walk it only
/// once, or if the list is no more than a few times as long as the reply.
struct Picker<'a, T> {
    population: &'a T,
    is_packed: bool,
    rng: Rng,
}

impl<'a, T: Population> Picker<'a, T> {
    fn with_repeats(mut self, count: usize) -> impl Iterator<Item = T::Element<'a>> {
        let should_list = count > 1 && (self.is_packed || count >= self.population.len());
        let mut list = None;
        (0..count).map_while(move |_| {
            if !should_list {
                return self.population.random(&mut self.rng);
            }
            // On the first pick, so that a reply that is refused costs nothing.
            let list: &Vec<_> = list.get_or_insert_with(|| self.population.iter().collect());
            self.rng.choice(list).copied()
        })
    }

    /// `count` is less than the population.
    fn distinct(mut self, count: usize) -> Vec<T::Element<'a>> {
        // Past a third, too many picks would be ones that were already made.
        if self.is_packed || count > self.population.len() / 3 {
            let mut list: Vec<_> = self.population.iter().collect();
            for index in 0..count {
                let other = self.rng.usize(index..list.len());
                list.swap(index, other);
            }
            list.truncate(count);
            return list;
        }
        let hasher = DefaultHashBuilder::default();
        let hash = |element: &T::Element<'a>| hasher.hash_one(element.name());
        let (mut picks, mut seen) = (Vec::with_capacity(count), HashTable::with_capacity(count));
        while picks.len() < count
            && let Some(element) = self.population.random(&mut self.rng)
        {
            let is_same = |other: &T::Element<'a>| other.name() == element.name();
            if let Entry::Vacant(entry) = seen.entry(hash(&element), is_same, hash) {
                entry.insert(element);
                picks.push(element);
            }
        }
        picks
    }
}

#[cfg(test)]
mod tests;
