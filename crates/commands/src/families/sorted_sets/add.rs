//! `ZADD` and `ZINCRBY`.

use bitflags::Flags;
use keyspace::{Insertion, SortedSet};

use super::score_or_null;
use crate::families::prelude::*;
use crate::float::parse_double;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    struct Options: u8 {
        const NX = 1 << 0;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Adds the options at the start of `args`, and returns the pairs after them.
    #[inline]
    fn parse<'a>(&mut self, mut args: Args<'a>) -> Result<Args<'a>, CommandError> {
        while let Some(option) = Self::FLAGS.iter().find(|option| args.is(0, option.name())) {
            self.insert(*option.value());
            args = args.from(1);
        }
        if args.is_empty() || !args.len().is_multiple_of(2) {
            Err(CommandError::SYNTAX)
        } else if self.contains(Self::NX | Self::XX) {
            Err(CommandError::ZADD_NX_AND_XX)
        } else if self.intersection(Self::NX | Self::GT | Self::LT).bits().count_ones() > 1 {
            Err(CommandError::ZADD_GT_LT_NX)
        } else if self.contains(Self::INCR) && args.len() > 2 {
            Err(CommandError::ZADD_INCR_PAIRS)
        } else {
            Ok(args)
        }
    }

    /// The score that a member is to have, or nothing if a condition fails. It may be NaN.
    #[inline]
    fn apply(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.contains(Self::XX)).then_some(given) };
        let new = if self.contains(Self::INCR) { old + given } else { given };
        let is_refused = self.contains(Self::NX)
            || (self.contains(Self::GT) && new <= old)
            || (self.contains(Self::LT) && new >= old);
        (!is_refused).then_some(new)
    }
}

pub(super) fn zadd(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(db, args, out, Options::empty())
}

/// As in Redis, an increment that spells an option of `ZADD` is a syntax error.
pub(super) fn zincrby(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    add(db, args, out, Options::INCR)
}

fn add(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, mut options: Options) -> Outcome {
    let pairs = options.parse(args.from(2))?;
    let first = (parse_double(&pairs[0]).ok_or(CommandError::NOT_A_FLOAT)?, &pairs[1]);
    // One bad score refuses them all. Reading the rest twice saves keeping them.
    let rest = pairs.from(2).pairs().map(|(score, member)| Some((parse_double(score)?, member)));
    if rest.clone().any(|pair| pair.is_none()) {
        return Err(CommandError::NOT_A_FLOAT);
    }

    let mut key = db.write(&args[1]);
    if options.contains(Options::INCR) {
        let ((increment, member), mut sum) = (first, None);
        key.upsert::<SortedSet, _>(Event::ZIncr, |set| {
            set.insert_with(member, |old| {
                sum = options.apply(old, increment);
                sum.filter(|sum| !sum.is_nan())
            })
        })?;
        if sum.is_some_and(f64::is_nan) {
            return Err(CommandError::SCORE_IS_NAN);
        }
        score_or_null(sum, out);
    } else {
        out.count(key.upsert::<SortedSet, _>(Event::ZAdd, |set| {
            let insertions = std::iter::once(first)
                .chain(rest.flatten())
                .map(|(score, member)| set.insert_with(member, |old| options.apply(old, score)));
            let is_counted = |insertion: &Insertion| match insertion {
                Insertion::Added => true,
                Insertion::Rescored => options.contains(Options::CH),
                Insertion::Unchanged => false,
            };
            insertions.filter(is_counted).count()
        })?);
    }
    Ok(())
}
