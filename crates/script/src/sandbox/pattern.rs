//! Matches Lua's patterns.
//!
//! The stock matcher recurses without a limit, and can backtrack for years without running an
//! instruction. This one bounds its depth and reports its work. As there, a pattern is read only as
//! far as a match gets, so a mistake further on is not an error.

use std::ops::Range;

const CAPTURES_MAX: usize = 32;

/// How many choices may be open at once. Later versions of Lua allow 200.
const DEPTH_MAX: usize = 1000;

/// What is wrong with a pattern.
pub type Fault = &'static str;

pub const BAD_CAPTURE_INDEX: Fault = "invalid capture index";

#[derive(Clone, Copy)]
pub enum Capture {
    Open { start: usize },
    Closed { start: usize, end: usize },
    Position(usize),
}

/// A set of bytes.
#[derive(Clone, Copy)]
enum Class<'p> {
    Any,
    Byte(u8),
    /// `%a` and the like.
    Escape(u8),
    /// What lies between the brackets.
    Set(&'p [u8]),
}

#[derive(Clone, Copy)]
enum Element<'p> {
    Once(Class<'p>),
    Optional(Class<'p>),
    Longest { class: Class<'p>, least: usize },
    Shortest(Class<'p>),
    Open,
    Close,
    Position,
    BackReference(u8),
    Balanced { open: u8, close: u8 },
    Frontier(Class<'p>),
    SubjectEnd,
}

pub struct Matcher<'s> {
    pub subject: &'s [u8],
    pattern: &'s [u8],
    pub is_anchored: bool,
    captures: [Capture; CAPTURES_MAX],
    capture_count: usize,
    depth: usize,
}

/// The end of a match in the subject, if there is one.
type Outcome = Result<Option<usize>, Fault>;

impl<'s> Matcher<'s> {
    pub fn new(subject: &'s [u8], pattern: &'s [u8]) -> Self {
        match pattern {
            [b'^', rest @ ..] => Self { is_anchored: true, ..Self::unanchored(subject, rest) },
            _ => Self::unanchored(subject, pattern),
        }
    }

    /// Takes a leading `^` for itself, as `gmatch` does.
    pub fn unanchored(subject: &'s [u8], pattern: &'s [u8]) -> Self {
        let captures = [Capture::Position(0); CAPTURES_MAX];
        Self { subject, pattern, is_anchored: false, captures, capture_count: 0, depth: 0 }
    }

    /// Those of the last match.
    pub fn captures(&self) -> &[Capture] {
        &self.captures[..self.capture_count]
    }

    /// Finds the first match that starts at `from` or later. It tells `work` of each step.
    pub fn search(
        &mut self,
        from: usize,
        work: &mut impl FnMut(usize),
    ) -> Result<Option<Range<usize>>, Fault> {
        let last = if self.is_anchored { from } else { self.subject.len() };
        for start in from..=last {
            self.capture_count = 0;
            if let Some(end) = self.sequence(start, self.pattern, work)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Tries the rest of the pattern, for a caller that has something to do if that fails.
    fn attempt(&mut self, at: usize, pattern: &[u8], work: &mut impl FnMut(usize)) -> Outcome {
        if self.depth == DEPTH_MAX {
            return Err("pattern too complex");
        }
        self.depth += 1;
        let outcome = self.sequence(at, pattern, work);
        self.depth -= 1;
        outcome
    }

    fn sequence(
        &mut self,
        mut at: usize,
        mut pattern: &[u8],
        work: &mut impl FnMut(usize),
    ) -> Outcome {
        while !pattern.is_empty() {
            let (element, rest) = read_element(pattern)?;
            let cost = pattern.len() - rest.len();
            work(cost);
            let next = match element {
                Element::Once(class) => self.has(class, at).then_some(at + 1),
                Element::Optional(class) => {
                    if self.has(class, at)
                        && let Some(end) = self.attempt(at + 1, rest, work)?
                    {
                        return Ok(Some(end));
                    }
                    Some(at)
                }
                Element::Longest { class, least } => {
                    let run = (at..).take_while(|&at| self.has(class, at));
                    let most = run.inspect(|_| work(cost)).count();
                    for count in (least..=most).rev() {
                        if let Some(end) = self.attempt(at + count, rest, work)? {
                            return Ok(Some(end));
                        }
                    }
                    None
                }
                Element::Shortest(class) => loop {
                    let end = self.attempt(at, rest, work)?;
                    if end.is_some() || !self.has(class, at) {
                        return Ok(end);
                    }
                    work(cost);
                    at += 1;
                },
                Element::Open => return self.open(Capture::Open { start: at }, at, rest, work),
                Element::Position => return self.open(Capture::Position(at), at, rest, work),
                Element::Close => return self.close(at, rest, work),
                Element::BackReference(digit) => self.repeated(digit, at, work)?,
                Element::Balanced { open, close } => self.balanced(open, close, at, work),
                Element::Frontier(class) => {
                    let byte = |at: usize| self.subject.get(at).copied().unwrap_or(0);
                    let before = at.checked_sub(1).map_or(0, byte);
                    (!class.contains(before) && class.contains(byte(at))).then_some(at)
                }
                Element::SubjectEnd => (at == self.subject.len()).then_some(at),
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
        Ok(Some(at))
    }

    #[inline]
    fn has(&self, class: Class<'_>, at: usize) -> bool {
        self.subject.get(at).is_some_and(|&byte| class.contains(byte))
    }

    fn open(
        &mut self,
        capture: Capture,
        at: usize,
        rest: &[u8],
        work: &mut impl FnMut(usize),
    ) -> Outcome {
        *self.captures.get_mut(self.capture_count).ok_or("too many captures")? = capture;
        self.capture_count += 1;
        let end = self.attempt(at, rest, work)?;
        self.capture_count -= usize::from(end.is_none());
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8], work: &mut impl FnMut(usize)) -> Outcome {
        let if_open = |(place, capture): (usize, &Capture)| match *capture {
            Capture::Open { start } => Some((place, start)),
            _ => None,
        };
        let innermost = self.captures().iter().enumerate().rev().find_map(if_open);
        let (place, start) = innermost.ok_or("invalid pattern capture")?;
        self.captures[place] = Capture::Closed { start, end: at };
        let end = self.attempt(at, rest, work)?;
        if end.is_none() {
            self.captures[place] = Capture::Open { start };
        }
        Ok(end)
    }

    fn repeated(&self, digit: u8, at: usize, work: &mut impl FnMut(usize)) -> Outcome {
        match self.captures().get(usize::from(digit.wrapping_sub(b'1'))) {
            None | Some(Capture::Open { .. }) => Err(BAD_CAPTURE_INDEX),
            Some(Capture::Position(_)) => Ok(None),
            Some(&Capture::Closed { start, end }) => {
                let captured = &self.subject[start..end];
                work(captured.len() / 16);
                Ok(self.subject[at..].starts_with(captured).then_some(at + captured.len()))
            }
        }
    }

    fn balanced(
        &self,
        open: u8,
        close: u8,
        at: usize,
        work: &mut impl FnMut(usize),
    ) -> Option<usize> {
        let inside = self.subject[at..].strip_prefix(&[open])?;
        let mut unclosed = 1usize;
        let length = inside.iter().position(|&byte| {
            if byte == close {
                unclosed -= 1;
            } else if byte == open {
                unclosed += 1;
            }
            unclosed == 0
        });
        work(length.unwrap_or(inside.len()));
        Some(at + length? + 2)
    }
}

/// Splits the first element off a pattern that is not empty.
#[inline]
fn read_element(pattern: &[u8]) -> Result<(Element<'_>, &[u8]), Fault> {
    Ok(match pattern {
        [b'(', b')', rest @ ..] => (Element::Position, rest),
        [b'(', rest @ ..] => (Element::Open, rest),
        [b')', rest @ ..] => (Element::Close, rest),
        [b'$'] => (Element::SubjectEnd, &[]),
        &[b'%', b'b', open, close, ref rest @ ..] => (Element::Balanced { open, close }, rest),
        [b'%', b'b', ..] => return Err("unbalanced pattern"),
        [b'%', b'f', b'[', set @ ..] => {
            let (class, rest) = read_set(set)?;
            (Element::Frontier(class), rest)
        }
        [b'%', b'f', ..] => return Err("missing '[' after '%f' in pattern"),
        [b'%', digit @ b'0'..=b'9', rest @ ..] => (Element::BackReference(*digit), rest),
        _ => match read_class(pattern)? {
            (class, [b'?', rest @ ..]) => (Element::Optional(class), rest),
            (class, [b'*', rest @ ..]) => (Element::Longest { class, least: 0 }, rest),
            (class, [b'+', rest @ ..]) => (Element::Longest { class, least: 1 }, rest),
            (class, [b'-', rest @ ..]) => (Element::Shortest(class), rest),
            (class, rest) => (Element::Once(class), rest),
        },
    })
}

#[inline]
fn read_class(pattern: &[u8]) -> Result<(Class<'_>, &[u8]), Fault> {
    match pattern {
        [] | [b'%'] => Err("malformed pattern (ends with '%')"),
        [b'%', letter, rest @ ..] => Ok((Class::Escape(*letter), rest)),
        [b'[', set @ ..] => read_set(set),
        [b'.', rest @ ..] => Ok((Class::Any, rest)),
        [byte, rest @ ..] => Ok((Class::Byte(*byte), rest)),
    }
}

/// Reads what follows a `[`. The first member may be a `]`.
fn read_set(pattern: &[u8]) -> Result<(Class<'_>, &[u8]), Fault> {
    let mut rest = pattern.strip_prefix(b"^").unwrap_or(pattern);
    loop {
        rest = match rest {
            [b'%', _, rest @ ..] | [_, rest @ ..] => rest,
            [] => return Err("malformed pattern (missing ']')"),
        };
        if let [b']', after @ ..] = rest {
            return Ok((Class::Set(&pattern[..pattern.len() - rest.len()]), after));
        }
    }
}

impl Class<'_> {
    #[inline]
    fn contains(self, byte: u8) -> bool {
        match self {
            Self::Any => true,
            Self::Byte(only) => byte == only,
            Self::Escape(letter) => escape_contains(letter, byte),
            Self::Set([b'^', members @ ..]) => !set_contains(members, byte),
            Self::Set(members) => set_contains(members, byte),
        }
    }
}

fn set_contains(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_member, rest) = match members {
            [] => return false,
            [b'%', letter, rest @ ..] => (escape_contains(*letter, byte), rest),
            [low, b'-', high, rest @ ..] => ((*low..=*high).contains(&byte), rest),
            // A range has taken the `%` before this one, which thus escapes the closing bracket.
            [b'%'] => return byte == b']',
            [only, rest @ ..] => (byte == *only, rest),
        };
        if is_member {
            return true;
        }
        members = rest;
    }
}

#[inline]
fn escape_contains(letter: u8, byte: u8) -> bool {
    let is_member = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return byte == letter,
    };
    is_member == letter.is_ascii_lowercase()
}

/// Whether `string.find` takes a pattern for plain text.
pub fn is_plain(pattern: &[u8]) -> bool {
    !pattern.iter().any(|byte| b"^$*+?.([%-".contains(byte))
}
