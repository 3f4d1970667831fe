//! The stored keys, and the ways to read them. Any thread may read; only the keeper writes.
//!
//! ```text
//! sled ─► pages of records, in hash order ─► value files
//!     └─► pages of deadlines, in time order
//! ```
//!
//! - `engine` is all that is used of sled, and `pages` packs many entries into each of its values.
//!   `audit` finds the damage that sled does not.
//! - `record` is what is stored for a key.
//! - `values` holds whatever is too long for a record.
//! - `walks` reads keys in the order of a scan, and `deadlines` in the order in which they fall due.
//! - `ledger` reads the server's own records.

mod audit;
mod deadlines;
mod engine;
mod ledger;
mod pages;
mod record;
mod values;
mod walks;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use deadlines::{Due, DueCursor};
pub use engine::file_being_opened;
#[cfg(test)]
pub(crate) use engine::{Engine, Pair};
pub(crate) use engine::{Opener, open_sled};
use keyspace::stored::{Space, decode_image, encode_image};
use keyspace::{
    Answer, ColdKey, Depth, Disk, Fault, KeyHasher, Kind, Listing, Packing, Query, Settings,
    Stored, UnixMillis, Value, Want,
};
pub use ledger::Ledger;
pub(crate) use pages::{Index, Revision, Table};
use parking_lot::{Mutex, RwLock};
pub(crate) use record::{Blob, Record};
use tracing::error;
pub(crate) use values::{Appender, Extent, Values, check};

use crate::error::Result;
use crate::lease::Leases;
use crate::run::{Base, Run};
use crate::status::Board;

pub struct Tables {
    pub(crate) index: Index,
    pub(crate) values: Values,
    pub(crate) hasher: KeyHasher,
    pub(crate) settings: RwLock<Settings>,
    /// The runs found at start-up that have yet to be flushed. Their keys are not in memory, so
    /// reads look here first.
    pub(crate) recovering: RwLock<Vec<Arc<Run>>>,
    pub(crate) leases: Leases,
    pub(crate) board: Arc<Board>,
    pub(crate) failed_reads: AtomicU64,
    pub(crate) last_logged: Mutex<Option<Instant>>,
}

impl Tables {
    /// The records of the keys with one hash.
    pub(crate) fn records(&self, space: Space, hash: u64) -> Result<Vec<Record>> {
        let entry = self.index.get(Table::keys(space), hash.into())?;
        self.decode_records(entry.as_deref().unwrap_or_default())
    }

    pub(crate) fn decode_records(&self, entry: &[u8]) -> Result<Vec<Record>> {
        Record::decode_all(entry).map_err(|_| self.index.damaged("a record is not understood"))
    }

    /// Whether a record with the key's hash is that key's.
    pub(crate) fn is_named(&self, space: Space, record: &Record, key: &[u8]) -> Result<bool> {
        if record.name.len() != key.len() as u64 {
            return Ok(false);
        }
        match self.values.read(space, &record.name) {
            // The hash and the length have to do, or the key could never be deleted.
            Err(error) if error.is_lasting() => Ok(true),
            name => Ok(*name? == *key),
        }
    }

    /// A record's image, and the changes that came after.
    pub(crate) fn contents(&self, space: Space, record: &Record) -> Result<(Vec<u8>, Vec<u8>)> {
        let mut changes = Vec::new();
        for part in &record.edits {
            changes.extend_from_slice(&self.values.read(space, part)?);
        }
        Ok((self.values.read(space, &record.image)?.into_owned(), changes))
    }

    pub(crate) fn build(&self, kind: Kind, image: Vec<u8>, changes: &[u8]) -> Result<Value> {
        let packing = Packing::new(self.settings.read().packing, self.hasher);
        let value = decode_image(kind, image, changes, &packing);
        value.map_err(|_| self.index.damaged("a value is not understood"))
    }

    /// The image of a value after its changes.
    pub(crate) fn fold(&self, kind: Kind, image: Vec<u8>, changes: &[u8]) -> Result<Vec<u8>> {
        Ok(match self.build(kind, image, changes)? {
            Value::String(string) => string,
            value => {
                let mut image = Vec::new();
                encode_image(value.as_ref(), &mut image);
                image
            }
        })
    }

    fn cold_key(&self, space: Space, record: &Record, depth: Depth) -> Result<ColdKey> {
        let name = self.values.read(space, &record.name)?.into();
        let stored = self.complete(record.outline(), depth, || self.contents(space, record))?;
        Ok((name, stored))
    }

    /// Adds the value, if the depth calls for it or the key is to expire with it.
    fn complete(
        &self,
        outline: Stored,
        depth: Depth,
        contents: impl FnOnce() -> Result<(Vec<u8>, Vec<u8>)>,
    ) -> Result<Stored> {
        let departs = outline.deadline.is_some_and(|deadline| deadline < UnixMillis::now())
            && self.settings.read().departures.need_value(outline.kind);
        if !(departs || depth.reads(outline.stored_bytes)) {
            return Ok(outline);
        }
        let (image, changes) = contents()?;
        Ok(Stored { value: Some(self.build(outline.kind, image, &changes)?), ..outline })
    }

    fn find(&self, &Want { space, ref key, depth }: &Want) -> Result<Option<Stored>> {
        // In this order, so that a run which is flushed meanwhile is seen twice rather than never.
        let (runs, hash) = (self.recovering.read().clone(), self.hasher.hash(key));
        let mut record = None;
        for candidate in self.records(space, hash)? {
            if self.is_named(space, &candidate, key)? {
                record = Some(candidate);
            }
        }

        let (mut outline, stamp) = record.as_ref().map(|it| (it.outline(), it.stamp)).unzip();
        let (mut put, mut later) = (None, Vec::new());
        for run in runs.iter().filter(|run| Some(run.end) > stamp) {
            let Some(pending) = run.get(space, hash, key) else { continue };
            match pending.base {
                Base::Stored => {}
                Base::Removed => outline = None,
                Base::Journal { kind, offset, len, check } => {
                    let (written, stored_bytes) = (UnixMillis(0), len as usize);
                    outline =
                        Some(Stored { kind, deadline: None, written, stored_bytes, value: None });
                    (put, later) = (Some((run, offset, len, check)), Vec::new());
                }
            }
            let Some(outline) = &mut outline else { continue };
            let changes = pending.edits.as_ref().map_or(&[][..], |edits| &edits.changes);
            outline.deadline = pending.deadline.unwrap_or(outline.deadline);
            outline.written = UnixMillis(i64::from(pending.written_seconds) * 1000);
            outline.stored_bytes += changes.len();
            later.push(changes);
        }
        let contents = || {
            let (image, mut changes) = match (put, &record) {
                (Some((run, offset, len, check)), _) => {
                    (run.image(offset, len, check)?, Vec::new())
                }
                (None, Some(record)) => self.contents(space, record)?,
                (None, None) => unreachable!("an outline comes from one of them"),
            };
            later.iter().for_each(|part| changes.extend_from_slice(part));
            Ok((image, changes))
        };
        outline.map(|outline| self.complete(outline, depth, contents)).transpose()
    }

    /// Counts a failure to read, and logs one in every ten seconds.
    fn noting<T>(&self, outcome: Result<T>) -> Result<T, Fault> {
        outcome.map_err(|error| {
            self.failed_reads.fetch_add(1, Relaxed);
            let mut last = self.last_logged.lock();
            if last.is_none_or(|last| last.elapsed() > Duration::from_secs(10)) {
                *last = Some(Instant::now());
                error!("NDS cannot read: {error}");
            }
            error.fault()
        })
    }
}

impl Disk for Tables {
    fn fetch(&self, want: &Want) -> Answer {
        let _lease = self.leases.take();
        self.noting(self.find(want))
    }

    fn list(&self, space: Space, query: &Query) -> Result<Listing, Fault> {
        let _lease = self.leases.take();
        self.noting(self.listing(space, query))
    }
}
