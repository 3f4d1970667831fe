//! Sorted tables, packed into pages of about a kilobyte, each of which is one value in sled.
//!
//! sled spends some 20 µs on every write and 60 bytes of memory on every entry, whatever its size.
//! With an entry for each key, that memory alone would be as much as small keys take when hot.
//!
//! A page is stored under the highest position that it may hold, and the last under the highest of
//! all. Splits and joins write the page that gains entries before the one that loses them, so they
//! need no batch. A crash in between leaves copies below a page's range, where no lookup reaches
//! them; they are dropped before that page is split or joined again.

use std::path::PathBuf;

use keyspace::stored::{Decoder, Encoder, Malformed, Space};
use parking_lot::RwLock;

use super::engine::{Engine, Pair};
use crate::error::{At, Error, Result};

/// Larger pages make a flush of many keys cheaper, but sled's cache overshoots by a number of leaves.
const PAGE_BYTES_MAX: usize = 1024;
const PAGE_BYTES_AFTER_SPLIT: usize = 720;

/// A lookup can meet a split halfway. More often than this, a page is missing.
const LOOKUP_ATTEMPTS: usize = 100;

/// What the tables say about themselves. It sorts behind every page.
const PROGRESS_KEY: [u8; 26] = [0xff; 26];

/// The start of every key of one table: its space, and then which table it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Table([u8; 9]);

impl Table {
    /// From a key's hash to the records that have it.
    pub fn keys(space: Space) -> Self {
        Self::new(space, b'k')
    }

    /// From a deadline and a hash to nothing. A crash can leave entries for which no record is.
    pub fn deadlines(space: Space) -> Self {
        Self::new(space, b'd')
    }

    fn new(space: Space, letter: u8) -> Self {
        let mut prefix = [letter; 9];
        prefix[..8].copy_from_slice(&space.0.to_be_bytes());
        Self(prefix)
    }

    fn key(self, position: u128) -> Vec<u8> {
        [&self.0[..], &position.to_be_bytes()].concat()
    }

    fn position_in(self, key: &[u8]) -> Option<u128> {
        key.strip_prefix(&self.0)?.try_into().ok().map(u128::from_be_bytes)
    }
}

pub(crate) struct Page {
    table: Table,
    /// No higher than the lowest position that leads here.
    floor: u128,
    pub bound: u128,
    /// Empty if the table has no such page yet.
    bytes: Box<[u8]>,
}

/// An entry as it is, or as it is to be.
pub(crate) type Entry<'a> = (u128, std::borrow::Cow<'a, [u8]>);

impl Page {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Visits the entries for as long as `visit` says yes.
    fn each<'p>(&'p self, mut visit: impl FnMut(u128, &'p [u8]) -> bool) -> Result<(), Malformed> {
        let mut input = Decoder(&self.bytes);
        let mut position = if input.is_empty() { 0 } else { decode_wide(&mut input)? };
        while !input.is_empty() {
            position = position.checked_add(decode_wide(&mut input)?).ok_or(Malformed)?;
            if !visit(position, input.string()?) {
                break;
            }
        }
        Ok(())
    }
}

/// Writes that take one page's place, in the order in which they must be made.
pub(crate) struct Revision {
    writes: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    pub old_bytes: usize,
}

impl Revision {
    pub fn new_bytes(&self) -> usize {
        self.writes.iter().filter_map(|(_, page)| page.as_ref()).map(Vec::len).sum()
    }
}

pub(crate) struct Index {
    /// With the file that errors name. The engine is absent if it could not be opened again.
    open: RwLock<(Option<Box<dyn Engine>>, PathBuf)>,
}

impl Index {
    pub fn new(engine: Box<dyn Engine>, directory: PathBuf) -> Self {
        Self { open: RwLock::new((Some(engine), directory.join("db"))) }
    }

    /// Closes the engine, and puts another in its place. Readers wait meanwhile.
    pub fn replace(
        &self,
        directory: PathBuf,
        open: impl FnOnce() -> Result<Box<dyn Engine>>,
    ) -> Result<()> {
        let mut slot = self.open.write();
        *slot = (None, directory.join("db"));
        slot.0 = Some(open()?);
        Ok(())
    }

    pub fn with_engine<R>(
        &self,
        work: impl FnOnce(&dyn Engine) -> std::io::Result<R>,
    ) -> Result<R> {
        let (engine, path) = &*self.open.read();
        let engine = engine.as_deref().ok_or_else(|| std::io::Error::other("it is not open"));
        engine.and_then(work).at(path)
    }

    pub fn damaged(&self, problem: impl ToString) -> Error {
        Error::damaged(&self.open.read().1, problem)
    }

    /// The page that `position` belongs in.
    pub fn page(&self, table: Table, position: u128) -> Result<Page> {
        for _ in 0..LOOKUP_ATTEMPTS {
            let found = self.with_engine(|engine| engine.first_from(&table.key(position)))?;
            let in_table = |(key, bytes): Pair| Some((table.position_in(&key)?, bytes));
            let Some((bound, bytes)) = found.and_then(in_table) else {
                return Ok(Page { table, floor: 0, bound: u128::MAX, bytes: Box::default() });
            };
            let floor = decode_wide(&mut Decoder(&bytes)).map_err(|_| self.malformed())?;
            if floor <= position {
                return Ok(Page { table, floor, bound, bytes });
            }
        }
        Err(self.damaged("a page is missing"))
    }

    pub fn entries<'p>(&self, page: &'p Page) -> Result<Vec<Entry<'p>>> {
        let mut entries = Vec::with_capacity(32);
        let read = page.each(|position, entry| {
            entries.push((position, entry.into()));
            true
        });
        read.map(|()| entries).map_err(|_| self.malformed())
    }

    pub fn get(&self, table: Table, position: u128) -> Result<Option<Vec<u8>>> {
        let (page, mut found) = (self.page(table, position)?, None);
        let read = page.each(|at, entry| {
            found = (at == position).then(|| entry.to_vec());
            at < position
        });
        read.map(|()| found).map_err(|_| self.malformed())
    }

    /// Visits the entries from a position on, for as long as `visit` says yes.
    pub fn scan(
        &self,
        table: Table,
        from: u128,
        mut visit: impl FnMut(u128, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let mut next = Some(from);
        while let Some(from) = next {
            let page = self.page(table, from)?;
            for (position, entry) in self.entries(&page)?.iter().filter(|(at, _)| *at >= from) {
                if !visit(*position, entry)? {
                    return Ok(());
                }
            }
            next = page.bound.checked_add(1);
        }
        Ok(())
    }

    /// What it takes to give a page other entries, in as many pages as they need.
    pub fn revise(&self, page: &Page, mut entries: &[Entry<'_>]) -> Result<Revision> {
        let (whole, old_bytes) = (encode(page.floor, entries), page.len());
        if whole.len() <= PAGE_BYTES_MAX {
            return Ok(Revision {
                writes: vec![(page.table.key(page.bound), Some(whole))],
                old_bytes,
            });
        }
        let lowest = entries[0].0;
        let below = self.with_engine(|engine| engine.last_before(&page.table.key(page.bound)))?;
        let mut floor =
            below.and_then(|(key, _)| page.table.position_in(&key)).map_or(0, |it| it + 1);
        if lowest < floor {
            entries = &entries[entries.partition_point(|(at, _)| *at < floor)..];
        }

        let share = whole.len().div_ceil(whole.len().div_ceil(PAGE_BYTES_AFTER_SPLIT));
        let mut writes = Vec::new();
        loop {
            let mut bytes = 0;
            let fills = |(_, entry): &Entry<'_>| {
                bytes += entry.len() + size_of::<u64>();
                bytes >= share
            };
            let count = entries.iter().position(fills).map_or(entries.len(), |last| last + 1);
            let part = entries.split_off(..count).unwrap_or_default();
            let bound = part.last().filter(|_| !entries.is_empty()).map_or(page.bound, |it| it.0);
            writes.push((page.table.key(bound), Some(encode(floor, part))));
            if entries.is_empty() {
                return Ok(Revision { writes, old_bytes });
            }
            floor = bound + 1;
        }
    }

    /// Makes one page of neighbours, whose entries are those from `floor` on, if they fit.
    pub fn join(&self, pages: &[Page], floor: u128, entries: &[Entry<'_>]) -> Revision {
        let (last, others) = pages.split_last().expect("there is a page to join");
        let mut writes = vec![(last.table.key(last.bound), Some(encode(floor, entries)))];
        // From the top, so that a range never leads to a page that lacks it.
        writes.extend(others.iter().rev().map(|page| (page.table.key(page.bound), None)));
        Revision { writes, old_bytes: pages.iter().map(Page::len).sum() }
    }

    /// Whether pages of this many bytes together are better off as one.
    pub fn should_join(bytes: usize) -> bool {
        bytes <= PAGE_BYTES_AFTER_SPLIT
    }

    pub fn commit(&self, revision: &Revision) -> Result<()> {
        revision.writes.iter().try_for_each(|(key, page)| {
            self.with_engine(|engine| match page {
                Some(page) => engine.put(key, page),
                None => engine.remove(key),
            })
        })
    }

    /// The first page of any table from `key` on, with its space.
    pub fn next_page(&self, key: &[u8]) -> Result<Option<(Space, Pair)>> {
        let found = self.with_engine(|engine| engine.first_from(key))?;
        Ok(found
            .filter(|(key, _)| **key != PROGRESS_KEY)
            .and_then(|pair| Some((Space(u64::from_be_bytes(*pair.0.first_chunk()?)), pair))))
    }

    /// The position of the last flush that was begun. Fails unless all up to `checkpoint` are there:
    /// when sled meets damage near the end of its log, it drops the rest without a word.
    pub fn begun_flush(&self, checkpoint: u64) -> Result<u64> {
        let found = self.with_engine(|engine| engine.first_from(&PROGRESS_KEY))?;
        let mut input = Decoder(found.as_ref().map_or(&[0, 0], |(_, bytes)| bytes));
        let (Ok(finished), Ok(begun)) = (input.number(), input.number()) else {
            return Err(self.malformed());
        };
        if finished < checkpoint {
            return Err(self.damaged(format_args!("it ends at frame {finished} of {checkpoint}")));
        }
        Ok(begun)
    }

    /// The positions of the last flush that was finished, and of the last that was begun.
    pub fn set_progress(engine: &dyn Engine, positions: [u64; 2]) -> std::io::Result<()> {
        let mut bytes = Vec::new();
        positions.iter().for_each(|&position| bytes.number(position));
        engine.put(&PROGRESS_KEY, &bytes)
    }

    fn malformed(&self) -> Error {
        self.damaged("a page is not understood")
    }
}

fn encode(floor: u128, entries: &[Entry<'_>]) -> Vec<u8> {
    let (mut bytes, mut last) = (Vec::with_capacity(PAGE_BYTES_MAX), floor);
    encode_wide(floor, &mut bytes);
    for (position, entry) in entries {
        encode_wide(position - std::mem::replace(&mut last, *position), &mut bytes);
        bytes.string(entry);
    }
    bytes
}

fn encode_wide(number: u128, out: &mut Vec<u8>) {
    out.number((number >> 64) as u64);
    out.number(number as u64);
}

fn decode_wide(input: &mut Decoder<'_>) -> Result<u128, Malformed> {
    Ok(u128::from(input.number()?) << 64 | u128::from(input.number()?))
}
