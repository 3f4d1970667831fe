//! A point-in-time copy of a keyspace that goes on changing, without a fork.
//!
//! Each database is walked in the order of a scan. An entry that is about to change before the walk
//! has reached it is copied at once and marked, a new one is only marked, and the walk passes over
//! whatever is marked. A keyspace with a disk tier uses the marks otherwise, and is copied from disk.

use crate::database::Database;
use crate::entry::{Entry, Mark};
use crate::stored::{Log, Space};
use crate::table::{Slot, Table};
use crate::{Garbage, Keyspace};

/// How many keys one step of the walk takes.
const STEP_KEYS: usize = 16;

pub(crate) struct Capture {
    /// The number that the database had when the copy began.
    db: usize,
    cursor: u64,
    log: Log,
}

impl Capture {
    /// The entry is about to change or to go.
    pub(crate) fn preserve(&mut self, hash: u64, entry: &mut Entry) {
        if self.is_ahead(hash) && entry.mark() == Mark::None {
            self.copy(entry);
            entry.set_mark(Mark::First);
        }
    }

    pub(crate) fn mark_for_new(&self, hash: u64) -> Mark {
        if self.is_ahead(hash) { Mark::First } else { Mark::None }
    }

    /// Takes a step, and returns whether it was the last.
    pub(crate) fn advance(&mut self, table: &mut Table<Entry>) -> bool {
        let mut marked = Vec::new();
        self.cursor = table.scan(self.cursor, STEP_KEYS, |entry| match entry.mark() {
            Mark::None => self.copy(entry),
            _ => marked.extend(table.find(table.hash(entry.key()), entry.key())),
        });
        marked.into_iter().for_each(|place| table.at_mut(place).set_mark(Mark::None));
        self.cursor == 0
    }

    fn is_ahead(&self, hash: u64) -> bool {
        crate::hasher::position_of(hash) >= self.cursor
    }

    fn copy(&mut self, entry: &Entry) {
        self.log.put(Space(self.db as u64), entry.key(), entry.value(), entry.deadline());
    }
}

impl Keyspace {
    /// The last copy must have been taken to its end.
    pub fn begin_capture(&mut self) {
        assert!(self.tier.is_none(), "a tier needs the marks");
        for (db, database) in self.databases.iter_mut().enumerate() {
            debug_assert!(database.capture.is_none());
            database.capture = Some(Box::new(Capture { db, cursor: 0, log: Log::default() }));
        }
    }

    /// Goes on until `is_enough`, which is told how many bytes there are. Returns logs in which each
    /// key is put into the space of its database's number, or `None` after the last of them.
    pub fn capture_some(
        &mut self,
        mut is_enough: impl FnMut(usize) -> bool,
    ) -> Option<Vec<Vec<u8>>> {
        let (mut logs, mut has_more) = (Vec::new(), true);
        for database in self.flushed_in_capture.iter_mut().chain(&mut self.databases) {
            let Some(mut capture) = database.capture.take() else { continue };
            let mut is_done = false;
            while has_more && !is_done {
                is_done = database.advance_capture(&mut capture);
                has_more = !is_enough(capture.log.len());
            }
            logs.push(std::mem::take(&mut capture.log).into_bytes());
            database.capture = Some(capture).filter(|_| !is_done);
        }
        let done = self.flushed_in_capture.extract_if(.., |database| database.capture.is_none());
        self.garbage.extend(done.map(|database: Database| Garbage::new(0, database)));
        Some(logs).filter(|logs| !logs.is_empty())
    }
}
