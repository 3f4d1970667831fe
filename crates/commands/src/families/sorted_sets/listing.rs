//! Runs of members, and the two places they go: a reply, or a key.

use std::ops::Range;

use keyspace::{Scored, SortedSet, SortedSetIter};
use resp::Protocol;

use crate::families::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// At most `count` of `ranks`, after skipping `offset`, both counted in this order.
    #[inline]
    pub(super) fn limit(self, ranks: Range<usize>, offset: usize, count: usize) -> Range<usize> {
        let offset = offset.min(ranks.len());
        let count = count.min(ranks.len() - offset);
        match self {
            Self::Ascending => ranks.start + offset..ranks.start + offset + count,
            Self::Descending => ranks.end - offset - count..ranks.end - offset,
        }
    }

    #[inline]
    pub(super) fn list(self, set: &SortedSet, ranks: Range<usize>) -> Listing<'_> {
        Listing { members: set.range(ranks), order: self }
    }
}

/// Consecutive members, in either order.
pub(super) struct Listing<'a> {
    members: SortedSetIter<'a>,
    order: Order,
}

impl<'a> Iterator for Listing<'a> {
    type Item = Scored<'a>;

    #[inline]
    fn next(&mut self) -> Option<Scored<'a>> {
        match self.order {
            Order::Ascending => self.members.next(),
            Order::Descending => self.members.next_back(),
        }
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.members.size_hint()
    }
}

impl ExactSizeIterator for Listing<'_> {}

/// How a reply shows members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Members,
    /// Members and scores, alternating.
    Flat,
    /// An array for each member and its score.
    Pairs,
}

impl Shape {
    /// What `WITHSCORES` asks for.
    pub(super) fn with_scores(protocol: Protocol) -> Self {
        match protocol {
            Protocol::Resp2 => Self::Flat,
            Protocol::Resp3 => Self::Pairs,
        }
    }

    #[inline]
    pub(super) fn write<'a>(
        self,
        members: impl ExactSizeIterator<Item = Scored<'a>>,
        out: &mut Reply,
    ) {
        out.array(if self == Self::Flat { 2 * members.len() } else { members.len() });
        for (member, score) in members {
            if self == Self::Pairs {
                out.array(2);
            }
            out.bulk(member);
            if self != Self::Members {
                out.double(score);
            }
        }
    }
}

/// Replaces `destination` with `set`, or deletes it if the set is empty, and replies with its size.
pub(super) fn store(
    db: &mut Db<'_>,
    destination: &[u8],
    set: SortedSet,
    event: Event,
    out: &mut Reply,
) {
    out.count(set.len());
    db.write(destination).store(set, None, event);
}
