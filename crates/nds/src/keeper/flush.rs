//! Brings the tables up to the end of a run.
//!
//! Each chunk is written in the order in which one thing relies on another: values, deadlines, and
//! then the records. A record's stamp thus says that all of its flush is there.

use std::borrow::Cow;

use keyspace::stored::Space;
use keyspace::{Kind, UnixMillis};

use super::Keeper;
use crate::error::Result;
use crate::run::{Base, Edits, Pending, Run};
use crate::tables::{Blob, DueCursor, Record, Revision, Table, check};

/// A chunk ends at whichever of these it reaches first.
const CHUNK_KEYS: usize = 32 * 1024;
const CHUNK_PAGE_BYTES: usize = 1 << 20;
const CHUNK_VALUE_BYTES: u64 = 16 << 20;

/// Longer names and values go to a value file. Names are needed more often: by every lookup.
const INLINE_NAME_BYTES_MAX: usize = 256;
const INLINE_VALUE_BYTES_MAX: usize = 128;

/// An image up to this size is rewritten at every flush, which costs no more than a page does.
const SMALL_IMAGE_BYTES: u64 = 1024;

/// A value is rewritten when it takes this many times more on disk than it did in memory.
const SHRUNK_BITS: u32 = 3;

#[derive(Default)]
struct Chunk {
    /// Each with the records that it replaces, by hash, if an export may need them.
    revisions: Vec<(Revision, Vec<(u64, Record)>)>,
    /// Entries to add, or else to remove.
    deadlines: Vec<(u128, bool)>,
    keys: usize,
    page_bytes: usize,
    appended_bytes: u64,
    freed_bytes: u64,
}

impl Chunk {
    fn is_full(&self) -> bool {
        self.keys >= CHUNK_KEYS
            || self.page_bytes >= CHUNK_PAGE_BYTES
            || self.appended_bytes >= CHUNK_VALUE_BYTES
    }
}

impl Keeper {
    pub(super) fn apply(&mut self, run: &Run) -> Result<()> {
        for mut rest in run.sorted().chunk_by(|a, b| a.space == b.space) {
            let space = rest[0].space;
            while !rest.is_empty() && run.catalog.spaces.is_live(space) {
                let mut chunk = Chunk::default();
                while !rest.is_empty() && !chunk.is_full() {
                    self.revise_page(run, &mut rest, &mut chunk)?;
                }
                self.commit_chunk(space, chunk)?;
            }
        }
        Ok(())
    }

    /// Takes the keys of one page from the front of `rest`, or as many as fill the chunk.
    fn revise_page(&mut self, run: &Run, rest: &mut &[&Pending], chunk: &mut Chunk) -> Result<()> {
        let (tables, space) = (self.tables.clone(), rest[0].space);
        let page = tables.index.page(Table::keys(space), rest[0].hash.into())?;
        let mut old = tables.index.entries(&page)?.into_iter().peekable();
        let (mut entries, mut replaced) = (Vec::with_capacity(old.len() + 1), Vec::new());
        while let Some(hash) = rest.first().map(|pending| pending.hash)
            && u128::from(hash) <= page.bound
            && !chunk.is_full()
        {
            entries.extend(std::iter::from_fn(|| old.next_if(|(at, _)| *at < hash.into())));
            let entry = old.next_if(|(at, _)| *at == hash.into()).unwrap_or_default().1;
            let mut records = tables.decode_records(&entry)?;
            let before: Vec<_> = records.iter().filter_map(|record| record.deadline).collect();
            while let Some(pending) = rest.first().filter(|pending| pending.hash == hash) {
                let previous = self.update(run, pending, &mut records, chunk)?;
                replaced.extend(previous.map(|record| (hash, record)));
                (*rest, chunk.keys) = (&rest[1..], chunk.keys + 1);
            }
            note_deadlines(hash, &before, &records, chunk);
            if !records.is_empty() {
                entries.push((hash.into(), Cow::Owned(Record::encode_all(&records))));
            }
        }
        entries.extend(old);
        let revision = tables.index.revise(&page, &entries)?;
        chunk.page_bytes += revision.new_bytes();
        chunk.revisions.push((revision, replaced));
        Ok(())
    }

    /// Applies a key's effects to the records with its hash. Returns the old one, for an export.
    fn update(
        &mut self,
        run: &Run,
        pending: &Pending,
        records: &mut Vec<Record>,
        chunk: &mut Chunk,
    ) -> Result<Option<Record>> {
        let (space, key, mut old) = (pending.space, run.name(pending), None);
        for index in 0..records.len() {
            if self.tables.is_named(space, &records[index], key)? {
                if records[index].stamp >= run.end {
                    return Ok(None);
                }
                old = Some(records.swap_remove(index));
                break;
            }
        }
        let preserved = old.as_ref().filter(|_| self.preserver.is_active()).cloned();
        let stored_bytes = |record: &mut Record| record.extents().map(|it| it.len).sum::<u64>();
        let (old_bytes, appended) = (old.as_mut().map_or(0, stored_bytes), chunk.appended_bytes);

        let mut new = match (pending.base, old) {
            (Base::Removed, _) => None,
            (Base::Stored, Some(record)) => Some(record),
            (Base::Stored, None) => {
                return Err(self.tables.index.damaged("it lacks a key that the journal edits"));
            }
            (Base::Journal { kind, offset, len, check }, old) => {
                let name = match old {
                    Some(old) => old.name,
                    None => self.store(space, key.to_vec(), INLINE_NAME_BYTES_MAX, chunk)?,
                };
                // It is stored below, once it is known whether the edits are folded in.
                let image = Blob::Inline(run.image(offset, len, check)?);
                Some(blank_record(kind, name, image))
            }
        };
        if let Some(record) = &mut new {
            (record.stamp, record.written_seconds) = (run.end, pending.written_seconds);
            record.deadline = pending.deadline.unwrap_or(record.deadline);
            if let Some(edits) = &pending.edits {
                self.edit(space, record, edits, chunk)?;
            }
            if let Blob::Inline(image) = &mut record.image {
                record.image =
                    self.store(space, std::mem::take(image), INLINE_VALUE_BYTES_MAX, chunk)?;
            }
        }
        let kept_bytes = new.as_mut().map_or(0, stored_bytes) - (chunk.appended_bytes - appended);
        chunk.freed_bytes += old_bytes - kept_bytes;
        records.extend(new);
        Ok(preserved)
    }

    /// Keeps the changes behind the image, until there are as many bytes of them as of the image.
    /// So what is written stays in proportion to what was changed.
    fn edit(
        &mut self,
        space: Space,
        record: &mut Record,
        edits: &Edits,
        chunk: &mut Chunk,
    ) -> Result<()> {
        let image_bytes = record.image.len();
        let edit_bytes =
            record.edits.iter().map(Blob::len).sum::<u64>() + edits.changes.len() as u64;
        let has_shrunk =
            (image_bytes + edit_bytes).ilog2() >= u32::from(edits.size_bits) + SHRUNK_BITS;
        if image_bytes <= SMALL_IMAGE_BYTES || edit_bytes >= image_bytes || has_shrunk {
            let folded = self.tables.contents(space, record).and_then(|(image, mut changes)| {
                changes.extend_from_slice(&edits.changes);
                self.tables.fold(record.kind, image, &changes)
            });
            // One damaged value must not stop every flush. It fails whoever reads it.
            if let Ok(image) = folded {
                (record.image, record.edits) = (Blob::Inline(image), Vec::new());
                return Ok(());
            }
        }
        // Parts of like size are joined, which leaves a logarithmic number of them.
        let mut changes = edits.changes.clone();
        while let Some(last) = record.edits.last().filter(|it| it.len() <= 2 * changes.len() as u64)
            && let Ok(earlier) = self.tables.values.read(space, last)
        {
            changes = [&earlier, &changes[..]].concat();
            record.edits.pop();
        }
        record.edits.push(self.store(space, changes, INLINE_VALUE_BYTES_MAX, chunk)?);
        Ok(())
    }

    fn store(
        &mut self,
        space: Space,
        bytes: Vec<u8>,
        inline_bytes_max: usize,
        chunk: &mut Chunk,
    ) -> Result<Blob> {
        if bytes.len() <= inline_bytes_max {
            return Ok(Blob::Inline(bytes));
        }
        chunk.appended_bytes += bytes.len() as u64;
        self.appender.append(space, &bytes, check(self.tables.hasher, &bytes)).map(Blob::Extent)
    }

    fn commit_chunk(&mut self, space: Space, mut chunk: Chunk) -> Result<()> {
        chunk.deadlines.sort_unstable();
        let deadlines = self.revise_deadlines(space, &chunk.deadlines)?;
        self.prepare_commit(deadlines.iter().chain(chunk.revisions.iter().map(|it| &it.0)))?;
        deadlines.iter().try_for_each(|revision| self.commit(space, revision))?;
        let preserver = self.preserver.clone();
        for (revision, replaced) in &chunk.revisions {
            preserver.around(space, replaced, || self.commit(space, revision))?;
        }
        let footprint = self.manifest.footprints.entry(space).or_default();
        footprint.values =
            (footprint.values + chunk.appended_bytes).saturating_sub(chunk.freed_bytes);
        Ok(())
    }

    fn revise_deadlines(&self, space: Space, mut rest: &[(u128, bool)]) -> Result<Vec<Revision>> {
        let (index, mut revisions) = (&self.tables.index, Vec::new());
        while let Some(&(first, _)) = rest.first() {
            let page = index.page(Table::deadlines(space), first)?;
            let count = rest.partition_point(|&(at, _)| at <= page.bound);
            let changes = rest.split_off(..count).unwrap_or_default();
            let mut entries = index.entries(&page)?;
            entries.retain(|(at, _)| changes.binary_search_by_key(at, |it| it.0).is_err());
            let added = changes.iter().filter(|(_, is_added)| *is_added);
            entries.extend(added.map(|&(at, _)| (at, Cow::default())));
            entries.sort_by_key(|&(at, _)| at);
            entries.dedup();
            revisions.push(index.revise(&page, &entries)?);
        }
        Ok(revisions)
    }
}

fn blank_record(kind: Kind, name: Blob, image: Blob) -> Record {
    Record { stamp: 0, written_seconds: 0, kind, deadline: None, name, image, edits: Vec::new() }
}

/// Keys may share a hash, and with it an entry among the deadlines.
fn note_deadlines(hash: u64, before: &[UnixMillis], records: &[Record], chunk: &mut Chunk) {
    let after = || records.iter().filter_map(|record| record.deadline);
    let gone = before.iter().copied().filter(|&old| after().all(|new| new != old));
    chunk.deadlines.extend(gone.map(|old| (DueCursor::of(old, hash).0, false)));
    let come = after().filter(|new| !before.contains(new));
    chunk.deadlines.extend(come.map(|new| (DueCursor::of(new, hash).0, true)));
}
