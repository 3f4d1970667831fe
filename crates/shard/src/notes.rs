//! What running a job leaves for its connection, besides replies.

use keyspace::{AtHand, Db, Handoff, Turn};
use resp::Request;

use crate::{Call, CommandStats, Worker};

#[derive(Default)]
pub(crate) struct Notes {
    /// Blocked clients see what its calls did only after the last of them.
    pub(crate) is_transaction: bool,
    /// The calls that were slow, with their nanoseconds.
    pub(crate) slow: Vec<(Request, u64)>,
    pub(crate) handoffs: Vec<Handoff>,
}

impl Notes {
    #[inline]
    pub(crate) fn time(&mut self, call: &Call, nanos: u64, stats: &CommandStats) {
        if stats.is_slow(nanos) {
            self.slow.push((call.request, nanos));
        }
    }

    /// Returns whether there was anybody to serve. `turn` is the job's, if it has been parked.
    #[inline]
    pub(crate) fn after_call(&mut self, worker: &Worker, db: &mut Db<'_>, turn: Turn) -> bool {
        let is_due = db.has_work_for_waiters() && !self.is_transaction;
        if is_due {
            self.serve(worker, db, turn);
        }
        is_due
    }

    /// Call this whenever the job leaves its shard to others, finished or not.
    #[inline]
    pub(crate) fn after_last_call(&mut self, worker: &Worker, db: &mut Db<'_>) {
        if db.has_work_for_waiters() {
            self.serve(worker, db, Turn::LAST);
        }
    }

    #[inline(never)]
    fn serve(&mut self, worker: &Worker, db: &mut Db<'_>, turn: Turn) {
        let holds = &|key: &[u8]| worker.shards().ring().owner_of(key) == worker.index();
        self.handoffs.extend(db.serve_waiters(AtHand { holds, turn }));
    }
}
