//! The small form: a pack with one item for each member, in order.
//!
//! ```text
//! | tag 1 | score 0..=8 | member |
//! ```
//!
//! The top bit of the tag says that the member is an integer, stored as a whole score is. The other
//! bits say how the score is stored:
//!
//! | Code | Score |
//! |---|---|
//! | 0..=7 | a whole number in 1 to 8 bytes |
//! | 8..=15 | the first 1 to 8 bytes of a double, whose other bytes are zero |
//! | 16..=31 | a whole number of 12 bits: the code less 16, and 1 byte |
//! | 32..=127 | the code less 32 |

use std::ops::Range;

use arrayvec::ArrayVec;
use resp::parse_integer;

use super::Scored;
use crate::Element;
use crate::types::pack::{self, Pack};

const INTEGER_MEMBER: u8 = 0x80;
const DOUBLE_CODES: u8 = 8;
const SMALL_CODES: u8 = 16;
const TINY_CODES: u8 = 32;

const SMALL_END: i64 = ((TINY_CODES - SMALL_CODES) as i64) << 8;
const TINY_END: i64 = (INTEGER_MEMBER - TINY_CODES) as i64;

/// Several times what the default limit on a packed member calls for.
const STACK_ITEM_BYTES_MAX: usize = 272;

/// A number's bytes, most significant first.
type Digits = ArrayVec<u8, 8>;

#[derive(Clone, Default)]
pub(super) struct Packed(Pack);

pub(super) struct Found {
    pub(super) rank: usize,
    pub(super) score: f64,
    offsets: Range<usize>,
}

impl Packed {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    /// Whether the pack itself could take a member of this length.
    #[inline]
    pub(super) fn has_room(&self, member_bytes: usize) -> bool {
        self.0.end() + member_bytes <= Pack::BYTES_MAX
    }

    pub(super) fn find(&self, member: &[u8]) -> Option<Found> {
        with_stored(member, |flag, stored| {
            let mut items = self.0.iter();
            loop {
                let (start, rank) = (items.offsets().start, self.len() - items.len());
                let item = Item(items.next()?);
                // The last byte rules most members out without a call to `memcmp`.
                if stored.last().is_none_or(|last| item.0.last() == Some(last))
                    && item.0[0] & INTEGER_MEMBER == flag
                    && item.stored_member() == stored
                {
                    let offsets = start..items.offsets().start;
                    return Some(Found { rank, score: item.score(), offsets });
                }
            }
        })
    }

    /// The items with `ranks`, which must all exist.
    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> pack::Iter<'_> {
        self.0.range(ranks)
    }

    /// Adds a member that is not in the pack.
    pub(super) fn insert(&mut self, member: &[u8], score: f64) {
        let offset = self.offset_for(member, score);
        self.write(offset..offset, member, score);
    }

    /// Moves the item in place: removing and inserting it could shrink and regrow the pack.
    pub(super) fn rescore(&mut self, found: Found, member: &[u8], score: f64) {
        let offsets = self.0.relocate(found.offsets, self.offset_for(member, score));
        self.write(offsets, member, score);
    }

    pub(super) fn remove(&mut self, found: Found) {
        self.0.splice(found.offsets, 1, &[]);
    }

    /// Removes the items with `ranks`, which must all exist.
    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.0.splice(self.range(ranks.clone()).offsets(), ranks.len(), &[]);
    }

    /// Where a member belongs. The search is from the back, because scores tend to rise.
    fn offset_for(&self, member: &[u8], score: f64) -> usize {
        let mut items = self.0.iter();
        let mut offset = items.offsets().end;
        while items.next_back().map(Item).is_some_and(|item| item.is_after(member, score)) {
            offset = items.offsets().end;
        }
        offset
    }

    /// Writes an item over the one at `offsets`, or between two if that is empty.
    fn write(&mut self, offsets: Range<usize>, member: &[u8], score: f64) {
        let (replaced, (code, digits)) = (usize::from(!offsets.is_empty()), encode_score(score));
        with_stored(member, |flag, stored| {
            let parts = [&[flag | code], &*digits, stored];
            let mut on_stack = ArrayVec::<u8, STACK_ITEM_BYTES_MAX>::new();
            if parts.iter().all(|part| on_stack.try_extend_from_slice(part).is_ok()) {
                self.0.splice(offsets, replaced, &[&on_stack]);
            } else {
                self.0.splice(offsets, replaced, &[&parts.concat()]);
            }
        });
    }
}

/// Reads one item of the pack.
#[derive(Clone, Copy)]
pub(super) struct Item<'a>(pub(super) &'a [u8]);

impl<'a> Item<'a> {
    #[inline]
    pub(super) fn score(self) -> f64 {
        let digits = &self.0[1..self.member_offset()];
        match self.code() {
            ..DOUBLE_CODES => decode_integer(digits) as f64,
            DOUBLE_CODES..SMALL_CODES => {
                f64::from_bits((decode_integer(digits) << (64 - 8 * digits.len())) as u64)
            }
            code @ SMALL_CODES..TINY_CODES => {
                u16::from_be_bytes([code - SMALL_CODES, digits[0]]).into()
            }
            code => (code - TINY_CODES).into(),
        }
    }

    #[inline]
    pub(super) fn member(self) -> Element<'a> {
        match self.0[0] & INTEGER_MEMBER {
            0 => Element::string(self.stored_member()),
            _ => Element::integer(decode_integer(self.stored_member())),
        }
    }

    #[inline]
    pub(super) fn scored(self) -> Scored<'a> {
        (self.member(), self.score())
    }

    #[inline]
    fn is_after(self, member: &[u8], score: f64) -> bool {
        self.score() > score || (self.score() == score && *self.member() > *member)
    }

    #[inline]
    fn code(self) -> u8 {
        self.0[0] & !INTEGER_MEMBER
    }

    #[inline]
    fn member_offset(self) -> usize {
        match self.code() {
            code @ ..SMALL_CODES => 2 + usize::from(code % DOUBLE_CODES),
            SMALL_CODES..TINY_CODES => 2,
            TINY_CODES.. => 1,
        }
    }

    #[inline]
    fn stored_member(self) -> &'a [u8] {
        &self.0[self.member_offset()..]
    }
}

/// Calls `then` with a member's bit of the tag, and the bytes that stand for it.
#[inline]
fn with_stored<R>(member: &[u8], then: impl FnOnce(u8, &[u8]) -> R) -> R {
    let digits = parse_integer(member).map(encode_integer);
    let (flag, stored) = digits.as_ref().map_or((0, member), |digits| (INTEGER_MEMBER, digits));
    then(flag, stored)
}

/// A negative zero becomes zero, as it does in Redis's packed form.
fn encode_score(score: f64) -> (u8, Digits) {
    let whole = score as i64;
    if whole as f64 != score {
        let len = 8 - score.to_bits().trailing_zeros() as usize / 8;
        return (DOUBLE_CODES + len as u8 - 1, score.to_be_bytes().into_iter().take(len).collect());
    }
    match whole {
        0..TINY_END => (TINY_CODES + whole as u8, Digits::new()),
        TINY_END..SMALL_END => (SMALL_CODES + (whole >> 8) as u8, Digits::from_iter([whole as u8])),
        _ => {
            let digits = encode_integer(whole);
            (digits.len() as u8 - 1, digits)
        }
    }
}

/// The fewest bytes of two's complement that hold `value`.
#[inline]
fn encode_integer(value: i64) -> Digits {
    let sign_bits = (value ^ value >> 63).leading_zeros() as usize;
    value.to_be_bytes().into_iter().skip((sign_bits - 1) / 8).collect()
}

#[inline]
fn decode_integer(digits: &[u8]) -> i64 {
    let first = i64::from(digits[0] as i8);
    digits[1..].iter().fold(first, |value, &digit| value << 8 | i64::from(digit))
}
