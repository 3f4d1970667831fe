//! The keys of blocked clients whose service involves more than one shard, or the disk.
//!
//! Shards run their parts of a batch apart. So a write to such a key ends its batch, and a
//! transaction with one holds its shards. Otherwise a later command could overtake the move that the
//! write sets off, or fill the client's second key first.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use commands::{Flags, Spec};
use keyspace::KeyHasher;
use resp::Args;

/// Keys that share a slot only cost each other a shorter batch.
const SLOTS: usize = 4096;

pub struct Spanning {
    hasher: KeyHasher,
    total: AtomicU32,
    by_slot: Box<[AtomicU32]>,
}

/// Counts a client's keys for as long as it lives.
pub(crate) struct Span {
    spanning: &'static Spanning,
    slots: Box<[usize]>,
}

impl Spanning {
    pub(crate) fn new(hasher: KeyHasher) -> Self {
        Self {
            hasher,
            total: AtomicU32::new(0),
            by_slot: (0..SLOTS).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    pub(crate) fn add<'k>(&'static self, keys: impl Iterator<Item = &'k [u8]>) -> Span {
        let slots: Box<[_]> = keys.map(|key| self.slot(key)).collect();
        slots.iter().for_each(|&slot| _ = self.by_slot[slot].fetch_add(1, Relaxed));
        self.total.fetch_add(1, Relaxed);
        Span { spanning: self, slots }
    }

    /// Whether a request may write to one of the keys.
    #[inline]
    pub fn is_written_by(&self, spec: &Spec, args: Args<'_>) -> bool {
        spec.flags.contains(Flags::WRITE)
            && self.total.load(Relaxed) > 0
            && (spec.reaches_everything(args)
                || spec
                    .key_positions(args)
                    .any(|key| self.by_slot[self.slot(&args[key])].load(Relaxed) > 0))
    }

    fn slot(&self, key: &[u8]) -> usize {
        self.hasher.hash(key) as usize % SLOTS
    }
}

impl Drop for Span {
    fn drop(&mut self) {
        self.slots.iter().for_each(|&slot| _ = self.spanning.by_slot[slot].fetch_sub(1, Relaxed));
        self.spanning.total.fetch_sub(1, Relaxed);
    }
}
