//! Eviction with a disk tier: a key leaves memory and lives on. Only a clean one can.

use std::cmp::Reverse;

use super::{Among, Eviction, SAMPLES_MAX};
use crate::entry::{Entry, Mark};
use crate::table::Slot;
use crate::{Expiry, Keyspace, UnixMillis};

/// After this many samples in a row without a key that can go, there are too few to look for.
const BARREN_SAMPLES_MAX: usize = 8;

/// A flush should begin when one key in this many is dirty, so that others can go while it runs.
const DIRTY_DIVISOR: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// The caller can wait for a flush, so the warmer half of the keys stays. Otherwise a burst of
    /// writes would push out the keys that are only read, however hot.
    CanWait,
    /// Any clean key may go.
    Now,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Spilled {
    pub bytes: usize,
    /// Too many keys are dirty for eviction to go on for long.
    pub needs_flush: bool,
}

impl Eviction {
    /// See [`Keyspace::review_giant`]. A key under a megabyte is read again too quickly to matter.
    pub(crate) fn giant_bytes(&self) -> usize {
        (self.target_bytes / 2).max(1 << 20)
    }
}

impl Keyspace {
    /// How far above its target the server is, if its keys take `bytes`.
    pub fn excess_of(&self, bytes: usize) -> usize {
        bytes.saturating_sub(self.settings.eviction.target_bytes)
    }

    /// Like [`Self::evict`]. The policy gives the order, and every key is a candidate.
    pub fn spill(
        &mut self,
        bytes: usize,
        urgency: Urgency,
        now: UnixMillis,
        mut is_out_of_time: impl FnMut() -> bool,
    ) -> Spilled {
        let Some(policy) = self.settings.eviction.policy else { return Spilled::default() };
        let samples = self.settings.eviction.samples.clamp(1, SAMPLES_MAX);
        let needs_flush = DIRTY_DIVISOR * self.tier_usage().dirty_keys > self.usage().keys;
        let (mut rng, mut spilled, mut barren) =
            (self.rng.fork(), Spilled { bytes: 0, needs_flush }, 0);
        while spilled.bytes < bytes && barren < BARREN_SAMPLES_MAX {
            let (db, entries) = self.sample(Among::AllKeys, &mut rng);
            let mut ranked: Vec<_> =
                entries.iter().map(|it| (self.coldness(policy, it, now, &mut rng), *it)).collect();
            ranked.sort_unstable_by_key(|&(coldness, _)| Reverse(coldness));
            let colder = &ranked[..ranked.len().div_ceil(2)];
            let dirty = colder.iter().filter(|(_, entry)| entry.mark() != Mark::None).count();
            spilled.needs_flush |= 2 * dirty > colder.len();

            let eligible = if urgency == Urgency::Now { &ranked } else { colder };
            let clean = eligible.iter().filter(|(_, entry)| entry.mark() == Mark::None);
            let hashes = clean.map(|(_, entry)| self.layout.hasher.hash(entry.key()));
            let free = hashes
                .filter(|&hash| !self.is_claimed(hash) && self.tier().giant != Some((db, hash)));
            let victims: Vec<u64> = free.take(ranked.len().div_ceil(samples)).collect();
            barren = if victims.is_empty() { barren + 1 } else { 0 };
            for hash in victims {
                if spilled.bytes < bytes {
                    spilled.bytes += self.spill_one(db, hash, now);
                }
            }
            if spilled.bytes > 0 && is_out_of_time() {
                break;
            }
        }
        spilled
    }

    /// Ends the sparing of a giant that has shrunk, or is no longer in use.
    ///
    /// A key that takes much of the limit by itself would leave after each command, and be read again
    /// for the next, without lowering the peak. So the last one that was read stays while it is in use,
    /// and does not count against the limit.
    pub fn review_giant(&mut self, now: UnixMillis) {
        let eviction = &self.settings.eviction;
        let is_spared = |it: &Entry| {
            it.heap_bytes() > eviction.giant_bytes() && eviction.is_in_use(it.access(), now)
        };
        if !self.giant().is_some_and(is_spared) {
            self.tier.iter_mut().for_each(|tier| tier.giant = None);
        }
    }

    #[inline]
    pub(crate) fn giant(&self) -> Option<&Entry> {
        let (db, hash) = self.tier.as_ref()?.giant?;
        let table = self.databases[db].table();
        table.find_by(hash, |entry| table.hash(entry.key()) == hash).map(|place| table.at(place))
    }

    fn spill_one(&mut self, db: usize, hash: u64, now: UnixMillis) -> usize {
        let table = self.databases[db].table();
        // A sample of a small table may name a key twice.
        let Some(place) =
            table.find_by(hash, |it| it.mark() == Mark::None && table.hash(it.key()) == hash)
        else {
            return 0;
        };
        // The cycle for cold keys may have passed its deadline already.
        if table.at(place).is_due(now) && self.expiry == Expiry::Removes {
            return self.give_up(db, hash, place, now);
        }
        self.counters.spilled += 1;
        self.move_out(db, hash, place)
    }
}
