//! Flushing and swapping whole databases.

use crate::database::Database;
use crate::garbage::PROMPT_BYTES_MAX;
use crate::stored::Rearrangement;
use crate::{Depth, Free, Garbage, Keyspace, UnixMillis};

impl Keyspace {
    pub(crate) fn flush(&mut self, db: usize, free: Free, now: UnixMillis) {
        self.empty(db, free, now);
        self.rearrange(Rearrangement::Flush(db));
    }

    pub(crate) fn flush_all(&mut self, free: Free, now: UnixMillis) {
        (0..self.databases.len()).for_each(|db| self.empty(db, free, now));
        self.rearrange(Rearrangement::FlushAll);
    }

    fn empty(&mut self, db: usize, free: Free, now: UnixMillis) {
        if db >= self.databases.len() {
            return;
        }
        self.signal_watches_on_keys_of(db, db, now);
        self.waiters.signal_all(db);
        self.drop_shadow(db);
        let old = std::mem::replace(&mut self.databases[db], Database::new(self.layout.hasher));
        let keys = old.table().len();
        self.counters.changes += keys as u64;
        if old.capture.is_some() {
            self.flushed_in_capture.push(old);
        } else if (free == Free::Lazily && keys > 0) || old.heap_bytes() > PROMPT_BYTES_MAX {
            self.garbage.push(Garbage::new(keys, old));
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
        [first, second].into_iter().for_each(|db| self.waiters.signal_all(db));
        self.tier.iter_mut().for_each(|tier| tier.shadows.swap(first, second));
        self.rearrange(Rearrangement::Swap(first, second));
        self.counters.changes += 1;
    }

    fn rearrange(&mut self, rearrangement: Rearrangement) {
        self.tracking.signal_all();
        self.tier.iter_mut().for_each(|tier| tier.rearrange(rearrangement));
        self.feeder().into_iter().for_each(|feeder| feeder.rearrange(rearrangement));
    }

    /// Breaks the watches in database `watched` whose keys exist in database `holder`.
    fn signal_watches_on_keys_of(&mut self, watched: usize, holder: usize, now: UnixMillis) {
        for (key, existed) in self.watches.keys_in(watched) {
            let hash = self.layout.hasher.hash(&key);
            let exists = if !self.is_unknown(holder, hash, &key) {
                self.find(holder, hash, &key, now).is_some()
            } else if watched == holder {
                // Any change would have ended the watch.
                existed
            } else {
                self.warm((holder, &key, Depth::Outline), None, now).is_err()
                    || self.find(holder, hash, &key, now).is_some()
            };
            self.drop_outlines();
            if exists {
                self.watches.signal(watched, hash, &key);
            }
        }
    }
}
