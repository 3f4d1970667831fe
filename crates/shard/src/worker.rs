//! One thread's shard, and the way that thread's connections reach all the shards.
//!
//! Connections do not touch inboxes. They leave their jobs here, and one task, the [pump], moves
//! all of them once for each turn of the event loop. So a turn costs one round of locks and at most
//! one wake-up of each other worker in each direction, however many clients it served.

mod cold_expiry;
mod eviction;
mod expiry;
mod journal;
mod parking;
mod pump;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use expiry::ExpiryTimer;
use keyspace::{Db, Fetched, Keyspace, Settings, UnixMillis};
use parking_lot::Mutex;
use pump::Outgoing;
use resp::{Reply, Requests};
use slab::Slab;

use crate::job::{Job, Ticket, admit_hot, run_calls};
use crate::loan::Work;
use crate::{Batch, CommandStats, Held, ShardSet, Shards};

pub struct Worker {
    index: usize,
    shards: &'static Shards,
    /// Absent while it is lent.
    keyspace: RefCell<Option<Keyspace>>,
    unsubmitted: RefCell<Outgoing>,
    waiting: RefCell<Slab<Waiting>>,
    /// Present while the pump has not been woken since its last turn.
    pump: Cell<Option<Waker>>,
    expiry: ExpiryTimer,
}

/// A batch whose jobs are out.
struct Waiting {
    finished: Vec<Job>,
    expected: usize,
    waker: Option<Waker>,
}

impl Worker {
    /// Makes shard `index`. Call this, and everything else here, on the thread that is to own it.
    pub fn new(shards: &'static Shards, index: usize, settings: Settings) -> Self {
        let mut keyspace = Keyspace::new(shards.layout(), settings, fastrand::u64(..));
        if let Some(tier) = shards.tier() {
            keyspace.attach(&tier.inheritance, index);
            shards.settle(ShardSet::only(index), std::slice::from_mut(&mut keyspace));
        }
        Self {
            index,
            shards,
            keyspace: RefCell::new(Some(keyspace)),
            unsubmitted: RefCell::new(Outgoing::new(shards.layout().shards)),
            waiting: RefCell::default(),
            pump: Cell::default(),
            expiry: ExpiryTimer::default(),
        }
    }

    /// Starts the tasks that serve the shard, on the current thread's local runtime.
    pub fn spawn(&'static self) {
        tokio::task::spawn_local(self.run_pump());
        tokio::task::spawn_local(self.run_expiry());
        tokio::task::spawn_local(self.shards.hub().deliver(self.index));
        if let Some(tier) = self.shards.tier().filter(|_| self.index == 0) {
            tokio::task::spawn_local(self.run_cuts(tier));
            tokio::task::spawn_local(self.run_flushes(tier));
            tokio::task::spawn_local(self.run_cold_expiry(tier));
        }
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.index
    }

    pub(crate) fn shards(&self) -> &'static Shards {
        self.shards
    }

    /// This thread's counters.
    #[inline]
    pub fn stats(&self) -> &'static CommandStats {
        &self.shards.stats[self.index]
    }

    /// Runs a batch right now and writes its replies to `out`, if it is all for this shard, no
    /// job is ahead of it, and it needs nothing from the disk. Returns whether it did.
    #[inline]
    pub fn run_in_place(
        &self,
        batch: &Batch,
        requests: &Requests,
        db: usize,
        out: &mut Reply,
    ) -> bool {
        let Some(now) = self.time_if_free(batch.shards()).filter(|_| !batch.has_loans) else {
            return false;
        };
        self.with_own_shard(|keyspace| {
            let (steps, has_tier) = (&batch.jobs[0].steps, keyspace.has_tier());
            if has_tier && !admit_hot(steps, requests, keyspace, db) {
                return false;
            }
            let mut db = Db::of_one(keyspace, db, now);
            run_calls(steps, has_tier, requests, &mut db, out, self.stats(), |_| ());
            true
        })
    }

    /// Runs a batch on its shards, and leaves the replies in it. They are encoded for `out`, and
    /// each shard's must fit in its room. The future must be run to its end.
    pub async fn run(&self, batch: &mut Batch, requests: &mut Requests, db: usize, out: &Reply) {
        let shared = Arc::new(std::mem::take(requests));
        for job in &mut batch.jobs {
            (job.requests, job.db) = (Some(shared.clone()), db);
            job.out.set_protocol(out.protocol());
            job.out.set_limit(out.room());
        }
        self.submit(batch).await;
        *requests = Arc::into_inner(shared).expect("every job is back");
    }

    /// Runs `task` while holding `shards`, at least one, at its turn in their order. It runs on
    /// the thread of whichever shard is ready last. It passes parked jobs, so to open keys, use
    /// [`Self::hold_for`].
    pub async fn hold<R: Send + 'static>(
        &self,
        shards: ShardSet,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> R {
        if let Some(now) = self.time_if_free(shards) {
            return self.with_own_shard(|keyspace| {
                let result = task(&mut self.held(shards, std::slice::from_mut(keyspace), now));
                if keyspace.has_tier() && keyspace.claims().has_released() {
                    self.wake_pump();
                }
                result
            });
        }
        let result = Arc::new(Mutex::new(None));
        let slot = result.clone();
        let mut batch = Box::<Batch>::default();
        batch.push_loan(shards, Work::Task(Box::new(move |held| *slot.lock() = Some(task(held)))));
        self.submit(&mut batch).await;
        result.lock().take().expect("the task has run")
    }

    /// Runs `task` on each of `shards` separately, and returns the results in their order.
    pub async fn ask_each<R: Send + 'static>(
        &self,
        shards: ShardSet,
        task: impl Fn(usize, &mut Held<'_>) -> R + Send + Sync + 'static,
    ) -> Vec<R> {
        let (mut batch, shared) =
            (Box::<Batch>::default(), Arc::new((task, Mutex::new(Vec::new()))));
        for shard in shards.iter() {
            let shared = shared.clone();
            let ask = move |held: &mut Held<'_>| {
                let result = shared.0(shard, held);
                shared.1.lock().push((shard, result));
            };
            batch.push_loan(ShardSet::only(shard), Work::Task(Box::new(ask)));
        }
        self.submit(&mut batch).await;
        let mut results = std::mem::take(&mut *shared.1.lock());
        results.sort_unstable_by_key(|&(shard, _)| shard);
        results.into_iter().map(|(_, result)| result).collect()
    }

    /// The time for work on `shards`, if that is just our own and the work would be first in line.
    /// An empty inbox also means that the shard is not lent, since a loan is part of a job.
    ///
    /// The clock is read before the inbox, and a submitter counts its jobs before it reads the
    /// clock. So no job can come with an earlier time, and find that a key which its other shards
    /// still have has expired on this one.
    #[inline]
    fn time_if_free(&self, shards: ShardSet) -> Option<UnixMillis> {
        let now = (shards == ShardSet::only(self.index)).then(UnixMillis::now)?;
        (self.shards.inboxes[self.index].depth() == 0).then_some(now)
    }

    #[inline]
    fn with_own_shard<R>(&self, work: impl FnOnce(&mut Keyspace) -> R) -> R {
        let mut keyspace = self.keyspace.borrow_mut();
        let keyspace = keyspace.as_mut().expect("the shard is at home");
        keyspace.listen_to(self.shards.hub().wanted_events());
        let result = work(keyspace);
        self.shards.settle(ShardSet::only(self.index), std::slice::from_mut(keyspace));
        self.expiry.notice(keyspace);
        result
    }

    fn held<'a>(
        &self,
        shards: ShardSet,
        keyspaces: &'a mut [Keyspace],
        now: UnixMillis,
    ) -> Held<'a> {
        Held {
            all: self.shards,
            shards,
            keyspaces,
            now,
            stats: self.stats(),
            fetched: Fetched::default(),
        }
    }

    fn wake_pump(&self) {
        if let Some(pump) = self.pump.take() {
            pump.wake();
        }
    }

    pub(crate) async fn submit(&self, batch: &mut Batch) {
        let mut jobs = std::mem::take(&mut batch.jobs);
        let key = {
            let (mut waiting, mut unsubmitted) =
                (self.waiting.borrow_mut(), self.unsubmitted.borrow_mut());
            let (expected, ticket) =
                (jobs.len(), Ticket { worker: self.index, batch: waiting.vacant_key() });
            jobs.drain(..).for_each(|job| unsubmitted.push(job.shard, Job { ticket, ..job }));
            waiting.insert(Waiting { finished: jobs, expected, waker: None })
        };
        self.wake_pump();
        let finished = poll_fn(|context| {
            let mut waiting = self.waiting.borrow_mut();
            if waiting[key].finished.len() == waiting[key].expected {
                return Poll::Ready(waiting.remove(key).finished);
            }
            waiting[key].waker = Some(context.waker().clone());
            Poll::Pending
        });
        batch.restore(finished.await);
    }

    /// Gives a finished job back to its batch.
    fn complete(&self, job: Job) {
        let waiting = &mut self.waiting.borrow_mut()[job.ticket.batch];
        waiting.finished.push(job);
        if waiting.finished.len() == waiting.expected
            && let Some(waker) = waiting.waker.take()
        {
            waker.wake();
        }
    }
}
