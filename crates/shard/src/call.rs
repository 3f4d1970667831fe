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

    #[inline]
    pub(crate) fn key_and_member<'a>(
        &self,
        requests: &'a Requests,
    ) -> Option<(&'a [u8], &'a [u8])> {
        let (member, args) = (self.spec.likely_member()?, requests.args(self.request));
        Some((args.at(member - 1), args.get(member)?))
    }

    /// Writes exactly one reply to `out`, and returns the nanoseconds that it took.
    #[inline]
    pub fn run(
        &self,
        requests: &Requests,
        db: &mut Db<'_>,
        out: &mut Reply,
        stats: &CommandStats,
        stopwatch: &mut Stopwatch<'_>,
    ) -> u64 {
        let (args, mark) = (requests.args(self.request), out.mark());
        let outcome = run_prepared(self.spec, args, db, |db| (self.handler)(db, args, out));
        match self.part {
            Part::First => conclude(self.id, outcome, mark, out, stats, stopwatch),
            Part::Further => {
                if let Err(error) = outcome {
                    out.rewind(mark);
                    out.error(error.message());
                }
                let nanos = stopwatch.lap();
                stats.record_time(self.id, nanos);
                nanos
            }
        }
    }
}

/// Runs a command's `handler`, after bringing in its cold keys if the view carries any.
#[inline]
pub fn run_prepared(
    spec: &Spec,
    args: Args<'_>,
    db: &mut Db<'_>,
    handler: impl FnOnce(&mut Db<'_>) -> Outcome,
) -> Outcome {
    if spec.only_key().is_none() {
        db.prefetch(spec.key_positions(args).map(|it| args.at(it)).take(PREFETCH_KEYS_MAX));
    }
    if !db.is_carrying() {
        return handler(db);
    }
    let prepared = db.prepare(&mut spec.needs(args, db.index()).collect::<Vec<_>>());
    let outcome = prepared.map_err(Into::into).and_then(|()| handler(db));
    db.conclude()?;
    outcome
}

/// Counts a call that started writing at `mark`, and returns its nanoseconds. An error replaces
/// whatever it wrote.
#[inline]
pub fn conclude(
    command: CommandId,
    outcome: Outcome,
    mark: Mark,
    out: &mut Reply,
    stats: &CommandStats,
    stopwatch: &mut Stopwatch<'_>,
) -> u64 {
    if let Err(error) = outcome {
        out.rewind(mark);
        out.error(error.message());
        stats.record_failure(command, Some(&error));
    }
    let nanos = stopwatch.lap();
    stats.record_call(command, nanos);
    nanos
}
