//! `XTRIM`, and the options that it shares with `XADD`.

use keyspace::{KeyMut, Stream, TrimPrecision, TrimTo};

use super::ids::parse_id;
use crate::families::prelude::*;

/// Without `LIMIT`, one command drops about this many nodes, so that it never takes long.
const DEFAULT_LIMIT_NODES: usize = 100;
const DEFAULT_LIMIT_ENTRIES_MAX: usize = 1_000_000;
/// For nodes that may have any number of entries.
const DEFAULT_LIMIT_ENTRIES: usize = 10_000;

#[derive(Default)]
pub(super) struct TrimOptions {
    to: Option<TrimTo>,
    by_nodes: bool,
    /// Zero means none.
    limit: Option<usize>,
}

impl TrimOptions {
    /// Takes the option at `position`, if it is one of these, and returns the position after it.
    #[inline]
    pub(super) fn take(
        &mut self,
        args: Args<'_>,
        position: usize,
    ) -> Result<Option<usize>, CommandError> {
        let is = |keyword| args.is(position, keyword) && position + 1 < args.len();
        let size_at =
            |position, negative| usize::try_from(args.integer(position)?).or(Err(negative));
        if is("limit") {
            self.limit = Some(size_at(position + 1, CommandError::TRIM_LIMIT_NEGATIVE)?);
            return Ok(Some(position + 2));
        }
        if !(is("maxlen") || is("minid")) {
            return Ok(None);
        }
        if self.to.is_some() {
            return Err(CommandError::TRIM_TWO_THRESHOLDS);
        }
        let has_sign = matches!(&args[position + 1], b"~" | b"=") && position + 2 < args.len();
        let threshold = position + 1 + usize::from(has_sign);
        self.by_nodes = &args[position + 1] == b"~";
        self.to = Some(match is("maxlen") {
            true => TrimTo::Len(size_at(threshold, CommandError::TRIM_MAXLEN_NEGATIVE)?),
            false => TrimTo::Id(parse_id(&args[threshold])?),
        });
        Ok(Some(threshold + 1))
    }

    #[inline]
    pub(super) fn finish(self, db: &Db<'_>) -> Result<Option<Trim>, CommandError> {
        let precision = match self.limit {
            Some(1..) if self.to.is_none() => return Err(CommandError::TRIM_LIMIT_NEEDS_THRESHOLD),
            // A primary turns `~` into `=` and the outcome, and leaves `LIMIT` standing.
            Some(_) if !self.by_nodes && !db.is_replicating() => {
                return Err(CommandError::TRIM_LIMIT_NEEDS_TILDE);
            }
            _ if !self.by_nodes => TrimPrecision::Exact,
            Some(0) => TrimPrecision::Nodes { entries_max: usize::MAX },
            Some(entries_max) => TrimPrecision::Nodes { entries_max },
            None => TrimPrecision::Nodes { entries_max: default_limit(db) },
        };
        Ok(self.to.map(|to| Trim { to, precision }))
    }
}

fn default_limit(db: &Db<'_>) -> usize {
    match db.settings().packing.stream_node_entries {
        0 => DEFAULT_LIMIT_ENTRIES,
        entries => entries.saturating_mul(DEFAULT_LIMIT_NODES).min(DEFAULT_LIMIT_ENTRIES_MAX),
    }
}

#[derive(Clone, Copy)]
pub(super) struct Trim {
    to: TrimTo,
    precision: TrimPrecision,
}

impl Trim {
    /// Returns how many entries went.
    pub(super) fn apply(self, key: &mut KeyMut<'_, '_>) -> Result<usize, CommandError> {
        let Some(stream) = key.view().get::<Stream>()? else { return Ok(0) };
        let plan = stream.plan_trim(self.to, self.precision);
        if plan.entries() > 0 {
            key.update::<Stream, _>(Event::XTrim, |stream| stream.trim(plan))?;
        } else if !plan.is_empty() {
            // Only a node that an earlier trim had emptied.
            key.update_unwatched(Event::Unannounced, |stream| stream.trim(plan))?;
        }
        Ok(plan.entries())
    }
}

pub(super) fn xtrim(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mut options, mut position) = (TrimOptions::default(), 2);
    while position < args.len() {
        position = options.take(args, position)?.ok_or(CommandError::SYNTAX)?;
    }
    // Redis reports the missing threshold ahead of the missing `~`.
    options.limit.take_if(|limit| *limit == 0 && options.to.is_none());
    let trim = options.finish(db)?.ok_or(CommandError::XTRIM_NEEDS_THRESHOLD)?;
    out.count(trim.apply(&mut db.write(&args[1]))?);
    Ok(())
}
