//! The task that submits a worker's jobs, runs its inbox, and returns finished jobs.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Poll, Waker};

use keyspace::{Keyspace, UnixMillis};

use super::Worker;
use super::parking::Parking;
use crate::inbox::{Delivery, Doorbell};
use crate::job::{Job, Step, admit_hot};
use crate::loan::{Loan, Work, run_on_fiber};
use crate::{Held, Pace, ShardSet, Shards};

/// Jobs on their way to other workers, by worker.
pub(super) struct Outgoing {
    jobs: Box<[Vec<Job>]>,
    workers: ShardSet,
}

impl Outgoing {
    pub(super) fn new(workers: usize) -> Self {
        Self { jobs: (0..workers).map(|_| Vec::new()).collect(), workers: ShardSet::default() }
    }

    pub(super) fn push(&mut self, worker: usize, job: Job) {
        self.workers.insert(worker);
        self.jobs[worker].push(job);
    }
}

struct Pump<'a> {
    worker: &'a Worker,
    /// Taken from the inbox. While the shard is lent, the first is stopped at its loan.
    ready: VecDeque<Job>,
    parking: Parking,
    done: Outgoing,
    // Empty between turns, and kept for their capacity.
    arrived: Vec<Job>,
    locked: Vec<Delivery<'a>>,
    doorbells: Vec<Doorbell<'a>>,
}

impl Worker {
    pub(super) async fn run_pump(&self) {
        let mut pump = Pump {
            worker: self,
            ready: VecDeque::new(),
            parking: Parking::default(),
            done: Outgoing::new(self.shards.layout().shards),
            arrived: Vec::new(),
            locked: Vec::new(),
            doorbells: Vec::new(),
        };
        poll_fn(|context| {
            pump.turn(context.waker());
            Poll::Pending
        })
        .await
    }
}

impl Pump<'_> {
    fn turn(&mut self, waker: &Waker) {
        let worker = self.worker;
        let inbox = &worker.shards.inboxes[worker.index];
        self.submit();
        worker.pump.set(Some(waker.clone()));

        let news =
            inbox.collect(waker, &mut self.ready, &mut self.arrived, &mut self.parking.reads);
        let before = self.ready.len();
        if news.turned_away > 0 {
            self.turn_away(news.turned_away);
        }
        if news.turns_parked_away {
            let jobs = self.parking.turn_away();
            jobs.into_iter().for_each(|job| self.send_back(Job { is_turned_away: true, ..job }));
        }
        if let Some(keyspace) = news.returned {
            worker.keyspace.replace(Some(keyspace));
            self.ready[0].end_step();
        }
        self.arrived.drain(..).for_each(|job| worker.complete(job));

        self.run_ready();
        if let Some(tier) = worker.shards.tier().filter(|_| !self.parking.unsent.is_empty()) {
            tier.store().begin_reads(self.parking.unsent.drain(..));
        }
        if self.ready.len() < before {
            inbox.jobs_finished(before - self.ready.len());
        }
        for origin in std::mem::take(&mut self.done.workers).iter() {
            let mut delivery = worker.shards.inboxes[origin].lock();
            delivery.push_finished(&mut self.done.jobs[origin]);
            worker.stats().traffic.wakeups.add(delivery.unlock().ring().into());
        }
    }

    /// The ordered submit, on which the atomicity of every batch rests.
    fn submit(&mut self) {
        let worker = self.worker;
        let mut outgoing = worker.unsubmitted.borrow_mut();
        let shards = std::mem::take(&mut outgoing.workers);
        if shards.is_empty() {
            return;
        }
        let (traffic, mut stopwatch) = (&worker.stats().traffic, worker.stats().stopwatch());
        self.locked.extend(shards.iter().map(|shard| worker.shards.inboxes[shard].lock()));
        for (shard, delivery) in shards.iter().zip(&mut self.locked) {
            delivery.count_jobs(outgoing.jobs[shard].len());
        }
        // Read only now, so that time never runs backwards on a shard: see `Worker::time_if_free`.
        let now = UnixMillis::now();
        for (shard, delivery) in shards.iter().zip(&mut self.locked) {
            delivery.push_jobs(outgoing.jobs[shard].drain(..).map(|job| Job { now, ..job }));
        }
        self.doorbells.extend(self.locked.drain(..).map(Delivery::unlock));
        traffic.submit_nanos.add(stopwatch.lap());
        traffic.submits.add(1);
        for (shard, doorbell) in shards.iter().zip(self.doorbells.drain(..)) {
            // Our own inbox is collected next.
            if shard != worker.index {
                traffic.wakeups.add(doorbell.ring().into());
            }
        }
    }

    /// Runs jobs in order, until there are none or the shard is lent.
    fn run_ready(&mut self) {
        let worker = self.worker;
        while worker.keyspace.borrow().is_some() {
            if worker.shards.tier().is_some() && self.resume_or_park() {
                continue;
            }
            let Some(job) = self.ready.front_mut() else { return };
            if let Some(loan) = worker.with_own_shard(|keyspace| job.advance(worker, keyspace)) {
                let keyspace = worker.keyspace.take().and_then(|it| lend(worker, it, &loan, job));
                worker.keyspace.replace(keyspace);
            } else if let Some(job) = self.ready.pop_front() {
                self.finish(job);
            }
        }
    }

    /// Attends to the parked jobs that have news, or else parks the next job if it cannot simply
    /// run. Returns whether it did either.
    fn resume_or_park(&mut self) -> bool {
        let (worker, parking) = (self.worker, &mut self.parking);
        let mut slot = worker.keyspace.borrow_mut();
        let keyspace = slot.as_mut().expect("the shard is at home");
        let has_news = parking.has_news(keyspace);
        let must_wait = |job: &mut Job| match (job.steps.first(), &job.requests) {
            (Some(Step::Lend(_)), _) => false,
            (Some(Step::Run(_)), Some(requests)) => {
                !admit_hot(&job.steps, requests, keyspace, job.db)
            }
            _ => true,
        };
        let newcomer = if has_news { None } else { self.ready.pop_front_if(must_wait) };
        drop(slot);
        if !has_news && newcomer.is_none() {
            return false;
        }
        let finished = worker.with_own_shard(|keyspace| match newcomer {
            Some(job) => parking.park(worker, keyspace, job).into_iter().collect(),
            None => parking.resume(worker, keyspace),
        });
        finished.into_iter().for_each(|job| self.finish(job));
        true
    }

    /// Sends back the clients' jobs among the first `count`, except one that has lent the shard.
    #[cold]
    fn turn_away(&mut self, count: usize) {
        let is_lent = self.worker.keyspace.borrow().is_none() && !self.worker.is_away.get();
        for (index, job) in std::mem::take(&mut self.ready).into_iter().enumerate() {
            if job.is_for_client && (usize::from(is_lent)..count).contains(&index) {
                self.send_back(Job { is_turned_away: true, ..job });
            } else {
                self.ready.push_back(job);
            }
        }
    }

    fn finish(&mut self, job: Job) {
        let now = job.now;
        self.send_back(job);
        self.worker.expire_if_overdue(now);
    }

    fn send_back(&mut self, job: Job) {
        if job.ticket.worker == self.worker.index {
            self.worker.complete(job);
        } else {
            self.done.push(job.ticket.worker, job);
        }
    }
}

/// Hands the worker's shard to a loan. If it is the last to arrive, runs the work, sends the other
/// shards home, and returns its own.
fn lend(worker: &Worker, keyspace: Keyspace, loan: &Loan, job: &mut Job) -> Option<Keyspace> {
    let (work, mut keyspaces) = loan.arrive(worker.index, keyspace)?;
    let (all, shards, stats) = (worker.shards, loan.shards, worker.stats());
    let mut held = Held::new(all, shards, &mut keyspaces, job.now, stats);
    match work {
        Work::Task(Pace::Brief, task) => {
            task(&mut held);
            held.settle();
        }
        Work::Task(Pace::Long, task) => {
            match run_on_fiber(worker, shards, keyspaces, job.now, task) {
                Ok(((), returned)) => keyspaces = returned,
                Err(paused) => {
                    // Our own shard comes back as the others do.
                    let finish =
                        async move { send_home(all, shards, paused.finish().await.1, None) };
                    drop(tokio::task::spawn_local(finish));
                    return None;
                }
            }
        }
        Work::Call(call) => {
            let requests = job.requests.as_ref().expect("a call has its request");
            let nanos = held.with_db(job.db, |db| {
                call.run(requests, db, &mut job.out, stats, &mut stats.stopwatch())
            });
            job.notes.time(&call, nanos, stats);
            if !job.notes.is_transaction {
                job.notes.handoffs.extend(held.serve_waiters());
            }
            held.settle();
        }
    }
    job.end_step();
    send_home(all, shards, keyspaces, Some(worker.index))
}

/// Returns the shard that is `kept`.
fn send_home(
    all: &Shards,
    shards: ShardSet,
    keyspaces: Vec<Keyspace>,
    kept: Option<usize>,
) -> Option<Keyspace> {
    let mut own = None;
    for (shard, keyspace) in shards.iter().zip(keyspaces) {
        if Some(shard) == kept {
            own = Some(keyspace);
        } else {
            let mut delivery = all.inboxes[shard].lock();
            delivery.return_shard(keyspace);
            delivery.unlock().ring();
        }
    }
    own
}
