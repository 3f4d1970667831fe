//! What one database knows about its keys on disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use super::Keycache;
use crate::database::Database;
use crate::entry::{Entry, Mark};
use crate::stored::Totals;
use crate::table::{Slot, Table};
use crate::{KeyHasher, UnixMillis};

/// How many names that the disk lacks are remembered. It is enough for a write that follows a miss,
/// and for a missing key that many clients ask for.
const MISSING_LEN_MAX: usize = 1024;

/// How many keys are cleaned together, so that their cache misses overlap.
const CLEANED_KEYS: usize = 32;

pub(crate) struct Shadow {
    /// The keys that left memory, less those that came in. The first shard also has those that were
    /// on disk at the start, so that the sum over all shards is right.
    cold: Totals,
    /// That sum, if there were keys at the start. Once it is zero it stays so, and each shard counts
    /// by itself from what `cold.keys` was then.
    cold_on_all_shards: Option<Arc<AtomicI64>>,
    cold_when_none: i64,
    /// The totals of both tiers, as far as they have been logged.
    logged: Totals,
    /// Deleted, and marked until the disk knows.
    deleted: Names,
    missing: Names,
    /// Every cold key, under `nds-keycache`.
    keycache: Names,
    /// The hashes of the keys that were given each mark.
    changed: [Hashes; 2],
}

impl Shadow {
    pub(crate) fn new(hasher: KeyHasher) -> Self {
        Self {
            cold: Totals::default(),
            cold_on_all_shards: None,
            cold_when_none: 0,
            logged: Totals::default(),
            deleted: Names::new(hasher),
            missing: Names::new(hasher),
            keycache: Names::new(hasher),
            changed: Default::default(),
        }
    }

    pub(super) fn inherit(&mut self, share: Totals, on_all_shards: Arc<AtomicI64>) {
        (self.cold, self.logged, self.cold_on_all_shards) = (share, share, Some(on_all_shards));
    }

    #[inline]
    pub(crate) fn cold(&self) -> Totals {
        self.cold
    }

    /// The memory that a flush would free.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.deleted.heap_bytes() + self.changed.iter().map(Hashes::heap_bytes).sum::<usize>()
    }

    #[inline]
    pub(super) fn keycache_bytes(&self) -> usize {
        self.keycache.heap_bytes()
    }

    /// Another shard can make this false at any moment, but never true.
    #[inline]
    pub(crate) fn may_have_cold_keys(&self) -> bool {
        self.cold_on_all_shards
            .as_ref()
            .map_or(self.cold.keys - self.cold_when_none, |all| all.load(Relaxed))
            > 0
    }

    /// Whether only the disk can tell if a key exists, given that it has no entry.
    #[inline]
    pub(super) fn may_be_cold(&self, hash: u64, key: &[u8], keycache: Keycache) -> bool {
        self.may_have_cold_keys()
            && !self.is_deleted(hash, key)
            && !self.missing.contains(hash, key)
            && (keycache != Keycache::Complete || self.keycache.contains(hash, key))
    }

    pub(crate) fn is_deleted(&self, hash: u64, key: &[u8]) -> bool {
        self.deleted.contains(hash, key)
    }

    pub(super) fn bury(&mut self, hash: u64, key: &[u8], mark: Mark) {
        self.deleted.insert(hash, key, mark);
    }

    /// A key is being created. Returns the mark that its name had.
    #[inline]
    pub(crate) fn revive(&mut self, hash: u64, key: &[u8]) -> Mark {
        self.missing.remove(hash, key);
        self.deleted.remove(hash, key).unwrap_or(Mark::None)
    }

    pub(super) fn note_missing(&mut self, hash: u64, key: &[u8], hasher: KeyHasher) {
        if self.missing.table.len() >= MISSING_LEN_MAX {
            self.missing = Names::new(hasher);
        }
        // A long name could pin any amount of memory.
        if key.len() <= MISSING_LEN_MAX {
            self.missing.insert(hash, key, Mark::None);
        }
    }

    pub(super) fn cache_name(&mut self, hash: u64, key: &[u8]) {
        if !self.keycache.contains(hash, key) {
            self.keycache.insert(hash, key, Mark::None);
        }
    }

    pub(super) fn count_out(&mut self, deadline: Option<UnixMillis>) {
        let raise = |count: i64| (count > 0).then_some(count + 1);
        let has_ended =
            |all: &mut Arc<AtomicI64>| all.fetch_update(Relaxed, Relaxed, raise).is_err();
        if self.cold_on_all_shards.take_if(has_ended).is_some() {
            self.cold_when_none = self.cold.keys;
        }
        self.cold += Totals::of_key(deadline);
    }

    pub(super) fn count_in(&mut self, hash: u64, key: &[u8], deadline: Option<UnixMillis>) {
        self.cold -= Totals::of_key(deadline);
        self.cold_on_all_shards.iter().for_each(|all| _ = all.fetch_sub(1, Relaxed));
        self.keycache.remove(hash, key);
    }

    /// How the totals of both tiers have changed since the last call.
    pub(super) fn count_since_last(&mut self, in_memory: Totals) -> Totals {
        let now = in_memory + self.cold;
        now - std::mem::replace(&mut self.logged, now)
    }

    #[inline]
    pub(super) fn changed(&self, mark: Mark) -> &Hashes {
        &self.changed[usize::from(mark == Mark::Second)]
    }

    #[inline]
    pub(super) fn changed_mut(&mut self, mark: Mark) -> &mut Hashes {
        &mut self.changed[usize::from(mark == Mark::Second)]
    }

    /// Takes `flushed` off a few keys. Returns whether any were left to look at.
    pub(super) fn clean_some(&mut self, database: &mut Database, flushed: Mark) -> bool {
        let changed = self.changed_mut(flushed);
        let hashes: Vec<u64> = std::iter::from_fn(|| changed.pop()).take(CLEANED_KEYS).collect();
        hashes.iter().for_each(|&hash| database.table().prefetch_slots(hash));
        hashes.iter().for_each(|&hash| _ = database.table().prefetch_item(hash));
        // Another key with the mark would do as well, but then its own hash would find nothing.
        let find = |table: &Table<Entry>, hash| {
            table.find_by(hash, |entry| entry.mark() == flushed && table.hash(entry.key()) == hash)
        };
        for &hash in &hashes {
            if let Some(place) = find(database.table(), hash) {
                database.set_mark(place, Mark::None);
            } else if let Some(place) = find(&self.deleted.table, hash) {
                self.deleted.entry_bytes -= self.deleted.table.remove(place).heap_bytes();
            }
        }
        !hashes.is_empty()
    }
}

/// A set of keys without values.
struct Names {
    table: Table<Entry>,
    entry_bytes: usize,
}

impl Names {
    fn new(hasher: KeyHasher) -> Self {
        Self { table: Table::new(hasher), entry_bytes: 0 }
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        if self.entry_bytes == 0 { 0 } else { self.entry_bytes + self.table.heap_bytes() }
    }

    #[inline]
    fn contains(&self, hash: u64, key: &[u8]) -> bool {
        self.table.find(hash, key).is_some()
    }

    fn insert(&mut self, hash: u64, key: &[u8], mark: Mark) {
        let mut entry = Entry::string(key, &[], None);
        entry.set_mark(mark);
        self.entry_bytes += entry.heap_bytes();
        self.table.insert(hash, entry);
    }

    #[inline]
    fn remove(&mut self, hash: u64, key: &[u8]) -> Option<Mark> {
        let entry = self.table.remove(self.table.find(hash, key)?);
        self.entry_bytes -= entry.heap_bytes();
        Some(entry.mark())
    }
}

/// A stack that never copies much in order to grow.
#[derive(Default)]
pub(super) struct Hashes {
    /// None is empty.
    chunks: Vec<Vec<u64>>,
    len: usize,
}

impl Hashes {
    const CHUNK_LEN: usize = 1024;

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        self.len * size_of::<u64>()
    }

    #[inline]
    pub(super) fn push(&mut self, hash: u64) {
        self.len += 1;
        match self.chunks.last_mut() {
            Some(chunk) if chunk.len() < Self::CHUNK_LEN => chunk.push(hash),
            _ => self.chunks.push(vec![hash]),
        }
    }

    fn pop(&mut self) -> Option<u64> {
        let hash = self.chunks.last_mut()?.pop();
        self.chunks.pop_if(|chunk| chunk.is_empty());
        self.len -= 1;
        hash
    }
}
