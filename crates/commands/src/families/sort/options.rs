//! The options of `SORT` and `SORT_RO`. The router reads them too, to learn which shards to hold.

use std::ops::Range;

use super::source::Source;
use crate::families::prelude::*;

pub(super) struct Options<'a> {
    /// What to sort by. `None` keeps the collection's own order.
    pub(super) by: Option<Source<'a>>,
    pub(super) gets: Vec<Source<'a>>,
    pub(super) is_alpha: bool,
    pub(super) is_descending: bool,
    /// The position of the destination among the arguments.
    pub(super) store_at: Option<usize>,
    offset: usize,
    count: usize,
}

impl<'a> Options<'a> {
    pub(super) fn parse(args: Args<'a>) -> Result<Self, CommandError> {
        let mut options = Self {
            by: Some(Source::Element),
            gets: Vec::new(),
            is_alpha: false,
            is_descending: false,
            store_at: None,
            offset: 0,
            count: usize::MAX,
        };
        let mut at = 2;
        while at < args.len() {
            at += 1 + options.parse_one(args, at)?;
        }
        Ok(options)
    }

    /// Returns the number of values that the option took.
    fn parse_one(&mut self, args: Args<'a>, at: usize) -> Result<usize, CommandError> {
        let is = |keyword, values: usize| args.is(at, keyword) && at + values < args.len();
        if is("asc", 0) || is("desc", 0) {
            self.is_descending = is("desc", 0);
            Ok(0)
        } else if is("alpha", 0) {
            self.is_alpha = true;
            Ok(0)
        } else if is("limit", 2) {
            self.offset = args.integer(at + 1)?.try_into().unwrap_or(0);
            self.count = args.integer(at + 2)?.try_into().unwrap_or(usize::MAX);
            Ok(2)
        } else if is("by", 1) {
            // A pattern that names no key turns sorting off, and a later one cannot turn it on.
            self.by = self.by.and(Some(Source::parse(args.at(at + 1))).filter(Source::is_key));
            Ok(1)
        } else if is("get", 1) {
            self.gets.push(Source::parse(args.at(at + 1)));
            Ok(1)
        } else if is("store", 1) && !args.is(0, "sort_ro") {
            self.store_at = Some(at + 1);
            Ok(1)
        } else {
            Err(CommandError::SYNTAX)
        }
    }

    /// The rows that `LIMIT` keeps out of `len`.
    pub(super) fn limit(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.offset.saturating_add(self.count).min(len)
    }
}
