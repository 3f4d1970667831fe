//! The arithmetic of unions, intersections and differences.
//!
//! A sum of doubles depends on its order, so scores are combined in Redis's: from the smallest
//! source to the largest, and as they were named when two have the same size.

use std::cmp::{Ordering, Reverse};
use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};
use keyspace::{KeyRef, Scored, Set, SortedSet, ValueRef, WrongType};

/// The score of every member of a plain set.
const PLAIN_SCORE: f64 = 1.0;

pub(super) struct Source<'a> {
    members: Members<'a>,
    pub(super) weight: f64,
}

#[derive(Clone, Copy)]
enum Members<'a> {
    Absent,
    Plain(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Source<'a> {
    pub(super) fn new(key: KeyRef<'a>) -> Result<Self, WrongType> {
        let members = match key.value() {
            None => Members::Absent,
            Some(ValueRef::Set(set)) => Members::Plain(set),
            Some(ValueRef::SortedSet(set)) => Members::Sorted(set),
            Some(_) => return Err(WrongType),
        };
        Ok(Self { members, weight: 1.0 })
    }

    fn len(&self) -> usize {
        match self.members {
            Members::Absent => 0,
            Members::Plain(set) => set.len(),
            Members::Sorted(set) => set.len(),
        }
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.members {
            Members::Absent => None,
            Members::Plain(set) => set.contains(member).then_some(PLAIN_SCORE),
            Members::Sorted(set) => set.score(member),
        }
    }

    fn iter(&self) -> Box<dyn Iterator<Item = Scored<'a>> + 'a> {
        match self.members {
            Members::Absent => Box::new(std::iter::empty()),
            Members::Plain(set) => Box::new(set.iter().map(|member| (member, PLAIN_SCORE))),
            Members::Sorted(set) => Box::new(set.iter()),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    /// `next` may be NaN. Unlike `f64::min`, this keeps the first of two zeros.
    fn combine(self, total: f64, next: f64) -> f64 {
        match self {
            Self::Sum => number_or_zero(total + next),
            Self::Min if next < total => next,
            Self::Max if next > total => next,
            Self::Min | Self::Max => total,
        }
    }
}

/// Redis counts `inf * 0` and `inf - inf` as zero.
fn number_or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

impl Operation {
    /// The result for one source or more, in order.
    pub(super) fn apply(self, sources: Vec<Source<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
        let mut members = match self {
            Self::Union => union(sources, aggregate),
            Self::Intersection => intersection(sources, aggregate).collect(),
            Self::Difference => difference(sources),
        };
        members.sort_unstable_by(|(a, a_score), (b, b_score)| {
            a_score.partial_cmp(b_score).unwrap_or(Ordering::Equal).then_with(|| a[..].cmp(b))
        });
        members
    }
}

fn union(mut sources: Vec<Source<'_>>, aggregate: Aggregate) -> Vec<Scored<'_>> {
    sources.sort_by_key(Source::len);
    let mut totals = Totals::with_capacity(sources.last().map_or(0, Source::len));
    for source in sources {
        for (member, score) in source.iter() {
            let score = number_or_zero(score * source.weight);
            totals
                .entry(&member)
                .and_modify(|(_, total)| *total = aggregate.combine(*total, score))
                .or_insert((member, score));
        }
    }
    totals.table.into_iter().collect()
}

/// In no useful order, and lazily, so that a count can stop early.
pub(super) fn intersection(
    mut sources: Vec<Source<'_>>,
    aggregate: Aggregate,
) -> impl Iterator<Item = Scored<'_>> {
    sources.sort_by_key(Source::len);
    let smallest = sources.remove(0);
    smallest.iter().filter_map(move |(member, score)| {
        // Unlike in a union, only the first product is made a number before it is combined.
        let first = number_or_zero(score * smallest.weight);
        let total = sources.iter().try_fold(first, |total, source| {
            Some(aggregate.combine(total, source.score(&member)? * source.weight))
        });
        Some((member, total?))
    })
}

/// Looks each member of the first source up in the others, or strikes their members from a copy of
/// it, whichever takes fewer steps.
fn difference(mut sources: Vec<Source<'_>>) -> Vec<Scored<'_>> {
    let first = sources.remove(0);
    let strikes = first.len() + sources.iter().map(Source::len).sum::<usize>();
    // A lookup that succeeds ends a member's search, so half of them are expected.
    if first.len().saturating_mul(sources.len()) / 2 <= strikes {
        sources.sort_by_key(|source| Reverse(source.len()));
        let is_alone = |member: &[u8]| sources.iter().all(|source| source.score(member).is_none());
        return first.iter().filter(|(member, _)| is_alone(member)).collect();
    }
    let mut rest = Totals::with_capacity(first.len());
    first.iter().for_each(|scored| _ = rest.entry(&scored.0).insert(scored));
    for (member, _) in sources.iter().flat_map(Source::iter) {
        if let Entry::Occupied(entry) = rest.entry(&member) {
            entry.remove();
        }
    }
    rest.table.into_iter().collect()
}

/// A score for each member, whose bytes stay in their source.
struct Totals<'a> {
    table: HashTable<Scored<'a>>,
    hasher: DefaultHashBuilder,
}

impl<'a> Totals<'a> {
    fn with_capacity(capacity: usize) -> Self {
        Self { table: HashTable::with_capacity(capacity), hasher: DefaultHashBuilder::default() }
    }

    fn entry(&mut self, member: &[u8]) -> Entry<'_, Scored<'a>> {
        let hash = |member: &[u8]| self.hasher.hash_one(member);
        self.table.entry(hash(member), |(other, _)| **other == *member, |(other, _)| hash(other))
    }
}
