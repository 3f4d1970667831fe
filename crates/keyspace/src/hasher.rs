//! The keyed hash behind every table, and the order that `SCAN` follows.

use rapidhash::v3::{RapidSecrets, rapidhash_v3_inline};

/// A scan cursor is the top bits of a hash. Forty of them tell any realistic number of keys apart,
/// and leave a proxy room for a node number below 2^53, where JavaScript's integers end.
pub const CURSOR_BITS: u32 = 40;

/// rapidhash V3, whose output is fixed by its specification, so an order outlives a release.
#[derive(Clone, Copy)]
pub struct KeyHasher(&'static RapidSecrets);

impl KeyHasher {
    /// Call this once for a process and copy the result: the expanded seed is never freed.
    pub fn new(seed: u64) -> Self {
        Self(Box::leak(Box::new(RapidSecrets::seed(seed))))
    }

    #[inline]
    pub fn hash(self, key: &[u8]) -> u64 {
        rapidhash_v3_inline::<true, true, false>(key, self.0)
    }

    /// The highest cursor from which a scan still returns `key`.
    pub fn position(self, key: &[u8]) -> u64 {
        position_of(self.hash(key))
    }
}

/// The [position](KeyHasher::position) of the keys that have `hash`.
#[inline]
pub fn position_of(hash: u64) -> u64 {
    hash >> (u64::BITS - CURSOR_BITS)
}
