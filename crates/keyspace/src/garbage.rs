//! Data that has left the keyspace, but would take a shard too long to free.

use crate::entry::Entry;

/// Handing a value to another thread costs more than freeing this many allocations.
const LAZY_ALLOCATIONS_MIN: usize = 64;

/// What a shard frees in about a millisecond, if it is all in small blocks.
pub(crate) const PROMPT_BYTES_MAX: usize = 1 << 20;

/// Where removed data is freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Free {
    /// On the shard, before the command returns, unless other clients would notice the pause.
    #[default]
    Now,
    /// As [`Garbage`], if it is large.
    Lazily,
}

/// Dropping this frees the data, on whichever thread does it.
pub struct Garbage {
    /// How many keys it held.
    pub keys: usize,
    _data: Box<dyn Send>,
}

impl Garbage {
    pub(crate) fn new(keys: usize, data: impl Send + 'static) -> Self {
        Self { keys, _data: Box::new(data) }
    }

    /// A small entry is freed here and now.
    #[inline]
    pub(crate) fn if_large(entry: Entry, free: Free) -> Option<Self> {
        let is_large = entry.as_object().is_some_and(|it| {
            it.allocations() > LAZY_ALLOCATIONS_MIN
                && (free == Free::Lazily || it.heap_bytes() > PROMPT_BYTES_MAX)
        });
        is_large.then(|| Self::new(1, entry))
    }
}
