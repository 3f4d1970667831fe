//! The large form: a table that finds a member's record, and a tree that keeps the records in order.

use std::ops::Range;

use super::Insertion;
use super::record::Record;
use super::tree::{Item, Tree};
use crate::KeyHasher;
use crate::memory::block_size;
use crate::table::{Slot, Table};

pub(super) struct Large {
    table: Table<Record>,
    tree: Tree,
    record_bytes: usize,
    hasher: KeyHasher,
}

impl Large {
    pub(super) fn new(hasher: KeyHasher) -> Self {
        Self { table: Table::new(hasher), tree: Tree::new(), record_bytes: 0, hasher }
    }

    #[inline]
    pub(super) fn table(&self) -> &Table<Record> {
        &self.table
    }

    #[inline]
    pub(super) fn tree(&self) -> &Tree {
        &self.tree
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        let indexes = self.table.heap_bytes() + self.tree.heap_bytes();
        block_size(size_of::<Self>()) + indexes + self.record_bytes
    }

    /// Gives `member` the new score, if any, that `decide` makes of its present one.
    #[inline]
    pub(super) fn insert_with(
        &mut self,
        member: &[u8],
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) -> Insertion {
        let hash = self.table.hash(member);
        let old = self.table.find(hash, member).map(|place| self.table.at(place));
        match (old, decide(old.map(Record::score))) {
            (None, Some(score)) => {
                self.add(hash, member, score);
                Insertion::Added
            }
            (Some(old), Some(score)) => {
                let record = self.tree.remove(old);
                record.set_score(score);
                self.tree.insert(Item { score, record });
                Insertion::Rescored
            }
            (_, None) => Insertion::Unchanged,
        }
    }

    /// Adds a member that is not in the set.
    pub(super) fn insert_new(&mut self, member: &[u8], score: f64) {
        self.add(self.table.hash(member), member, score);
    }

    /// Returns whether the member was there.
    pub(super) fn remove(&mut self, member: &[u8]) -> bool {
        let Some(place) = self.table.find(self.table.hash(member), member) else { return false };
        self.record_bytes -= self.tree.remove(&self.table.remove(place)).heap_bytes();
        true
    }

    /// Removes the members with `ranks`, which must all exist.
    pub(super) fn remove_range(&mut self, ranks: Range<usize>) {
        self.tree.remove_range(ranks, |record| {
            let place = self.table.find_by(self.table.hash(record.key()), |it| it.is(&record));
            self.table.remove(place.expect("the table has every record"));
            self.record_bytes -= record.heap_bytes();
        });
    }

    #[inline]
    fn add(&mut self, hash: u64, member: &[u8], score: f64) {
        let [slot, record] = Record::pair(member, score);
        self.record_bytes += record.heap_bytes();
        self.table.insert(hash, slot);
        self.tree.insert(Item { score, record });
    }
}

/// A derived copy would share its records, and with them its scores.
impl Clone for Large {
    fn clone(&self) -> Self {
        let mut copy = Self::new(self.hasher);
        for item in self.tree.range(0..self.table.len()) {
            copy.insert_new(item.record.key(), item.score);
        }
        copy
    }
}
