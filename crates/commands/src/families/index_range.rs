//! The `start stop` arguments of `LRANGE`, `LTRIM` and `ZRANGE`.

use std::ops::Range;

/// The indexes from `start` to `stop` inclusive, where a negative one counts from the end. The
/// result lies within `0..len`, and is `0..0` if it is empty.
#[inline]
pub(super) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let from_start = |index: i64| if index < 0 { len + index } else { index };
    let (first, last) = (from_start(start).max(0), from_start(stop).min(len - 1));
    if first > last { 0..0 } else { first as usize..last as usize + 1 }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clamps_to_the_collection() {
        assert_eq!(index_range(1, 2, 5), 1..3);
        assert_eq!(index_range(-2, -1, 5), 3..5);
        assert_eq!(index_range(i64::MIN, i64::MAX, 5), 0..5);
        for (start, stop, len) in [(3, 2, 5), (5, 9, 5), (0, -6, 5), (0, -1, 0), (0, 0, 0)] {
            assert_eq!(index_range(start, stop, len), 0..0);
        }
    }
}
