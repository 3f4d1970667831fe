//! How a node stores a name or a value.
//!
//! A word starts with a number: twice the length of a string, or one more than twice the width of
//! an integer. Either is shorter than in a Redis listpack.

use resp::parse_integer;

use crate::Element;
use crate::stored::{Decoder, Encoder};

/// A node holds only what was written by this module and its neighbours.
pub(super) const SOUND: &str = "a node is well formed";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Word<'a> {
    String(&'a [u8]),
    Integer(i64),
}

impl<'a> Word<'a> {
    #[inline]
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        parse_integer(bytes).map_or(Self::String(bytes), Self::Integer)
    }

    #[inline]
    pub(super) fn element(self) -> Element<'a> {
        match self {
            Self::String(string) => Element::string(string),
            Self::Integer(value) => Element::integer(value),
        }
    }

    #[inline]
    pub(super) fn size(self) -> usize {
        match self {
            Self::String(string) => number_size(2 * string.len() as u64) + string.len(),
            Self::Integer(value) => 1 + width(fold(value)),
        }
    }

    #[inline]
    pub(super) fn write(self, out: &mut Vec<u8>) {
        match self {
            Self::String(string) => {
                out.number(2 * string.len() as u64);
                out.extend_from_slice(string);
            }
            Self::Integer(value) => {
                let folded = fold(value);
                out.push(2 * width(folded) as u8 + 1);
                out.extend_from_slice(&folded.to_le_bytes()[..width(folded)]);
            }
        }
    }
}

/// A known number of words, end to end.
#[derive(Clone, Copy)]
pub(super) struct Words<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) len: usize,
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    #[inline]
    fn next(&mut self) -> Option<Word<'a>> {
        self.len = self.len.checked_sub(1)?;
        let mut input = Decoder(self.bytes);
        let tag = input.size().expect(SOUND);
        let bytes = input.bytes(tag / 2).expect(SOUND);
        self.bytes = input.0;
        let integer = || unfold(bytes.iter().rfold(0, |high, &byte| high << 8 | u64::from(byte)));
        Some(if tag.is_multiple_of(2) { Word::String(bytes) } else { Word::Integer(integer()) })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl ExactSizeIterator for Words<'_> {}

/// How many bytes [`Encoder::number`] takes.
#[inline]
pub(super) fn number_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

/// Moves the sign to the lowest bit, so that a small integer of either sign is a small number.
#[inline]
pub(super) fn fold(value: i64) -> u64 {
    (value << 1 ^ value >> 63).cast_unsigned()
}

#[inline]
pub(super) fn unfold(folded: u64) -> i64 {
    (folded >> 1).cast_signed() ^ -(folded & 1).cast_signed()
}

#[inline]
fn width(folded: u64) -> usize {
    size_of::<u64>() - folded.leading_zeros() as usize / 8
}
