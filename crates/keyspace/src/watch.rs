//! Who is watching which keys, for `WATCH`.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashTable;

use crate::{KeyRef, UnixMillis};

/// One client's watch over any number of keys, on any shards.
#[derive(Clone, Debug, Default)]
pub struct Watch(Arc<AtomicBool>);

impl Watch {
    /// Whether a watched key has changed. The answer is final only while the shards of all those
    /// keys are held, and taking hold of them orders this read after their writes.
    pub fn is_broken(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

struct Watched {
    hash: u64,
    db: usize,
    key: Box<[u8]>,
    /// The key is as it was, so it need not be read again if it has left memory.
    exists: bool,
    deadline: Option<UnixMillis>,
    watches: Vec<Watch>,
}

#[derive(Default)]
pub(crate) struct Watches(HashTable<Watched>);

impl Watches {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn add(&mut self, db: usize, hash: u64, key: &[u8], now: KeyRef<'_>, watch: &Watch) {
        let watched = self.0.entry(hash, is(db, key), |watched| watched.hash);
        let (exists, deadline) = (now.exists(), now.deadline());
        let new = || Watched { hash, db, key: key.into(), exists, deadline, watches: Vec::new() };
        watched.or_insert_with(new).get_mut().watches.push(watch.clone());
    }

    /// If the key has fallen due, that breaks its watches first.
    pub(crate) fn remove(
        &mut self,
        db: usize,
        hash: u64,
        key: &[u8],
        now: UnixMillis,
        watch: &Watch,
    ) {
        if self.0.find(hash, is(db, key)).is_some_and(|it| it.deadline.is_some_and(|at| at < now)) {
            self.signal(db, hash, key);
        }
        if let Ok(mut watched) = self.0.find_entry(hash, is(db, key)) {
            watched.get_mut().watches.retain(|other| !Arc::ptr_eq(&other.0, &watch.0));
            if watched.get().watches.is_empty() {
                watched.remove();
            }
        }
        if self.0.len() < self.0.capacity() / 64 {
            self.0.shrink_to_fit(|watched| watched.hash);
        }
    }

    /// Breaks every watch on a key. A broken watch stays broken, so it is forgotten.
    pub(crate) fn signal(&mut self, db: usize, hash: u64, key: &[u8]) {
        if let Ok(watched) = self.0.find_entry(hash, is(db, key)) {
            let (watched, _) = watched.remove();
            watched.watches.iter().for_each(|watch| watch.0.store(true, Ordering::Relaxed));
        }
    }

    /// The watched keys, and whether each exists.
    pub(crate) fn keys_in(&self, db: usize) -> Vec<(Box<[u8]>, bool)> {
        self.0
            .iter()
            .filter(|watched| watched.db == db)
            .map(|watched| (watched.key.clone(), watched.exists))
            .collect()
    }
}

fn is(db: usize, key: &[u8]) -> impl Fn(&Watched) -> bool {
    move |watched| watched.db == db && *watched.key == *key
}
