//! How keys come into memory, and leave it.

use super::{Depth, Fault, Fetched, Keycache, Listing, Query, Stored, Want};
use crate::entry::{Entry, Mark};
use crate::stored::Space;
use crate::table::{Place, Slot};
use crate::{Free, Keyspace, Recency, UnixMillis, Value};

impl Keyspace {
    /// Whether only the disk can tell what the key holds.
    #[inline]
    pub fn is_unknown(&self, db: usize, hash: u64, key: &[u8]) -> bool {
        let Some(tier) = &self.tier else { return false };
        tier.shadows.get(db).is_some_and(|shadow| {
            shadow.may_have_cold_keys()
                && self.databases[db].table().find(hash, key).is_none()
                && shadow.may_be_cold(hash, key, tier.keycache)
        })
    }

    #[inline]
    pub fn may_have_cold_keys(&self, db: usize) -> bool {
        let shadow = self.tier.as_ref().and_then(|tier| tier.shadows.get(db));
        shadow.is_some_and(|shadow| shadow.may_have_cold_keys())
    }

    /// What must still be read before a command can use the key.
    pub fn want(
        &self,
        (db, key, depth): (usize, &[u8], Depth),
        fetched: &Fetched,
        now: UnixMillis,
    ) -> Option<Want> {
        if !self.is_unknown(db, self.layout.hasher.hash(key), key) {
            return None;
        }
        let space = self.space_of(db);
        let depth = match fetched.answer(space, key) {
            None => depth,
            Some(Ok(Some(stored))) if !self.suffices(stored, depth, now) => Depth::Value,
            Some(_) => return None,
        };
        Some(Want { space, key: key.into(), depth })
    }

    /// A key that expires with its value needs it, whatever the command.
    fn suffices(&self, stored: &Stored, depth: Depth, now: UnixMillis) -> bool {
        let departs = stored.deadline.is_some_and(|deadline| deadline < now)
            && self.settings.departures.need_value(stored.kind);
        stored.value.is_some() || !(departs || depth.reads(stored.stored_bytes))
    }

    /// Makes an unknown key known, from `fetched` or else by waiting for the disk.
    ///
    /// If the value is not needed, an empty one stands in for it until [`Self::drop_outlines`].
    #[cold]
    pub(crate) fn warm(
        &mut self,
        (db, key, depth): (usize, &[u8], Depth),
        mut fetched: Option<&mut Fetched>,
        now: UnixMillis,
    ) -> Result<(), Fault> {
        let (space, hash) = (self.space_of(db), self.layout.hasher.hash(key));
        let fetch = |depth| self.tier().disk.fetch(&Want { space, key: key.into(), depth });
        let carried = fetched.as_mut().and_then(|fetched| fetched.take_answer(space, key));
        let stored = match carried.unwrap_or_else(|| fetch(depth))? {
            Some(stored) if !self.suffices(&stored, depth, now) => fetch(Depth::Value)?,
            stored => stored,
        };
        let hasher = self.layout.hasher;
        match stored {
            None => {
                self.tier_mut().shadows[db].note_missing(hash, key, hasher);
                fetched.into_iter().for_each(|it| it.add_answer(space, key.into(), Ok(None)));
            }
            Some(stored) => {
                if stored.value.is_none() {
                    self.tier_mut().outlines.push((db, key.into()));
                }
                self.take_in(db, hash, key, stored, now);
            }
        }
        Ok(())
    }

    /// Sends the keys back whose stand-ins were neither replaced nor deleted.
    #[inline]
    pub(crate) fn drop_outlines(&mut self) {
        while let Some((db, key)) = self.tier.as_mut().and_then(|tier| tier.outlines.pop()) {
            let (hash, table) = (self.layout.hasher.hash(&key), self.databases[db].table());
            if let Some(place) = table.find(hash, &key)
                && table.at(place).mark() == Mark::None
            {
                self.move_out(db, hash, place);
            }
        }
    }

    /// Takes in a key that nobody has asked for. It was read with its value.
    pub fn preload(&mut self, space: Space, key: &[u8], stored: Stored, now: UnixMillis) {
        let hash = self.layout.hasher.hash(key);
        if let Some(db) = self.spaces().db_of(space).filter(|&db| self.is_unknown(db, hash, key)) {
            assert!(stored.value.is_some(), "a preloaded key has its value");
            self.take_in(db, hash, key, stored, now);
        }
    }

    /// Tells the keycache of a name that is on disk.
    pub fn cache_name(&mut self, space: Space, key: &[u8]) {
        let hash = self.layout.hasher.hash(key);
        if let Some(db) = self.spaces().db_of(space).filter(|&db| self.is_unknown(db, hash, key)) {
            self.tier_mut().shadows[db].cache_name(hash, key);
        }
    }

    /// The keycache has been told of every name, and can now say that a key does not exist.
    pub fn complete_keycache(&mut self) {
        self.tier_mut().keycache = Keycache::Complete;
    }

    pub(crate) fn listing(
        &self,
        db: usize,
        query: &Query,
        fetched: Option<&mut Fetched>,
    ) -> Result<Listing, Fault> {
        let space = self.space_of(db);
        let carried = fetched.and_then(|fetched| fetched.take_listing(space, query));
        carried.unwrap_or_else(|| self.tier().disk.list(space, query))
    }

    /// Drops a clean entry, and returns its size.
    pub(crate) fn move_out(&mut self, db: usize, hash: u64, place: Place) -> usize {
        let entry = self.databases[db].remove(hash, place);
        debug_assert_eq!(entry.mark(), Mark::None);
        let (tier, bytes) = (self.tier_mut(), entry.heap_bytes());
        tier.shadows[db].count_out(entry.deadline());
        if tier.keycache != Keycache::Off {
            tier.shadows[db].cache_name(hash, entry.key());
        }
        self.dispose(entry, Free::Lazily);
        bytes
    }

    fn take_in(&mut self, db: usize, hash: u64, key: &[u8], stored: Stored, now: UnixMillis) {
        let value = stored.value.unwrap_or_else(|| Value::empty(stored.kind));
        let mut entry = Entry::of(key, value, stored.deadline);
        let idle_seconds = now.0.saturating_sub(stored.written.0).max(0) as u64 / 1000;
        let recency = Some(Recency::IdleSeconds(idle_seconds));
        entry.set_access(self.settings.eviction.stamp_for(recency, now));
        if entry.heap_bytes() > self.settings.eviction.giant_bytes() {
            self.tier_mut().giant = Some((db, hash));
        }
        self.tier_mut().shadows[db].count_in(hash, key, stored.deadline);
        self.databases[db].insert(hash, entry);
    }
}
