//! A keyspace's side of the disk tier. It does no I/O: it keeps a log of effects, knows which keys
//! the disk is behind on, and takes in what others have read for it.
//!
//! | A key that is | is in memory as | and the disk |
//! |---|---|---|
//! | clean | an entry | has the same, so the entry can be dropped |
//! | dirty | a marked entry | is behind |
//! | deleted | a marked name | may still have it |
//! | cold | nothing | has the only copy |
//!
//! So memory is right about every key that it knows, and the disk about all the others.
//!
//! | Module | Owns |
//! |---|---|
//! | `disk` | what is asked of the disk, and its answers |
//! | `shadow` | what one database knows about its keys on disk |
//! | `warming` | how keys come into memory, and leave it |
//! | `claims` | the keys that jobs hold while they wait |

mod claims;
mod disk;
mod shadow;
mod warming;

use std::sync::Arc;
use std::sync::atomic::AtomicI64;

pub use claims::{Claim, Claims, Mode, Turn};
pub use disk::{
    Answer, ColdKey, Depth, Disk, Fault, Fetched, Listed, Listing, Query, Stored, Want, Wants,
};
pub(crate) use shadow::Shadow;

use crate::entry::{Entry, Mark};
use crate::stored::{Effect, KeyEffect, Log, Rearrangement, Space, Spaces, Totals};
use crate::{Garbage, Keyspace, ValueRef};

/// What the disk holds when a server starts. Every shard is given the same one.
#[derive(Clone)]
pub struct Inheritance {
    disk: Arc<dyn Disk>,
    spaces: Spaces,
    /// By database. The stored form does not say which shard has how many of the keys, so the
    /// shards count together how many are cold.
    totals: Vec<(usize, Totals, Arc<AtomicI64>)>,
    keycache: bool,
}

impl Inheritance {
    /// With `keycache`, shards remember the names of their cold keys.
    pub fn new(
        disk: Arc<dyn Disk>,
        spaces: Spaces,
        totals: impl IntoIterator<Item = (usize, Totals)>,
        keycache: bool,
    ) -> Self {
        let shared = |(db, totals): (usize, Totals)| (db, totals, Arc::new(totals.keys.into()));
        Self { disk, spaces, totals: totals.into_iter().map(shared).collect(), keycache }
    }
}

pub(crate) struct Tier {
    disk: Arc<dyn Disk>,
    pub(crate) spaces: Spaces,
    /// One for each of the keyspace's databases.
    pub(crate) shadows: Vec<Shadow>,
    pub(crate) log: Log,
    /// The log of a cut that waits for earlier jobs, with the cut's turn.
    closing: Option<(Turn, Log)>,
    /// What changes are marked with now. The other mark is on those that are being flushed.
    generation: Mark,
    /// One shard logs the rearrangements, which all of them make.
    logs_rearrangements: bool,
    pub(crate) keycache: Keycache,
    pub(crate) claims: Claims,
    /// The entries that stand in for a value during one command, by database and name.
    outlines: Vec<(usize, Box<[u8]>)>,
    /// The database and the hash of the last giant that was read.
    pub(crate) giant: Option<(usize, u64)>,
    /// Why a key that the running command did not declare could not be read.
    pub(crate) fault: Option<Fault>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keycache {
    Off,
    Filling,
    Complete,
}

/// What a keyspace has that the disk lacks, and the other way round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TierUsage {
    /// Only the sum over all shards means anything.
    pub cold_keys: i64,
    pub dirty_keys: usize,
    pub flushing_keys: usize,
    pub log_bytes: usize,
    pub keycache_bytes: usize,
    /// Of a giant that is spared.
    pub giant_bytes: usize,
}

impl Tier {
    /// Logs an effect, after which the key is gone.
    pub(crate) fn removed(&mut self, db: usize, hash: u64, key: &[u8], mark: Mark) {
        self.log.push(Effect::Key(self.spaces.of(db), key, KeyEffect::Remove));
        let mark = self.dirty(db, hash, mark);
        self.shadows[db].bury(hash, key, mark);
    }

    /// The new mark for a changed key that has `mark`.
    #[inline]
    pub(crate) fn dirty(&mut self, db: usize, hash: u64, mark: Mark) -> Mark {
        if mark != self.generation {
            self.shadows[db].changed_mut(self.generation).push(hash);
        }
        self.generation
    }

    pub(crate) fn rearrange(&mut self, rearrangement: Rearrangement) {
        self.spaces.apply(rearrangement);
        if self.logs_rearrangements {
            self.log.push(Effect::Rearrange(rearrangement));
        }
    }
}

impl Keyspace {
    /// Puts a disk behind a new keyspace, which is number `shard` of its server.
    pub fn attach(&mut self, inheritance: &Inheritance, shard: usize) {
        let mut tier = Tier {
            disk: inheritance.disk.clone(),
            spaces: inheritance.spaces.clone(),
            shadows: Vec::new(),
            log: Log::default(),
            closing: None,
            generation: Mark::First,
            logs_rearrangements: shard == 0,
            keycache: if inheritance.keycache { Keycache::Filling } else { Keycache::Off },
            claims: Claims::default(),
            outlines: Vec::new(),
            giant: None,
            fault: None,
        };
        let databases = inheritance.totals.iter().map(|(db, ..)| db + 1).max().unwrap_or(0);
        tier.shadows.resize_with(databases, || Shadow::new(self.layout.hasher));
        for (db, totals, shared) in &inheritance.totals {
            let share = if shard == 0 { *totals } else { Totals::default() };
            tier.shadows[*db].inherit(share, shared.clone());
        }
        self.tier = Some(Box::new(tier));
        if let Some(last) = databases.checked_sub(1) {
            self.database_mut(last);
        }
    }

    #[inline]
    pub fn has_tier(&self) -> bool {
        self.tier.is_some()
    }

    pub fn tier_usage(&self) -> TierUsage {
        let Some(tier) = &self.tier else { return TierUsage::default() };
        let log_bytes = tier.log.len() + tier.closing.as_ref().map_or(0, |(_, log)| log.len());
        let giant_bytes = self.giant().map_or(0, Entry::heap_bytes);
        let mut usage = TierUsage { log_bytes, giant_bytes, ..TierUsage::default() };
        for shadow in &tier.shadows {
            usage.cold_keys += shadow.cold().keys;
            usage.dirty_keys += shadow.changed(tier.generation).len();
            usage.flushing_keys += shadow.changed(tier.generation.other()).len();
            usage.keycache_bytes += shadow.keycache_bytes();
        }
        usage
    }

    /// Puts a record in [`Space::LEDGER`], or removes it. Without a tier this does nothing.
    pub fn write_ledger(&mut self, name: &[u8], record: Option<&[u8]>) {
        match (&mut self.tier, record) {
            (Some(tier), Some(it)) => tier.log.put(Space::LEDGER, name, ValueRef::String(it), None),
            (Some(tier), None) => {
                tier.log.push(Effect::Key(Space::LEDGER, name, KeyEffect::Remove))
            }
            (None, _) => {}
        }
    }

    /// Counts a change to something that is saved with the keys.
    pub fn count_change(&mut self) {
        self.counters.changes += 1;
    }

    /// The methods from here on need a tier.
    pub fn spaces(&self) -> &Spaces {
        &self.tier().spaces
    }

    #[inline]
    pub fn claims(&self) -> &Claims {
        &self.tier().claims
    }

    pub fn claims_mut(&mut self) -> &mut Claims {
        &mut self.tier_mut().claims
    }

    /// Starts a new log in `buffer`. Jobs from before `turn` still write to the old one.
    pub fn begin_cut(&mut self, turn: Turn, buffer: Vec<u8>) {
        self.log_counts();
        let tier = self.tier_mut();
        let old = std::mem::replace(&mut tier.log, Log::reusing(buffer));
        assert!(tier.closing.replace((turn, old)).is_none(), "there is one cut at a time");
    }

    /// Takes the old log, once those jobs are done.
    pub fn end_cut(&mut self) -> Vec<u8> {
        self.tier_mut().closing.take().expect("a cut has begun").1.into_bytes()
    }

    /// Call this before and after the work of a job that has waited since `turn`. In between,
    /// effects go to the side of a cut that the job is on.
    pub fn switch_log_for(&mut self, turn: Turn) {
        self.feeder.iter_mut().for_each(|feeder| feeder.switch_for(turn));
        if self.tier().closing.as_ref().is_some_and(|(cut, _)| turn < *cut) {
            self.log_counts();
            if let Tier { log, closing: Some((_, other)), .. } = self.tier_mut() {
                std::mem::swap(log, other);
            }
        }
    }

    /// Makes the dirty keys the flushing ones, of which there must be none left.
    pub fn begin_flush(&mut self) {
        debug_assert_eq!(self.tier_usage().flushing_keys, 0);
        let tier = self.tier_mut();
        tier.generation = tier.generation.other();
    }

    /// Marks some flushing keys as clean. Returns whether there were any.
    ///
    /// The disk must have them, and every read of it that began earlier must have been dealt with.
    pub fn clean_some(&mut self) -> bool {
        let Self { tier: Some(tier), databases, .. } = self else { return false };
        let flushed = tier.generation.other();
        let mut pairs = tier.shadows.iter_mut().zip(databases);
        pairs.any(|(shadow, database)| shadow.clean_some(database, flushed))
    }

    /// Forgets what is known about a database whose keys are gone.
    pub(crate) fn drop_shadow(&mut self, db: usize) {
        let Some(shadow) = self.tier.as_mut().and_then(|tier| tier.shadows.get_mut(db)) else {
            return;
        };
        let old = std::mem::replace(shadow, Shadow::new(self.layout.hasher));
        self.counters.changes += old.cold().keys.max(0) as u64;
        if old.heap_bytes() + old.keycache_bytes() > 0 {
            self.garbage.push(Garbage::new(0, old));
        }
    }

    fn log_counts(&mut self) {
        let Self { tier: Some(tier), databases, .. } = self else { return };
        for (db, (shadow, database)) in tier.shadows.iter_mut().zip(databases).enumerate() {
            let difference = shadow.count_since_last(database.totals());
            if difference != Totals::default() {
                tier.log.push(Effect::Count(tier.spaces.of(db), difference));
            }
        }
    }

    #[inline]
    pub(crate) fn space_of(&self, db: usize) -> Space {
        self.tier().spaces.of(db)
    }

    #[inline]
    pub(crate) fn tier(&self) -> &Tier {
        self.tier.as_ref().expect("the keyspace has a tier")
    }

    #[inline]
    fn tier_mut(&mut self) -> &mut Tier {
        self.tier.as_mut().expect("the keyspace has a tier")
    }
}
