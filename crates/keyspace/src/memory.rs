//! What an allocation really takes.

/// The size of the block that holds `bytes`. mimalloc rounds to 16 bytes at first, then to four
/// sizes for each doubling, and above 512 KiB to slices of 64 KiB.
#[inline]
pub(crate) const fn block_size(bytes: usize) -> usize {
    match bytes {
        0..=128 => bytes.next_multiple_of(16),
        129..=0x8_0000 => bytes.next_multiple_of(1 << ((bytes - 1).ilog2() - 2)),
        _ => bytes.next_multiple_of(0x1_0000),
    }
}

/// The size of the block behind a `Vec`.
#[inline]
pub(crate) fn vec_block_size<T>(vec: &Vec<T>) -> usize {
    block_size(vec.capacity() * size_of::<T>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_up_to_a_size_class() {
        let sizes = [0, 1, 40, 128, 129, 256, 257, 1025, 600_000].map(block_size);
        assert_eq!(sizes, [0, 16, 48, 128, 160, 256, 320, 1280, 655_360]);
    }
}
