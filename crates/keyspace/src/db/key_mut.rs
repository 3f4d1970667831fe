//! A key that was looked up for writing.
//!
//! Every write to a key is a method here, and each ends in [`KeyMut::changed`] if it changed
//! anything. A handler only names the event; it cannot forget a watcher, the byte count, the
//! deadline index, the journal, the replicas, or to remove a collection that it has emptied.

use crate::entry::Entry;
use crate::feed::Written;
use crate::stored::{Effect, KeyEffect};
use crate::table::Place;
use crate::{
    Access, Collection, Depth, Edit, Event, Expiry, Fetched, Free, KeyRef, Keyspace, Kind, Recency,
    Stream, StringEdit, UnixMillis, Value, Watch, WrongType,
};

/// What a new value does to its key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    Until(UnixMillis),
}

/// The key may be absent.
pub struct KeyMut<'d, 'k> {
    keyspace: &'d mut Keyspace,
    db: usize,
    key: &'k [u8],
    hash: u64,
    place: Option<Place>,
    now: UnixMillis,
}

impl<'d, 'k> KeyMut<'d, 'k> {
    #[inline(always)]
    pub(super) fn open(
        keyspace: &'d mut Keyspace,
        db: usize,
        key: &'k [u8],
        access: Access,
        now: UnixMillis,
        fetched: Option<&mut Fetched>,
    ) -> Self {
        let hash = keyspace.layout.hasher.hash(key);
        let mut place = keyspace.find(db, hash, key, now);
        if place.is_none() && (keyspace.has_tier() || keyspace.expiry == Expiry::Hides) {
            place = look_further(keyspace, (db, hash, key), access, now, fetched);
        }
        if let (Some(place), Access::Read | Access::Write) = (place, access) {
            keyspace.touch(db, place, now);
        }
        match (access, place) {
            (Access::Write | Access::Silent, _) => {}
            (_, Some(_)) => keyspace.counters.hits += 1,
            (Access::Describe, None) => keyspace.counters.misses += 1,
            (Access::Read | Access::Inspect, None) => {
                keyspace.counters.misses += 1;
                keyspace.notify(db, key, Event::KeyMiss);
            }
        }
        Self { keyspace, db, key, hash, place, now }
    }

    #[inline]
    pub(super) fn into_ref(self) -> KeyRef<'d> {
        KeyRef::new(entry_at(self.keyspace, self.db, self.place), self.now)
    }

    /// The key as it is now.
    #[inline]
    pub fn view(&self) -> KeyRef<'_> {
        KeyRef::new(entry_at(self.keyspace, self.db, self.place), self.now)
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.place.is_some()
    }

    /// Makes the key a string, whatever it held. A new deadline raises `expire` after `event`.
    #[inline]
    pub fn set_string(&mut self, string: &[u8], ttl: Ttl, event: Event) {
        let old_deadline = self.view().deadline();
        let deadline = match ttl {
            Ttl::Clear => None,
            Ttl::Keep => old_deadline,
            Ttl::Until(deadline) => Some(deadline),
        };
        let overwrite = |entry: &mut Entry| {
            let fits = entry.try_overwrite(string);
            if fits && deadline != old_deadline {
                entry.set_deadline(deadline);
            }
            fits
        };
        let keeps_shape = deadline.is_some() == old_deadline.is_some();
        if !(keeps_shape && self.edit(overwrite) == Some(true)) {
            self.put(Entry::string(self.key, string, deadline));
        }
        self.log_value();
        self.changed(event);
        if let Ttl::Until(_) = ttl {
            self.keyspace.notify(self.db, self.key, Event::Expire);
        }
    }

    /// Writes `bytes` into a string at `offset`, padding with zeros, and returns its new length.
    /// An absent key counts as an empty string.
    pub fn write_string_at(
        &mut self,
        offset: usize,
        bytes: &[u8],
        event: Event,
    ) -> Result<usize, WrongType> {
        self.edit_string(event, |string| {
            string.write_at(offset, bytes);
            string.len()
        })
    }

    /// Runs `change` on the key's string. An absent key is first given an empty one.
    pub fn edit_string<R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut StringEdit<'_>) -> R,
    ) -> Result<R, WrongType> {
        let (old, is_new) = (self.view().string()?.unwrap_or_default(), !self.exists());
        if entry_at(self.keyspace, self.db, self.place).is_none_or(|it| it.as_object().is_none()) {
            // An object has room to grow, so a run of appends is not quadratic.
            let value = Value::String(old.to_vec());
            self.put(Entry::object(self.key, value, self.view().deadline()));
        }
        if is_new {
            self.log_value();
        }
        let outcome = self.edit_and_log(event, |entry, log| {
            let Some(Value::String(string)) = entry.as_object_mut() else { return None };
            let mut edit = StringEdit { string, log, is_changed: is_new };
            Some((change(&mut edit), edit.is_changed))
        });
        let (result, is_changed) = outcome.flatten().expect("the key has just been made a string");
        if is_changed {
            self.changed(event);
        }
        Ok(result)
    }

    /// Runs `change` on the key's collection, if the key exists.
    #[inline]
    pub fn update<T: Collection, R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut Edit<'_, T>) -> R,
    ) -> Result<Option<R>, WrongType> {
        self.edit_collection(event, change, |key| key.changed(event))
    }

    /// Like [`Self::update`], for the bookkeeping of a stream and its groups. That is saved and has
    /// its events, but Redis neither breaks a `WATCH` nor invalidates a client's cache for it.
    pub fn update_unwatched<R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut Edit<'_, Stream>) -> R,
    ) -> Result<Option<R>, WrongType> {
        self.edit_collection(event, change, |Self { keyspace, db, hash, key, .. }| {
            keyspace.count_change();
            // Only this can end a wait. Any other would have every blocked consumer look in vain.
            if event == Event::XGroupDestroy {
                keyspace.announce(*db, *hash, key, event);
            } else {
                keyspace.notify(*db, key, event);
            }
        })
    }

    /// Runs `change` on the key's collection, or on a new one that is kept unless it stays empty.
    #[inline]
    pub fn upsert<T: Collection, R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut Edit<'_, T>) -> R,
    ) -> Result<R, WrongType> {
        if self.exists() {
            return self.update(event, change).map(|result| result.expect("the key exists"));
        }
        let mut collection = T::default();
        let result = change(&mut Edit::new(&mut collection, &self.keyspace.packing(), None));
        self.store(collection, None, event);
        Ok(result)
    }

    /// Replaces the key's value and deadline. Storing a void collection deletes the key.
    pub fn store(&mut self, value: impl Into<Value>, deadline: Option<UnixMillis>, event: Event) {
        let value = value.into();
        if value.is_void() {
            self.remove(self.keyspace.settings.lazy_free.server_del);
        } else {
            self.put(Entry::of(self.key, value, deadline));
            self.log_value();
            self.changed(event);
        }
    }

    /// Like [`Self::store`], but a key that is replaced counts as new, as for `COPY ... REPLACE`.
    pub fn store_as_new(&mut self, value: Value, deadline: Option<UnixMillis>, event: Event) {
        self.put_as_new(value, deadline, self.keyspace.settings.eviction.first_stamp(self.now));
        self.changed(event);
    }

    /// Like [`Self::store_as_new`], for a value that has a past. A deadline that has already come
    /// deletes the key.
    pub fn restore(
        &mut self,
        value: Value,
        deadline: Option<UnixMillis>,
        recency: Option<Recency>,
    ) {
        if deadline.is_some_and(|deadline| self.has_come(deadline)) {
            self.remove(self.keyspace.settings.lazy_free.server_del);
        } else {
            let stamp = self.keyspace.settings.eviction.stamp_for(recency, self.now);
            self.put_as_new(value, deadline, stamp);
            self.changed(Event::Restore);
        }
    }

    /// Deletes the key, and returns whether it existed.
    #[inline]
    pub fn remove(&mut self, free: Free) -> bool {
        let Some(entry) = self.detach() else { return false };
        self.keyspace.dispose(entry, free);
        self.changed(Event::Del);
        true
    }

    /// Gives an existing key a deadline. One that has already come deletes the key.
    pub fn expire_at(&mut self, deadline: UnixMillis) {
        if self.has_come(deadline) {
            self.remove(self.keyspace.settings.lazy_free.expire);
        } else if self.exists() {
            self.set_deadline(Some(deadline));
            self.changed(Event::Expire);
        }
    }

    /// Removes the key's deadline, and returns whether it had one.
    pub fn persist(&mut self) -> bool {
        let had_deadline = self.view().deadline().is_some();
        if had_deadline {
            self.set_deadline(None);
            self.changed(Event::Persist);
        }
        had_deadline
    }

    pub(super) fn watch(&mut self, watch: &Watch) {
        let Keyspace { databases, watches, .. } = self.keyspace;
        let view = KeyRef::new(self.place.map(|it| databases[self.db].table().at(it)), self.now);
        watches.add(self.db, self.hash, self.key, view, watch);
    }

    #[inline]
    pub(super) fn changed(&mut self, event: Event) {
        self.keyspace.changed(self.db, self.hash, self.key, event);
    }

    /// Removes the value with its deadline and its stamp, and tells nobody.
    pub(super) fn take(&mut self) -> Option<(Value, Option<UnixMillis>, u32)> {
        let entry = self.detach()?;
        let (deadline, stamp) = (entry.deadline(), entry.access());
        Some((entry.into_value(), deadline, stamp))
    }

    pub(super) fn put_as_new(&mut self, value: Value, deadline: Option<UnixMillis>, stamp: u32) {
        if self.exists() {
            self.keyspace.notify(self.db, self.key, Event::New);
        }
        self.put_stamped(Entry::of(self.key, value, deadline), stamp);
        self.log_value();
    }

    /// To a primary's commands no deadline has, because it will say when the key is to go.
    fn has_come(&self, deadline: UnixMillis) -> bool {
        deadline <= self.now && self.keyspace.expiry != Expiry::Ignores
    }

    fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        self.edit(|entry| entry.set_deadline(deadline));
        if let Some(tier) = &mut self.keyspace.tier {
            let effect = KeyEffect::Deadline(deadline);
            tier.log.push(Effect::Key(tier.spaces.of(self.db), self.key, effect));
            self.mark_dirty();
        }
        if let Some(feeder) = self.keyspace.feeder() {
            feeder.set_deadline(self.db, self.key, deadline);
        }
    }

    /// Tells the disk tier and the replicas of the key's whole value and deadline.
    #[inline]
    fn log_value(&mut self) {
        if let (Keyspace { tier: Some(tier), databases, .. }, Some(place)) =
            (&mut *self.keyspace, self.place)
        {
            let entry = databases[self.db].table().at(place);
            tier.log.put(tier.spaces.of(self.db), self.key, entry.value(), entry.deadline());
            self.mark_dirty();
        }
        if let (Keyspace { feeder: Some(feeder), databases, expiry, .. }, Some(place)) =
            (&mut *self.keyspace, self.place)
            && *expiry != Expiry::Ignores
        {
            feeder.put(written(self.db, self.key, databases[self.db].table().at(place)));
        }
    }

    #[inline]
    fn mark_dirty(&mut self) {
        if let (Keyspace { tier: Some(tier), databases, .. }, Some(place)) =
            (&mut *self.keyspace, self.place)
        {
            let database = &mut databases[self.db];
            let mark = tier.dirty(self.db, self.hash, database.table().at(place).mark());
            database.set_mark(place, mark);
        }
    }

    /// Calls `tell` if anything changed.
    #[inline]
    fn edit_collection<T: Collection, R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut Edit<'_, T>) -> R,
        tell: impl FnOnce(&mut Self),
    ) -> Result<Option<R>, WrongType> {
        let packing = self.keyspace.packing();
        let outcome = self.edit_and_log(event, |entry, log| {
            let collection = T::of_mut(entry.as_object_mut().ok_or(WrongType)?)?;
            let mut edit = Edit::new(collection, &packing, log);
            let result = change(&mut edit);
            Ok((result, edit.is_changed(), collection.is_void()))
        });
        let Some((result, is_changed, is_void)) = outcome.transpose()? else { return Ok(None) };
        if is_changed {
            tell(self);
        }
        if is_void {
            self.remove(Free::Now);
        }
        Ok(Some(result))
    }

    /// Like [`Self::edit`]. With a disk tier or replicas, `change` writes what it does into a buffer.
    #[inline]
    fn edit_and_log<R>(
        &mut self,
        event: Event,
        change: impl FnOnce(&mut Entry, Option<&mut Vec<u8>>) -> R,
    ) -> Option<R> {
        let place = self.place?;
        let Keyspace { tier, feeder, databases, expiry, .. } = &mut *self.keyspace;
        let mut feeder = feeder.as_deref_mut().filter(|_| *expiry != Expiry::Ignores);
        let begun = tier.as_mut().map(|it| it.log.begin_edit(it.spaces.of(self.db), self.key));
        let (open, buffer) = begun.unzip();
        let buffer = buffer.or(feeder.as_mut().map(|feeder| &mut feeder.changes));
        let database = &mut databases[self.db];
        let result = database.edit(self.hash, place, |entry| change(entry, buffer));
        if let Some(feeder) = feeder {
            let logged = tier.as_ref().zip(open.as_ref()).map(|(it, open)| it.log.changes_of(open));
            feeder.edit(written(self.db, self.key, database.table().at(place)), event, logged);
        }
        if let (Some(tier), Some(open)) = (tier, open)
            && tier.log.end_edit(open, database.table().at(place).heap_bytes())
        {
            self.mark_dirty();
        }
        Some(result)
    }

    /// A key that gets a new value keeps its history of use.
    #[inline]
    fn put(&mut self, entry: Entry) {
        let first_stamp = || self.keyspace.settings.eviction.first_stamp(self.now);
        self.put_stamped(entry, self.view().stamp().unwrap_or_else(first_stamp));
    }

    #[inline]
    fn put_stamped(&mut self, mut entry: Entry, stamp: u32) {
        entry.set_access(stamp);
        if let Some(place) = self.place {
            if let Some(feeder) = self.keyspace.feeder()
                && entry.value().kind() != Kind::String
            {
                feeder.remove(self.db, self.key);
            }
            let old = self.keyspace.databases[self.db].replace(self.hash, place, entry);
            self.keyspace.dispose(old, self.keyspace.settings.lazy_free.server_del);
        } else {
            self.keyspace.database_mut(self.db);
            if let Some(tier) = &mut self.keyspace.tier {
                entry.set_mark(tier.shadows[self.db].revive(self.hash, self.key));
            }
            self.place = Some(self.keyspace.databases[self.db].insert(self.hash, entry));
            self.keyspace.notify(self.db, self.key, Event::New);
        }
    }

    #[inline]
    fn edit<R>(&mut self, change: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        let place = self.place?;
        Some(self.keyspace.database_mut(self.db).edit(self.hash, place, change))
    }

    #[inline]
    fn detach(&mut self) -> Option<Entry> {
        let place = self.place.take()?;
        Some(self.keyspace.detach(self.db, self.hash, place))
    }
}

#[inline]
fn written<'a>(db: usize, key: &'a [u8], entry: &'a Entry) -> Written<'a> {
    Written { db, key, value: entry.value(), deadline: entry.deadline() }
}

#[inline]
fn entry_at(keyspace: &Keyspace, db: usize, place: Option<Place>) -> Option<&Entry> {
    Some(keyspace.database(db)?.table().at(place?))
}

/// Looks where [`Keyspace::find`] does not: on disk, and among the keys that a replica hides.
#[inline(never)]
fn look_further(
    keyspace: &mut Keyspace,
    (db, hash, key): (usize, u64, &[u8]),
    access: Access,
    now: UnixMillis,
    fetched: Option<&mut Fetched>,
) -> Option<Place> {
    if keyspace.is_unknown(db, hash, key)
        && let Err(fault) = keyspace.warm((db, key, Depth::Value), fetched, now)
    {
        keyspace.tier.as_mut()?.fault = Some(fault);
    }
    match access {
        // A write that was under way when the server became a replica must not add the key again.
        Access::Write | Access::Silent if keyspace.expiry == Expiry::Hides => {
            keyspace.database(db)?.table().find(hash, key)
        }
        _ => keyspace.find(db, hash, key, now),
    }
}
