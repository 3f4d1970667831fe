//! A map from byte strings to byte strings: the large form of a hash or a set.

use fastrand::Rng;

use crate::KeyHasher;
use crate::entry::Entry;
use crate::memory::block_size;
use crate::table::{self, Slot, Table};

pub(super) type Pair<'a> = (&'a [u8], &'a [u8]);
pub(super) type Iter<'a> = std::iter::Map<table::Iter<'a, Entry>, fn(&'a Entry) -> Pair<'a>>;

#[derive(Clone)]
pub(super) struct Dict {
    table: Table<Entry>,
    entry_bytes: usize,
}

impl Dict {
    pub(super) fn new(hasher: KeyHasher) -> Box<Self> {
        Box::new(Self { table: Table::new(hasher), entry_bytes: 0 })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.table.len()
    }

    #[inline]
    pub(super) fn table(&self) -> &Table<Entry> {
        &self.table
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        block_size(size_of::<Self>()) + self.table.heap_bytes() + self.entry_bytes
    }

    #[inline]
    pub(super) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.table.get(key).map(|entry| pair(entry).1)
    }

    /// Returns whether the key is new.
    pub(super) fn insert(&mut self, key: &[u8], value: &[u8]) -> bool {
        let hash = self.table.hash(key);
        let place = self.table.find(hash, key);
        if place.is_some_and(|place| self.table.at_mut(place).try_overwrite(value)) {
            return false;
        }
        let entry = Entry::string(key, value, None);
        self.entry_bytes += entry.heap_bytes();
        match place {
            Some(place) => self.entry_bytes -= self.table.replace(place, entry).heap_bytes(),
            None => _ = self.table.insert(hash, entry),
        }
        place.is_none()
    }

    /// Returns whether the key was there.
    pub(super) fn remove(&mut self, key: &[u8]) -> bool {
        let Some(place) = self.table.find(self.table.hash(key), key) else { return false };
        self.entry_bytes -= self.table.remove(place).heap_bytes();
        true
    }

    pub(super) fn iter(&self) -> Iter<'_> {
        self.table.iter().map(pair)
    }

    pub(super) fn random(&self, rng: &mut Rng) -> Option<Pair<'_>> {
        self.table.random(rng).map(|place| pair(self.table.at(place)))
    }

    /// See [`Table::scan`].
    pub(super) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(Pair<'a>),
    ) -> u64 {
        self.table.scan(cursor, count, |entry| visit(pair(entry)))
    }
}

#[inline]
fn pair(entry: &Entry) -> Pair<'_> {
    (entry.key(), entry.value().as_string().expect("a dict holds only strings"))
}
