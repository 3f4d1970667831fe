//! Ids as clients write them.

use std::ops::RangeInclusive;

use keyspace::StreamId;
use resp::parse_integer;

use crate::families::prelude::*;

const TEXT_BYTES_MAX: usize = 127;

/// The id of a new entry.
#[derive(Clone, Copy)]
pub(super) enum NewId {
    /// `*`
    Automatic,
    /// `millis-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    #[inline]
    pub(super) fn parse(text: &[u8]) -> Result<Self, CommandError> {
        if text == b"*" {
            return Ok(Self::Automatic);
        }
        match split(text)? {
            (millis, Some(b"*")) => Ok(Self::Within(millis)),
            _ => parse_id(text).map(Self::Exactly),
        }
    }
}

/// `millis-sequence`, or `millis` for its first id.
pub(super) fn parse_id(text: &[u8]) -> Result<StreamId, CommandError> {
    parse_with_default(text, 0)
}

/// Fails before any of the ids is used, so that a command does all or nothing.
pub(super) fn parse_ids(args: Args<'_>) -> Result<Vec<StreamId>, CommandError> {
    args.iter().map(parse_id).collect()
}

/// Also takes `-` and `+`, the lowest and the highest id.
pub(super) fn parse_bound(text: &[u8], default_sequence: u64) -> Result<StreamId, CommandError> {
    match text {
        b"-" => Ok(StreamId::ZERO),
        b"+" => Ok(StreamId::MAX),
        _ => parse_with_default(text, default_sequence),
    }
}

/// The first id of a range. `(` leaves out the one that is given.
pub(super) fn parse_start(text: &[u8]) -> Result<StreamId, CommandError> {
    match text.strip_prefix(b"(") {
        Some(text) => parse_id(text)?.next().ok_or(CommandError::INVALID_INTERVAL_START),
        None => parse_bound(text, 0),
    }
}

pub(super) fn parse_range(
    start: &[u8],
    end: &[u8],
) -> Result<RangeInclusive<StreamId>, CommandError> {
    let start = parse_start(start)?;
    let end = match end.strip_prefix(b"(") {
        Some(end) => parse_with_default(end, u64::MAX)?.previous(),
        None => Some(parse_bound(end, u64::MAX)?),
    };
    Ok(start..=end.ok_or(CommandError::INVALID_INTERVAL_END)?)
}

fn parse_with_default(text: &[u8], default_sequence: u64) -> Result<StreamId, CommandError> {
    let (millis, sequence) = split(text)?;
    let sequence = sequence.map_or(Some(default_sequence), parse_part);
    Ok(StreamId::new(millis, sequence.ok_or(CommandError::INVALID_STREAM_ID)?))
}

/// The milliseconds, and the text after the dash. Redis reads no further than a NUL.
fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>), CommandError> {
    let visible = text.split(|&byte| byte == 0).next().unwrap_or_default();
    let mut parts = visible.splitn(2, |&byte| byte == b'-');
    let millis = parts.next().filter(|_| text.len() <= TEXT_BYTES_MAX).and_then(parse_part);
    Ok((millis.ok_or(CommandError::INVALID_STREAM_ID)?, parts.next()))
}

/// What is not a plain integer goes to C's `strtoull` in Redis, which takes leading spaces and
/// zeros, and either sign.
fn parse_part(text: &[u8]) -> Option<u64> {
    if let Some(integer) = parse_integer(text) {
        return integer.try_into().ok();
    }
    let text =
        str::from_utf8(text).ok()?.trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    match text.strip_prefix('-') {
        Some(digits) if !digits.starts_with('+') => digits.parse().ok().map(u64::wrapping_neg),
        _ => text.parse().ok(),
    }
}
