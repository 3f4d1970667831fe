//! What an element contributes to a HyperLogLog.

const INDEX_BITS: u32 = 14;
pub(super) const REGISTERS: usize = 1 << INDEX_BITS;

/// The rank of a hash that has only zeros besides its index.
pub(super) const RANK_MAX: usize = (u64::BITS - INDEX_BITS + 1) as usize;

const SEED: u64 = 0xadc8_3b19;

/// A register keeps the highest rank of the elements that have its index.
#[derive(Clone, Copy)]
pub(super) struct Register {
    pub(super) index: usize,
    pub(super) rank: u8,
}

impl Register {
    /// The low bits of the hash are the index. The rank is the place of the next one that is set.
    #[inline]
    pub(super) fn of(element: &[u8]) -> Self {
        let hash = murmur_hash_64a(element);
        let rank = ((hash >> INDEX_BITS).trailing_zeros() + 1).min(RANK_MAX as u32);
        Self { index: hash as usize % REGISTERS, rank: rank as u8 }
    }
}

/// Austin Appleby's MurmurHash64A, little-endian on every machine.
#[inline]
fn murmur_hash_64a(bytes: &[u8]) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ (value >> 47);
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(SEED ^ multiply(bytes.len() as u64), |hash, &word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, &byte| (word << 8) | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}
