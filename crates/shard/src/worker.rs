//! One thread's shard, and the way that thread's connections reach all the shards.
//!
//! Connections do not touch inboxes. They leave their jobs here, and one task, the [pump], moves
//! all of them once for each turn of the event loop. So a turn costs one round of locks and at most
//! one wake-up of each other worker in each direction, however many clients it served.

mod cold_expiry;
mod eviction;
mod expiry;
mod holding;
mod journal;
mod parking;
mod pump;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use expiry::ExpiryTimer;
pub use holding::{Pace, Terms};
use keyspace::{Db, Keyspace, Settings, UnixMillis};
use pump::Outgoing;
use resp::{Reply, Requests};
use slab::Slab;

use crate::job::{Job, Ticket, admit_hot, run_calls};
use crate::{Batch, CommandStats, ShardSet, Shards};

pub struct Worker {
    index: usize,
    shards: &'static Shards,
    /// Absent while it is lent.
    keyspace: RefCell<Option<Keyspace>>,
    /// It is with a long task that had no job.
    is_away: Cell<bool>,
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
            is_away: Cell::default(),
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
    ///
    /// After this or [`Self::run`], give the batch's handoffs to [`Self::hand_over`].
    #[inline]
    pub fn run_in_place(
        &self,
        batch: &mut Batch,
        requests: &Requests,
        db: usize,
        out: &mut Reply,
    ) -> bool {
        let Some(now) = self.time_if_free(batch.shards()).filter(|_| !batch.has_loans) else {
            return false;
        };
        self.with_own_shard(|keyspace| {
            let Job { steps, notes, .. } = &mut batch.jobs[0];
            if keyspace.has_tier() && !admit_hot(steps, requests, keyspace, db) {
                return false;
            }
            let mut db = Db::of_one(keyspace, db, now);
            run_calls(self, steps, requests, &mut db, out, notes, |_| ());
            notes.after_last_call(self, &mut db);
            true
        })
    }

    /// Runs a batch on its shards, and leaves the replies in it. They are encoded for `out`, and
    /// each shard's must fit in its room. The future must be run to its end.
    pub async fn run(&self, batch: &mut Batch, requests: &mut Requests, db: usize, out: &Reply) {
        let shared = Arc::new(std::mem::take(requests));
        for job in &mut batch.jobs {
            (job.requests, job.db, job.is_for_client) = (Some(shared.clone()), db, true);
            job.out.set_protocol(out.protocol());
            job.out.set_limit(out.room());
        }
        self.submit(batch).await;
        *requests = Arc::into_inner(shared).expect("every job is back");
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
        (self.shards.inboxes[self.index].depth() == 0 && !self.is_away.get()).then_some(now)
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
