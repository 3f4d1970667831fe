//! Everything that other threads send to a worker.
//!
//! A connection has one batch under way at a time, so an inbox holds at most one job for each
//! client. A client whose batch is waiting is simply not read from.

use std::collections::VecDeque;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::Waker;

use keyspace::{Fetched, Keyspace, Turn};
use parking_lot::{Mutex, MutexGuard};

use crate::job::Job;

#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Inbox {
    mail: Mutex<Mail>,
    /// Jobs that were pushed and are neither finished nor parked.
    /// It rises only while `mail` is locked.
    depth: AtomicUsize,
    waker: OnceLock<Waker>,
}

#[derive(Default)]
struct Mail {
    jobs: VecDeque<Job>,
    finished: Vec<Job>,
    /// What the disk has answered, for the parked job with that turn.
    reads: Vec<(Turn, Fetched)>,
    /// The worker's own shard, back from a loan.
    returned: Option<Keyspace>,
    /// Clients' work among this many of `jobs`, and among those before, is to be turned away.
    turned_away: Option<usize>,
    /// So is theirs that is parked.
    turns_parked_away: bool,
    /// Whether the worker is already going to look, so that one wake-up serves many senders.
    announced: bool,
}

pub(crate) struct News {
    pub(crate) returned: Option<Keyspace>,
    /// Clients' work among this many of the worker's jobs is to be turned away.
    pub(crate) turned_away: usize,
    pub(crate) turns_parked_away: bool,
}

/// A locked inbox.
pub(crate) struct Delivery<'a> {
    inbox: &'a Inbox,
    mail: MutexGuard<'a, Mail>,
}

/// Wakes a worker. That may be a system call, so it waits until all locks are released.
#[must_use]
pub(crate) struct Doorbell<'a>(Option<&'a Waker>);

impl Inbox {
    pub(crate) fn lock(&self) -> Delivery<'_> {
        Delivery { inbox: self, mail: self.mail.lock() }
    }

    /// Whoever has seen any effect of a batch also sees all its jobs counted here, because they
    /// were counted before any of its inboxes was unlocked.
    #[inline]
    pub(crate) fn depth(&self) -> usize {
        self.depth.load(Ordering::SeqCst)
    }

    pub(crate) fn jobs_finished(&self, count: usize) {
        self.depth.fetch_sub(count, Ordering::Release);
    }

    /// Takes everything, and arranges for `waker` to be woken when there is more.
    pub(crate) fn collect(
        &self,
        waker: &Waker,
        jobs: &mut VecDeque<Job>,
        finished: &mut Vec<Job>,
        reads: &mut Vec<(Turn, Fetched)>,
    ) -> News {
        self.waker.get_or_init(|| waker.clone());
        let mut mail = self.mail.lock();
        mail.announced = false;
        let turned_away = mail.turned_away.take().map_or(0, |count| jobs.len() + count);
        if jobs.is_empty() {
            std::mem::swap(jobs, &mut mail.jobs);
        } else {
            jobs.append(&mut mail.jobs);
        }
        debug_assert!(finished.is_empty());
        std::mem::swap(finished, &mut mail.finished);
        reads.append(&mut mail.reads);
        News {
            returned: mail.returned.take(),
            turned_away,
            turns_parked_away: std::mem::take(&mut mail.turns_parked_away),
        }
    }
}

impl<'a> Delivery<'a> {
    /// Must come before the jobs are given their time, and then pushed.
    pub(crate) fn count_jobs(&mut self, count: usize) {
        self.inbox.depth.fetch_add(count, Ordering::SeqCst);
    }

    pub(crate) fn push_jobs(&mut self, jobs: impl Iterator<Item = Job>) {
        self.mail.jobs.extend(jobs);
    }

    pub(crate) fn push_finished(&mut self, jobs: &mut Vec<Job>) {
        self.mail.finished.append(jobs);
    }

    pub(crate) fn push_read(&mut self, turn: Turn, fetched: Fetched) {
        self.mail.reads.push((turn, fetched));
    }

    pub(crate) fn turn_away(&mut self, with_parked: bool) {
        self.mail.turns_parked_away |= with_parked;
        self.mail.turned_away = Some(self.mail.jobs.len());
    }

    pub(crate) fn return_shard(&mut self, keyspace: Keyspace) {
        self.mail.returned = Some(keyspace);
    }

    pub(crate) fn unlock(mut self) -> Doorbell<'a> {
        let announced = std::mem::replace(&mut self.mail.announced, true);
        Doorbell(self.inbox.waker.get().filter(|_| !announced))
    }
}

impl Doorbell<'_> {
    /// Returns whether the worker had to be woken.
    pub(crate) fn ring(self) -> bool {
        self.0.inspect(|waker| waker.wake_by_ref()).is_some()
    }
}
