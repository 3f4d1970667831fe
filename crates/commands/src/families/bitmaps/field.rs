//! An integer of up to 64 bits, at any bit of a string.

use std::ops::{Range, RangeInclusive};

use keyspace::StringEdit;
use resp::parse_integer;

use crate::CommandError;

#[derive(Clone, Copy)]
pub(super) struct Field {
    offset: usize,
    width: u32,
    pub(super) is_signed: bool,
}

impl Field {
    /// The single bit at `offset`, which must be within a string of `bytes_max`.
    #[inline]
    pub(super) fn parse_bit(offset: &[u8], bytes_max: usize) -> Result<Self, CommandError> {
        let offset = checked_offset(parse_integer(offset), bytes_max)?;
        Ok(Self { offset, width: 1, is_signed: false })
    }

    /// Reads a type such as `i16`, and an offset in bits or, after a `#`, in fields of that type.
    pub(super) fn parse(
        kind: &[u8],
        offset: &[u8],
        bytes_max: usize,
    ) -> Result<Self, CommandError> {
        let (width, is_signed) = match (kind.first(), kind.get(1..).and_then(parse_integer)) {
            (Some(b'i'), Some(width @ 1..=64)) => (width, true),
            (Some(b'u'), Some(width @ 1..=63)) => (width, false),
            _ => return Err(CommandError::BITFIELD_TYPE),
        };
        let offset = match offset.strip_prefix(b"#") {
            // Redis checks the product only after it has wrapped.
            Some(index) => parse_integer(index).map(|index| index.wrapping_mul(width)),
            None => parse_integer(offset),
        };
        Ok(Self { offset: checked_offset(offset, bytes_max)?, width: width as u32, is_signed })
    }

    /// The bytes that have a part of the field: at most nine.
    #[inline]
    pub(super) fn bytes(self) -> Range<usize> {
        self.offset / 8..(self.offset + self.width as usize).div_ceil(8)
    }

    pub(super) fn values(self) -> RangeInclusive<i64> {
        match self.is_signed {
            true => i64::MIN >> (64 - self.width)..=i64::MAX >> (64 - self.width),
            false => 0..=i64::MAX >> (63 - self.width),
        }
    }

    /// The value that has the same low bits as `value`.
    #[inline]
    pub(super) fn wrap(self, value: i64) -> i64 {
        let unused = 64 - self.width;
        let raised = value << unused;
        if self.is_signed { raised >> unused } else { (raised as u64 >> unused) as i64 }
    }

    /// Bits past the end of the string are zero.
    #[inline]
    pub(super) fn read(self, string: &[u8]) -> i64 {
        self.wrap((self.window(string) >> self.shift()) as i64)
    }

    #[inline]
    pub(super) fn write(self, string: &mut StringEdit<'_>, value: i64) {
        let mask = ((1 << self.width) - 1) << self.shift();
        let window = (self.window(string) & !mask) | (((value as u128) << self.shift()) & mask);
        let bytes = self.bytes();
        string.write_at(bytes.start, &window.to_be_bytes()[..bytes.len()]);
    }

    /// The field's bytes, at the top of one number.
    #[inline]
    fn window(self, string: &[u8]) -> u128 {
        let (mut window, Range { start, end }) = ([0; 16], self.bytes());
        let present = string.get(start..end.min(string.len())).unwrap_or_default();
        window[..present.len()].copy_from_slice(present);
        u128::from_be_bytes(window)
    }

    /// How many bits of the window are below the field.
    #[inline]
    fn shift(self) -> u32 {
        u128::BITS - (self.offset % 8) as u32 - self.width
    }
}

#[inline]
fn checked_offset(offset: Option<i64>, bytes_max: usize) -> Result<usize, CommandError> {
    let offset = offset.and_then(|offset| usize::try_from(offset).ok());
    offset.filter(|offset| offset / 8 < bytes_max).ok_or(CommandError::INVALID_BIT_OFFSET)
}
