//! The commands that one connection has ready, sorted into a job for each shard.

use std::sync::Arc;

use keyspace::Handoff;
use resp::Request;

use crate::job::{Errand, Job, Step};
use crate::loan::{Loan, Work};
use crate::{Call, SHARDS_MAX, ShardSet};

/// Fill it, give it to a [`Worker`](crate::Worker), read the replies, and clear it for reuse.
pub struct Batch {
    pub(crate) jobs: Vec<Job>,
    pub(crate) has_loans: bool,
    shards: ShardSet,
    /// Where in `jobs` each of `shards` has its job.
    job_of: [u8; SHARDS_MAX],
    spare: Vec<Job>,
}

impl Default for Batch {
    fn default() -> Self {
        let (jobs, spare) = (Vec::new(), Vec::new());
        Self { jobs, has_loans: false, shards: ShardSet::default(), job_of: [0; SHARDS_MAX], spare }
    }
}

impl Batch {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.shards.is_empty()
    }

    #[inline]
    pub(crate) fn shards(&self) -> ShardSet {
        self.shards
    }

    /// Adds a call that needs only `shard`, which gives one reply.
    #[inline]
    pub fn push(&mut self, shard: usize, call: Call) {
        self.job(shard).steps.push(Step::Run(call));
    }

    /// Adds a call that holds all of `shards` at once. Each gives a reply; all but one are empty.
    /// With a disk tier, use [`Worker::hold_for`](crate::Worker::hold_for) instead.
    pub fn push_lent(&mut self, shards: ShardSet, call: Call) {
        self.push_loan(shards, Work::Call(call));
    }

    pub(crate) fn push_loan(&mut self, shards: ShardSet, work: Work) {
        let loan = Arc::new(Loan::new(shards, work));
        shards.iter().for_each(|shard| self.job(shard).steps.push(Step::Lend(loan.clone())));
        self.has_loans = true;
    }

    /// Makes the whole job of `shard` an errand.
    pub(crate) fn push_errand(&mut self, shard: usize, errand: Errand) {
        self.job(shard).errand = Some(Box::new(errand));
    }

    /// Declares that the calls which have been added are a transaction.
    pub fn make_transaction(&mut self) {
        self.jobs.iter_mut().for_each(|job| job.notes.is_transaction = true);
    }

    /// Whether running it has left slow calls or handoffs, which must then be taken.
    #[inline]
    pub fn has_notes(&self) -> bool {
        self.jobs.iter().any(|job| !(job.notes.slow.is_empty() && job.notes.handoffs.is_empty()))
    }

    /// Each with its nanoseconds.
    pub fn take_slow_calls(&mut self) -> impl Iterator<Item = (Request, u64)> {
        self.jobs.iter_mut().flat_map(|job| std::mem::take(&mut job.notes.slow))
    }

    pub fn take_handoffs(&mut self) -> Vec<Handoff> {
        self.jobs.iter_mut().flat_map(|job| std::mem::take(&mut job.notes.handoffs)).collect()
    }

    /// Whether any shard's replies outgrew their limit. None of them can be read then.
    pub fn overflowed(&self) -> bool {
        self.jobs.iter().any(|job| job.out.overflowed())
    }

    /// Whether none of it ran, because a script is taking too long. There are no replies then.
    pub fn is_turned_away(&self) -> bool {
        self.jobs.iter().any(|job| job.is_turned_away)
    }

    /// Whether keys were brought into memory for it.
    pub fn has_read_disk(&self) -> bool {
        self.jobs.iter().any(|job| job.has_read_disk)
    }

    /// The replies of `shard`, one at a time, in the order of its calls.
    #[inline]
    pub fn next_reply(&mut self, shard: usize) -> &[u8] {
        self.jobs[usize::from(self.job_of[shard])].next_reply()
    }

    /// The next reply of each of `shards`, in ascending order of shard.
    #[inline]
    pub fn next_replies(&mut self, shards: ShardSet) -> impl Iterator<Item = &[u8]> {
        self.jobs.iter_mut().filter(move |job| shards.contains(job.shard)).map(Job::next_reply)
    }

    pub fn clear(&mut self) {
        let ways = self.jobs.len() + self.spare.len();
        self.jobs.iter_mut().for_each(|job| job.clear(ways));
        self.spare.append(&mut self.jobs);
        (self.shards, self.has_loans) = (ShardSet::default(), false);
    }

    /// Takes the jobs back, in whatever order they finished.
    pub(crate) fn restore(&mut self, jobs: Vec<Job>) {
        self.jobs = jobs;
        self.jobs.sort_unstable_by_key(|job| job.shard);
        for (index, job) in self.jobs.iter_mut().enumerate() {
            self.job_of[job.shard] = index as u8;
            job.requests = None;
        }
    }

    #[inline]
    fn job(&mut self, shard: usize) -> &mut Job {
        if !self.shards.contains(shard) {
            self.add_job(shard);
        }
        &mut self.jobs[usize::from(self.job_of[shard])]
    }

    fn add_job(&mut self, shard: usize) {
        self.shards.insert(shard);
        self.job_of[shard] = self.jobs.len() as u8;
        self.jobs.push(Job { shard, ..self.spare.pop().unwrap_or_default() });
    }
}
