//! What all workers share of the disk tier. The first of them runs its cuts and its flushes.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

use keyspace::{Disk, Fault, Fetched, Inheritance, UnixMillis, Wants};
use nds::Store;
use tokio::sync::{Mutex, Notify, watch};

use crate::Shards;

/// A shard with this much in its log has it cut at once, while it is still in the cache.
pub(crate) const URGENT_LOG_BYTES: usize = 1 << 20;

/// With more effects than this waiting for the journal, writers wait too.
const BACKLOG_BYTES_MAX: usize = 16 << 20;

/// How many keys one reader thread takes at a time.
const KEYS_PER_READ: usize = 16;

pub struct Tier {
    store: Store,
    pub(crate) inheritance: Inheritance,
    /// One cut at a time.
    pub(crate) cut_turn: Mutex<()>,
    pub(crate) cuts_begun: AtomicU64,
    /// The last cut that anybody waits to be durable.
    pub(crate) awaited_cut: AtomicU64,
    pub(crate) log_changed: Notify,
    pub(crate) flush_wanted: Notify,
    pub(crate) flushes: watch::Sender<Flushes>,
    /// Whether cold keys expire. On a replica they do not.
    pub(crate) expires: watch::Sender<bool>,
    waited_nanos: AtomicU64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Flushes {
    pub begun: u64,
    pub finished: u64,
    /// When the last one that finished began, and the shards' count of changes then.
    pub last_time: Option<UnixMillis>,
    pub last_changes: u64,
}

impl Tier {
    /// With `keycache`, shards remember the names of their cold keys.
    pub fn new(store: Store, keycache: bool) -> Self {
        Self {
            inheritance: store.inheritance(keycache),
            store,
            cut_turn: Mutex::default(),
            cuts_begun: AtomicU64::default(),
            awaited_cut: AtomicU64::default(),
            log_changed: Notify::new(),
            flush_wanted: Notify::new(),
            flushes: watch::Sender::default(),
            expires: watch::Sender::new(false),
            waited_nanos: AtomicU64::default(),
        }
    }

    #[inline]
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Cold keys do not expire until this has been called.
    pub fn set_expires(&self, expires: bool) {
        self.expires.send_replace(expires);
    }

    pub fn flushes(&self) -> Flushes {
        *self.flushes.borrow()
    }

    /// The time that commands have spent waiting for the disk, added up.
    pub fn waited_nanos(&self) -> u64 {
        self.waited_nanos.load(Relaxed)
    }

    pub fn count_wait(&self, since: Instant) {
        self.waited_nanos.fetch_add(since.elapsed().as_nanos() as u64, Relaxed);
    }

    /// Waits until every write that has been made is durable. All who call this while one cut is
    /// being synced share the next.
    pub async fn sync(&self) -> Result<(), Fault> {
        let (cut, start) = (self.cuts_begun.load(SeqCst) + 1, Instant::now());
        if self.awaited_cut.fetch_max(cut, SeqCst) < cut {
            self.log_changed.notify_one();
        }
        let outcome = self.store.wait_until_durable(cut).await;
        self.count_wait(start);
        outcome
    }

    /// Has a flush begin, as soon as any that is running has finished.
    pub fn request_flush(&self) {
        self.flush_wanted.notify_one();
    }

    /// Waits until every write that has been made is in the tables, and its key is clean.
    pub async fn flush(&self) -> Result<(), Fault> {
        let flush = self.flushes().begun + 1;
        self.request_flush();
        self.wait_for_flush(flush).await
    }

    /// Waits for the flush that is running, or else for a new one.
    pub async fn any_flush(&self) -> Result<(), Fault> {
        let Flushes { begun, finished, .. } = self.flushes();
        if begun == finished {
            self.request_flush();
        }
        self.wait_for_flush(finished + 1).await
    }

    async fn wait_for_flush(&self, flush: u64) -> Result<(), Fault> {
        let mut flushes = self.flushes.subscribe();
        tokio::select! {
            biased;
            _ = flushes.wait_for(|flushes| flushes.finished >= flush) => Ok(()),
            fault = self.store.wait_for(|status| status.failure().cloned()) => Err(fault),
        }
    }

    /// Whether writes have outrun the disk.
    #[inline]
    pub fn is_behind(&self, all: &Shards) -> bool {
        self.store.is_overgrown()
            || all.log_bytes().sum::<usize>() + self.store.queued_bytes() > BACKLOG_BYTES_MAX
    }

    /// Waits until it has caught up, or has failed.
    pub async fn catch_up(&self, all: &Shards) {
        let start = Instant::now();
        let is_over = |status: &nds::Status| !self.is_behind(all) || status.failure().is_some();
        self.store.wait_for(|status| is_over(status).then_some(())).await;
        self.count_wait(start);
    }

    /// A shard's log has gone from one size to another.
    #[inline]
    pub(crate) fn notice_log(&self, before: usize, now: usize, is_urgent: bool) {
        if now > before && (before == 0 || is_urgent || (before..now).contains(&URGENT_LOG_BYTES)) {
            self.log_changed.notify_one();
        }
    }

    pub(crate) async fn fetch(&self, Wants { keys, listings }: Wants) -> Fetched {
        let (start, mut fetched, mut reads) = (Instant::now(), Fetched::default(), Vec::new());
        for part in parts(keys) {
            reads.push(self.store.read(move |tables| {
                part.into_iter().map(|want| (tables.fetch(&want), want)).collect::<Vec<_>>()
            }));
        }
        for read in reads {
            read.await
                .into_iter()
                .for_each(|(it, want)| fetched.add_answer(want.space, want.key, it));
        }
        for (space, query) in listings {
            let (listing, query) = self.store.read(move |it| (it.list(space, &query), query)).await;
            fetched.add_listing(space, query, listing);
        }
        self.count_wait(start);
        fetched
    }

    /// Waits until a walk of the tables would not have to.
    pub async fn recovery(&self) {
        let is_over = |status: &nds::Status| !status.is_recovering || status.failure().is_some();
        self.store.wait_for(|status| is_over(status).then_some(())).await;
    }
}

/// Divides reads among the reader threads.
pub(crate) fn parts<T>(wants: Vec<T>) -> impl Iterator<Item = Vec<T>> {
    let mut wants = wants.into_iter();
    std::iter::from_fn(move || {
        (wants.len() > 0).then(|| wants.by_ref().take(KEYS_PER_READ).collect())
    })
}
