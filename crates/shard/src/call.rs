//! Running one command against the shards at hand.

use commands::{CommandId, Handler, Outcome, Spec};
use keyspace::Db;
use resp::{Args, Mark, Reply, Request, Requests};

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
    /// The keys that it declares.
    #[inline]
    pub(crate) fn keys<'a>(&self, requests: &'a Requests) -> impl Iterator<Item = &'a [u8]> {
        let args = requests.args(self.request);
        self.spec.key_positions(args).map(move |position| args.at(position))
    }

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
            db.prefetch(self.keys(requests).take(PREFETCH_KEYS_MAX));
        }
        let mark = out.mark();
        let outcome = run_prepared(self.spec, args, db, |db| (self.handler)(db, args, out));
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

/// Runs `handler`, after bringing in the command's cold keys if the view carries any.
#[inline]
fn run_prepared(
    spec: &Spec,
    args: Args<'_>,
    db: &mut Db<'_>,
    handler: impl FnOnce(&mut Db<'_>) -> Outcome,
) -> Outcome {
    if !db.is_carrying() {
        return handler(db);
    }
    let prepared = db.prepare(&mut spec.needs(args, db.index()).collect::<Vec<_>>());
    let outcome = prepared.map_err(Into::into).and_then(|()| handler(db));
    db.conclude()?;
    outcome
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
