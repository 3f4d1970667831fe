//! Keys that leave with their values, for whoever reports them.

use crate::entry::Entry;
use crate::table::Slot;
use crate::{Free, Garbage, Kind, ValueRef};

/// Which keys are kept as a [`Departed`] instead of being freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Departures {
    /// A bit for each [`Kind`].
    kinds: u8,
    pub include_evicted: bool,
    /// Every expired key is also kept as a [`Lapse`](crate::Lapse).
    pub to_stream: bool,
}

impl Departures {
    pub fn include(&mut self, kind: Kind) {
        self.kinds |= 1 << kind as u8;
    }

    #[inline]
    pub fn includes(self, kind: Kind) -> bool {
        self.kinds & 1 << kind as u8 != 0
    }

    /// Whether a key of this kind cannot expire without its value.
    #[inline]
    pub fn need_value(self, kind: Kind) -> bool {
        self.to_stream || self.includes(kind)
    }
}

/// A key that expired or was evicted. Its value is moved here, not copied, so a large one costs
/// the shard nothing.
pub struct Departed {
    db: usize,
    entry: Entry,
}

impl Departed {
    pub(crate) fn new(db: usize, entry: Entry) -> Self {
        Self { db, entry }
    }

    pub fn db(&self) -> usize {
        self.db
    }

    pub fn key(&self) -> &[u8] {
        self.entry.key()
    }

    pub fn value(&self) -> ValueRef<'_> {
        self.entry.value()
    }

    pub fn heap_bytes(&self) -> usize {
        self.entry.heap_bytes()
    }

    /// Frees a small value now, and returns a large one to be freed elsewhere.
    pub fn discard(self) -> Option<Garbage> {
        Garbage::if_large(self.entry, Free::Lazily)
    }
}
