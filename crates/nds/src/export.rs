//! The tables as they were at one cut, read while flushes go on.
//!
//! An export walks the records in order and passes over those with a later stamp. Before a flush
//! replaces a record that the walk has yet to reach, it sets the old one aside in a file. The values
//! that both point to stay where they are, because nothing is swept during an export.

use std::fs::File;
use std::io::{BufReader, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Sender;

use keyspace::stored::{Space, Totals};
use keyspace::{Fault, Kind, UnixMillis, Value};
use parking_lot::Mutex;

use crate::error::{At, Error, Result};
use crate::keeper::Order;
use crate::manifest::{Catalog, Manifest};
use crate::tables::{Ledger, Record, Table, Tables};

/// What the keeper and the one export share.
#[derive(Default)]
pub(crate) struct Preserver(Mutex<Option<Walk>>);

struct Walk {
    position: u64,
    /// Everything before this has been read. `None` once all has.
    next: Option<(Space, u128)>,
    set_aside: BufWriter<File>,
    set_aside_count: u64,
    path: PathBuf,
    failure: Option<Fault>,
}

impl Preserver {
    pub fn is_active(&self) -> bool {
        self.0.lock().is_some()
    }

    /// Sets aside what the export needs of the records that `commit` replaces. The walk sees all
    /// of this or none.
    pub fn around(
        &self,
        space: Space,
        replaced: &[(u64, Record)],
        commit: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let mut slot = self.0.lock();
        let Some(walk) = slot.as_mut().filter(|_| space != Space::LEDGER) else {
            drop(slot);
            return commit();
        };
        for (hash, record) in replaced {
            let is_ahead = walk.next.is_some_and(|next| (space, u128::from(*hash)) >= next);
            if is_ahead && record.stamp <= walk.position {
                let bytes = Record::encode_all(std::slice::from_ref(record));
                let head = [space.0, bytes.len() as u64].map(u64::to_le_bytes).concat();
                let written = walk.set_aside.write_all(&[head, bytes].concat()).at(&walk.path);
                walk.failure = walk.failure.take().or(written.err().as_ref().map(Error::fault));
                walk.set_aside_count += 1;
            }
        }
        commit().inspect_err(|error| walk.failure = Some(error.fault()))
    }

    pub fn fail(&self, fault: Fault) {
        self.0.lock().iter_mut().for_each(|walk| _ = walk.failure.get_or_insert(fault.clone()));
    }

    fn with_walk<R>(&self, work: impl FnOnce(&mut Walk) -> Result<R>) -> Result<R> {
        let mut slot = self.0.lock();
        let walk = slot.as_mut().expect("an export has its walk");
        walk.failure.clone().map_or_else(|| work(walk), |fault| Err(Error::Failed(fault)))
    }
}

/// There is one at a time. Unused space is not freed until it is dropped.
pub struct Export {
    tables: Arc<Tables>,
    preserver: Arc<Preserver>,
    keeper: Sender<Order>,
    pub(crate) seed: u64,
    catalog: Catalog,
    pub ledger: Ledger,
}

pub struct ExportedKey {
    pub db: usize,
    pub key: Vec<u8>,
    pub deadline: Option<UnixMillis>,
    pub(crate) kind: Kind,
    pub(crate) image: Vec<u8>,
    pub(crate) changes: Vec<u8>,
}

impl Export {
    pub(crate) fn begin(
        directory: &Path,
        tables: Arc<Tables>,
        preserver: Arc<Preserver>,
        manifest: &Manifest,
        keeper: &Sender<Order>,
    ) -> Result<Self> {
        let ledger = tables.ledger()?;
        let walk = Walk {
            position: manifest.checkpoint,
            next: Some((Space(0), 0)),
            set_aside: BufWriter::new(tempfile::tempfile_in(directory).at(directory)?),
            set_aside_count: 0,
            path: directory.into(),
            failure: None,
        };
        assert!(preserver.0.lock().replace(walk).is_none(), "there is one export at a time");
        let (keeper, seed, catalog) = (keeper.clone(), manifest.seed, manifest.catalog.clone());
        Ok(Self { tables, preserver, keeper, seed, catalog, ledger })
    }

    /// The databases that have keys.
    pub fn totals(&self) -> impl Iterator<Item = (usize, Totals)> {
        self.catalog.databases().map(|(db, _, totals)| (db, totals))
    }

    /// Takes the value out of a key of this export.
    pub fn value_of(&self, key: &mut ExportedKey) -> Result<Value> {
        self.tables.build(key.kind, std::mem::take(&mut key.image), &key.changes)
    }

    /// Visits every key once, in no useful order. Call this once, on a thread that may block.
    pub fn for_each<E: From<Error>>(
        &self,
        mut visit: impl FnMut(ExportedKey) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut seen = 0;
        let mut pass_on = |space, records: Vec<Record>| {
            seen += records.len() as i64;
            records.iter().try_for_each(|record| visit(self.read(space, record)?))
        };
        for (_, space, _) in self.catalog.databases() {
            let mut next = Some(0);
            while let Some(from) = next {
                pass_on(space, self.step(space, from, &mut next)?)?;
            }
        }

        let (file, count, path) = self.preserver.with_walk(|walk| {
            walk.next = None;
            let file = walk.set_aside.flush().and_then(|()| walk.set_aside.get_ref().try_clone());
            Ok((file.at(&walk.path)?, walk.set_aside_count, walk.path.clone()))
        })?;
        let mut input = BufReader::new(file);
        input.rewind().at(&path)?;
        for _ in 0..count {
            let mut head = [[0; 8]; 2];
            input.read_exact(head.as_flattened_mut()).at(&path)?;
            let [space, len] = head.map(u64::from_le_bytes);
            let mut bytes = vec![0; len as usize];
            input.read_exact(&mut bytes).at(&path)?;
            pass_on(Space(space), self.tables.decode_records(&bytes)?)?;
        }

        match self.totals().map(|(_, totals)| totals.keys).sum::<i64>() {
            keys if keys == seen => Ok(()),
            keys => {
                Err(self.tables.index.damaged(format_args!("it has {seen} keys of {keys}")).into())
            }
        }
    }

    /// Reads one page.
    fn step(&self, space: Space, from: u128, next: &mut Option<u128>) -> Result<Vec<Record>> {
        if self.tables.board.is_stopping() {
            return Err(Error::Stopping);
        }
        self.preserver.with_walk(|walk| {
            let (page, mut records) =
                (self.tables.index.page(Table::keys(space), from)?, Vec::new());
            for (_, entry) in self.tables.index.entries(&page)?.iter().filter(|it| it.0 >= from) {
                records.append(&mut self.tables.decode_records(entry)?);
            }
            records.retain(|record| record.stamp <= walk.position);
            *next = page.bound.checked_add(1);
            walk.next = Some((space, next.unwrap_or(u128::MAX)));
            Ok(records)
        })
    }

    fn read(&self, space: Space, record: &Record) -> Result<ExportedKey> {
        let (image, changes) = self.tables.contents(space, record)?;
        Ok(ExportedKey {
            db: self.catalog.spaces.db_of(space).expect("the walk keeps to its catalog"),
            key: self.tables.values.read(space, &record.name)?.into_owned(),
            deadline: record.deadline,
            kind: record.kind,
            image,
            changes,
        })
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        *self.preserver.0.lock() = None;
        // The keeper is gone only once the store has stopped.
        _ = self.keeper.send(Order::Wake);
    }
}
