//! The layouts in which one string holds a collection.
//!
//! Each has a `walk`, which hands over the entries in order and checks every header, back link and
//! terminator on the way. It may fail after some entries have been visited.

pub(crate) mod intset;
pub(crate) mod listpack;
pub(crate) mod ziplist;
pub(crate) mod zipmap;

use crate::error::Result;

/// The last byte of every layout but the intset.
const END: u8 = 0xff;

pub(crate) type Visit<'v, 'a> = &'v mut dyn FnMut(Entry<'a>) -> Result<()>;
pub(crate) type Walk = for<'a> fn(&'a [u8], Visit<'_, 'a>) -> Result<()>;

#[derive(Clone, Copy)]
pub(crate) enum Entry<'a> {
    String(&'a [u8]),
    Integer(i64),
}

impl Entry<'_> {
    pub(crate) fn with_bytes<T>(self, use_bytes: impl FnOnce(&[u8]) -> T) -> T {
        match self {
            Self::String(bytes) => use_bytes(bytes),
            Self::Integer(integer) => use_bytes(itoa::Buffer::new().format(integer).as_bytes()),
        }
    }
}

/// The bytes that are yet to be read. Each method gives `None` if there are too few.
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    /// What comes before the terminator of `blob`, if it has one.
    fn terminated(blob: &'a [u8]) -> Option<Self> {
        blob.strip_suffix(&[END]).map(Self)
    }

    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// A little-endian number of up to four bytes.
    fn unsigned(&mut self, width: usize) -> Option<usize> {
        Some(self.bytes(width)?.iter().rfold(0, |high, &byte| high << 8 | usize::from(byte)))
    }

    /// A little-endian number of one to eight bytes, in two's complement.
    fn signed(&mut self, width: usize) -> Option<i64> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.bytes(width)?);
        Some(i64::from_le_bytes(bytes) >> (64 - 8 * width))
    }

    /// A length of one byte, or 254 and then four bytes.
    fn short_or_long(&mut self) -> Option<usize> {
        match self.byte()? {
            END => None,
            254 => self.unsigned(4),
            len => Some(len.into()),
        }
    }
}

/// Whether `integer` can be written in so many bits of two's complement.
fn fits(integer: i64, bits: usize) -> bool {
    matches!(integer >> (bits - 1), 0 | -1)
}
