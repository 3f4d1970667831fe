//! The one thread that writes the tables.
//!
//! - `flush` brings them up to the end of a run.
//! - `sweep` frees what overwritten and deleted keys leave in a space.
//! - `reclaim` frees the spaces of flushed databases, and shrinks sled.
//!
//! All of them work in chunks, and can be stopped after any write and done again from the start.

mod flush;
mod reclaim;
mod sweep;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::{Duration, Instant};

use keyspace::Fault;
use keyspace::stored::Space;
use parking_lot::Mutex;
use sweep::Sweep;
use tokio::sync::oneshot;
use tracing::{debug, warn};

use crate::error::{At, Error, Result};
use crate::export::{Export, Preserver};
use crate::files::require_space;
use crate::journal::Syncer;
use crate::manifest::{Catalog, Manifest};
use crate::run::Run;
use crate::status::Activity;
use crate::tables::{Appender, Index, Opener, Revision, Tables};

const RETRY_PAUSE_MIN: Duration = Duration::from_millis(125);
const RETRY_PAUSE_MAX: Duration = Duration::from_secs(1);

/// sled fails for good when a write does, so it is not given one without this much free space, and
/// several times the size of the pages.
const SLED_RESERVE_BYTES: u64 = 2 << 20;
const SLED_AMPLIFICATION: u64 = 6;

pub(crate) enum Order {
    Flush {
        /// Absent if nothing was written since the last flush.
        run: Option<Arc<Run>>,
        cut: u64,
        export: Option<oneshot::Sender<Result<Export>>>,
    },
    /// An export has ended, or the store is stopping.
    Wake,
}

pub(crate) struct Keeper {
    directory: PathBuf,
    tables: Arc<Tables>,
    opener: Opener,
    pub manifest: Manifest,
    /// The manifest's catalog, for other threads.
    published: Arc<Mutex<Catalog>>,
    appender: Appender,
    preserver: Arc<Preserver>,
    /// By space, how many bytes its pages have shrunk by since it was last swept.
    shrinkage: BTreeMap<Space, u64>,
    sweep: Option<Sweep>,
    /// There may be spaces that no database has, or a sled that is mostly empty.
    may_reclaim: bool,
    /// A write to sled failed, and it has to be opened again.
    is_engine_broken: bool,
}

/// sled's directory.
pub(crate) fn index_path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("index-{number}"))
}

impl Keeper {
    pub fn new(
        directory: PathBuf,
        tables: Arc<Tables>,
        opener: Opener,
        manifest: Manifest,
    ) -> Result<Self> {
        Ok(Self {
            appender: Appender::new(tables.values.clone())?,
            published: Arc::new(Mutex::new(manifest.catalog.clone())),
            directory,
            tables,
            opener,
            manifest,
            preserver: Arc::default(),
            shrinkage: BTreeMap::new(),
            sweep: None,
            may_reclaim: true,
            is_engine_broken: false,
        })
    }

    pub fn published_catalog(&self) -> Arc<Mutex<Catalog>> {
        self.published.clone()
    }

    /// Ends when the store stops.
    pub fn run(mut self, orders: &Receiver<Order>, own: &Sender<Order>, syncer: &Syncer) {
        let board = self.tables.board.clone();
        self.publish_size();
        let recovering = self.tables.recovering.read().clone();
        for run in recovering {
            if self.insist(&run, syncer).is_err() {
                break;
            }
            self.tables.recovering.write().remove(0);
        }
        board.update(|status| status.is_recovering = !self.tables.recovering.read().is_empty());

        // Tidying gets as much time as the last flush took, so that flushes cannot starve it.
        let (mut tidy_until, mut is_tidy) = (Instant::now(), false);
        while !board.is_stopping() {
            let order = match is_tidy {
                true => orders.recv().ok(),
                false if Instant::now() < tidy_until => None,
                false => orders.try_recv().ok(),
            };
            is_tidy = order.is_none() && !self.audit_a_little() && !self.tidy_a_little();
            let Some(Order::Flush { run, cut, export }) = order else { continue };
            let start = Instant::now();
            if run.is_some_and(|run| self.insist(&run, syncer).is_err()) {
                break;
            }
            tidy_until = Instant::now() + start.elapsed();
            if let Some(export) = export {
                let (tables, preserver) = (self.tables.clone(), self.preserver.clone());
                let begun = Export::begin(&self.directory, tables, preserver, &self.manifest, own);
                // Nobody may be waiting any longer, and then it ends here.
                _ = export.send(begun);
            }
            self.tables.leases.outlast(|| board.is_stopping());
            board.update(|status| status.applied = cut);
        }
        self.manifest.journal_end = syncer.position();
        if let Err(error) = self.sync_engine().and_then(|()| self.manifest.write(&self.directory)) {
            warn!("NDS stops without a last checkpoint, which loses nothing: {error}");
        }
    }

    /// Flushes a run, however long the disk takes to allow it. Fails only if the store stops.
    fn insist(&mut self, run: &Run, syncer: &Syncer) -> Result<()> {
        let (board, mut pause) = (self.tables.board.clone(), RETRY_PAUSE_MIN);
        loop {
            let outcome = syncer.sync_through(run.end).and_then(|()| self.flush_run(run));
            if board.is_stopping() {
                return outcome;
            }
            board.report(Activity::Flushing, &outcome);
            if outcome.is_ok() {
                return outcome;
            }
            board.update(|status| status.failed_flushes += 1);
            std::thread::sleep(pause);
            pause = (2 * pause).min(RETRY_PAUSE_MAX);
        }
    }

    /// Makes a durable run part of the tables, and removes its file.
    pub fn flush_run(&mut self, run: &Run) -> Result<()> {
        let (start, finished) = (Instant::now(), self.manifest.checkpoint);
        assert_eq!(run.start, finished, "a checkpoint must not pass over a journal file");
        self.guarded(|this| {
            this.require_space(0)?;
            this.set_progress([finished, run.end])?;
            this.apply(run)?;
            this.set_progress([run.end, run.end])?;
            this.sync_engine()?;
            let catalog = run.catalog.clone();
            let mut manifest = Manifest { checkpoint: run.end, catalog, ..this.manifest.clone() };
            manifest.footprints.retain(|&space, _| run.catalog.spaces.is_live(space));
            manifest.write(&this.directory)?;
            this.manifest = manifest;
            Ok(())
        })?;
        *self.published.lock() = run.catalog.clone();
        self.may_reclaim |= run.has_dropped_a_space;
        // The next start would remove it.
        _ = fs::remove_file(&run.path);
        self.tables.board.update(|status| status.journal_bytes -= run.bytes);
        self.publish_size();
        debug!(journal_bytes = run.bytes, time = ?start.elapsed(), "flushed");
        Ok(())
    }

    /// Returns whether there is more to do. After a fault of the disk, it goes on with the next flush.
    fn audit_a_little(&self) -> bool {
        let outcome = self.tables.index.with_engine(|engine| engine.audit_some());
        if outcome.as_ref().is_err_and(Error::is_lasting) {
            self.tables.board.report(Activity::Flushing, &outcome);
        }
        outcome.unwrap_or(false)
    }

    /// Returns whether there is more to do. It waits for an export, which needs what it would free.
    fn tidy_a_little(&mut self) -> bool {
        if self.preserver.is_active() {
            return false;
        }
        let outcome = self
            .guarded(|this| if this.may_reclaim { this.reclaim_some() } else { this.sweep_some() });
        self.publish_size();
        outcome.unwrap_or_else(|error| {
            // It is tried again after the next flush.
            self.sweep = None;
            if !matches!(error, Error::Stopping) {
                warn!("NDS cannot free unused space: {error}");
            }
            false
        })
    }

    /// Runs `work` on an engine that is in order, and cleans up if it fails.
    fn guarded<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let outcome = self.mend_engine().and_then(|()| work(self));
        if let Err(error) = &outcome {
            self.appender.roll_back();
            // sled writes in the background. A failure of that may show only in a read, or in a sync.
            if matches!(error, Error::Io { .. } | Error::Damaged { .. }) && !self.is_engine_broken {
                _ = self.sync_engine();
            }
        }
        outcome
    }

    /// A broken sled still answers most reads, so it is kept until opening another is likely to work.
    fn mend_engine(&mut self) -> Result<()> {
        if !self.is_engine_broken {
            return Ok(());
        }
        let (path, index) = (index_path(&self.directory, self.manifest.index), &self.tables.index);
        self.require_space(self.sled_bytes() / 64)?;
        probe(&path).at(path.join("db"))?;
        // It goes back to some earlier write, which an export and a sweep cannot follow.
        self.preserver.fail(Fault("sled had to be opened again after a write failed".into()));
        self.sweep = None;
        index.replace(path.clone(), || (self.opener)(&path).at(&path))?;
        if let Err(damage) = index.begun_flush(self.manifest.checkpoint) {
            return index.replace(path, || Err(damage));
        }
        self.is_engine_broken = false;
        Ok(())
    }

    /// Checks that the pages will fit, and makes the values that they point to durable. Until then
    /// those can be taken back.
    fn prepare_commit<'r>(&mut self, revisions: impl Iterator<Item = &'r Revision>) -> Result<()> {
        if self.tables.board.is_stopping() {
            return Err(Error::Stopping);
        }
        self.appender.write()?;
        self.require_space(revisions.map(|it| it.new_bytes() as u64).sum())?;
        self.appender.sync()
    }

    fn commit(&mut self, space: Space, revision: &Revision) -> Result<()> {
        self.write_engine(|index| index.commit(revision))?;
        let (old, new) = (revision.old_bytes as u64, revision.new_bytes() as u64);
        let footprint = self.manifest.footprints.entry(space).or_default();
        footprint.pages = (footprint.pages + new).saturating_sub(old);
        *self.shrinkage.entry(space).or_default() += old.saturating_sub(new);
        Ok(())
    }

    fn set_progress(&mut self, positions: [u64; 2]) -> Result<()> {
        self.write_engine(|index| {
            index.with_engine(|engine| Index::set_progress(engine, positions))
        })
    }

    fn sync_engine(&mut self) -> Result<()> {
        self.write_engine(|index| index.with_engine(|engine| engine.sync()))
    }

    fn write_engine(&mut self, write: impl FnOnce(&Index) -> Result<()>) -> Result<()> {
        write(&self.tables.index).inspect_err(|_| self.is_engine_broken = true)
    }

    fn require_space(&self, page_bytes: u64) -> Result<()> {
        require_space(&self.directory, SLED_RESERVE_BYTES + SLED_AMPLIFICATION * page_bytes)
            .map(drop)
    }

    fn sled_bytes(&self) -> u64 {
        let file = index_path(&self.directory, self.manifest.index).join("db");
        fs::metadata(file).map_or(0, |metadata| metadata.len())
    }

    fn publish_size(&self) {
        let bytes = self.sled_bytes() + self.appender.all_files().map(|(.., len)| len).sum::<u64>();
        self.tables.board.update(|status| status.table_bytes = bytes);
    }
}

/// Does what sled does when it is closed and opened. If its last sync fails, it panics, and it takes
/// a read that fails for the end of its log.
fn probe(directory: &Path) -> io::Result<()> {
    let mut scratch = tempfile::tempfile_in(directory)?;
    scratch.write_all(&[0; 4096])?;
    scratch.sync_all()?;
    let mut file = File::open(directory.join("db"))?;
    io::copy(&mut file, &mut io::sink())?;
    file.sync_all()
}
