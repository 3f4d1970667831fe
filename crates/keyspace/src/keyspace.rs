//! Everything that one shard stores, and the one place that every change passes.

use fastrand::Rng;

use crate::database::Database;
use crate::deadlines::Due;
use crate::entry::Entry;
use crate::table::{Place, Slot};
use crate::watch::Watches;
use crate::{
    DatabaseSummary, Departed, Event, EventClasses, Free, Garbage, KeyHasher, Notification,
    Packing, Settings, UnixMillis,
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
    pub evicted: u64,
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
    /// The classes of events that are kept as notifications.
    pub(crate) listening: EventClasses,
    pub(crate) notifications: Vec<Notification>,
    pub(crate) notification_order: usize,
    departed: Vec<Departed>,
    /// For each key that expired, how long after its deadline.
    lateness_millis: Vec<u64>,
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
            listening: EventClasses::empty(),
            notifications: Vec::new(),
            notification_order: 0,
            departed: Vec::new(),
            lateness_millis: Vec::new(),
            garbage: Vec::new(),
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        self.settings = settings;
    }

    /// Makes events of these classes, and no others, into notifications.
    #[inline]
    pub fn listen_to(&mut self, classes: EventClasses) {
        self.listening = classes;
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

    #[inline]
    pub fn has_notifications(&self) -> bool {
        !self.notifications.is_empty()
    }

    pub fn take_notifications(&mut self) -> impl Iterator<Item = Notification> + use<> {
        self.notification_order = 0;
        std::mem::take(&mut self.notifications).into_iter()
    }

    #[inline]
    pub fn take_departed(&mut self) -> Vec<Departed> {
        std::mem::take(&mut self.departed)
    }

    /// For each key that has expired since the last call, the milliseconds since its deadline.
    #[inline]
    pub fn take_lateness(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.lateness_millis)
    }

    #[inline]
    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        std::mem::take(&mut self.garbage)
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
        self.soonest().map(|(_, due)| due.deadline)
    }

    /// Removes a few dozen keys that are due, earliest first. Returns whether there were any.
    pub fn expire_some(&mut self, now: UnixMillis) -> bool {
        let Some((db, _)) = self.soonest().filter(|(_, due)| due.deadline < now) else {
            return false;
        };
        let database = &self.databases[db];
        let earliest = database.deadlines().earliest().iter().take(PREFETCH_KEYS);
        let batch: Vec<_> = earliest.copied().take_while(|due| due.deadline < now).collect();
        batch.iter().for_each(|due| database.table().prefetch_slots(due.hash));
        batch.iter().for_each(|due| database.table().prefetch_item(due.hash));
        for due in batch {
            self.expire(db, due.hash, self.databases[db].place_of(due), now);
        }
        true
    }

    #[inline]
    pub(crate) fn soonest(&self) -> Option<(usize, Due)> {
        let firsts = self.databases().map(|database| database.deadlines().earliest().first());
        firsts.enumerate().filter_map(|(db, due)| Some((db, *due?))).min_by_key(|&(_, due)| due)
    }

    #[inline]
    pub(crate) fn databases(&self) -> impl Iterator<Item = &Database> + Clone {
        self.databases.iter()
    }

    /// Counts as a use of the entry.
    #[inline]
    pub(crate) fn touch(&mut self, db: usize, place: Place, now: UnixMillis) {
        let (eviction, rng) = (&self.settings.eviction, &mut self.rng);
        self.databases[db].restamp(place, |stamp| eviction.next_stamp(stamp, now, rng));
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
            self.expire(db, hash, place, now);
            return None;
        }
        Some(place)
    }

    #[inline(never)]
    pub(crate) fn expire(&mut self, db: usize, hash: u64, place: Place, now: UnixMillis) {
        let entry = self.databases[db].remove(hash, place);
        self.counters.expired += 1;
        self.lateness_millis.extend(entry.deadline().map(|deadline| now.0.abs_diff(deadline.0)));
        self.changed(db, hash, entry.key(), Event::Expired);
        self.depart(db, entry, self.settings.lazy_free.expire);
    }

    /// Evicts an entry, and returns its size. If it is due, its subscribers are owed `expired`.
    pub(crate) fn give_up(&mut self, db: usize, hash: u64, place: Place, now: UnixMillis) -> usize {
        let entry = self.databases[db].table().at(place);
        let bytes = entry.heap_bytes();
        if entry.is_due(now) {
            self.expire(db, hash, place, now);
            return bytes;
        }
        let (entry, free) =
            (self.databases[db].remove(hash, place), self.settings.lazy_free.eviction);
        self.counters.evicted += 1;
        self.changed(db, hash, entry.key(), Event::Evicted);
        if self.settings.departures.include_evicted {
            self.depart(db, entry, free);
        } else {
            self.dispose(entry, free);
        }
        bytes
    }

    fn depart(&mut self, db: usize, entry: Entry, free: Free) {
        if self.settings.departures.includes(entry.value().kind()) {
            self.departed.push(Departed::new(db, entry));
        } else {
            self.dispose(entry, free);
        }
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
        if self.listening.contains(event.class()) {
            let order = self.notification_order;
            self.notifications.push(Notification { event, db, key: key.into(), order });
        }
    }

    #[inline]
    pub(crate) fn dispose(&mut self, entry: Entry, free: Free) {
        if free == Free::Lazily {
            self.garbage.extend(Garbage::if_large(entry));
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
