//! Frees what overwritten and deleted keys leave in a space.
//!
//! A sweep walks the pages, joining those that have shrunk and measuring what is used of each value
//! file. A second walk moves the values out of the files that are mostly unused. It is begun when
//! the waste is half of what is in use, so its cost is in proportion to the writes that caused it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use keyspace::stored::Space;

use super::Keeper;
use crate::error::Result;
use crate::manifest::Footprint;
use crate::tables::{Index, Record, Table};

/// Less waste than this is left alone.
const WASTE_BYTES_MIN: u64 = 1 << 20;

/// A step ends at whichever of these it reaches first.
const STEP_PAGES: usize = 512;
const STEP_VALUE_BYTES: u64 = 16 << 20;

pub(super) struct Sweep {
    space: Space,
    stage: Stage,
    /// The first position of the next page.
    next: u128,
    /// The files from before the sweep, and how much of each is used. Once the records have been
    /// measured, only those that are to go.
    files: BTreeMap<u64, u64>,
    measured: Footprint,
    /// What the manifest said at the start. Flushes go on changing that.
    estimated: Footprint,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Deadlines,
    Records,
    Moving,
}

impl Keeper {
    /// Returns whether there is more to do.
    pub(super) fn sweep_some(&mut self) -> Result<bool> {
        let under_way = self.sweep.take();
        let under_way = under_way.filter(|it| self.manifest.footprints.contains_key(&it.space));
        let Some(mut sweep) = under_way.or_else(|| self.begin_sweep()) else { return Ok(false) };
        let next = match sweep.stage {
            Stage::Deadlines | Stage::Records => self.measure_some(&mut sweep)?,
            Stage::Moving => self.move_some(&sweep)?,
        };
        sweep.next = next.unwrap_or(0);
        match (next, sweep.stage) {
            (Some(_), _) => {}
            (None, Stage::Deadlines) => sweep.stage = Stage::Records,
            (None, Stage::Records) => {
                self.choose_files(&mut sweep);
                if sweep.files.values().all(|&used| used == 0) {
                    return self.end_sweep(&sweep).map(|()| true);
                }
                sweep.stage = Stage::Moving;
            }
            (None, Stage::Moving) => return self.end_sweep(&sweep).map(|()| true),
        }
        self.sweep = Some(sweep);
        Ok(true)
    }

    fn begin_sweep(&mut self) -> Option<Sweep> {
        let (&space, &estimated) = self.manifest.footprints.iter().find(|&(&space, used)| {
            let file_bytes: u64 = self.appender.files(space).map(|(_, len)| len).sum();
            let shrinkage = self.shrinkage.get(&space).copied().unwrap_or(0);
            let waste = file_bytes.saturating_sub(used.values) + shrinkage;
            waste >= WASTE_BYTES_MIN.max((used.values + used.pages) / 2)
        })?;
        self.appender.close_all();
        let files = self.appender.files(space).map(|(file, _)| (file, 0)).collect();
        let measured = Footprint::default();
        Some(Sweep { space, stage: Stage::Deadlines, next: 0, files, measured, estimated })
    }

    /// Returns where to go on, unless the table has ended.
    fn measure_some(&mut self, sweep: &mut Sweep) -> Result<Option<u128>> {
        let (tables, space) = (self.tables.clone(), sweep.space);
        let has_records = sweep.stage == Stage::Records;
        let table = if has_records { Table::keys(space) } else { Table::deadlines(space) };
        let (mut pages, mut next) = (Vec::new(), Some(sweep.next));
        while let Some(floor) = next.filter(|_| pages.len() < STEP_PAGES) {
            let page = tables.index.page(table, floor)?;
            next = page.bound.checked_add(1);
            pages.push((floor, page));
        }

        let (floors, pages): (Vec<_>, Vec<_>) = pages.into_iter().unzip();
        let (mut revisions, mut first) = (Vec::new(), 0);
        while first < pages.len() {
            let (mut end, mut bytes, mut entries) = (first, 0, Vec::new());
            while let Some(page) = pages.get(end) {
                let mut own = tables.index.entries(page)?;
                own.retain(|(at, _)| *at >= floors[end]);
                bytes += if own.is_empty() { 0 } else { page.len() };
                if end > first && !Index::should_join(bytes) {
                    break;
                }
                sweep.measured.pages += page.len() as u64;
                entries.append(&mut own);
                end += 1;
            }
            for (_, entry) in entries.iter().filter(|_| has_records) {
                for extent in tables.decode_records(entry)?.iter_mut().flat_map(Record::extents) {
                    sweep.files.entry(extent.file).and_modify(|used| *used += extent.len);
                }
            }
            if end - first > 1 {
                revisions.push(tables.index.join(&pages[first..end], floors[first], &entries));
            }
            first = end;
        }
        self.prepare_commit(revisions.iter())?;
        revisions.iter().try_for_each(|revision| self.commit(space, revision))?;
        Ok(next)
    }

    /// Corrects the estimates, and keeps the files that are less than three quarters used. What is
    /// left then wastes too little to start another sweep.
    fn choose_files(&mut self, sweep: &mut Sweep) {
        let lens: BTreeMap<_, _> = self.appender.files(sweep.space).collect();
        let newer = lens.iter().filter(|(file, _)| !sweep.files.contains_key(file));
        let values = sweep.files.values().sum::<u64>() + newer.map(|(_, len)| len).sum::<u64>();
        let footprint = self.manifest.footprints.entry(sweep.space).or_default();
        let pages = (footprint.pages + sweep.measured.pages).saturating_sub(sweep.estimated.pages);
        *footprint = Footprint { pages, values };
        sweep.files.retain(|file, used| *used == 0 || *used < lens[file] / 4 * 3);
    }

    fn move_some(&mut self, sweep: &Sweep) -> Result<Option<u128>> {
        let (tables, space) = (self.tables.clone(), sweep.space);
        let (mut revisions, mut next, mut moved_bytes) = (Vec::new(), Some(sweep.next), 0);
        for _ in 0..STEP_PAGES {
            let Some(floor) = next.filter(|_| moved_bytes < STEP_VALUE_BYTES) else { break };
            let page = tables.index.page(Table::keys(space), floor)?;
            let (mut entries, before) = (tables.index.entries(&page)?, moved_bytes);
            for (_, entry) in entries.iter_mut().filter(|(at, _)| *at >= floor) {
                let mut records = tables.decode_records(entry)?;
                let extents = records.iter_mut().flat_map(Record::extents);
                for extent in extents.filter(|extent| sweep.files.contains_key(&extent.file)) {
                    // A damaged value is moved as it is, and one that is gone stays gone. Either
                    // fails whoever reads it.
                    let bytes = match tables.values.read_unchecked(space, extent) {
                        Err(error) if error.is_lasting() => continue,
                        bytes => bytes?,
                    };
                    *extent = self.appender.append(space, &bytes, extent.check)?;
                    moved_bytes += extent.len;
                }
                *entry = Cow::Owned(Record::encode_all(&records));
            }
            if moved_bytes > before {
                revisions.push(tables.index.revise(&page, &entries)?);
            }
            next = page.bound.checked_add(1);
        }
        self.prepare_commit(revisions.iter())?;
        revisions.iter().try_for_each(|revision| self.commit(space, revision))?;
        Ok(next)
    }

    fn end_sweep(&mut self, sweep: &Sweep) -> Result<()> {
        self.sync_engine()?;
        self.tables.leases.outlast(|| self.tables.board.is_stopping());
        sweep.files.keys().try_for_each(|&file| self.appender.remove(sweep.space, file))?;
        self.shrinkage.remove(&sweep.space);
        self.may_reclaim = true;
        Ok(())
    }
}
