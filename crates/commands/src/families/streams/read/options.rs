//! What `XREAD` and `XREADGROUP` have before their ids.

use std::iter::successors;
use std::ops::Range;

use keyspace::UnixMillis;

use crate::deadline_in_millis;
use crate::families::prelude::*;

/// The positions of the keywords, up to and including the first that is not an option.
fn keywords(args: Args<'_>) -> impl Iterator<Item = usize> {
    successors(Some(1), move |&position| {
        let widths = [("count", 2), ("block", 2), ("group", 3), ("noack", 1)];
        let (_, width) = widths.into_iter().find(|(keyword, _)| args.is(position, keyword))?;
        Some(position + width)
    })
}

/// The position of `STREAMS`, which may also be the name of a group, a consumer or a key.
pub(in crate::families::streams) fn find_streams(args: Args<'_>) -> Option<usize> {
    keywords(args).last().filter(|&position| args.is(position, "streams"))
}

pub(in crate::families::streams) fn asks_to_block(args: Args<'_>) -> bool {
    keywords(args).any(|position| args.is(position, "block"))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reader {
    Alone,
    InGroup,
}

#[derive(Default)]
pub(super) struct Options {
    /// For each stream.
    pub(super) count: Option<usize>,
    pub(super) deadline: Option<UnixMillis>,
    /// The position of the group's name, which the consumer's follows.
    pub(super) group: Option<usize>,
    pub(super) no_ack: bool,
    /// The positions of the keys. As many ids follow.
    pub(super) keys: Range<usize>,
}

impl Options {
    pub(super) fn parse(args: Args<'_>, reader: Reader, db: &Db<'_>) -> Result<Self, CommandError> {
        let mut options = Self::default();
        for position in keywords(args) {
            let is = |keyword, values| args.is(position, keyword) && position + values < args.len();
            let in_group = |error| if reader == Reader::InGroup { Ok(()) } else { Err(error) };
            if is("count", 1) {
                options.count = args.integer(position + 1)?.try_into().ok().filter(|&it| it > 0);
            } else if is("block", 1) {
                if db.is_scripted {
                    let rest = b" command is not allowed with BLOCK option from scripts";
                    return Err(CommandError::joined(&[&args[0], rest]));
                }
                options.deadline = deadline_in_millis(&args[position + 1], db.now())?;
            } else if is("group", 2) {
                in_group(CommandError::XREAD_WITH_GROUP)?;
                options.group = Some(position + 1);
            } else if is("noack", 0) {
                in_group(CommandError::XREAD_WITH_NOACK)?;
                options.no_ack = true;
            } else if is("streams", 1) {
                let words = args.len() - position - 1;
                if !words.is_multiple_of(2) {
                    return Err(CommandError::XREAD_UNBALANCED);
                }
                options.keys = position + 1..position + 1 + words / 2;
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(options)
    }
}
