//! Running one command against the shards at hand.

use commands::{CommandId, Handler, Outcome, Spec};
use keyspace::Db;
use resp::{Mark, Reply, Request, Requests};

use crate::{CommandStats, Stopwatch};

/// More keys than this would push the first ones out of the cache again.
const PREFETCH_KEYS_MAX: usize = 1024;

/// A command that runs on several shards counts as one call, on the first of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    First,
    Further,
}

/// A data command, or one shard's part of it.
#[derive(Clone, Copy)]
pub struct Call {
    pub id: CommandId,
    pub spec: &'static Spec,
    pub handler: Handler,
    pub request: Request,
    pub part: Part,
}

impl Call {
    /// Writes exactly one reply to `out`.
    #[inline]
    pub fn run(
        &self,
        requests: &Requests,
        db: &mut Db<'_>,
        out: &mut Reply,
        stats: &CommandStats,
        stopwatch: &mut Stopwatch<'_>,
    ) {
        let args = requests.args(self.request);
        if self.spec.only_key().is_none() {
            let positions = self.spec.key_positions(args).take(PREFETCH_KEYS_MAX);
            db.prefetch(positions.map(|position| args.at(position)));
        }
        let mark = out.mark();
        let outcome = (self.handler)(db, args, out);
        match self.part {
            Part::First => conclude(self.id, outcome, mark, out, stats, stopwatch),
            Part::Further => {
                if let Err(error) = outcome {
                    out.rewind(mark);
                    out.error(error.message());
                }
                stats.record_time(self.id, stopwatch.lap());
            }
        }
    }
}

/// Counts a call that started writing at `mark`. An error replaces whatever it wrote.
#[inline]
pub fn conclude(
    command: CommandId,
    outcome: Outcome,
    mark: Mark,
    out: &mut Reply,
    stats: &CommandStats,
    stopwatch: &mut Stopwatch<'_>,
) {
    if let Err(error) = outcome {
        out.rewind(mark);
        out.error(error.message());
        stats.record_failure(command, &error);
    }
    stats.record_call(command, stopwatch.lap());
}
