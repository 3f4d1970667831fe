//! One shard's share of a batch.

use std::sync::Arc;

use keyspace::{Db, Keyspace, UnixMillis};
use resp::{Reply, Requests};

use crate::loan::Loan;
use crate::{Call, CommandStats};

/// How many commands have their keys prefetched together.
const PREFETCH_STEPS: usize = 32;

/// What the jobs of an idle batch may keep of their buffers, together.
const KEPT_REPLY_BYTES: usize = 128 * 1024;
const KEPT_STEPS: usize = 1024;

pub(crate) enum Step {
    Run(Call),
    Lend(Arc<Loan>),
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
}

impl Job {
    /// Runs steps until they are all done, or the next one is a loan, which is returned.
    pub(crate) fn advance(
        &mut self,
        keyspace: &mut Keyspace,
        stats: &CommandStats,
    ) -> Option<Arc<Loan>> {
        if let Some(requests) = &self.requests {
            let mut db = Db::of_one(keyspace, self.db, self.now);
            let steps = &self.steps[self.reply_ends.len()..];
            run_calls(steps, requests, &mut db, &mut self.out, stats, |end| {
                self.reply_ends.push(end)
            });
        }
        match self.steps.get(self.reply_ends.len())? {
            Step::Lend(loan) => Some(loan.clone()),
            Step::Run(_) => unreachable!("a job with calls has their requests"),
        }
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
        self.replies_read = 0;
        self.out.clear(KEPT_REPLY_BYTES / ways);
    }
}

/// Runs `steps` up to the first loan, reporting where each reply ends.
#[inline]
pub(crate) fn run_calls(
    steps: &[Step],
    requests: &Requests,
    db: &mut Db<'_>,
    out: &mut Reply,
    stats: &CommandStats,
    mut reply_ended: impl FnMut(usize),
) {
    for window in steps.chunks(PREFETCH_STEPS) {
        let calls = || {
            window
                .iter()
                .map_while(|step| if let Step::Run(call) = step { Some(call) } else { None })
        };
        if window.len() > 1 {
            db.prefetch(
                calls()
                    .filter_map(|call| Some(requests.args(call.request).at(call.spec.only_key()?))),
            );
        }
        let mut stopwatch = stats.stopwatch();
        for step in window {
            let Step::Run(call) = step else { return };
            call.run(requests, db, out, stats, &mut stopwatch);
            reply_ended(out.len());
        }
    }
}
