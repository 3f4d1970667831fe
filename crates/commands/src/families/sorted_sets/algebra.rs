//! Unions, intersections and differences, of sorted sets and of plain sets.

mod combine;

use keyspace::{Scored, SortedSet};
use resp::Protocol;

use self::combine::{Aggregate, Operation, Source, intersection};
use super::listing::{Shape, store};
use crate::families::prelude::*;
use crate::float::parse_double;

/// What becomes of the result.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    Reply(Protocol),
    Store,
    Count,
}

struct Query<'a> {
    operation: Operation,
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    shape: Shape,
    limit: usize,
}

impl<'a> Query<'a> {
    /// Opens the keys and then reads the options: Redis reports a wrong type ahead of a bad option.
    fn open(
        db: &'a mut Db<'_>,
        args: Args<'_>,
        operation: Operation,
        output: Output,
    ) -> Result<Self, CommandError> {
        let counted = args.from(if output == Output::Store { 2 } else { 1 });
        let key_count = match usize::try_from(counted.integer(0)?) {
            Err(_) | Ok(0) => return Err(CommandError::no_input_keys(&args[0])),
            Ok(count) if count >= counted.len() => return Err(CommandError::SYNTAX),
            Ok(count) => count,
        };
        let keys = counted.from(1).take(key_count);
        for key in keys.iter() {
            Source::new(db.read(key))?;
        }
        let sources = keys.iter().map(|key| Source::new(db.peek(key))).collect::<Result<_, _>>()?;
        let (aggregate, shape) = (Aggregate::Sum, Shape::Members);
        let mut query = Self { operation, sources, aggregate, shape, limit: usize::MAX };
        let mut options = counted.from(1 + key_count);
        while !options.is_empty() {
            options = options.from(query.parse_option(options, output)?);
        }
        Ok(query)
    }

    /// Reads the first of `options`, and returns how many arguments it took.
    fn parse_option(&mut self, options: Args<'_>, output: Output) -> Result<usize, CommandError> {
        let has_scores = self.operation != Operation::Difference && output != Output::Count;
        match output {
            _ if has_scores && options.is(0, "weights") && options.len() > self.sources.len() => {
                for (source, weight) in self.sources.iter_mut().zip(options.from(1).iter()) {
                    source.weight = parse_double(weight).ok_or(CommandError::INVALID_WEIGHT)?;
                }
                Ok(1 + self.sources.len())
            }
            _ if has_scores && options.is(0, "aggregate") => {
                let names =
                    [("sum", Aggregate::Sum), ("min", Aggregate::Min), ("max", Aggregate::Max)];
                let named = names.into_iter().find(|(name, _)| options.is(1, name));
                self.aggregate = named.ok_or(CommandError::SYNTAX)?.1;
                Ok(2)
            }
            Output::Reply(protocol) if options.is(0, "withscores") => {
                self.shape = Shape::with_scores(protocol);
                Ok(1)
            }
            Output::Count if options.is(0, "limit") => {
                let limit = options.count(1, 0, CommandError::LIMIT_NEGATIVE)?;
                self.limit = if limit == 0 { usize::MAX } else { limit };
                Ok(2)
            }
            _ => Err(CommandError::SYNTAX),
        }
    }

    fn run(self) -> Vec<Scored<'a>> {
        self.operation.apply(self.sources, self.aggregate)
    }
}

pub(super) fn zunion(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Operation::Union)
}

pub(super) fn zinter(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Operation::Intersection)
}

pub(super) fn zdiff(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    list(db, args, out, Operation::Difference)
}

fn list(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, operation: Operation) -> Outcome {
    let query = Query::open(db, args, operation, Output::Reply(out.protocol()))?;
    let shape = query.shape;
    shape.write(query.run().into_iter(), out);
    Ok(())
}

pub(super) fn zunionstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    keep(db, args, out, Operation::Union, Event::ZUnionStore)
}

pub(super) fn zinterstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    keep(db, args, out, Operation::Intersection, Event::ZInterStore)
}

pub(super) fn zdiffstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    keep(db, args, out, Operation::Difference, Event::ZDiffStore)
}

fn keep(
    db: &mut Db<'_>,
    args: Args<'_>,
    out: &mut Reply,
    operation: Operation,
    event: Event,
) -> Outcome {
    let packing = db.packing();
    let members = Query::open(db, args, operation, Output::Store)?.run();
    let result = packing.build::<SortedSet>(|result| {
        let longest = members.iter().map(|(member, _)| member.len()).max();
        result.reserve(members.len(), longest.unwrap_or(0));
        members.into_iter().for_each(|(member, score)| _ = result.insert(&member, score));
    });
    store(db, &args[1], result, event, out);
    Ok(())
}

pub(super) fn zintercard(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let query = Query::open(db, args, Operation::Intersection, Output::Count)?;
    out.count(intersection(query.sources, query.aggregate).take(query.limit).count());
    Ok(())
}
