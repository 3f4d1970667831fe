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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use fastrand::Rng;

    use crate::stored::{Effect, Effects, KeyEffect};
    use crate::{Db, Event, Free, KeyHasher, Keyspace, Layout, Settings, Ttl, UnixMillis};

    type Contents = BTreeMap<(usize, Vec<u8>), (Vec<u8>, Option<UnixMillis>)>;

    fn write(keyspace: &mut Keyspace, rng: &mut Rng) {
        let (mut db, key) =
            (Db::of_one(keyspace, rng.usize(..2), UnixMillis(0)), rng.u16(..3000).to_le_bytes());
        match rng.usize(..10_000) {
            0 => db.flush(Free::Now),
            1..10 => db.swap_with(0),
            10..2000 => _ = db.write(&key).remove(Free::Now),
            2000..4000 => db.write(&key).expire_at(UnixMillis(rng.i64(1..9))),
            4000..6000 => _ = db.write(&key).write_string_at(2, b"x", Event::SetRange),
            _ => {
                db.write(&key).set_string(&vec![rng.u8(..); rng.usize(..40)], Ttl::Keep, Event::Set)
            }
        }
    }

    fn contents(keyspace: &mut Keyspace) -> Contents {
        let mut contents = Contents::new();
        for index in 0..2 {
            let db = Db::of_one(keyspace, index, UnixMillis(0));
            for key in db.resident_keys() {
                let found = db.peek(key);
                contents.insert(
                    (index, key.into()),
                    (found.string().unwrap().unwrap().into(), found.deadline()),
                );
            }
        }
        contents
    }

    #[test]
    fn each_copy_is_of_the_moment_when_it_began() {
        let layout = Layout { databases: 2, shards: 1, hasher: KeyHasher::new(1) };
        let (mut keyspace, mut rng) =
            (Keyspace::new(layout, Settings::default(), 1), Rng::with_seed(1));
        for _ in 0..10 {
            (0..8000).for_each(|_| write(&mut keyspace, &mut rng));
            let (expected, mut copied) = (contents(&mut keyspace), Contents::new());
            keyspace.begin_capture();
            while let Some(logs) = keyspace.capture_some(|_| true) {
                for effect in logs.iter().flat_map(|log| Effects::new(log)) {
                    let Ok(Effect::Key(space, key, KeyEffect::Put { deadline, image, .. })) =
                        effect
                    else {
                        panic!("{effect:?}");
                    };
                    assert!(
                        copied
                            .insert((space.0 as usize, key.into()), (image.into(), deadline))
                            .is_none()
                    );
                }
                (0..30).for_each(|_| write(&mut keyspace, &mut rng));
            }
            assert_eq!(copied, expected);
        }
    }
}
