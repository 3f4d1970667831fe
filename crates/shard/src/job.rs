//! One shard's share of a batch.

use std::sync::Arc;

use commands::{Reach, Spread};
use keyspace::{Claim, Db, Feed, Keyspace, Turn, UnixMillis};
use resp::{Reply, Requests};

use crate::loan::Loan;
use crate::notes::Notes;
use crate::{Call, Worker};

/// How many commands have their keys prefetched together.
const PREFETCH_STEPS: usize = 32;

/// What the jobs of an idle batch may keep of their buffers, together.
const KEPT_REPLY_BYTES: usize = 128 * 1024;
const KEPT_STEPS: usize = 1024;

pub(crate) enum Step {
    Run(Call),
    Lend(Arc<Loan>),
}

/// A job for the disk tier, which has no steps.
pub(crate) enum Errand {
    /// Finishes when no earlier job conflicts with the claims, and goes on holding them.
    Reserve {
        claims: Vec<Claim>,
        turn: Turn,
    },
    Cut(Cut),
}

/// Whichever of its buffers are present are exchanged for what all earlier jobs have written.
#[derive(Default)]
pub(crate) struct Cut {
    pub(crate) log: Option<Vec<u8>>,
    pub(crate) feed: Option<Feed>,
    pub(crate) begins_flush: bool,
}

/// Where a finished job goes: a worker, and a batch waiting there.
#[derive(Clone, Copy, Default)]
pub(crate) struct Ticket {
    pub(crate) worker: usize,
    pub(crate) batch: usize,
}

/// A job travels by value: to its shard, and back with its replies. Its buffers are then reused.
#[derive(Default)]
pub(crate) struct Job {
    pub(crate) shard: usize,
    pub(crate) steps: Vec<Step>,
    pub(crate) errand: Option<Box<Errand>>,
    pub(crate) requests: Option<Arc<Requests>>,
    pub(crate) db: usize,
    /// The same for every job of a batch, so that its shards agree on which keys have expired.
    pub(crate) now: UnixMillis,
    pub(crate) ticket: Ticket,
    pub(crate) out: Reply,
    /// For each step that is done, where its reply ends in `out`. A step that lent the shard to
    /// another thread has an empty one.
    pub(crate) reply_ends: Vec<usize>,
    pub(crate) replies_read: usize,
    pub(crate) has_read_disk: bool,
    pub(crate) notes: Notes,
    /// See [`Held::turn_clients_away`](crate::Held::turn_clients_away).
    pub(crate) is_for_client: bool,
    pub(crate) is_turned_away: bool,
}

impl Job {
    /// Runs steps until they are all done, or the next one is a loan, which is returned.
    pub(crate) fn advance(
        &mut self,
        worker: &Worker,
        keyspace: &mut Keyspace,
    ) -> Option<Arc<Loan>> {
        let db = &mut Db::of_one(keyspace, self.db, self.now);
        if let Some(requests) = &self.requests {
            let steps = &self.steps[self.reply_ends.len()..];
            let reply_ended = |end| self.reply_ends.push(end);
            run_calls(worker, steps, requests, db, &mut self.out, &mut self.notes, reply_ended);
        }
        match self.steps.get(self.reply_ends.len()) {
            Some(Step::Lend(loan)) => return Some(loan.clone()),
            Some(Step::Run(_)) => unreachable!("a job with calls has their requests"),
            None => self.notes.after_last_call(worker, db),
        }
        None
    }

    /// The calls that have yet to run, up to any loan.
    pub(crate) fn calls_left(&self) -> impl Iterator<Item = &Call> + Clone {
        calls(&self.steps[self.reply_ends.len()..])
    }

    /// Ends the step that `advance` stopped at.
    pub(crate) fn end_step(&mut self) {
        self.reply_ends.push(self.out.len());
    }

    #[inline]
    pub(crate) fn next_reply(&mut self) -> &[u8] {
        let start = self.replies_read.checked_sub(1).map_or(0, |last| self.reply_ends[last]);
        self.replies_read += 1;
        &self.out.as_bytes()[start..self.reply_ends[self.replies_read - 1]]
    }

    /// Keeps buffers for this job's share of a batch, if that is split `ways` ways.
    pub(crate) fn clear(&mut self, ways: usize) {
        self.steps.clear();
        self.steps.shrink_to(KEPT_STEPS / ways);
        self.reply_ends.clear();
        self.reply_ends.shrink_to(KEPT_STEPS / ways);
        (self.replies_read, self.has_read_disk) = (0, false);
        (self.notes.is_transaction, self.is_turned_away) = (false, false);
        self.out.clear(KEPT_REPLY_BYTES / ways);
    }
}

#[inline]
fn calls(steps: &[Step]) -> impl Iterator<Item = &Call> + Clone {
    steps.iter().map_while(|step| if let Step::Run(call) = step { Some(call) } else { None })
}

/// With a disk tier: whether the calls can run as they are, because memory knows all their keys and
/// no waiting job is in their way. If so, the keys have been prefetched and counted.
#[inline]
pub(crate) fn admit_hot(
    steps: &[Step],
    requests: &Requests,
    keyspace: &mut Keyspace,
    db: usize,
) -> bool {
    let is_plain = |call: &Call| {
        matches!(call.spec.reach, Reach::Declared)
            && !matches!(call.spec.spread, Spread::Everywhere(_))
    };
    if !calls(steps).all(is_plain) {
        return false;
    }
    let known = if calls(steps).all(|call| call.spec.only_key().is_some()) {
        let key_of = |call: &Call| Some(requests.args(call.request).at(call.spec.only_key()?));
        keyspace.prefetch_known(db, calls(steps).filter_map(key_of))
    } else {
        keyspace.prefetch_known(db, calls(steps).flat_map(|call| call.keys(requests)))
    };
    let (claims, hasher) = (keyspace.claims(), keyspace.hasher());
    let is_free = |call: &Call| {
        let mut own = call.keys(requests).map(|key| Claim::Key(hasher.hash(key), call.spec.mode()));
        own.all(|claim| claims.obstacle(claim, Turn::LAST).is_none())
    };
    let admitted = known.filter(|_| claims.is_empty() || calls(steps).all(is_free));
    keyspace.count_memory_lookups(admitted.unwrap_or(0));
    admitted.is_some()
}

/// Runs `steps` up to the first loan, reporting where each reply ends.
#[inline]
pub(crate) fn run_calls(
    worker: &Worker,
    steps: &[Step],
    requests: &Requests,
    db: &mut Db<'_>,
    out: &mut Reply,
    notes: &mut Notes,
    mut reply_ended: impl FnMut(usize),
) {
    // `admit_hot` has done it, if there is a tier.
    let (stats, is_prefetched) = (worker.stats(), worker.shards().tier().is_some());
    for window in steps.chunks(PREFETCH_STEPS) {
        if window.len() > 1 && !is_prefetched {
            db.prefetch(
                calls(window)
                    .filter_map(|call| Some(requests.args(call.request).at(call.spec.only_key()?))),
            );
        }
        if window.len() > 1 && calls(window).any(|call| call.key_and_member(requests).is_some()) {
            db.prefetch_members(calls(window).filter_map(|call| call.key_and_member(requests)));
        }
        let mut stopwatch = stats.stopwatch();
        for step in window {
            let Step::Run(call) = step else { return };
            notes.time(call, call.run(requests, db, out, stats, &mut stopwatch), stats);
            reply_ended(out.len());
            if notes.after_call(worker, db, Turn::LAST) {
                stopwatch.lap();
            }
        }
    }
}
