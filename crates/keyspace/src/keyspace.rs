//! Everything that one shard stores, and the one place that every change passes.

mod prefetch;
mod rearrange;

use fastrand::Rng;
use prefetch::PREFETCH_KEYS;

use crate::database::Database;
use crate::deadlines::Due;
use crate::entry::Entry;
use crate::feed::Feeder;
use crate::lapses::Lapses;
use crate::stored::Totals;
use crate::table::{Place, Slot};
use crate::tier::{Shadow, Tier};
use crate::waiters::Waiters;
use crate::watch::Watches;
use crate::{
    Departed, Event, EventClasses, Free, Garbage, KeyHasher, Notification, Packing, Settings,
    Tracking, UnixMillis,
};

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
    /// With a disk tier: the keys of commands that memory could answer for, and the others.
    pub memory_lookups: u64,
    pub disk_lookups: u64,
    /// Keys that left memory and live on, on disk.
    pub spilled: u64,
}

/// What becomes of a key whose deadline has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Removes,
    /// A replica waits for its primary to delete the key, and meanwhile shows it to no reader.
    Hides,
    /// To the commands of that primary, the key is still there.
    Ignores,
}

/// What a keyspace holds in memory, over all its databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub keys: usize,
    pub keys_with_deadline: usize,
    pub bytes: usize,
}

pub struct Keyspace {
    /// Only as many as have been used.
    pub(crate) databases: Vec<Database>,
    pub(crate) tier: Option<Box<Tier>>,
    pub(crate) feeder: Option<Box<Feeder>>,
    /// Databases that a copy still has to walk.
    pub(crate) flushed_in_capture: Vec<Database>,
    pub(crate) expiry: Expiry,
    pub(crate) layout: Layout,
    pub(crate) settings: Settings,
    pub(crate) counters: Counters,
    pub(crate) watches: Watches,
    pub(crate) waiters: Waiters,
    pub tracking: Tracking,
    pub(crate) lapses: Lapses,
    pub(crate) rng: Rng,
    /// The classes of events that are kept as notifications.
    pub(crate) listening: EventClasses,
    pub(crate) notifications: Vec<Notification>,
    pub(crate) notification_order: usize,
    departed: Vec<Departed>,
    /// For each key that expired, how long after its deadline.
    lateness_millis: Vec<u64>,
    pub(crate) garbage: Vec<Garbage>,
}

impl Keyspace {
    /// `seed` drives the commands that pick at random.
    pub fn new(layout: Layout, settings: Settings, seed: u64) -> Self {
        Self {
            databases: Vec::new(),
            tier: None,
            feeder: None,
            flushed_in_capture: Vec::new(),
            expiry: Expiry::Removes,
            layout,
            settings,
            counters: Counters::default(),
            watches: Watches::default(),
            waiters: Waiters::default(),
            tracking: Tracking::default(),
            lapses: Lapses::default(),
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
        self.tracking.trim(settings.tracked_keys_max.div_ceil(self.layout.shards), &mut self.rng);
    }

    /// Returns what it was before.
    pub fn set_expiry(&mut self, expiry: Expiry) -> Expiry {
        std::mem::replace(&mut self.expiry, expiry)
    }

    #[inline]
    pub fn hasher(&self) -> KeyHasher {
        self.layout.hasher
    }

    /// Makes events of these classes, and no others, into notifications.
    #[inline]
    pub fn listen_to(&mut self, classes: EventClasses) {
        self.listening = classes;
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Counts keys that were found in memory without [`Db::prepare`](crate::Db::prepare).
    #[inline]
    pub fn count_memory_lookups(&mut self, keys: usize) {
        self.counters.memory_lookups += keys as u64;
    }

    pub fn usage(&self) -> Usage {
        let shadows = self.tier.iter().flat_map(|tier| &tier.shadows);
        let start = Usage { bytes: shadows.map(Shadow::heap_bytes).sum(), ..Usage::default() };
        self.databases.iter().fold(start, |usage, database| Usage {
            keys: usage.keys + database.table().len(),
            keys_with_deadline: usage.keys_with_deadline + database.deadlines().len(),
            bytes: usage.bytes + database.heap_bytes(),
        })
    }

    /// The databases in order, up to the last one that was ever used. They include the keys on disk,
    /// for which only the sum over all shards means anything.
    pub fn totals(&self) -> impl Iterator<Item = Totals> {
        (0..self.databases.len()).map(|db| self.totals_of(db))
    }

    pub(crate) fn totals_of(&self, db: usize) -> Totals {
        let cold = self.tier.as_ref().and_then(|tier| tier.shadows.get(db)).map(Shadow::cold);
        self.database(db).map(Database::totals).unwrap_or_default() + cold.unwrap_or_default()
    }

    #[inline]
    pub fn has_notifications(&self) -> bool {
        !self.notifications.is_empty()
    }

    pub fn take_notifications(&mut self) -> impl Iterator<Item = Notification> + use<> {
        self.notification_order = 0;
        std::mem::take(&mut self.notifications).into_iter()
    }

    /// Whether [`Db::serve_waiters`](crate::Db::serve_waiters) has anything to do or to return.
    #[inline]
    pub fn has_work_for_waiters(&self) -> bool {
        !(self.waiters.ready.is_empty() && self.waiters.handoffs.is_empty())
    }

    /// Whether any key is owed to a waiter that has yet to get it. This looks at every queue.
    pub fn has_handed_off(&self) -> bool {
        self.waiters.has_handed_off()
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

    /// The earliest deadline that is ours to act on. That key is due one millisecond later.
    #[inline]
    pub fn next_deadline(&self) -> Option<UnixMillis> {
        self.soonest().filter(|_| self.expiry == Expiry::Removes).map(|(_, due)| due.deadline)
    }

    /// Removes a few dozen keys that are due, earliest first. Returns whether there were any.
    /// Those that a waiting job holds are left for it.
    pub fn expire_some(&mut self, now: UnixMillis) -> bool {
        let Some((db, _)) = self.soonest().filter(|_| self.expiry == Expiry::Removes) else {
            return false;
        };
        let database = &self.databases[db];
        let due = database.deadlines().earliest().iter().take_while(|due| due.deadline < now);
        let free = due.filter(|due| !self.is_claimed(due.hash));
        let batch: Vec<_> = free.take(PREFETCH_KEYS).copied().collect();
        batch.iter().for_each(|due| database.table().prefetch_slots(due.hash));
        batch.iter().for_each(|due| _ = database.table().prefetch_item(due.hash));
        for &due in &batch {
            self.expire(db, due.hash, self.databases[db].place_of(due), now);
        }
        !batch.is_empty()
    }

    #[inline]
    pub(crate) fn is_claimed(&self, hash: u64) -> bool {
        self.tier.as_ref().is_some_and(|tier| tier.claims.covers(hash))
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
        if let Some(tier) = &mut self.tier {
            tier.shadows.resize_with(last + 1, || Shadow::new(self.layout.hasher));
        }
    }

    /// Finds a live key in memory. One that is due is expired on the way.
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
            match self.expiry {
                Expiry::Removes => self.expire(db, hash, place, now),
                Expiry::Hides => {}
                Expiry::Ignores => return Some(place),
            }
            return None;
        }
        Some(place)
    }

    /// Takes a key out of its database, for good.
    #[inline]
    pub(crate) fn detach(&mut self, db: usize, hash: u64, place: Place) -> Entry {
        let entry = self.databases[db].remove(hash, place);
        if let Some(tier) = &mut self.tier {
            tier.removed(db, hash, entry.key(), entry.mark());
        }
        if let Some(feeder) = self.feeder() {
            feeder.remove(db, entry.key());
        }
        entry
    }

    #[inline(never)]
    pub(crate) fn expire(&mut self, db: usize, hash: u64, place: Place, now: UnixMillis) {
        let entry = self.detach(db, hash, place);
        self.counters.expired += 1;
        self.lateness_millis.extend(entry.deadline().map(|deadline| now.0.abs_diff(deadline.0)));
        self.changed(db, hash, entry.key(), Event::Expired);
        if self.settings.departures.to_stream {
            self.note_lapse(db, &entry, now);
        }
        self.depart(db, entry, self.settings.lazy_free.expire);
    }

    /// Evicts an entry, and returns its size. If it is due, its subscribers are owed `expired`.
    pub(crate) fn give_up(&mut self, db: usize, hash: u64, place: Place, now: UnixMillis) -> usize {
        let entry = self.databases[db].table().at(place);
        let bytes = entry.heap_bytes();
        if entry.is_due(now) && self.expiry == Expiry::Removes {
            self.expire(db, hash, place, now);
            return bytes;
        }
        let (entry, free) = (self.detach(db, hash, place), self.settings.lazy_free.eviction);
        self.counters.evicted += 1;
        self.changed(db, hash, entry.key(), Event::Evicted);
        if self.settings.departures.include_evicted && self.expiry == Expiry::Removes {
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
        if !self.tracking.is_idle() {
            self.tracking.signal(hash, key);
        }
        self.announce(db, hash, key, event);
    }

    /// Tells those who listen to a key, or are blocked on it.
    #[inline]
    pub(crate) fn announce(&mut self, db: usize, hash: u64, key: &[u8], event: Event) {
        if !self.waiters.is_empty() {
            self.waiters.signal(db, hash, key);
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
        if let Some(garbage) = Garbage::if_large(entry, free) {
            self.garbage.push(garbage);
        }
    }
}
