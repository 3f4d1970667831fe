//! Everything that one shard stores, and the one place that every change passes.

use fastrand::Rng;

use crate::database::Database;
use crate::entry::Entry;
use crate::garbage::LAZY_ALLOCATIONS_MIN;
use crate::table::{Place, Slot};
use crate::watch::Watches;
use crate::{
    DatabaseSummary, Event, Free, Garbage, KeyHasher, Notification, Packing, Settings, UnixMillis,
};

/// How many keys are prefetched together. More would only queue behind the core's dozen or so
/// outstanding cache misses.
const PREFETCH_KEYS: usize = 32;

/// What all the shards of a server agree on for as long as it runs.
#[derive(Clone, Copy)]
pub struct Layout {
    pub databases: usize,
    pub shards: usize,
    pub hasher: KeyHasher,
}

/// Totals since the keyspace was made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub changes: u64,
}

/// What a keyspace holds, over all its databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub keys: usize,
    pub keys_with_deadline: usize,
    pub bytes: usize,
}

pub struct Keyspace {
    /// Only as many as have been used.
    databases: Vec<Database>,
    pub(crate) layout: Layout,
    pub(crate) settings: Settings,
    pub(crate) counters: Counters,
    pub(crate) watches: Watches,
    pub(crate) rng: Rng,
    notifications: Vec<Notification>,
    garbage: Vec<Garbage>,
}

impl Keyspace {
    /// `seed` drives the commands that pick at random.
    pub fn new(layout: Layout, settings: Settings, seed: u64) -> Self {
        Self {
            databases: Vec::new(),
            layout,
            settings,
            counters: Counters::default(),
            watches: Watches::default(),
            rng: Rng::with_seed(seed),
            notifications: Vec::new(),
            garbage: Vec::new(),
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn usage(&self) -> Usage {
        self.databases.iter().fold(Usage::default(), |usage, database| Usage {
            keys: usage.keys + database.table().len(),
            keys_with_deadline: usage.keys_with_deadline + database.deadlines().len(),
            bytes: usage.bytes + database.heap_bytes(),
        })
    }

    /// The databases in order, up to the last one that was ever used.
    pub fn summaries(&self) -> impl Iterator<Item = DatabaseSummary> {
        self.databases.iter().map(Database::summary)
    }

    pub fn take_notifications(&mut self) -> impl Iterator<Item = Notification> {
        self.notifications.drain(..)
    }

    pub fn take_garbage(&mut self) -> impl Iterator<Item = Garbage> {
        self.garbage.drain(..)
    }

    /// Starts loading keys that are about to be used. Loading many at once overlaps their cache
    /// misses, which on a large keyspace cost more than the commands.
    #[inline]
    pub fn prefetch<'k>(&self, db: usize, mut keys: impl Iterator<Item = &'k [u8]>) {
        let Some(table) = self.databases.get(db).map(Database::table) else { return };
        loop {
            let (mut hashes, mut count) = ([0; PREFETCH_KEYS], 0);
            for (hash, key) in hashes.iter_mut().zip(&mut keys) {
                *hash = table.hash(key);
                table.prefetch_slots(*hash);
                count += 1;
            }
            hashes[..count].iter().for_each(|&hash| table.prefetch_item(hash));
            if count < PREFETCH_KEYS {
                return;
            }
        }
    }

    /// The earliest deadline of any key. That key is due one millisecond later.
    #[inline]
    pub fn next_deadline(&self) -> Option<UnixMillis> {
        self.soonest_database().map(|(deadline, _)| deadline)
    }

    /// Removes a few dozen keys that are due, earliest first. Returns whether there were any.
    pub fn expire_some(&mut self, now: UnixMillis) -> bool {
        let Some((_, db)) = self.soonest_database().filter(|&(deadline, _)| deadline < now) else {
            return false;
        };
        let database = &self.databases[db];
        let earliest = database.deadlines().earliest().iter().take(PREFETCH_KEYS);
        let batch: Vec<_> = earliest.copied().take_while(|due| due.deadline < now).collect();
        batch.iter().for_each(|due| database.table().prefetch_slots(due.hash));
        batch.iter().for_each(|due| database.table().prefetch_item(due.hash));
        for due in batch {
            self.expire(db, due.hash, self.databases[db].place_of(due));
        }
        true
    }

    #[inline]
    fn soonest_database(&self) -> Option<(UnixMillis, usize)> {
        let databases = self.databases.iter().enumerate();
        databases
            .filter_map(|(db, it)| Some((it.deadlines().earliest().first()?.deadline, db)))
            .min()
    }

    #[inline]
    pub(crate) fn packing(&self) -> Packing {
        Packing { limits: self.settings.packing, hasher: self.layout.hasher }
    }

    #[inline]
    pub(crate) fn database(&self, db: usize) -> Option<&Database> {
        self.databases.get(db)
    }

    #[inline]
    pub(crate) fn database_mut(&mut self, db: usize) -> &mut Database {
        if db >= self.databases.len() {
            self.open_databases(db);
        }
        &mut self.databases[db]
    }

    #[cold]
    fn open_databases(&mut self, last: usize) {
        assert!(last < self.layout.databases, "database {last} does not exist");
        self.databases.resize_with(last + 1, || Database::new(self.layout.hasher));
    }

    /// Finds a live key. One that is due is expired on the way.
    #[inline]
    pub(crate) fn find(
        &mut self,
        db: usize,
        hash: u64,
        key: &[u8],
        now: UnixMillis,
    ) -> Option<Place> {
        let table = self.databases.get(db)?.table();
        let place = table.find(hash, key)?;
        if table.at(place).is_due(now) {
            self.expire(db, hash, place);
            return None;
        }
        Some(place)
    }

    #[inline(never)]
    pub(crate) fn expire(&mut self, db: usize, hash: u64, place: Place) {
        let entry = self.databases[db].remove(hash, place);
        self.counters.expired += 1;
        self.changed(db, hash, entry.key(), Event::Expired);
        self.dispose(entry, self.settings.lazy_free.expire);
    }

    /// Tells everything that follows keys that one has changed.
    #[inline]
    pub(crate) fn changed(&mut self, db: usize, hash: u64, key: &[u8], event: Event) {
        self.counters.changes += 1;
        if !self.watches.is_empty() {
            self.watches.signal(db, hash, key);
        }
        self.notify(db, key, event);
    }

    #[inline]
    pub(crate) fn notify(&mut self, db: usize, key: &[u8], event: Event) {
        if self.settings.events.contains(event.class()) {
            self.notifications.push(Notification { event, db, key: key.into() });
        }
    }

    #[inline]
    pub(crate) fn dispose(&mut self, entry: Entry, free: Free) {
        if free == Free::Lazily
            && entry.as_object().is_some_and(|value| value.allocations() > LAZY_ALLOCATIONS_MIN)
        {
            self.garbage.push(Garbage::new(1, entry));
        }
    }

    pub(crate) fn flush(&mut self, db: usize, free: Free, now: UnixMillis) {
        if self.database(db).is_none_or(|database| database.table().len() == 0) {
            return;
        }
        self.signal_watches_on_keys_of(db, db, now);
        let old = std::mem::replace(&mut self.databases[db], Database::new(self.layout.hasher));
        self.counters.changes += old.table().len() as u64;
        if free == Free::Lazily {
            self.garbage.push(Garbage::new(old.table().len(), old));
        }
    }

    pub(crate) fn swap(&mut self, first: usize, second: usize, now: UnixMillis) {
        if first == second {
            return;
        }
        for (watched, holder) in
            [(first, first), (first, second), (second, first), (second, second)]
        {
            self.signal_watches_on_keys_of(watched, holder, now);
        }
        self.database_mut(first.max(second));
        self.databases.swap(first, second);
        self.counters.changes += 1;
    }

    /// Breaks the watches in database `watched` whose keys exist in database `holder`.
    fn signal_watches_on_keys_of(&mut self, watched: usize, holder: usize, now: UnixMillis) {
        for key in self.watches.keys_in(watched) {
            let hash = self.layout.hasher.hash(&key);
            if self.find(holder, hash, &key, now).is_some() {
                self.watches.signal(watched, hash, &key);
            }
        }
    }
}
