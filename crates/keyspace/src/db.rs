//! The view that a command runs against: one database, on one shard or on several, at one instant.

mod cold;
mod key_mut;
mod key_ref;
mod listing;
mod serving;
mod string_edit;

pub use cold::Need;
use fastrand::Rng;
pub use key_mut::{KeyMut, Ttl};
pub use key_ref::{KeyRef, WrongType};
pub use serving::AtHand;
pub use string_edit::StringEdit;

use crate::{Event, Expiry, Fetched, Free, Keyspace, Packing, Settings, UnixMillis, Watch};

/// Why a key is opened, which decides what Redis's statistics make of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Counts as a hit or a miss, and as a use of the key.
    Read,
    /// Counts as a hit or a miss, but leaves the key as idle as it was.
    Inspect,
    /// Like `Inspect`, but a miss raises no event.
    Describe,
    /// Counts as a use only.
    Write,
    /// Counts as nothing.
    Silent,
}

pub struct Db<'a> {
    keyspaces: &'a mut [Keyspace],
    route: &'a dyn Fn(&[u8]) -> usize,
    index: usize,
    now: UnixMillis,
    fetched: Option<&'a mut Fetched>,
    /// A script is calling.
    pub is_scripted: bool,
}

impl<'a> Db<'a> {
    /// A view of one shard, which must own every key that is opened.
    #[inline]
    pub fn of_one(keyspace: &'a mut Keyspace, index: usize, now: UnixMillis) -> Self {
        Self::of_several(std::slice::from_mut(keyspace), &|_| 0, index, now)
    }

    /// A view of several shards. `route` says which of `keyspaces` owns a key.
    #[inline]
    pub fn of_several(
        keyspaces: &'a mut [Keyspace],
        route: &'a dyn Fn(&[u8]) -> usize,
        index: usize,
        now: UnixMillis,
    ) -> Self {
        Self { keyspaces, route, index, now, fetched: None, is_scripted: false }
    }

    /// The same shards at the same instant, in another database below [`Self::databases`].
    pub fn select(&mut self, index: usize) -> Db<'_> {
        let fetched = self.fetched.as_deref_mut();
        Db {
            keyspaces: self.keyspaces,
            route: self.route,
            index,
            now: self.now,
            fetched,
            is_scripted: self.is_scripted,
        }
    }

    pub fn index(&self) -> usize {
        self.index
    }

    pub fn databases(&self) -> usize {
        self.keyspaces[0].layout.databases
    }

    #[inline]
    pub fn now(&self) -> UnixMillis {
        self.now
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.keyspaces[0].settings
    }

    /// See [`Settings::growth_bytes_max`].
    #[inline]
    pub fn growth_bytes_max(&self) -> usize {
        if self.is_replicating() { usize::MAX } else { self.settings().growth_bytes_max }
    }

    /// Whether the command comes from a primary, which has already checked it.
    pub fn is_replicating(&self) -> bool {
        self.keyspaces[0].expiry == Expiry::Ignores
    }

    /// Whether only a primary may change the data just now.
    pub fn is_frozen(&self) -> bool {
        self.keyspaces[0].expiry == Expiry::Hides
    }

    /// What it takes to build a collection outside the keyspace.
    pub fn packing(&self) -> Packing {
        self.keyspaces[0].packing()
    }

    /// A generator of its own for one command.
    pub fn rng(&mut self) -> Rng {
        self.keyspaces[0].rng.fork()
    }

    #[inline]
    pub fn read(&mut self, key: &[u8]) -> KeyRef<'_> {
        self.open(key, Access::Read).into_ref()
    }

    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> KeyRef<'_> {
        self.open(key, Access::Inspect).into_ref()
    }

    pub fn describe(&mut self, key: &[u8]) -> KeyRef<'_> {
        self.open(key, Access::Describe).into_ref()
    }

    /// What `OBJECT FREQ` answers. It means something only under an LFU policy.
    pub fn frequency(&mut self, key: &[u8]) -> Option<u8> {
        let (eviction, now) = (self.settings().eviction, self.now);
        self.describe(key).stamp().map(|stamp| eviction.frequency(stamp, now))
    }

    #[inline]
    pub fn write<'d, 'k>(&'d mut self, key: &'k [u8]) -> KeyMut<'d, 'k> {
        self.open(key, Access::Write)
    }

    #[inline]
    pub fn open<'d, 'k>(&'d mut self, key: &'k [u8], access: Access) -> KeyMut<'d, 'k> {
        let shard = self.shard_of(key);
        if self.keyspaces.len() > 1 && !self.keyspaces[shard].listening.is_empty() {
            let so_far = self.keyspaces.iter().map(|keyspace| keyspace.notifications.len()).sum();
            self.keyspaces[shard].notification_order = so_far;
        }
        if self.keyspaces.len() > 1 && !self.keyspaces[shard].waiters.is_empty() {
            self.order_next_ready(shard);
        }
        let fetched = self.fetched.as_deref_mut();
        KeyMut::open(&mut self.keyspaces[shard], self.index, key, access, self.now, fetched)
    }

    /// Looks at a key and changes nothing, so that several can be held at once. Open it first, for
    /// the sake of the statistics, of lazy expiry and of the disk tier.
    pub fn peek(&self, key: &[u8]) -> KeyRef<'_> {
        let keyspace = &self.keyspaces[self.shard_of(key)];
        let entry = keyspace.database(self.index).and_then(|database| database.table().get(key));
        let shows_due = keyspace.expiry == Expiry::Ignores;
        KeyRef::new(entry.filter(|entry| shows_due || !entry.is_due(self.now)), self.now)
    }

    /// See [`Keyspace::prefetch_members`]. With several shards it does nothing.
    pub fn prefetch_members<'k>(&self, pairs: impl Iterator<Item = (&'k [u8], &'k [u8])>) {
        if let [keyspace] = &*self.keyspaces {
            keyspace.prefetch_members(self.index, pairs);
        }
    }

    /// Starts loading keys that a command is about to open one by one.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        if let [keyspace] = &*self.keyspaces {
            keyspace.prefetch(self.index, keys);
        }
    }

    /// Moves the value and deadline of `from`, if it exists, to `to` in database `db`, replacing
    /// what is there. Each key gets its event, after `new` for the target.
    pub fn transfer(&mut self, from: (&[u8], Event), db: usize, to: (&[u8], Event)) {
        if !self.open(from.0, Access::Silent).exists() {
            return;
        }
        // Within a shard, a replica can do the same without being sent the value.
        let (shard, source) = (self.shard_of(from.0), (self.index, from.0));
        let is_within = shard == self.shard_of(to.0);
        let feeder = self.keyspaces[shard].feeder.take_if(|_| is_within);
        let (value, deadline, stamp) = self.open(from.0, Access::Silent).take().expect("it exists");
        self.select(db).open(to.0, Access::Silent).put_as_new(value, deadline, stamp);
        if feeder.is_some() {
            let keyspace = &mut self.keyspaces[shard];
            keyspace.feeder = feeder;
            keyspace.feeder().into_iter().for_each(|feeder| feeder.transfer(source, (db, to.0)));
        }
        self.open(from.0, Access::Silent).changed(from.1);
        self.select(db).open(to.0, Access::Silent).changed(to.1);
    }

    pub fn flush(&mut self, free: Free) {
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.flush(self.index, free, self.now));
    }

    /// Flushes every database, not only this one.
    pub fn flush_all(&mut self, free: Free) {
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.flush_all(free, self.now));
    }

    /// Exchanges the contents of this database and `other`.
    pub fn swap_with(&mut self, other: usize) {
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.swap(self.index, other, self.now));
    }

    /// Makes any later change to `key` break `watch`. A key that is already due is expired first.
    pub fn watch(&mut self, key: &[u8], watch: &Watch) {
        self.open(key, Access::Silent).watch(watch);
    }

    /// Ends a watch on `key`. If the key has fallen due meanwhile, that breaks the watch first.
    pub fn unwatch(&mut self, key: &[u8], watch: &Watch) {
        let shard = self.shard_of(key);
        let keyspace = &mut self.keyspaces[shard];
        keyspace.watches.remove(self.index, keyspace.layout.hasher.hash(key), key, self.now, watch);
    }

    /// Remembers that a client has read `key`, and may keep what it saw.
    pub fn track(&mut self, key: &[u8], client: u64) {
        let Keyspace { tracking, layout, settings, rng, .. } =
            &mut self.keyspaces[self.shard_of(key)];
        tracking.add(layout.hasher.hash(key), key, client);
        tracking.trim(settings.tracked_keys_max.div_ceil(layout.shards), rng);
    }

    /// The memory of a key and its value.
    pub fn memory_usage(&mut self, key: &[u8]) -> Option<usize> {
        self.open(key, Access::Silent).view().heap_bytes()
    }

    #[inline]
    fn shard_of(&self, key: &[u8]) -> usize {
        if self.keyspaces.len() == 1 { 0 } else { (self.route)(key) }
    }
}

#[cfg(test)]
mod tests;
