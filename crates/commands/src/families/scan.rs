//! What `SCAN`, `HSCAN`, `SSCAN` and `ZSCAN` share.

use keyspace::{Collection, Pattern};

use super::prelude::*;

pub(super) struct ScanOptions<'a> {
    pub(super) count: usize,
    pub(super) kind: Option<&'a [u8]>,
    pattern: Option<Pattern<'a>>,
}

/// What is being scanned. Only keys can be filtered by `TYPE`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scanning {
    Keys,
    Elements,
}

impl<'a> ScanOptions<'a> {
    pub(super) fn parse(options: Args<'a>, scanning: Scanning) -> Result<Self, CommandError> {
        let mut parsed = Self { count: 10, kind: None, pattern: None };
        for option in (0..options.len()).step_by(2) {
            let value = options.word(option + 1)?;
            if options.is(option, "count") {
                let count = usize::try_from(options.integer(option + 1)?).ok();
                parsed.count = count.filter(|&count| count > 0).ok_or(CommandError::SYNTAX)?;
            } else if options.is(option, "match") {
                parsed.pattern = Some(Pattern::new(value));
            } else if options.is(option, "type") && scanning == Scanning::Keys {
                parsed.kind = Some(value);
            } else {
                return Err(CommandError::SYNTAX);
            }
        }
        Ok(parsed)
    }

    pub(super) fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| pattern.matches(name))
    }
}

/// Reads a cursor as C's `strtoul` does: it may be signed, and an empty one is 0.
pub fn parse_cursor(text: &[u8]) -> Result<u64, CommandError> {
    let parse = |digits: &[u8]| {
        let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'));
        digits.and_then(|digits| digits.parse::<u64>().ok()).ok_or(CommandError::INVALID_CURSOR)
    };
    match text.split(|&byte| byte == 0).next().unwrap_or_default() {
        [] => Ok(0),
        [b'-', digits @ ..] => parse(digits).map(u64::wrapping_neg),
        [b'+', digits @ ..] | digits => parse(digits),
    }
}

/// Runs `HSCAN`, `SSCAN` or `ZSCAN`. `step` scans from a cursor, writes the elements that match,
/// and returns the next cursor and how many replies it wrote.
pub(super) fn scan_collection<T: Collection>(
    db: &mut Db<'_>,
    args: Args<'_>,
    out: &mut Reply,
    step: impl FnOnce(&T, u64, &ScanOptions<'_>, &mut Reply) -> (u64, usize),
) -> Outcome {
    let cursor = parse_cursor(&args[2])?;
    let mark = out.mark();
    let (next, written) = match db.read(&args[1]).get::<T>()? {
        // Redis does not look at the options when there is nothing to scan.
        None => (0, 0),
        Some(it) => step(it, cursor, &ScanOptions::parse(args.from(3), Scanning::Elements)?, out),
    };
    out.insert_at(mark, |out| {
        out.array(2);
        out.bulk_integer(next as i64);
        out.array(written);
    });
    Ok(())
}
