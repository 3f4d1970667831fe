//! `BITCOUNT` and `BITPOS`, which look through a range of bits.
//!
//! Both answer for an absent key before they read the range, however malformed that is.

use std::ops::Range;

use crate::families::prelude::*;

/// What the ends of a range count, as a number of bits.
#[derive(Clone, Copy)]
enum Unit {
    Bit = 1,
    Byte = 8,
}

impl Unit {
    fn parse(args: Args<'_>, position: usize) -> Result<Self, CommandError> {
        if position >= args.len() || args.is(position, "byte") {
            Ok(Self::Byte)
        } else if args.is(position, "bit") {
            Ok(Self::Bit)
        } else {
            Err(CommandError::SYNTAX)
        }
    }

    /// The bits of `string` from `start` to `end` inclusive, or `None` if there are none. As in
    /// `GETRANGE`, an end before the string is clamped to its first unit.
    fn bits(self, start: i64, end: i64, string: &[u8]) -> Option<Range<usize>> {
        let unit = self as usize;
        let len = (string.len() * 8 / unit) as i64;
        let index = |index: i64| if index < 0 { (len + index).max(0) } else { index };
        let (first, last) = (index(start), index(end).min(len - 1));
        (first <= last).then(|| first as usize * unit..(last as usize + 1) * unit)
    }
}

pub(super) fn bitcount(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let bits_of = |string| match args.len() {
        2 => Ok(Unit::Byte.bits(0, -1, string)),
        4 | 5 => match (args.integer(2)?, args.integer(3)?) {
            (start, end) if end < start && start < 0 => Ok(None),
            (start, end) => Ok(Unit::parse(args, 4)?.bits(start, end, string)),
        },
        _ => Err(CommandError::SYNTAX),
    };
    out.count(match db.read(&args[1]).string()? {
        Some(string) => bits_of(string)?.map_or(0, |bits| count_ones(string, bits)),
        None => 0,
    });
    Ok(())
}

pub(super) fn bitpos(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let bit = match args.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(CommandError::BITPOS_NOT_A_BIT),
    };
    let Some(string) = db.read(&args[1]).string()? else {
        out.integer(if bit { -1 } else { 0 });
        return Ok(());
    };
    if args.len() > 6 {
        return Err(CommandError::SYNTAX);
    }
    let optional = |position| args.get(position).map(|_| args.integer(position)).transpose();
    let (start, unit, end) = (optional(3)?, Unit::parse(args, 5)?, optional(4)?);
    let found = unit.bits(start.unwrap_or(0), end.unwrap_or(-1), string).and_then(|bits| {
        // With no end given, zeros follow the string.
        let padding = (!bit && end.is_none()).then_some(bits.end);
        find(string, bits, bit).or(padding)
    });
    out.integer(found.map_or(-1, |position| position as i64));
    Ok(())
}

/// `bits` is within the string, and not empty.
fn count_ones(string: &[u8], bits: Range<usize>) -> usize {
    let bytes = &string[bits.start / 8..bits.end.div_ceil(8)];
    let (words, rest) = bytes.as_chunks();
    let in_words = words.iter().map(|&word| u64::from_ne_bytes(word).count_ones() as usize);
    let in_rest = rest.iter().map(|byte| byte.count_ones() as usize);
    let before = bytes[0] & !(0xff >> (bits.start % 8));
    let after = bytes[bytes.len() - 1] & (0x7f >> ((bits.end - 1) % 8));
    in_words.chain(in_rest).sum::<usize>() - (before.count_ones() + after.count_ones()) as usize
}

/// The first of `bits` that is `bit`. The range is within the string, and not empty.
fn find(string: &[u8], bits: Range<usize>, bit: bool) -> Option<usize> {
    let blank = if bit { 0 } else { 0xff };
    let mut at = bits.start / 8;
    let mut matches = (string[at] ^ blank) & (0xff >> (bits.start % 8));
    if matches == 0 {
        at += 1 + run_length(&string[at + 1..bits.end.div_ceil(8)], blank);
        matches = string.get(at)? ^ blank;
    }
    Some(at * 8 + matches.leading_zeros() as usize).filter(|&found| found < bits.end)
}

/// How many times `byte` repeats at the start of `bytes`.
fn run_length(bytes: &[u8], byte: u8) -> usize {
    const BLOCK_BYTES: usize = 32;
    let blocks = bytes.as_chunks().0.iter().take_while(|&&block| block == [byte; BLOCK_BYTES]);
    let skipped = blocks.count() * BLOCK_BYTES;
    skipped + bytes[skipped..].iter().take_while(|&&other| other == byte).count()
}
