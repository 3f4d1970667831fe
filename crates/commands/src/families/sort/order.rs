//! Puts the elements in order, and keeps those that `LIMIT` asks for.

use std::cmp::Ordering;
use std::ops::Range;

use keyspace::{End, ValueRef};

use super::options::Options;
use super::source::Source;
use crate::families::prelude::*;
use crate::float::parse_sort_weight;

/// A copy of a collection's elements, which leaves the keyspace free for the patterns to open keys.
#[derive(Default)]
pub(super) struct Elements {
    bytes: Vec<u8>,
    spans: Vec<Range<usize>>,
}

impl Elements {
    /// Copies every element if they are to be sorted, and otherwise just those of the result.
    pub(super) fn copy(
        value: Option<ValueRef<'_>>,
        options: &Options<'_>,
    ) -> Result<Self, CommandError> {
        let is_sorted = options.by.is_some();
        let wanted = |len| if is_sorted { 0..len } else { options.limit(len) };
        let from = if options.is_descending && !is_sorted { End::Back } else { End::Front };
        Ok(match value {
            None => Self::default(),
            Some(ValueRef::List(list)) => Self::of(list.range(from, wanted(list.len()))),
            Some(ValueRef::Set(set)) => {
                let wanted = wanted(set.len());
                Self::of(set.iter().skip(wanted.start).take(wanted.len()))
            }
            Some(ValueRef::SortedSet(set)) => {
                let ranks = from.mirror(wanted(set.len()), set.len());
                let mut elements = Self::of(set.range(ranks).map(|(member, _)| member));
                if from == End::Back {
                    elements.spans.reverse();
                }
                elements
            }
            Some(_) => return Err(CommandError::WRONG_TYPE),
        })
    }

    fn of(elements: impl Iterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut bytes = Vec::new();
        let spans = elements.map(|element| {
            let start = bytes.len();
            bytes.extend_from_slice(element.as_ref());
            start..bytes.len()
        });
        Self { spans: spans.collect(), bytes }
    }

    /// The elements of the result, in order.
    pub(super) fn arrange(
        &self,
        db: &mut Db<'_>,
        options: &Options<'_>,
    ) -> Result<Vec<&[u8]>, CommandError> {
        match options.by {
            None => Ok(self.iter().collect()),
            Some(by) if options.is_alpha => Ok(self.by_bytes(db, by, options)),
            Some(by) => self.by_number(db, by, options),
        }
    }

    /// A missing weight is zero, and the elements themselves break ties.
    fn by_number(
        &self,
        db: &mut Db<'_>,
        by: Source<'_>,
        options: &Options<'_>,
    ) -> Result<Vec<&[u8]>, CommandError> {
        let (mut key, mut rows) = (Vec::new(), Vec::with_capacity(self.spans.len()));
        // A bad weight does not end the loop, because Redis opens and counts the later keys too.
        for element in self.iter() {
            let weight = by.read(db, element, &mut key).map_or(Some(0.0), parse_sort_weight);
            // Adding zero turns -0 into 0, which `total_cmp` would tell apart.
            rows.extend(weight.map(|weight| (weight + 0.0, element)));
        }
        if rows.len() < self.spans.len() {
            return Err(CommandError::SORT_NOT_NUMBERS);
        }
        let rows = select(&mut rows, options.limit(self.spans.len()), |a, b| {
            directed(a.0.total_cmp(&b.0).then_with(|| a.1.cmp(b.1)), options)
        });
        Ok(rows.iter().map(|&(_, element)| element).collect())
    }

    /// A missing weight is the least, and ties keep their order in either direction.
    fn by_bytes(&self, db: &mut Db<'_>, by: Source<'_>, options: &Options<'_>) -> Vec<&[u8]> {
        // The weights are borrowed, not copied: many elements may name the same large one.
        let mut key = Vec::new();
        self.iter().for_each(|element| _ = by.read(db, element, &mut key));
        let mut rows: Vec<_> =
            self.iter().map(|element| by.peek(db, element, &mut key)).enumerate().collect();
        let rows = select(&mut rows, options.limit(self.spans.len()), |a, b| {
            directed(a.1.cmp(&b.1), options).then(a.0.cmp(&b.0))
        });
        rows.iter().map(|&(index, _)| &self.bytes[self.spans[index].clone()]).collect()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.spans.iter().map(|span| &self.bytes[span.clone()])
    }
}

fn directed(ordering: Ordering, options: &Options<'_>) -> Ordering {
    if options.is_descending { ordering.reverse() } else { ordering }
}

/// The `wanted` part of the sorted `rows`. The rest is set aside in linear time.
fn select<T>(rows: &mut [T], wanted: Range<usize>, compare: impl Fn(&T, &T) -> Ordering) -> &[T] {
    if wanted.is_empty() {
        return &[];
    }
    if wanted.end < rows.len() {
        rows.select_nth_unstable_by(wanted.end, &compare);
    }
    if wanted.start > 0 {
        rows[..wanted.end].select_nth_unstable_by(wanted.start, &compare);
    }
    let rows = &mut rows[wanted];
    rows.sort_unstable_by(compare);
    rows
}
