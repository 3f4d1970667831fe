//! Loading what a batch is about to use into the cache.

use crate::database::Database;
use crate::entry::Entry;
use crate::table::Slot;
use crate::{Keyspace, Value};

/// How many keys are prefetched together. More would only queue behind the core's dozen or so
/// outstanding cache misses.
pub(super) const PREFETCH_KEYS: usize = 32;

impl Keyspace {
    /// Starts loading keys that are about to be used. Loading many at once overlaps their cache
    /// misses, which on a large keyspace cost more than the commands.
    #[inline]
    pub fn prefetch<'k>(&self, db: usize, keys: impl Iterator<Item = &'k [u8]>) {
        self.prefetch_while(db, keys, |_, _, _| true);
    }

    /// Like [`Self::prefetch`]. Returns how many keys there are, unless one is only on disk.
    #[inline]
    pub fn prefetch_known<'k>(
        &self,
        db: usize,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Option<usize> {
        let all_are_known = !self.may_have_cold_keys(db);
        self.prefetch_while(db, keys, |key, hash, likely| {
            all_are_known
                || likely.is_some_and(|entry| entry.key() == key)
                || !self.is_unknown(db, hash, key)
        })
    }

    /// `check` is given each key, its hash, and the entry that is most likely its own.
    #[inline]
    fn prefetch_while<'k>(
        &self,
        db: usize,
        mut keys: impl Iterator<Item = &'k [u8]>,
        check: impl Fn(&[u8], u64, Option<&Entry>) -> bool,
    ) -> Option<usize> {
        let (table, mut total) = (self.databases.get(db).map(Database::table), 0);
        loop {
            let (mut window, mut count) = ([(&[][..], 0, None); PREFETCH_KEYS], 0);
            for (slot, key) in window.iter_mut().zip(&mut keys) {
                *slot = (key, self.layout.hasher.hash(key), None);
                table.inspect(|table| table.prefetch_slots(slot.1));
                count += 1;
            }
            for (_, hash, likely) in &mut window[..count] {
                *likely = table.and_then(|table| table.prefetch_item(*hash));
            }
            if !window[..count].iter().all(|&(key, hash, likely)| check(key, hash, likely)) {
                return None;
            }
            total += count;
            if count < PREFETCH_KEYS {
                return Some(total);
            }
        }
    }

    /// Starts loading a member of each of a few large hashes and sets, whose keys have been prefetched.
    pub fn prefetch_members<'k>(
        &self,
        db: usize,
        pairs: impl Iterator<Item = (&'k [u8], &'k [u8])>,
    ) {
        let Some(keys) = self.databases.get(db).map(Database::table) else { return };
        let members_of = |key| match keys.get(key)?.as_object()? {
            Value::Hash(hash) => hash.table(),
            Value::Set(set) => set.table(),
            _ => None,
        };
        let large = pairs.filter_map(|(key, member)| Some((members_of(key)?, member)));
        let mut window = [None; PREFETCH_KEYS];
        for (slot, (members, member)) in window.iter_mut().zip(large) {
            let hash = members.hash(member);
            members.prefetch_slots(hash);
            *slot = Some((members, hash));
        }
        window.into_iter().flatten().for_each(|(members, hash)| _ = members.prefetch_item(hash));
    }
}
