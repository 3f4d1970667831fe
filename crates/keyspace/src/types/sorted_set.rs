//! Sorted sets: distinct members, ordered by score and then by their bytes.
//!
//! Ranges are by *rank*, a member's position in that order. A range of scores or of members is
//! first turned into one of ranks. No score is NaN, and the two zeros are the same score.

mod large;
mod packed;
mod record;
mod tree;

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use fastrand::Rng;

use self::large::Large;
use self::packed::Packed;
use self::record::Record;
use super::pack;
use crate::stored::Change;
use crate::table::Slot;
use crate::{Edit, Element};

/// A member and its score.
pub type Scored<'a> = (Element<'a>, f64);

#[derive(Clone)]
pub struct SortedSet(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Large(Box<Large>),
}

/// What an insertion into a sorted set did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Insertion {
    Added,
    Rescored,
    Unchanged,
}

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl SortedSet {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.table().len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether Redis would call the set a listpack.
    pub fn is_packed(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|found| found.score),
            Form::Large(large) => large.table().get(member).map(Record::score),
        }
    }

    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        match &self.0 {
            Form::Packed(packed) => packed.find(member).map(|found| found.rank),
            Form::Large(large) => large.table().get(member).map(|it| large.tree().rank(it)),
        }
    }

    /// The ranks of the members with scores from `min` to `max`.
    pub fn ranks_by_score(&self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |limit, is_counted| {
            let below = |score: f64| score < limit || (is_counted && score == limit);
            self.partition_point(|item| below(item.score()), |item| below(item.score))
        })
    }

    /// The ranks of the members from `min` to `max`, if all have one score. Otherwise, some ranks.
    pub fn ranks_by_member(&self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        self.ranks_between(min, max, |limit, is_counted| {
            let below = |member: &[u8]| if is_counted { member <= limit } else { member < limit };
            self.partition_point(|item| below(&item.member()), |item| below(item.record.key()))
        })
    }

    /// Every member, in order.
    pub fn iter(&self) -> SortedSetIter<'_> {
        self.range(0..self.len())
    }

    /// The members with those of `ranks` that exist, in order.
    #[inline]
    pub fn range(&self, ranks: Range<usize>) -> SortedSetIter<'_> {
        let ranks = self.existing(ranks);
        SortedSetIter(match &self.0 {
            Form::Packed(packed) => Items::Packed(packed.range(ranks)),
            Form::Large(large) => Items::Large(large.tree().range(ranks)),
        })
    }

    /// A member, each as likely as any other.
    pub fn random(&self, rng: &mut Rng) -> Option<Scored<'_>> {
        let rank = rng.usize(..self.len().max(1));
        self.range(rank..rank + 1).next()
    }

    /// One step of `ZSCAN`; returns the next cursor. A packed set is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        let Form::Large(large) = &self.0 else {
            self.iter().for_each(visit);
            return 0;
        };
        large.table().scan(cursor, count, |it| visit((Element::string(it.key()), it.score())))
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Large(large) => large.heap_bytes(),
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        if self.is_packed() { 1 } else { self.len() }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        if self.is_packed() { "listpack" } else { "skiplist" }
    }

    #[inline]
    fn existing(&self, ranks: Range<usize>) -> Range<usize> {
        let end = ranks.end.min(self.len());
        ranks.start.min(end)..end
    }

    /// `count` counts the members below a limit, and with them those at it if it is told to.
    #[inline]
    fn ranks_between<T>(
        &self,
        min: Bound<T>,
        max: Bound<T>,
        count: impl Fn(T, bool) -> usize,
    ) -> Range<usize> {
        let start = match min {
            Included(limit) => count(limit, false),
            Excluded(limit) => count(limit, true),
            Unbounded => 0,
        };
        let end = match max {
            Included(limit) => count(limit, true),
            Excluded(limit) => count(limit, false),
            Unbounded => self.len(),
        };
        start.min(end)..end
    }

    /// The number of members that pass a test, which is given once for each form.
    #[inline]
    fn partition_point(
        &self,
        packed_below: impl Fn(&packed::Item<'_>) -> bool,
        large_below: impl Fn(&tree::Item) -> bool,
    ) -> usize {
        match &self.0 {
            Form::Packed(packed) => {
                packed.range(0..packed.len()).map(packed::Item).take_while(packed_below).count()
            }
            Form::Large(large) => large.tree().partition_point(large_below),
        }
    }
}

impl Edit<'_, SortedSet> {
    /// Gives a member a score, which must not be NaN.
    #[inline]
    pub fn insert(&mut self, member: &[u8], score: f64) -> Insertion {
        self.insert_with(member, |_| Some(score))
    }

    /// Like [`Self::insert`], with the score, if any, that `decide` makes of the present one.
    #[inline]
    pub fn insert_with(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Insertion {
        let mut decided = 0.0;
        let decide = |old: Option<f64>| {
            let new = decide(old).filter(|&new| Some(new) != old);
            decided = new?;
            assert!(!decided.is_nan(), "NaN has no place in the order");
            new
        };
        let insertion = match &mut self.collection.0 {
            Form::Large(large) => large.insert_with(member, decide),
            Form::Packed(packed) => {
                let old = packed.find(member);
                match (decide(old.as_ref().map(|old| old.score)), old) {
                    (None, _) => Insertion::Unchanged,
                    (Some(score), Some(old)) => {
                        packed.rescore(old, member, score);
                        Insertion::Rescored
                    }
                    (Some(score), None) => {
                        self.add(member, score);
                        Insertion::Added
                    }
                }
            }
        };
        if insertion != Insertion::Unchanged {
            self.record(Change::Score(member, decided));
        }
        insertion
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: &[u8]) -> bool {
        let removed = match &mut self.collection.0 {
            Form::Packed(packed) => packed.find(member).map(|it| packed.remove(it)).is_some(),
            Form::Large(large) => large.remove(member),
        };
        if removed {
            self.record(Change::Remove(member));
        }
        removed
    }

    /// Removes the members with those of `ranks` that exist, and returns their number.
    pub fn remove_range(&mut self, ranks: Range<usize>) -> usize {
        let ranks = self.existing(ranks);
        let count = ranks.len();
        if count > 0 {
            self.record(Change::RemoveRanks(ranks.start, ranks.end));
            match &mut self.collection.0 {
                Form::Packed(packed) => packed.remove_range(ranks),
                Form::Large(large) => large.remove_range(ranks),
            }
        }
        count
    }

    /// Takes the large form now, if `more` new members of up to `member_bytes` would call for it.
    pub fn reserve(&mut self, more: usize, member_bytes: usize) {
        let limits = self.packing.limits;
        if let Form::Packed(packed) = &self.collection.0
            && (packed.len() + more > limits.sorted_set_entries
                || member_bytes > limits.sorted_set_value_bytes
                || !packed.has_room(member_bytes))
        {
            self.unpack();
        }
    }

    pub(crate) fn unpack(&mut self) {
        let mut large = Box::new(Large::new(self.packing.hasher));
        self.iter().for_each(|(member, score)| large.insert_new(&member, score));
        self.collection.0 = Form::Large(large);
    }

    fn add(&mut self, member: &[u8], score: f64) {
        self.reserve(1, member.len());
        match &mut self.collection.0 {
            Form::Packed(packed) => packed.insert(member, score),
            Form::Large(large) => large.insert_new(member, score),
        }
    }
}

#[derive(Clone)]
pub struct SortedSetIter<'a>(Items<'a>);

#[derive(Clone)]
enum Items<'a> {
    Packed(pack::Iter<'a>),
    Large(tree::Iter<'a>),
}

impl<'a> Iterator for SortedSetIter<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        match &mut self.0 {
            Items::Packed(items) => items.next().map(|item| packed::Item(item).scored()),
            Items::Large(items) => items.next().map(tree::Item::scored),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        match &self.0 {
            Items::Packed(items) => items.size_hint(),
            Items::Large(items) => items.size_hint(),
        }
    }
}

impl<'a> DoubleEndedIterator for SortedSetIter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Scored<'a>> {
        match &mut self.0 {
            Items::Packed(items) => items.next_back().map(|item| packed::Item(item).scored()),
            Items::Large(items) => items.next_back().map(tree::Item::scored),
        }
    }
}

impl ExactSizeIterator for SortedSetIter<'_> {}

#[cfg(test)]
mod tests;
