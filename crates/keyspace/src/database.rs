//! One numbered database on one shard. Entries change only through here, which keeps the table,
//! the deadline index and the byte count in step.

use crate::capture::Capture;
use crate::deadlines::{Deadlines, Due};
use crate::entry::{Entry, Mark};
use crate::stored::Totals;
use crate::table::{Place, Slot, Table};
use crate::{KeyHasher, UnixMillis};

pub(crate) struct Database {
    table: Table<Entry>,
    deadlines: Deadlines,
    entry_bytes: usize,
    pub(crate) capture: Option<Box<Capture>>,
}

impl Database {
    pub(crate) fn new(hasher: KeyHasher) -> Self {
        let (table, deadlines) = (Table::new(hasher), Deadlines::default());
        Self { table, deadlines, entry_bytes: 0, capture: None }
    }

    #[inline]
    pub(crate) fn table(&self) -> &Table<Entry> {
        &self.table
    }

    #[inline]
    pub(crate) fn deadlines(&self) -> &Deadlines {
        &self.deadlines
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.entry_bytes + self.table.heap_bytes() + self.deadlines.heap_bytes()
    }

    pub(crate) fn totals(&self) -> Totals {
        Totals {
            keys: self.table.len() as i64,
            keys_with_deadline: self.deadlines.len() as i64,
            deadline_sum: self.deadlines.sum(),
        }
    }

    /// The entry that an item of the deadline index stands for.
    pub(crate) fn place_of(&self, due: Due) -> Place {
        let matches = |entry: &Entry| {
            entry.deadline() == Some(due.deadline) && self.table.hash(entry.key()) == due.hash
        };
        self.table.find_by(due.hash, matches).expect("an indexed deadline has its key")
    }

    #[inline]
    pub(crate) fn insert(&mut self, hash: u64, mut entry: Entry) -> Place {
        if let Some(capture) = &self.capture {
            entry.set_mark(capture.mark_for_new(hash));
        }
        self.entry_bytes += entry.heap_bytes();
        self.reindex(hash, None, entry.deadline());
        self.table.insert(hash, entry)
    }

    /// The new entry keeps the mark of the old one.
    #[inline]
    pub(crate) fn replace(&mut self, hash: u64, place: Place, mut entry: Entry) -> Entry {
        self.preserve(hash, place);
        entry.set_mark(self.table.at(place).mark());
        let deadline = entry.deadline();
        self.entry_bytes += entry.heap_bytes();
        let old = self.table.replace(place, entry);
        self.entry_bytes -= old.heap_bytes();
        self.reindex(hash, old.deadline(), deadline);
        old
    }

    #[inline]
    pub(crate) fn remove(&mut self, hash: u64, place: Place) -> Entry {
        self.preserve(hash, place);
        let entry = self.table.remove(place);
        self.entry_bytes -= entry.heap_bytes();
        self.reindex(hash, entry.deadline(), None);
        entry
    }

    /// Changes an entry where it is: its value, its deadline or both.
    #[inline]
    pub(crate) fn edit<R>(
        &mut self,
        hash: u64,
        place: Place,
        change: impl FnOnce(&mut Entry) -> R,
    ) -> R {
        self.preserve(hash, place);
        let entry = self.table.at_mut(place);
        let (old_bytes, old_deadline) = (entry.heap_bytes(), entry.deadline());
        let result = change(entry);
        let deadline = entry.deadline();
        self.entry_bytes = self.entry_bytes - old_bytes + entry.heap_bytes();
        self.reindex(hash, old_deadline, deadline);
        result
    }

    #[inline]
    pub(crate) fn restamp(&mut self, place: Place, next_stamp: impl FnOnce(u32) -> u32) {
        let entry = self.table.at_mut(place);
        let stamp = next_stamp(entry.access());
        // A read that writes nothing leaves the cache line clean.
        if entry.access() != stamp {
            entry.set_access(stamp);
        }
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, place: Place, mark: Mark) {
        self.table.at_mut(place).set_mark(mark);
    }

    pub(crate) fn advance_capture(&mut self, capture: &mut Capture) -> bool {
        capture.advance(&mut self.table)
    }

    #[inline]
    fn preserve(&mut self, hash: u64, place: Place) {
        if let Some(capture) = &mut self.capture {
            capture.preserve(hash, self.table.at_mut(place));
        }
    }

    #[inline]
    fn reindex(&mut self, hash: u64, old: Option<UnixMillis>, new: Option<UnixMillis>) {
        if old == new {
            return;
        }
        if let Some(deadline) = old {
            self.deadlines.remove(Due { deadline, hash });
        }
        if let Some(deadline) = new {
            self.deadlines.insert(Due { deadline, hash });
        }
    }
}
