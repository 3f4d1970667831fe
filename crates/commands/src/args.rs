//! Reads the arguments that many commands share.

use std::ops::RangeInclusive;

use resp::{Args, parse_integer};

use crate::CommandError;

/// A position past the end is a syntax error, as when an option lacks its value.
pub trait ArgsExt<'a>: Copy {
    fn word(self, position: usize) -> Result<&'a [u8], CommandError>;

    /// Which of `keywords` are among the arguments. The error is the first that is none of them.
    fn options<const N: usize>(self, keywords: [&str; N]) -> Result<[bool; N], &'a [u8]>;

    #[inline]
    fn integer(self, position: usize) -> Result<i64, CommandError> {
        parse_integer(self.word(position)?).ok_or(CommandError::NOT_AN_INTEGER)
    }

    /// An integer, with an error that names the bounds if it is outside them.
    fn integer_within(
        self,
        position: usize,
        range: RangeInclusive<i64>,
    ) -> Result<i64, CommandError> {
        let value = self.integer(position)?;
        let outside = || CommandError::not_between(*range.start(), *range.end());
        range.contains(&value).then_some(value).ok_or_else(outside)
    }

    /// A count of at least `min`. Anything else, a number or not, gives `error`.
    fn count(
        self,
        position: usize,
        min: usize,
        error: CommandError,
    ) -> Result<usize, CommandError> {
        let count = parse_integer(self.word(position)?).and_then(|count| count.try_into().ok());
        count.filter(|&count| count >= min).ok_or(error)
    }

    /// The index of one of `databases`.
    fn database(self, position: usize, databases: usize) -> Result<usize, CommandError> {
        let index = self.integer_within(position, i32::MIN.into()..=i32::MAX.into())?;
        usize::try_from(index)
            .ok()
            .filter(|&index| index < databases)
            .ok_or(CommandError::NO_SUCH_DB)
    }
}

impl<'a> ArgsExt<'a> for Args<'a> {
    #[inline]
    fn word(self, position: usize) -> Result<&'a [u8], CommandError> {
        self.get(position).ok_or(CommandError::SYNTAX)
    }

    fn options<const N: usize>(self, keywords: [&str; N]) -> Result<[bool; N], &'a [u8]> {
        let mut given = [false; N];
        for word in self.iter() {
            let known =
                keywords.iter().position(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()));
            given[known.ok_or(word)?] = true;
        }
        Ok(given)
    }
}
