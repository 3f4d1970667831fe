//! Sets, in three forms: sorted integers, a pack of a few short strings, and a dict.

mod integers;

use std::ops::Range;

use fastrand::Rng;
use resp::parse_integer;

use self::Form::{Indexed, Packed};
use self::Index::{Large, Sorted};
use self::integers::Integers;
use super::dict::{self, Dict};
use super::pack::{self, Pack};
use crate::entry::Entry;
use crate::stored::Change;
use crate::table::Table;
use crate::{Edit, Element, KeyHasher, Packing};

/// Redis 7.0 never packs strings, so no directive sets these. They are low because a pack is
/// searched from end to end, once for each member of the other set in an intersection.
const PACKED_MEMBERS_MAX: usize = 64;
const PACKED_MEMBER_BYTES_MAX: usize = 64;

const _: () = assert!(size_of::<Set>() == size_of::<Pack>());

#[derive(Clone)]
pub struct Set(Form);

/// In two levels, so that each tag is a null pointer and takes no room of its own.
#[derive(Clone)]
enum Form {
    Packed(Pack),
    Indexed(Index),
}

#[derive(Clone)]
enum Index {
    Sorted(Integers),
    Large(Box<Dict>),
}

impl Default for Set {
    fn default() -> Self {
        Self(Packed(Pack::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Packed(pack) => pack.len(),
            Indexed(Sorted(integers)) => integers.len(),
            Indexed(Large(dict)) => dict.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Packed(pack) => find(pack, member).is_some(),
            Indexed(Sorted(integers)) => {
                parse_integer(member).is_some_and(|it| integers.contains(it))
            }
            Indexed(Large(dict)) => dict.get(member).is_some(),
        }
    }

    /// Every member. A small set of integers yields them in ascending order, as in Redis.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        match &self.0 {
            Packed(pack) => Iter::Packed(pack.iter()),
            Indexed(Sorted(integers)) => Iter::Sorted(integers.iter()),
            Indexed(Large(dict)) => Iter::Large(dict.iter()),
        }
    }

    /// A member, each as likely as any other.
    pub fn random(&self, rng: &mut Rng) -> Option<Element<'_>> {
        let mut index = || rng.usize(..self.len().max(1));
        match &self.0 {
            Packed(pack) => pack.iter().nth(index()).map(Element::string),
            Indexed(Sorted(integers)) => integers.get(index()).map(Element::integer),
            Indexed(Large(dict)) => dict.random(rng).map(|(member, _)| Element::string(member)),
        }
    }

    /// One step of `SSCAN`; returns the next cursor. A small set is visited whole.
    pub fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Element<'a>),
    ) -> u64 {
        if let Indexed(Large(dict)) = &self.0 {
            return dict.scan(cursor, count, |(member, _)| visit(Element::string(member)));
        }
        self.iter().for_each(visit);
        0
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Packed(pack) => pack.heap_bytes(),
            Indexed(Sorted(integers)) => integers.heap_bytes(),
            Indexed(Large(dict)) => dict.heap_bytes(),
        }
    }

    #[inline]
    pub(crate) fn table(&self) -> Option<&Table<Entry>> {
        if let Indexed(Large(dict)) = &self.0 { Some(dict.table()) } else { None }
    }

    pub(crate) fn allocations(&self) -> usize {
        if let Indexed(Large(dict)) = &self.0 { dict.len() } else { 1 }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        if let Indexed(Sorted(_)) = self.0 { "intset" } else { "hashtable" }
    }

    /// Whether a new set with only the first member would have another encoding, or this one is large.
    pub(crate) fn has_outgrown_its_first_form(&self) -> bool {
        match &self.0 {
            Packed(pack) => pack.iter().next().is_some_and(|it| parse_integer(it).is_some()),
            Indexed(index) => matches!(index, Large(_)),
        }
    }

    fn insert(&mut self, member: &[u8], packing: &Packing) -> bool {
        let integers_max = packing.limits.set_integers.min(Integers::LEN_MAX);
        if self.is_empty() && parse_integer(member).is_some() {
            self.0 = Indexed(Sorted(Integers::new()));
        }
        match &mut self.0 {
            Packed(pack) if find(pack, member).is_some() => return false,
            Packed(pack) if is_packable(pack.len(), member) => pack.push(&[member]),
            Packed(_) => self.outgrow(member, packing.hasher),
            Indexed(Sorted(integers)) => match parse_integer(member) {
                Some(value) if integers.len() < integers_max => return integers.insert(value),
                Some(value) if integers.contains(value) => return false,
                _ => self.outgrow(member, packing.hasher),
            },
            Indexed(Large(dict)) => return dict.insert(member, &[]),
        }
        true
    }

    /// Moves to the smallest form of strings that also holds `new_member`.
    #[cold]
    fn outgrow(&mut self, new_member: &[u8], hasher: KeyHasher) {
        let members = self.iter().chain([Element::string(new_member)]);
        self.0 = if is_packable(self.len(), new_member) {
            let mut pack = Pack::default();
            members.for_each(|member| pack.push(&[&member]));
            Packed(pack)
        } else {
            let mut dict = Dict::new(hasher);
            members.for_each(|member| _ = dict.insert(&member, &[]));
            Indexed(Large(dict))
        };
    }
}

impl Edit<'_, Set> {
    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        let is_new = self.collection.insert(member, self.packing);
        if is_new {
            self.record(Change::AddMember(member));
        }
        is_new
    }

    /// Inserts members that come from another set.
    ///
    /// All dicts hash alike, so a large set yields its members in runs of neighbouring hashes.
    /// Those would crowd one spot of a growing table, and take several times as long to insert as
    /// they do once shuffled.
    pub fn insert_all<'m>(&mut self, mut members: impl Iterator<Item = Element<'m>>) {
        while !matches!(self.collection.0, Indexed(Large(_))) {
            let Some(member) = members.next() else { return };
            self.insert(&member);
        }
        let mut rest: Vec<_> = members.collect();
        Rng::with_seed(0).shuffle(&mut rest);
        rest.iter().for_each(|member| _ = self.insert(member));
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let removed = match &mut self.collection.0 {
            Packed(pack) => find(pack, member).map(|it| pack.splice(it, 1, &[])).is_some(),
            Indexed(Sorted(integers)) => {
                parse_integer(member).is_some_and(|it| integers.remove(it))
            }
            Indexed(Large(dict)) => dict.remove(member),
        };
        if removed {
            self.record(Change::Remove(member));
        }
        removed
    }

    pub(crate) fn unpack(&mut self) {
        let mut dict = Dict::new(self.packing.hasher);
        self.iter().for_each(|member| _ = dict.insert(&member, &[]));
        self.collection.0 = Indexed(Large(dict));
    }

    /// Removes every member.
    pub fn clear(&mut self) {
        if !std::mem::take(self.collection).is_empty() {
            self.record(Change::Clear);
        }
    }
}

/// Whether a pack of `len` members may take `member` too.
fn is_packable(len: usize, member: &[u8]) -> bool {
    len < PACKED_MEMBERS_MAX && member.len() <= PACKED_MEMBER_BYTES_MAX
}

/// The offsets of `member`.
fn find(pack: &Pack, member: &[u8]) -> Option<Range<usize>> {
    let mut items = pack.iter();
    loop {
        let start = items.offsets().start;
        let candidate = items.next()?;
        // The last byte rules most candidates out without a call to `memcmp`.
        if candidate.last() == member.last() && candidate == member {
            return Some(start..items.offsets().start);
        }
    }
}

enum Iter<'a> {
    Packed(pack::Iter<'a>),
    Sorted(integers::Iter<'a>),
    Large(dict::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        match self {
            Self::Packed(items) => items.next().map(Element::string),
            Self::Sorted(values) => values.next().map(Element::integer),
            Self::Large(pairs) => pairs.next().map(|(member, _)| Element::string(member)),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        match self {
            Self::Packed(items) => items.size_hint(),
            Self::Sorted(values) => values.size_hint(),
            Self::Large(pairs) => pairs.size_hint(),
        }
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests;
