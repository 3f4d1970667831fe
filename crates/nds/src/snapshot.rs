//! `NDS SNAPSHOT`: a data directory that has nothing but a manifest and a journal which puts every
//! key. A server opens it as it would after a crash, and sled has no part in the copy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use keyspace::stored::{Effect, KeyEffect, Log, Space, Spaces};
use keyspace::{Kind, UnixMillis};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use crate::error::{At, Result};
use crate::files::remove_tree;
use crate::journal::{self, Header, file_path};
use crate::manifest::Manifest;
use crate::{DIRECTORY, Export, sync_directory};

const FRAME_BYTES: usize = 1 << 20;

/// A file is flushed as a whole, with some memory for each key and all of its edits.
const FILE_KEYS: usize = 256 * 1024;
const FILE_BYTES: usize = 64 << 20;

impl Export {
    /// Writes the directory `target`. One that is there is replaced when the new one is complete.
    pub fn write_snapshot(&self, target: &Path) -> Result<()> {
        let draft = target.with_extension("new");
        remove_tree(&draft)?;
        let outcome = self.write_draft(&draft).and_then(|()| exchange(&draft, target).at(target));
        // It is the old snapshot by now, or else an incomplete one.
        outcome.and(remove_tree(&draft))
    }

    fn write_draft(&self, draft: &Path) -> Result<()> {
        let store = draft.join(DIRECTORY);
        let directory = store.join(journal::DIRECTORY);
        fs::create_dir_all(&directory).at(&directory)?;
        let (spaces, mut out) = (Spaces::default(), Output::new(directory, self.seed));
        self.for_each(|key| {
            let put = KeyEffect::Put { kind: key.kind, deadline: key.deadline, image: &key.image };
            out.log.push(Effect::Key(spaces.of(key.db), &key.key, put));
            if !key.changes.is_empty() {
                let edit = KeyEffect::Edit { changes: &key.changes, size_bits: u8::MAX };
                out.log.push(Effect::Key(spaces.of(key.db), &key.key, edit));
            }
            out.keys += 1;
            if out.log.len() >= FRAME_BYTES { out.write_frame() } else { Ok(()) }
        })?;
        for (name, image) in &self.ledger {
            let put = KeyEffect::Put { kind: Kind::String, deadline: None, image };
            out.log.push(Effect::Key(Space::LEDGER, name, put));
        }
        self.totals().for_each(|(db, totals)| out.log.push(Effect::Count(spaces.of(db), totals)));
        out.write_frame()?;
        out.end_file()?;
        sync_directory(&out.directory).at(&out.directory)?;
        Manifest { seed: self.seed, journal_end: out.position, ..Manifest::default() }
            .write(&store)?;
        sync_directory(draft).at(draft)
    }
}

struct Output {
    directory: PathBuf,
    seed: u64,
    log: Log,
    position: u64,
    file: Option<(File, PathBuf)>,
    /// In the file so far.
    keys: usize,
    bytes: usize,
}

impl Output {
    fn new(directory: PathBuf, seed: u64) -> Self {
        Self { directory, seed, log: Log::default(), position: 0, file: None, keys: 0, bytes: 0 }
    }

    fn write_frame(&mut self) -> Result<()> {
        let logs = [std::mem::take(&mut self.log).into_bytes()];
        self.position += 1;
        let (file, path) = match &mut self.file {
            Some(open) => open,
            None => {
                let path = file_path(&self.directory, self.position);
                self.file.insert((File::create(&path).at(&path)?, path))
            }
        };
        let header = Header::new(self.position, 0, UnixMillis::now(), &logs).encode(self.seed);
        file.write_all(&header).and_then(|()| file.write_all(&logs[0])).at(path)?;
        self.bytes += logs[0].len();
        if self.keys >= FILE_KEYS || self.bytes >= FILE_BYTES { self.end_file() } else { Ok(()) }
    }

    fn end_file(&mut self) -> Result<()> {
        (self.keys, self.bytes) = (0, 0);
        self.file.take().map_or(Ok(()), |(file, path)| file.sync_data().at(path))
    }
}

/// Gives `draft` the name `target`, and what had that name the name `draft`.
fn exchange(draft: &Path, target: &Path) -> io::Result<()> {
    if !target.try_exists()? {
        fs::rename(draft, target)?;
    } else if renameat_with(CWD, draft, CWD, target, RenameFlags::EXCHANGE).is_err() {
        // Not every file system can. A crash in between leaves both copies, under other names.
        let aside = target.with_extension("old");
        remove_tree(&aside).map_err(io::Error::other)?;
        fs::rename(target, &aside)?;
        fs::rename(draft, target)?;
        fs::rename(&aside, draft)?;
    }
    sync_directory(target.parent().unwrap_or(target))
}
