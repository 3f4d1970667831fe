//! Frees the spaces of flushed databases, and shrinks sled.
//!
//! sled uses its free segments again, but hardly ever gives them back. So when little is left in it,
//! that is copied to a new one. Otherwise the pages of flushed spaces are removed one by one.

use keyspace::stored::Space;

use super::{Keeper, index_path};
use crate::error::{At, Result};
use crate::files::remove_tree;
use crate::manifest::Manifest;
use crate::tables::Index;

/// No flush can run during a copy, so it is made only if it takes about a second.
const COPIED_BYTES_MAX: u64 = 32 << 20;

/// sled is copied if it is larger than this, plus its pages times the factor.
const SLED_BYTES_MIN: u64 = 2 << 20;
const SLED_FACTOR: u64 = 6;

const STEP_PAGES: usize = 1024;

impl Keeper {
    /// Returns true, because a sweep may be due next.
    pub(super) fn reclaim_some(&mut self) -> Result<bool> {
        let files = self.appender.all_files().filter(|&(space, ..)| !self.is_live(space));
        let files: Vec<_> = files.collect();
        if !files.is_empty() {
            self.tables.leases.outlast(|| self.tables.board.is_stopping());
        }
        files.into_iter().try_for_each(|(space, file, _)| self.appender.remove(space, file))?;
        self.shrinkage.retain(|space, _| self.manifest.footprints.contains_key(space));

        let page_bytes: u64 = self.manifest.footprints.values().map(|it| it.pages).sum();
        if page_bytes <= COPIED_BYTES_MAX
            && self.sled_bytes() > SLED_BYTES_MIN + SLED_FACTOR * page_bytes
        {
            self.require_space(page_bytes)?;
            self.copy_sled()?;
            self.may_reclaim = false;
        } else {
            self.may_reclaim = self.remove_flushed_pages()?;
        }
        Ok(true)
    }

    fn is_live(&self, space: Space) -> bool {
        self.manifest.catalog.spaces.is_live(space)
    }

    /// Returns whether any may be left.
    fn remove_flushed_pages(&mut self) -> Result<bool> {
        let (mut from, mut removed) = (Vec::new(), 0);
        while let Some((space, (key, _))) = self.tables.index.next_page(&from)? {
            if self.is_live(space) {
                from = after(space);
                continue;
            }
            if removed == 0 {
                self.tables.leases.outlast(|| self.tables.board.is_stopping());
                self.require_space(0)?;
            } else if removed == STEP_PAGES {
                return Ok(true);
            }
            self.write_engine(|index| index.with_engine(|engine| engine.remove(&key)))?;
            (from, removed) = (key.into(), removed + 1);
        }
        Ok(false)
    }

    fn copy_sled(&mut self) -> Result<()> {
        let manifest = Manifest { index: self.manifest.index + 1, ..self.manifest.clone() };
        let [old, new] =
            [&self.manifest, &manifest].map(|it| index_path(&self.directory, it.index));
        remove_tree(&new)?;
        let (engine, mut from) = ((self.opener)(&new).at(&new)?, Vec::new());
        while let Some((space, (key, page))) = self.tables.index.next_page(&from)? {
            from = if self.is_live(space) {
                engine.put(&key, &page).at(&new)?;
                [&key[..], &[0]].concat()
            } else {
                after(space)
            };
        }
        Index::set_progress(&*engine, [manifest.checkpoint; 2])
            .and_then(|()| engine.sync())
            .at(&new)?;
        manifest.write(&self.directory)?;
        self.manifest = manifest;
        self.tables.index.replace(new, || Ok(engine))?;
        remove_tree(&old)
    }
}

/// A key in front of the pages of the next space.
fn after(space: Space) -> Vec<u8> {
    (space.0 + 1).to_be_bytes().to_vec()
}
