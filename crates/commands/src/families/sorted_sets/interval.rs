//! The three ways to name a range of members.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::Range;

use keyspace::SortedSet;
use resp::parse_integer;

use super::listing::Order;
use crate::CommandError;
use crate::families::index_range::index_range;
use crate::float::parse_double_loosely;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

#[derive(Clone, Copy)]
pub(super) enum Interval<'a> {
    /// Counted from the end that the order starts at.
    Ranks(i64, i64, Order),
    Scores(Bound<f64>, Bound<f64>),
    Members(Bound<&'a [u8]>, Bound<&'a [u8]>),
    /// From `+`, or up to `-`.
    Empty,
}

impl<'a> Interval<'a> {
    /// Reads the ends of an interval that is walked from `start` to `stop` in `order`.
    #[inline]
    pub(super) fn parse(
        by: By,
        order: Order,
        start: &'a [u8],
        stop: &'a [u8],
    ) -> Result<Self, CommandError> {
        let (min, max) = if order == Order::Ascending { (start, stop) } else { (stop, start) };
        Ok(match by {
            By::Rank => Self::Ranks(rank(start)?, rank(stop)?, order),
            By::Score => Self::Scores(score_bound(min)?, score_bound(max)?),
            By::Lex => match (member_bound(min, b'-')?, member_bound(max, b'+')?) {
                (Some(min), Some(max)) => Self::Members(min, max),
                _ => Self::Empty,
            },
        })
    }

    #[inline]
    pub(super) fn ranks_in(self, set: &SortedSet) -> Range<usize> {
        match self {
            Self::Ranks(start, stop, order) => {
                let indexes = index_range(start, stop, set.len());
                order.limit(0..set.len(), indexes.start, indexes.len())
            }
            Self::Scores(min, max) => set.ranks_by_score(min, max),
            Self::Members(min, max) => set.ranks_by_member(min, max),
            Self::Empty => 0..0,
        }
    }
}

fn rank(text: &[u8]) -> Result<i64, CommandError> {
    parse_integer(text).ok_or(CommandError::NOT_AN_INTEGER)
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>, CommandError> {
    let bound = match text {
        [b'(', score @ ..] => parse_double_loosely(score).map(Excluded),
        score => parse_double_loosely(score).map(Included),
    };
    bound.ok_or(CommandError::INVALID_SCORE_RANGE)
}

/// `open` is the sign that leaves this end unbounded. No member is within the other sign.
fn member_bound(text: &[u8], open: u8) -> Result<Option<Bound<&[u8]>>, CommandError> {
    match text {
        [b'[', member @ ..] => Ok(Some(Included(member))),
        [b'(', member @ ..] => Ok(Some(Excluded(member))),
        // Redis reads a sign as a C string.
        [sign @ (b'-' | b'+')] | [sign @ (b'-' | b'+'), 0, ..] => {
            Ok((*sign == open).then_some(Unbounded))
        }
        _ => Err(CommandError::INVALID_LEX_RANGE),
    }
}
