//! The effects in one journal file, gathered by key: the work of one flush.
//!
//! It is built as the file is written, while the bytes are in the cache, and in the same way when
//! the file is replayed. A value that was put stays in the file. Edits are kept here, because there
//! may be millions of a few bytes each.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use hashbrown::HashTable;
use keyspace::stored::{Decoder, Effect, Effects, Encoder, KeyEffect, Malformed};
use keyspace::stored::{Rearrangement, Space};
use keyspace::{KeyHasher, Kind, UnixMillis};

use crate::error::{At, Error, Result};
use crate::manifest::Catalog;
use crate::tables::check;

/// A run is full when its keys or its edits take this much memory.
const KEY_BYTES_MAX: usize = 128 << 20;
const EDIT_BYTES_MAX: usize = 16 << 20;

/// A flush costs about the same for each key, so edits that are spread thin may take more.
const EDIT_BYTES_PER_KEY: usize = 64;

/// The keys are in this many tables, so that the growth of one does not hold up the journal.
const TABLES: usize = 64;

/// What the edits of a key apply to.
#[derive(Clone, Copy)]
pub(crate) enum Base {
    /// The record that the tables have.
    Stored,
    Removed,
    Journal {
        kind: Kind,
        offset: u64,
        len: u64,
        check: u32,
    },
}

#[derive(Default)]
pub(crate) struct Edits {
    pub changes: Vec<u8>,
    /// See [`KeyEffect::Edit`].
    pub size_bits: u8,
}

/// All that happened to one key.
pub(crate) struct Pending {
    pub space: Space,
    pub hash: u64,
    name_at: usize,
    pub base: Base,
    pub edits: Option<Box<Edits>>,
    /// `None` leaves the stored one.
    pub deadline: Option<Option<UnixMillis>>,
    pub written_seconds: u32,
}

pub(crate) struct Run {
    pub path: PathBuf,
    pub file: Arc<File>,
    pub bytes: u64,
    /// The positions before the first frame, and of the last.
    pub start: u64,
    pub end: u64,
    /// As of that frame.
    pub catalog: Catalog,
    pub has_dropped_a_space: bool,
    hasher: KeyHasher,
    keys: Vec<HashTable<Pending>>,
    names: Vec<u8>,
    edit_bytes: usize,
}

impl Run {
    pub fn new(path: PathBuf, file: File, start: u64, catalog: Catalog, hasher: KeyHasher) -> Self {
        Self {
            path,
            file: Arc::new(file),
            bytes: 0,
            start,
            end: start,
            catalog,
            has_dropped_a_space: false,
            hasher,
            keys: (0..TABLES).map(|_| HashTable::new()).collect(),
            names: Vec::new(),
            edit_bytes: 0,
        }
    }

    /// Takes in a log that lies at `offset` in the file.
    pub fn add(&mut self, log: &[u8], offset: u64, time: UnixMillis) -> Result<(), Malformed> {
        let written_seconds = (time.0 / 1000).clamp(0, u32::MAX.into()) as u32;
        for effect in Effects::new(log) {
            match effect? {
                Effect::Key(space, key, effect) => {
                    let start_of = |part: &[u8]| part.as_ptr().addr() - log.as_ptr().addr();
                    let locate = |part: &[u8]| offset + start_of(part) as u64;
                    self.add_to_key(space, key, effect, written_seconds, locate);
                }
                effect => {
                    self.has_dropped_a_space |= matches!(
                        effect,
                        Effect::Rearrange(Rearrangement::Flush(_) | Rearrangement::FlushAll)
                    );
                    self.catalog.apply(effect);
                }
            }
        }
        Ok(())
    }

    #[inline]
    fn add_to_key(
        &mut self,
        space: Space,
        key: &[u8],
        effect: KeyEffect<'_>,
        written_seconds: u32,
        locate: impl Fn(&[u8]) -> u64,
    ) {
        let (hash, names) = (self.hasher.hash(key), &mut self.names);
        let is_it = |it: &Pending| it.hash == hash && it.space == space && name(names, it) == key;
        let entry =
            self.keys[table(hash)].entry(slot(space, hash), is_it, |it| slot(it.space, it.hash));
        let pending = entry.or_insert_with(|| {
            let name_at = names.len();
            names.string(key);
            let (base, edits, deadline) = (Base::Stored, None, None);
            Pending { space, hash, name_at, base, edits, deadline, written_seconds }
        });
        let pending = pending.into_mut();
        pending.written_seconds = written_seconds;
        (pending.base, pending.deadline) = match effect {
            KeyEffect::Put { kind, deadline, image } => {
                let (offset, len) = (locate(image), image.len() as u64);
                (
                    Base::Journal { kind, offset, len, check: check(self.hasher, image) },
                    Some(deadline),
                )
            }
            KeyEffect::Remove => (Base::Removed, None),
            KeyEffect::Deadline(deadline) => return pending.deadline = Some(deadline),
            KeyEffect::Edit { changes, size_bits } => {
                let edits = pending.edits.get_or_insert_default();
                edits.changes.extend_from_slice(changes);
                edits.size_bits = size_bits;
                return self.edit_bytes += changes.len();
            }
        };
        self.edit_bytes -= pending.edits.take().map_or(0, |edits| edits.changes.len());
    }

    /// How much of the memory that a run may take is taken. Past 1 it should be flushed.
    pub fn fullness(&self) -> f64 {
        let keys: usize = self.keys.iter().map(HashTable::len).sum();
        let key_bytes = keys * size_of::<Pending>() + self.names.len();
        let edit_bytes_max = EDIT_BYTES_MAX + EDIT_BYTES_PER_KEY * keys;
        f64::max(
            key_bytes as f64 / KEY_BYTES_MAX as f64,
            self.edit_bytes as f64 / edit_bytes_max as f64,
        )
    }

    pub fn get(&self, space: Space, hash: u64, key: &[u8]) -> Option<&Pending> {
        self.keys[table(hash)]
            .find(slot(space, hash), |it| it.space == space && self.name(it) == key)
    }

    /// In the order of the tables.
    pub fn sorted(&self) -> Vec<&Pending> {
        let mut keyed: Vec<_> =
            self.keys.iter().flatten().map(|it| ((it.space, it.hash), it)).collect();
        keyed.sort_unstable_by_key(|&(order, _)| order);
        keyed.into_iter().map(|(_, pending)| pending).collect()
    }

    /// Of the records of the ledger that were put here.
    pub fn ledger_names(&self) -> impl Iterator<Item = &[u8]> {
        let is_put =
            |it: &&Pending| it.space == Space::LEDGER && matches!(it.base, Base::Journal { .. });
        self.keys.iter().flatten().filter(is_put).map(|pending| self.name(pending))
    }

    pub fn name(&self, pending: &Pending) -> &[u8] {
        name(&self.names, pending)
    }

    /// Reads what a [`Base::Journal`] points to.
    pub fn image(&self, offset: u64, len: u64, expected: u32) -> Result<Vec<u8>> {
        let mut image = vec![0; len as usize];
        self.file.read_exact_at(&mut image, offset).at(&self.path)?;
        if check(self.hasher, &image) != expected {
            let problem = format_args!("the value at byte {offset} is not what was written");
            return Err(Error::damaged(&self.path, problem));
        }
        Ok(image)
    }
}

/// By bits that a table itself does not use.
#[inline]
fn table(hash: u64) -> usize {
    (hash >> 40) as usize % TABLES
}

/// One name in many databases must not land in one slot.
#[inline]
fn slot(space: Space, hash: u64) -> u64 {
    hash ^ space.0.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline]
fn name<'a>(names: &'a [u8], pending: &Pending) -> &'a [u8] {
    Decoder(&names[pending.name_at..]).string().expect("a name was put there")
}
