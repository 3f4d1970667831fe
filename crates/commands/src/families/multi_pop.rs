//! The arguments of `LMPOP` and `ZMPOP`.

use super::prelude::*;

pub(super) struct MultiPop<'a, E> {
    pub(super) keys: Args<'a>,
    pub(super) end: E,
    pub(super) count: usize,
}

impl<'a, E> MultiPop<'a, E> {
    /// Reads `numkeys key... end [COUNT count]`. `parse_end` reads the word at a position.
    pub(super) fn parse(
        args: Args<'a>,
        parse_end: fn(Args<'_>, usize) -> Result<E, CommandError>,
    ) -> Result<Self, CommandError> {
        let key_count = args.count(0, 1, CommandError::NUMKEYS_NOT_POSITIVE)?;
        let (keys, options) = (args.from(1).take(key_count), args.from(1).from(key_count));
        let end = parse_end(options, 0)?;
        let (count, words) = if options.is(1, "count") {
            (options.count(2, 1, CommandError::COUNT_NOT_POSITIVE)?, 3)
        } else {
            (1, 1)
        };
        if options.len() > words {
            return Err(CommandError::SYNTAX);
        }
        Ok(Self { keys, end, count })
    }
}
