//! How a list stores one element, so that it can be read from either side.
//!
//! An item starts and ends with a tag. It is at least as small as in a Redis listpack, give or take
//! a byte for a few negative numbers, and every element has exactly one encoding.
//!
//! | Tag | Holds | Layout |
//! |---|---|---|
//! | `00..=7f` | a string of that length | `tag bytes tag` |
//! | `80..=9f` | a string with a 13-bit length | `tag low bytes low tag` |
//! | `a0` | a string with a 56-bit length | `tag length bytes length tag` |
//! | `a1..=a8` | an integer of 1 to 8 bytes | `tag integer tag` |
//! | `c0..=ff` | an integer below 4096, six bits in each tag | `tag tag` |

use resp::parse_integer;

use super::End;
use crate::Element;

const MEDIUM: u8 = 0x80;
const LONG: u8 = 0xa0;
const INTEGER: u8 = LONG + 1;
const SMALL: u8 = 0xc0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Item<'a> {
    String(&'a [u8]),
    Integer(i64),
}

impl<'a> Item<'a> {
    #[inline]
    pub(super) fn new(element: &'a [u8]) -> Self {
        parse_integer(element).map_or(Self::String(element), Self::Integer)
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
            Self::String(string) => string.len() + 2 * string_margin(string.len()),
            Self::Integer(0..4096) => 2,
            Self::Integer(value) => {
                let sign_bits = value.leading_zeros().max(value.leading_ones());
                2 + (65 - sign_bits as usize).div_ceil(8)
            }
        }
    }

    /// Fills `into`, which is [`Self::size`] long.
    #[inline]
    pub(super) fn write(self, into: &mut [u8]) {
        let last = into.len() - 1;
        match self {
            Self::String(string) => {
                let (len, margin) = (string.len() as u64, string_margin(string.len()));
                let header = match margin {
                    1 => len,
                    2 => u64::from(MEDIUM) | len >> 8 | (len & 0xff) << 8,
                    _ => u64::from(LONG) | len << 8,
                };
                for (depth, byte) in header.to_le_bytes().into_iter().take(margin).enumerate() {
                    (into[depth], into[last - depth]) = (byte, byte);
                }
                into[margin..margin + string.len()].copy_from_slice(string);
            }
            Self::Integer(value @ 0..4096) => {
                (into[0], into[1]) = (SMALL | (value >> 6) as u8, SMALL | value as u8);
            }
            Self::Integer(value) => {
                let width = last - 1;
                (into[0], into[last]) = (LONG + width as u8, LONG + width as u8);
                into[1..last].copy_from_slice(&value.to_le_bytes()[..width]);
            }
        }
    }

    /// Reads the item that fills `encoded`.
    #[inline]
    pub(super) fn read(encoded: &'a [u8]) -> Self {
        let inside = |margin: usize| &encoded[margin..encoded.len() - margin];
        match encoded[0] {
            ..MEDIUM => Self::String(inside(1)),
            MEDIUM..LONG => Self::String(inside(2)),
            LONG => Self::String(inside(8)),
            INTEGER..SMALL => {
                let bytes = inside(1);
                let sign = -i64::from(bytes[bytes.len() - 1] >> 7);
                Self::Integer(bytes.iter().rfold(sign, |value, &byte| value << 8 | i64::from(byte)))
            }
            high => Self::Integer(i64::from(high - SMALL) << 6 | i64::from(encoded[1] - SMALL)),
        }
    }
}

/// Takes the encoded item at one end of `items`, which is not empty.
#[inline(always)]
pub(super) fn take<'a>(items: &mut &'a [u8], from: End) -> &'a [u8] {
    let byte = |depth: usize| match from {
        End::Front => items[depth],
        End::Back => items[items.len() - 1 - depth],
    };
    let size = match byte(0) {
        len @ ..MEDIUM => usize::from(len) + 2,
        high @ MEDIUM..LONG => usize::from(u16::from_be_bytes([high - MEDIUM, byte(1)])) + 4,
        LONG => (u64::from_le_bytes(std::array::from_fn(byte)) >> 8) as usize + 16,
        tag @ INTEGER..SMALL => usize::from(tag - LONG) + 2,
        SMALL.. => 2,
    };
    let taken;
    match from {
        End::Front => (taken, *items) = items.split_at(size),
        End::Back => (*items, taken) = items.split_at(items.len() - size),
    }
    taken
}

/// The bytes on each side of a string.
#[inline]
fn string_margin(len: usize) -> usize {
    match len {
        0..0x80 => 1,
        0x80..0x2000 => 2,
        _ => 8,
    }
}
