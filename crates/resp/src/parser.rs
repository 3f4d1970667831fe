//! The request parser.
//!
//! It resumes: a request that arrives in many reads is scanned once. It borrows: arguments stay
//! where they were read. It never reserves room for an announced length, so memory follows the
//! bytes that were received.

use memchr::memchr;

use crate::args::{Request, Requests, Span};
use crate::{parse_integer, split_words};

/// The longest inline command or length line that may wait for its line end.
const LINE_BYTES_MAX: usize = 64 * 1024;

/// What a request may announce before `AUTH`: enough for `HELLO 3 AUTH user password SETNAME name`.
const ANONYMOUS_ARGS_MAX: i64 = 10;
const ANONYMOUS_BULK_BYTES_MAX: i64 = 16 * 1024;

/// The least room offered to a read. While reads fill the buffer, it doubles up to what is kept.
const READ_BYTES: usize = 16 * 1024;
const KEPT_BYTES: usize = 128 * 1024;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub bulk_bytes_max: usize,
    /// For one whole request, counting the bookkeeping for each of its arguments.
    pub request_bytes_max: usize,
    pub authenticated: bool,
}

/// Broken framing. The stream cannot be resynchronised, so the connection must close.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountLineTooLong,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("unauthenticated multibulk length")]
    AnonymousCount,
    #[error("too big bulk count string")]
    LengthLineTooLong,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated bulk length")]
    AnonymousLength,
    #[error("request exceeds client-query-buffer-limit")]
    RequestTooLarge,
}

/// A request whose last arguments have yet to arrive.
#[derive(Clone, Copy, Debug)]
struct Partial {
    start: usize,
    first_span: usize,
    args_missing: usize,
}

/// The input side of one connection.
#[derive(Debug, Default)]
pub struct Parser {
    requests: Requests,
    /// The first byte that has not been parsed.
    cursor: usize,
    partial: Option<Partial>,
    put_back: Option<Result<Request, ProtocolError>>,
}

impl Parser {
    /// The buffer to append newly read bytes to, with room for one read.
    pub fn read_buffer(&mut self) -> &mut Vec<u8> {
        self.requests.bytes.reserve(READ_BYTES);
        &mut self.requests.bytes
    }

    #[inline]
    pub fn requests(&self) -> &Requests {
        &self.requests
    }

    /// For [`Requests::select`] right after a request is returned, and for lending the requests
    /// out. They must be back before the parser is used again.
    #[inline]
    pub fn requests_mut(&mut self) -> &mut Requests {
        &mut self.requests
    }

    pub fn is_empty(&self) -> bool {
        self.requests.bytes.is_empty()
    }

    /// Returns the next whole request, or `None` until more bytes arrive.
    #[inline]
    pub fn next(&mut self, limits: Limits) -> Result<Option<Request>, ProtocolError> {
        if self.put_back.is_some() {
            return self.put_back.take().transpose();
        }
        loop {
            let partial = match (self.partial.take(), self.requests.bytes.get(self.cursor)) {
                (Some(partial), _) => partial,
                (None, None) => return Ok(None),
                (None, Some(b'*')) => match self.count(limits)? {
                    Some(partial) => partial,
                    None => return Ok(None),
                },
                (None, Some(_)) => match self.inline()? {
                    Some(partial) => partial,
                    None => return Ok(None),
                },
            };
            let args_missing = self.bulks(partial, limits)?;
            if args_missing > 0 {
                self.partial = Some(Partial { args_missing, ..partial });
                return Ok(None);
            }
            // An empty line or array is skipped.
            if self.requests.spans.len() > partial.first_span {
                return Ok(Some(Request {
                    first: partial.first_span,
                    end: self.requests.spans.len(),
                }));
            }
        }
    }

    /// Has [`Self::next`] return again what it just did, unless that is discarded first.
    #[inline]
    pub fn put_back(&mut self, parsed: Result<Request, ProtocolError>) {
        self.put_back = Some(parsed);
    }

    /// Forgets the requests returned so far, and gives back the room that a large one took.
    pub fn discard_parsed(&mut self) {
        self.put_back = None;
        let Requests { bytes, spans } = &mut self.requests;
        let (start, first_span) = match &mut self.partial {
            Some(partial) => {
                (std::mem::take(&mut partial.start), std::mem::take(&mut partial.first_span))
            }
            None => (self.cursor, spans.len()),
        };
        if start == 0 {
            return;
        }
        let was_filled = bytes.len() == bytes.capacity();
        bytes.drain(..start);
        spans.drain(..first_span);
        for span in spans.iter_mut() {
            span.start -= start;
            span.end -= start;
        }
        self.cursor -= start;
        bytes.shrink_to((4 * bytes.len()).max(KEPT_BYTES));
        if was_filled {
            bytes.reserve_exact((2 * bytes.capacity()).min(KEPT_BYTES).saturating_sub(bytes.len()));
        }
        spans.shrink_to((4 * spans.len()).max(READ_BYTES));
    }

    /// Forgets everything, parsed or not.
    pub fn clear(&mut self) {
        (self.cursor, self.partial) = (self.requests.bytes.len(), None);
        self.discard_parsed();
    }

    /// Reads `*count`.
    #[inline]
    fn count(&mut self, limits: Limits) -> Result<Option<Partial>, ProtocolError> {
        let start = self.cursor;
        let Some((count, next)) = length_line(&self.requests.bytes, start) else {
            return self.await_line(start, ProtocolError::CountLineTooLong).map(|()| None);
        };
        let count =
            count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?;
        if count > ANONYMOUS_ARGS_MAX && !limits.authenticated {
            return Err(ProtocolError::AnonymousCount);
        }
        self.cursor = next;
        let args_missing = count.max(0) as usize;
        Ok(Some(Partial { start, first_span: self.requests.spans.len(), args_missing }))
    }

    /// Reads the arguments that have arrived, and returns how many are still missing.
    #[inline]
    fn bulks(&mut self, partial: Partial, limits: Limits) -> Result<usize, ProtocolError> {
        let Requests { bytes, spans } = &mut self.requests;
        let (mut cursor, mut missing) = (self.cursor, partial.args_missing);
        while missing > 0 {
            let Some((length, start)) = length_line(bytes, cursor) else {
                self.await_line(cursor, ProtocolError::LengthLineTooLong)?;
                break;
            };
            if bytes[cursor] != b'$' {
                return Err(ProtocolError::ExpectedBulk(bytes[cursor]));
            }
            let length = length
                .filter(|&length| length as u64 <= limits.bulk_bytes_max as u64)
                .ok_or(ProtocolError::InvalidLength)?;
            if length > ANONYMOUS_BULK_BYTES_MAX && !limits.authenticated {
                return Err(ProtocolError::AnonymousLength);
            }
            let end = start + length as usize;
            let span_bytes = (spans.len() - partial.first_span) * size_of::<Span>();
            if end - partial.start + span_bytes > limits.request_bytes_max {
                return Err(ProtocolError::RequestTooLarge);
            }
            // As in Redis, the two bytes that end a bulk string are skipped unread.
            if end + 2 > bytes.len() {
                break;
            }
            spans.push(Span { start, end });
            cursor = end + 2;
            missing -= 1;
        }
        self.cursor = cursor;
        Ok(missing)
    }

    /// Reads a command typed on one line, as a request that misses nothing.
    fn inline(&mut self) -> Result<Option<Partial>, ProtocolError> {
        let start = self.cursor;
        let Requests { bytes, spans } = &mut self.requests;
        let Some(length) = memchr(b'\n', &bytes[start..]) else {
            return self.await_line(start, ProtocolError::InlineTooLong).map(|()| None);
        };
        let line = &bytes[start..start + length];
        let words = split_words(line).map_err(|_| ProtocolError::UnbalancedQuotes)?;
        // Unquoting never lengthens a word, so the words fit where the line was.
        let first_span = spans.len();
        let mut end = start;
        for word in words {
            let span = Span { start: end, end: end + word.len() };
            bytes[span.start..span.end].copy_from_slice(&word);
            spans.push(span);
            end = span.end;
        }
        self.cursor = start + length + 1;
        Ok(Some(Partial { start, first_span, args_missing: 0 }))
    }

    #[inline]
    fn await_line(&self, start: usize, too_long: ProtocolError) -> Result<(), ProtocolError> {
        if self.requests.bytes.len() - start > LINE_BYTES_MAX { Err(too_long) } else { Ok(()) }
    }
}

/// Reads a line such as `$12\r\n` at `start`, whatever its first byte. Returns its number, if it
/// is one, and where the next line starts; or `None` if the line is incomplete.
#[inline(always)]
fn length_line(bytes: &[u8], start: usize) -> Option<(Option<i64>, usize)> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match bytes[start..] {
        [b'$' | b'*', units @ b'0'..=b'9', b'\r', _, ..] => Some((Some(digit(units)), start + 4)),
        [b'$' | b'*', tens @ b'1'..=b'9', units @ b'0'..=b'9', b'\r', _, ..] => {
            Some((Some(digit(tens) * 10 + digit(units)), start + 5))
        }
        _ => any_length_line(bytes, start),
    }
}

fn any_length_line(bytes: &[u8], start: usize) -> Option<(Option<i64>, usize)> {
    let end = start + memchr(b'\r', &bytes[start..])?;
    let number = bytes.get(start + 1..end).and_then(parse_integer);
    (end + 2 <= bytes.len()).then_some((number, end + 2))
}

#[cfg(test)]
mod tests;
