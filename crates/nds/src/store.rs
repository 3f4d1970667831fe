//! Opens a data directory, starts its threads, and is all that other crates call.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;

use keyspace::stored::Space;
use keyspace::{Fault, Inheritance, KeyHasher, Settings};
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use crate::error::{At, Error, Result};
use crate::journal::{self, BeforeFrame, Cut, Shared, Syncer, Writer};
use crate::keeper::{Keeper, Order, index_path};
use crate::manifest::{self, Catalog, Manifest};
use crate::readers::Readers;
use crate::status::Board;
use crate::tables::{Index, Ledger, Opener, Values, open_sled};
use crate::{Lease, Read, Status, Tables, files, sync_directory};

/// The store's directory, inside the server's `dir`.
pub const DIRECTORY: &str = "nds";

/// The runs found at start-up may take this many times the memory of a full one. Any more, as in
/// the snapshot of a large store, are flushed before the store opens.
const RECOVERING_FULLNESS_MAX: f64 = 4.0;

pub struct Options {
    /// For a new directory. An old one keeps its own.
    pub seed: u64,
    pub reader_threads: usize,
    pub settings: Settings,
    /// The size at which the journal should be flushed.
    pub journal_bytes_max: u64,
}

pub struct Store {
    directory: PathBuf,
    pub(crate) tables: Arc<Tables>,
    board: Arc<Board>,
    readers: Arc<Readers>,
    journal: Arc<Shared>,
    syncer: Arc<Syncer>,
    /// As of the last flush, and as of the start.
    flushed: Arc<Mutex<Catalog>>,
    inherited: Catalog,
    ledger: Mutex<Ledger>,
    /// Absent once the store has stopped.
    cuts: Mutex<Option<Sender<Cut>>>,
    keeper: Sender<Order>,
    threads: Mutex<Option<Threads>>,
    _lock: File,
}

struct Threads {
    writer: JoinHandle<()>,
    others: [JoinHandle<()>; 2],
}

impl Store {
    /// Whether a server has kept data in `dir`.
    pub fn exists_in(dir: &Path) -> bool {
        dir.join(DIRECTORY).join(manifest::FILE).exists()
    }

    /// Opens or creates the store in `dir`, which is absolute. Every key is cold.
    pub fn open(dir: &Path, options: &Options) -> Result<Self> {
        Self::open_with(dir, options, Box::new(open_sled))
    }

    pub(crate) fn open_with(dir: &Path, options: &Options, opener: Opener) -> Result<Self> {
        let directory = dir.join(DIRECTORY);
        let lock = lock(&directory)?;
        let manifest = prepare(&directory, options.seed)?;
        let (seed, hasher) = (manifest.seed, KeyHasher::new(manifest.seed));
        let board = Arc::<Board>::default();
        let sled_path = index_path(&directory, manifest.index);
        let tables = Arc::new(Tables {
            index: Index::new(opener(&sled_path).at(&sled_path)?, sled_path),
            values: Values::new(directory.join(Values::DIRECTORY), hasher),
            hasher,
            settings: RwLock::new(options.settings),
            recovering: RwLock::default(),
            leases: Default::default(),
            board: board.clone(),
            failed_reads: Default::default(),
            last_logged: Mutex::default(),
        });
        let begun = tables.index.begun_flush(manifest.checkpoint)?;

        let mut keeper = Keeper::new(directory.clone(), tables.clone(), opener, manifest.clone())?;
        let (known_end, mut catalog) = (manifest.journal_end.max(begun), manifest.catalog.clone());
        let position = journal::replay(&directory, &manifest, known_end, hasher, |run| {
            catalog = run.catalog.clone();
            board.update(|status| status.journal_bytes += run.bytes);
            let runs = &mut *tables.recovering.write();
            runs.push(Arc::new(run));
            while runs.iter().map(|run| run.fullness()).sum::<f64>() > RECOVERING_FULLNESS_MAX {
                keeper.flush_run(&runs.remove(0))?;
            }
            Ok(())
        })?;
        board.update(|status| status.is_recovering = !tables.recovering.read().is_empty());
        let ledger = Mutex::new(tables.ledger()?);

        let journal_path = directory.join(journal::DIRECTORY);
        let syncer = Arc::new(Syncer::new(journal_path.clone(), board.clone(), position));
        let ((cuts, incoming_cuts), (orders, incoming_orders)) = (channel(), channel());
        let shared = Arc::<Shared>::default();
        shared.file_bytes_max.store(options.journal_bytes_max, Relaxed);
        let writer = Writer {
            directory: journal_path,
            seed,
            hasher,
            board: board.clone(),
            shared: shared.clone(),
            syncer: syncer.clone(),
            keeper: orders.clone(),
            position,
            catalog: catalog.clone(),
        };
        let flushed = keeper.published_catalog();
        let (own_orders, for_syncer, for_keeper) = (orders.clone(), syncer.clone(), syncer.clone());
        let writer = spawn("nds-journal", move || writer.run(incoming_cuts)).at(&directory)?;
        let others = [
            spawn("nds-sync", move || for_syncer.run()).at(&directory)?,
            spawn("nds-keeper", move || keeper.run(&incoming_orders, &own_orders, &for_keeper))
                .at(&directory)?,
        ];
        Ok(Self {
            threads: Mutex::new(Some(Threads { writer, others })),
            readers: Readers::spawn(options.reader_threads, &tables).at(&directory)?,
            directory,
            tables,
            board,
            journal: shared,
            syncer,
            flushed,
            inherited: catalog,
            ledger,
            cuts: Mutex::new(Some(cuts)),
            keeper: orders,
            _lock: lock,
        })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn hasher(&self) -> KeyHasher {
        self.tables.hasher
    }

    /// The last database that had keys at the start.
    pub fn last_database(&self) -> Option<usize> {
        self.inherited.databases().map(|(db, ..)| db).max()
    }

    /// What the shards start from.
    pub fn inheritance(&self, keycache: bool) -> Inheritance {
        let totals = self.inherited.databases().map(|(db, _, totals)| (db, totals));
        Inheritance::new(self.tables.clone(), self.inherited.spaces.clone(), totals, keycache)
    }

    /// The ledger as it was at the start. It can be taken once.
    pub fn take_ledger(&self) -> Ledger {
        std::mem::take(&mut self.ledger.lock())
    }

    /// The spaces that had keys at the last flush, and whether any of those had a deadline.
    pub fn spaces(&self) -> Vec<(Space, bool)> {
        let catalog = self.flushed.lock();
        catalog.databases().map(|(_, space, it)| (space, it.keys_with_deadline > 0)).collect()
    }

    pub fn configure(&self, settings: Settings, journal_bytes_max: u64) {
        *self.tables.settings.write() = settings;
        self.journal.file_bytes_max.store(journal_bytes_max, Relaxed);
    }

    pub fn set_before_frame(&self, hook: BeforeFrame) {
        *self.journal.before_frame.lock() = Some(hook);
    }

    /// Memory for a new log.
    pub fn buffer(&self) -> Vec<u8> {
        self.journal.spare_buffers.lock().pop().unwrap_or_default()
    }

    /// Queues a cut. The caller bounds the queue, by [`Self::queued_bytes`].
    pub fn append(&self, cut: Cut) {
        self.board.queued_bytes.fetch_add(cut.logs.iter().map(Vec::len).sum(), Relaxed);
        // The writer is gone only once the store has stopped.
        self.cuts.lock().as_ref().map(|cuts| cuts.send(cut));
    }

    #[inline]
    pub fn queued_bytes(&self) -> usize {
        self.board.queued_bytes.load(Relaxed)
    }

    /// Cheaper than [`Self::status`].
    #[inline]
    pub fn is_failing(&self) -> bool {
        self.board.is_failing.load(Relaxed)
    }

    #[inline]
    pub fn is_overgrown(&self) -> bool {
        self.board.is_overgrown.load(Relaxed)
    }

    pub fn status(&self) -> Status {
        self.board.status.borrow().clone()
    }

    /// Why writes are refused.
    pub fn failure(&self) -> Option<Fault> {
        self.board.status.borrow().failure().cloned()
    }

    /// Waits until `look` finds something.
    pub async fn wait_for<R>(&self, mut look: impl FnMut(&Status) -> Option<R>) -> R {
        let mut found = None;
        let mut status = self.board.status.subscribe();
        _ = status.wait_for(|status| look(status).map(|it| found = Some(it)).is_some()).await;
        found.expect("the store keeps the sender")
    }

    /// Waits until a cut is durable, or the journal has failed.
    pub async fn wait_until_durable(&self, cut: u64) -> Result<(), Fault> {
        let look = |status: &Status| match status.journal_failure() {
            _ if status.synced >= cut => Some(Ok(())),
            failure => failure.cloned().map(Err),
        };
        self.wait_for(look).await
    }

    pub fn failed_reads(&self) -> u64 {
        self.tables.failed_reads.load(Relaxed)
    }

    pub fn lease(&self) -> Lease {
        self.tables.leases.take()
    }

    /// Runs each of `tasks` on a reader thread.
    pub fn begin_reads(&self, tasks: impl IntoIterator<Item = Read>) {
        self.readers.run(tasks);
    }

    /// Runs `task` on a reader thread. It begins at once, before the future is polled.
    pub fn read<R: Send + 'static, T: FnOnce(&Tables) -> R + Send + 'static>(
        &self,
        task: T,
    ) -> impl Future<Output = R> + use<R, T> {
        let (sender, receiver) = oneshot::channel();
        self.begin_reads([Box::new(move |tables: &Tables| _ = sender.send(task(tables))) as Read]);
        async { receiver.await.expect("readers run for as long as the store is there") }
    }

    /// Writes the cuts that are queued, if the disk allows, and ends all writing. A flush that is
    /// under way is left for the next start. Reads go on working.
    pub fn stop(&self) -> Result<()> {
        let Some(Threads { writer, others }) = self.threads.lock().take() else { return Ok(()) };
        *self.cuts.lock() = None;
        while !writer.is_finished() {
            self.board.is_stopping.fetch_or(self.is_failing(), Relaxed);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
        let synced = self.syncer.sync_through(u64::MAX);
        self.board.is_stopping.store(true, Relaxed);
        self.syncer.wake();
        _ = self.keeper.send(Order::Wake);
        // A panic has been reported where it happened.
        others.into_iter().for_each(|thread| _ = thread.join());
        match self.status().journal_failure() {
            Some(fault) if self.queued_bytes() > 0 => Err(Error::Failed(fault.clone())),
            _ => synced,
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // Whoever cares has called it already.
        _ = self.stop();
        self.readers.stop();
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<JoinHandle<()>> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

fn lock(directory: &Path) -> Result<File> {
    let path = directory.join("lock");
    fs::create_dir_all(directory).at(directory)?;
    let file = File::options().append(true).create(true).open(&path).at(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked { path: directory.into() }),
        Err(TryLockError::Error(error)) => Err(error).at(&path),
    }
}

/// Reads or makes the manifest, and leaves the directories that it calls for and no others.
fn prepare(directory: &Path, seed: u64) -> Result<Manifest> {
    let is_data = |name: &str| {
        name.starts_with("index-") || [journal::DIRECTORY, Values::DIRECTORY].contains(&name)
    };
    let found = files::list(directory)?;
    let manifest = match Manifest::read(directory)? {
        Some(manifest) => manifest,
        None if found.iter().any(|(name, _)| is_data(name)) => {
            return Err(Error::damaged(directory.join(manifest::FILE), "it is missing"));
        }
        None => {
            let manifest = Manifest { seed, ..Manifest::default() };
            manifest.write(directory)?;
            let parent = directory.parent().unwrap_or(directory);
            sync_directory(parent).at(parent)?;
            manifest
        }
    };
    // Before the first checkpoint the journal has everything, and sled may be half made.
    let (sled_path, is_flushed) = (index_path(directory, manifest.index), manifest.checkpoint > 0);
    for (name, path) in found.iter().filter(|(name, _)| is_data(name)) {
        let is_in_use = name == Values::DIRECTORY || *path == sled_path;
        if name != journal::DIRECTORY && !(is_flushed && is_in_use) {
            files::remove_tree(path)?;
        }
    }
    if is_flushed && !sled_path.join("db").exists() {
        return Err(Error::damaged(sled_path.join("db"), "it is missing"));
    }
    for path in [directory.join(journal::DIRECTORY), directory.join(Values::DIRECTORY), sled_path] {
        fs::create_dir_all(&path).at(&path)?;
    }
    sync_directory(directory).at(directory)?;
    Ok(manifest)
}
