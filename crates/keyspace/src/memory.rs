//! What an allocation really takes.

/// The size of the block that holds `bytes`. mimalloc and jemalloc round alike: to 16 bytes at
/// first, then to four sizes for each doubling, and large blocks to whole pages.
#[inline]
pub(crate) const fn block_size(bytes: usize) -> usize {
    match bytes {
        0..=128 => bytes.next_multiple_of(16),
        129..=0x2_0000 => bytes.next_multiple_of(1 << ((bytes - 1).ilog2() - 2)),
        _ => bytes.next_multiple_of(4096),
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
        let sizes = [0, 1, 40, 128, 129, 256, 257, 1025, 200_000].map(block_size);
        assert_eq!(sizes, [0, 16, 48, 128, 160, 256, 320, 1280, 200_704]);
    }
}
