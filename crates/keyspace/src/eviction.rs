//! Choosing keys to give up when memory is full.
//!
//! The limit is for the whole server, so the shards must agree on who gives up how much. Each takes
//! a [`Survey`] of its keys; [`shares`] finds where the coldest keys of all are; and each then
//! evicts its share by sampling, as Redis does. With a disk tier it `spill`s them instead.

mod spill;

use fastrand::Rng;
pub use spill::{Spilled, Urgency};

use crate::database::Database;
use crate::entry::Entry;
use crate::hasher::CURSOR_BITS;
use crate::recency::idle_millis;
use crate::table::{Place, Slot};
use crate::{Keyspace, UnixMillis, weighted};

/// Keys that are sampled together, so that their cache misses overlap.
const SAMPLE_LEN: usize = 32;

/// The best candidates are kept from one sample to the next, which comes close to true LRU.
const POOL_LEN: usize = 32;

/// More samples for each key than this gain nothing that can be measured.
const SAMPLES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Eviction {
    /// `None` is `noeviction`.
    pub policy: Option<Policy>,
    /// How many keys are looked at for each one that is evicted.
    pub samples: usize,
    pub lfu_log_factor: u32,
    /// Zero means never.
    pub lfu_decay_minutes: u32,
    /// With a disk tier, the memory that all shards together should keep within.
    pub target_bytes: usize,
}

impl Default for Eviction {
    fn default() -> Self {
        Self {
            policy: None,
            samples: 5,
            lfu_log_factor: 10,
            lfu_decay_minutes: 1,
            target_bytes: usize::MAX,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Policy {
    pub among: Among,
    pub order: Order,
}

/// Which keys may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Among {
    AllKeys,
    /// Those with a deadline.
    Volatile,
}

/// Which of them go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    LeastRecent,
    LeastFrequent,
    Random,
    SoonestDeadline,
}

/// A random sample of the keys that one shard could evict.
pub struct Survey {
    candidates: usize,
    /// The coldness and the size of each.
    sample: Vec<(u64, usize)>,
}

/// For each survey, the fraction of the bytes to evict that its shard should give: its part of the
/// coldest fifth of all keys. They are all zero if no shard has a key to give.
pub fn shares(surveys: &[Survey]) -> Vec<f64> {
    const COLD_FRACTION: f64 = 0.2;
    let weight = |survey: &Survey| survey.candidates as f64 / survey.sample.len() as f64;
    let mut keys: Vec<(u64, f64)> = surveys
        .iter()
        .flat_map(|survey| survey.sample.iter().map(|&(coldness, _)| (coldness, weight(survey))))
        .collect();
    keys.sort_unstable_by_key(|&(coldness, _)| std::cmp::Reverse(coldness));
    let mut wanted = COLD_FRACTION * keys.iter().map(|(_, weight)| weight).sum::<f64>();
    let last_cold = keys.iter().find(|(_, weight)| {
        wanted -= weight;
        wanted <= 0.0
    });
    let cutoff = last_cold.map_or(0, |&(coldness, _)| coldness);

    let cold_bytes = |survey: &Survey| {
        let cold = survey.sample.iter().filter(|(coldness, _)| *coldness >= cutoff);
        cold.map(|&(_, bytes)| bytes as f64 * weight(survey)).sum::<f64>()
    };
    let total = surveys.iter().map(cold_bytes).sum::<f64>().max(f64::MIN_POSITIVE);
    surveys.iter().map(|survey| cold_bytes(survey) / total).collect()
}

struct Candidate {
    /// The higher, the sooner it goes.
    coldness: u64,
    db: usize,
    hash: u64,
}

impl Keyspace {
    pub fn survey(&mut self, now: UnixMillis) -> Survey {
        let (mut rng, mut sample) = (self.rng.fork(), Vec::new());
        let Some(policy) = self.settings.eviction.policy else {
            return Survey { candidates: 0, sample };
        };
        // Twice, since a sample comes from one database.
        for _ in 0..2 {
            let (_, entries) = self.sample(policy.among, &mut rng);
            sample.extend(
                entries
                    .iter()
                    .map(|it| (self.coldness(policy, it, now, &mut rng), it.heap_bytes())),
            );
        }
        Survey { candidates: self.databases().map(|it| candidates(it, policy.among)).sum(), sample }
    }

    /// Evicts keys until `bytes` are free, none is left to evict, or `is_out_of_time`. Returns the
    /// bytes freed.
    pub fn evict(
        &mut self,
        bytes: usize,
        now: UnixMillis,
        mut is_out_of_time: impl FnMut() -> bool,
    ) -> usize {
        let Some(policy) = self.settings.eviction.policy else { return 0 };
        let samples = self.settings.eviction.samples.clamp(1, SAMPLES_MAX);
        let (mut rng, mut pool, mut freed, mut looked_at) = (self.rng.fork(), Vec::new(), 0, 0);
        while freed < bytes {
            if policy.order == Order::SoonestDeadline {
                // The index knows exactly, so there is no need to sample.
                let Some((db, due)) = self.soonest() else { break };
                let place = self.database_mut(db).place_of(due);
                freed += self.give_up(db, due.hash, place, now);
            } else if looked_at < samples || pool.is_empty() {
                match self.refill(&mut pool, policy, now, &mut rng) {
                    0 => break,
                    // A database smaller than a sample was seen whole.
                    _ => looked_at += SAMPLE_LEN,
                }
                continue;
            } else if let Some(Candidate { db, hash, .. }) = pool.pop()
                && let Some(place) = self.place_of_candidate(db, hash, policy.among)
            {
                looked_at -= samples;
                freed += self.give_up(db, hash, place, now);
            }
            if freed > 0 && is_out_of_time() {
                break;
            }
        }
        freed
    }

    /// Adds a sample to the pool, which ends with its coldest key. Returns the sample's length.
    fn refill(
        &self,
        pool: &mut Vec<Candidate>,
        policy: Policy,
        now: UnixMillis,
        rng: &mut Rng,
    ) -> usize {
        let (db, entries) = self.sample(policy.among, rng);
        let candidate = |entry: &&Entry| {
            let coldness = self.coldness(policy, entry, now, rng);
            Candidate { coldness, db, hash: self.layout.hasher.hash(entry.key()) }
        };
        pool.extend(entries.iter().map(candidate));
        pool.sort_unstable_by_key(|candidate| candidate.coldness);
        pool.drain(..pool.len().saturating_sub(POOL_LEN));
        entries.len()
    }

    /// A pool may name a key twice, so it may be gone.
    fn place_of_candidate(&self, db: usize, hash: u64, among: Among) -> Option<Place> {
        let table = self.database(db)?.table();
        table.find_by(hash, |entry| {
            table.hash(entry.key()) == hash
                && (among == Among::AllKeys || entry.deadline().is_some())
        })
    }

    /// Some candidates of one database, which is picked in proportion to how many it has.
    fn sample(&self, among: Among, rng: &mut Rng) -> (usize, Vec<&Entry>) {
        let sizes = self.databases().map(|database| candidates(database, among));
        let picked = weighted::pick(sizes, rng).and_then(|db| Some((db, self.database(db)?)));
        let Some((db, database)) = picked else { return (0, Vec::new()) };
        let (table, mut entries) = (database.table(), Vec::with_capacity(SAMPLE_LEN + 1));
        let wanted = SAMPLE_LEN.min(candidates(database, among));
        if among == Among::AllKeys {
            // Neighbours in hash order have nothing else in common, and share cache lines of slots.
            let mut cursor = rng.u64(..1 << CURSOR_BITS);
            while entries.len() < wanted {
                cursor = table.scan(cursor, wanted - entries.len(), |entry| {
                    entry.prefetch();
                    entries.push(entry);
                });
            }
        } else {
            let dues: Vec<_> =
                (0..SAMPLE_LEN).filter_map(|_| database.deadlines().random(rng)).collect();
            dues.iter().for_each(|due| table.prefetch_slots(due.hash));
            dues.iter().for_each(|due| _ = table.prefetch_item(due.hash));
            entries.extend(dues.into_iter().map(|due| table.at(database.place_of(due))));
        }
        (db, entries)
    }

    fn coldness(&self, policy: Policy, entry: &Entry, now: UnixMillis, rng: &mut Rng) -> u64 {
        match policy.order {
            Order::LeastRecent => idle_millis(entry.access(), now),
            Order::LeastFrequent => (!self.settings.eviction.frequency(entry.access(), now)).into(),
            Order::Random => rng.u64(..),
            Order::SoonestDeadline => {
                entry.deadline().map_or(0, |deadline| i64::MAX.abs_diff(deadline.0))
            }
        }
    }
}

fn candidates(database: &Database, among: Among) -> usize {
    match among {
        Among::AllKeys => database.table().len(),
        Among::Volatile => database.deadlines().len(),
    }
}

#[cfg(test)]
mod tests;
