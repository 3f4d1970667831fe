//! The id of an entry.

use std::fmt;

use arrayvec::ArrayVec;

use crate::UnixMillis;

/// Two numbers of twenty digits, and a dash.
const TEXT_BYTES_MAX: usize = 41;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub millis: u64,
    pub sequence: u64,
}

impl StreamId {
    /// No entry has this id.
    pub const ZERO: Self = Self::new(0, 0);
    pub const MAX: Self = Self::new(u64::MAX, u64::MAX);

    #[inline]
    pub const fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    #[inline]
    pub fn next(self) -> Option<Self> {
        u128::from(self).checked_add(1).map(Self::from)
    }

    pub fn previous(self) -> Option<Self> {
        u128::from(self).checked_sub(1).map(Self::from)
    }

    /// The id for an entry that is added after this one, even if the clock has gone back.
    #[inline]
    pub fn next_at(self, now: UnixMillis) -> Option<Self> {
        Some(self.next()?.max(Self::new(now.0.try_into().unwrap_or(0), 0)))
    }

    /// The distance of each part from that of `base`. Either may be negative.
    #[inline]
    pub fn offsets_from(self, base: Self) -> [i64; 2] {
        [self.millis.wrapping_sub(base.millis), self.sequence.wrapping_sub(base.sequence)]
            .map(u64::cast_signed)
    }

    /// The inverse of [`Self::offsets_from`].
    #[inline]
    pub fn offset_by(self, [millis, sequence]: [i64; 2]) -> Self {
        Self::new(
            self.millis.wrapping_add_signed(millis),
            self.sequence.wrapping_add_signed(sequence),
        )
    }

    /// As in `1700000000000-0`, without an allocation.
    #[inline]
    pub fn text(self) -> impl AsRef<[u8]> {
        let (mut text, mut digits) = (ArrayVec::<u8, TEXT_BYTES_MAX>::new(), itoa::Buffer::new());
        let mut add = |part: &str| text.try_extend_from_slice(part.as_bytes()).expect("it fits");
        add(digits.format(self.millis));
        add("-");
        add(digits.format(self.sequence));
        text
    }
}

impl From<StreamId> for u128 {
    #[inline]
    fn from(id: StreamId) -> Self {
        Self::from(id.millis) << 64 | Self::from(id.sequence)
    }
}

impl From<u128> for StreamId {
    #[inline]
    fn from(number: u128) -> Self {
        Self::new((number >> 64) as u64, number as u64)
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}-{}", self.millis, self.sequence)
    }
}
