//! Which clients may have which keys in their caches, for `CLIENT TRACKING`. As in Redis, a name
//! stands for its key in every database.

use fastrand::Rng;
use hashbrown::HashTable;

/// What clients are to be told.
#[derive(Debug, PartialEq, Eq)]
pub enum Invalidation {
    /// To the clients that have read the key since it last changed.
    Read { key: Box<[u8]>, readers: Vec<u64>, writer: Option<u64> },
    /// To the clients that follow a prefix of the key.
    Prefixed { key: Box<[u8]>, writer: Option<u64> },
    /// To all: a database was flushed or swapped. Every shard says so.
    Everything,
}

struct Tracked {
    hash: u64,
    key: Box<[u8]>,
    /// Sorted.
    readers: Vec<u64>,
}

#[derive(Default)]
pub struct Tracking {
    keys: HashTable<Tracked>,
    readers: usize,
    /// Sorted, and none begins with another.
    prefixes: Vec<Box<[u8]>>,
    /// The client whose commands are running, if it wants to be told apart.
    pub writer: Option<u64>,
    invalidations: Vec<Invalidation>,
}

impl Tracking {
    #[inline]
    pub(crate) fn is_idle(&self) -> bool {
        self.keys.is_empty() && self.prefixes.is_empty()
    }

    #[inline]
    pub fn has_invalidations(&self) -> bool {
        !self.invalidations.is_empty()
    }

    pub fn take_invalidations(&mut self) -> Vec<Invalidation> {
        std::mem::take(&mut self.invalidations)
    }

    /// How many keys are remembered, and how many readers of them.
    pub fn counts(&self) -> (usize, usize) {
        (self.keys.len(), self.readers)
    }

    pub fn set_prefixes(&mut self, mut prefixes: Vec<Box<[u8]>>) {
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        self.prefixes = prefixes;
    }

    pub(crate) fn add(&mut self, hash: u64, key: &[u8], reader: u64) {
        let new = || Tracked { hash, key: key.into(), readers: Vec::new() };
        let entry = self.keys.entry(hash, |it| *it.key == *key, |it| it.hash);
        let readers = &mut entry.or_insert_with(new).into_mut().readers;
        if let Err(index) = readers.binary_search(&reader) {
            readers.insert(index, reader);
            self.readers += 1;
        }
    }

    /// Invalidates keys at random until no more than `keys_max` are left.
    pub(crate) fn trim(&mut self, keys_max: usize, rng: &mut Rng) {
        while self.keys.len() > keys_max {
            if let Ok(entry) = self.keys.get_bucket_entry(rng.usize(..self.keys.num_buckets())) {
                let (tracked, _) = entry.remove();
                self.invalidate(tracked, None);
            }
        }
    }

    pub(crate) fn signal(&mut self, hash: u64, key: &[u8]) {
        if let Ok(entry) = self.keys.find_entry(hash, |it| *it.key == *key) {
            let (tracked, _) = entry.remove();
            self.invalidate(tracked, self.writer);
        }
        let candidates = &self.prefixes[..self.prefixes.partition_point(|prefix| **prefix <= *key)];
        if candidates.last().is_some_and(|prefix| key.starts_with(prefix)) {
            self.invalidations
                .push(Invalidation::Prefixed { key: key.into(), writer: self.writer });
        }
    }

    pub(crate) fn signal_all(&mut self) {
        (self.keys, self.readers) = (HashTable::new(), 0);
        self.invalidations.push(Invalidation::Everything);
    }

    fn invalidate(&mut self, Tracked { key, readers, .. }: Tracked, writer: Option<u64>) {
        self.readers -= readers.len();
        self.invalidations.push(Invalidation::Read { key, readers, writer });
        if self.keys.len() < self.keys.capacity() / 16 {
            self.keys.shrink_to(2 * self.keys.len(), |it| it.hash);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_matches_however_its_prefixes_overlap() {
        let mut tracking = Tracking::default();
        tracking.set_prefixes(["ab", "a", "abc", "c:1"].map(|it| it.as_bytes().into()).into());
        for (key, matches) in
            [("a", true), ("az", true), ("b", false), ("c:", false), ("c:12", true)]
        {
            tracking.signal(0, key.as_bytes());
            assert_eq!(tracking.invalidations.pop().is_some(), matches, "{key}");
        }
    }
}
