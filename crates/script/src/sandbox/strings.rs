//! The functions of `string` whose running time a short call can make endless.

use std::ops::Range;

use memchr::memmem;

use super::pattern::{self, BAD_CAPTURE_INDEX, Capture, Matcher};
use crate::vm::{Frame, Index, Native, Return, Scalar, Stack, Text, Value};
use crate::{api, c};

const FUNCTIONS: &[(&str, Native)] =
    &[("find", find), ("match", match_once), ("gmatch", gmatch), ("gsub", gsub), ("rep", rep)];

pub fn install(lua: &mut Frame<'_>, globals: Index) {
    lua.field(globals, "string");
    let library = lua.top();
    api::define(lua, library, FUNCTIONS);
    lua.field(library, "gmatch");
    lua.pop_into(library, "gfind");
    lua.pop(1);
}

fn rep(lua: &mut Frame<'_>) -> Return {
    let piece = lua.check_bytes(1);
    let count = usize::try_from(lua.check_integer(2) as i32).unwrap_or(0);
    let mut text = Text::new(lua);
    if !piece.is_empty() {
        text.reserve(piece.len().saturating_mul(count));
        lua.work(count);
        (0..count).for_each(|_| text.extend(piece));
    }
    lua.push(text.as_bytes());
    Return::Values(1)
}

fn find(lua: &mut Frame<'_>) -> Return {
    let (subject, needle) = (lua.check_bytes(1), lua.check_bytes(2));
    let (from, pattern) = (start_offset(lua, subject), c::until_nul(needle));
    let is_plain = lua.is_true(4) || pattern::is_plain(pattern);
    let mut matcher = Matcher::new(subject, pattern);
    let found = if is_plain {
        let start = memmem::find(&subject[from..], needle).map(|offset| from + offset);
        start.map(|start| start..start + needle.len())
    } else {
        search(lua, &mut matcher, from)
    };
    let Some(found) = found else { return nothing_found(lua) };
    lua.push(found.start + 1);
    lua.push(found.end);
    if !matcher.captures().is_empty() {
        return Return::Values(2 + Index::from(push_captures(lua, &matcher, &found)));
    }
    Return::Values(2)
}

fn match_once(lua: &mut Frame<'_>) -> Return {
    let mut matcher = Matcher::new(lua.check_bytes(1), lua.check_c_string(2).to_bytes());
    let from = start_offset(lua, matcher.subject);
    match search(lua, &mut matcher, from) {
        Some(found) => Return::Values(push_captures(lua, &matcher, &found).into()),
        None => nothing_found(lua),
    }
}

fn gmatch(lua: &mut Frame<'_>) -> Return {
    for argument in [1, 2] {
        lua.check_bytes(argument);
    }
    lua.push_copy(1);
    lua.push_copy(2);
    lua.push(0);
    lua.push_native(next_match, 3);
    Return::Values(1)
}

/// Its upvalues are the subject, the pattern and the offset to go on from.
fn next_match(lua: &mut Frame<'_>) -> Return {
    let [subject, pattern, from] = [1, 2, 3].map(|number| lua.push_upvalue(number));
    lua.pin();
    let pattern = lua.check_c_string(pattern).to_bytes();
    let mut matcher = Matcher::unanchored(lua.check_bytes(subject), pattern);
    let from = lua.check_integer(from) as usize;
    let Some(found) = search(lua, &mut matcher, from) else { return Return::Values(0) };
    lua.push(found.end + usize::from(found.is_empty()));
    lua.set_upvalue(3);
    Return::Values(push_captures(lua, &matcher, &found).into())
}

fn gsub(lua: &mut Frame<'_>) -> Return {
    let subject = lua.check_bytes(1);
    let mut matcher = Matcher::new(subject, lua.check_c_string(2).to_bytes());
    let count_max = lua.optional_integer(4).map_or(i32::MAX, |count| count as i32);
    let template = match lua.value(3) {
        Value::String(_) | Value::Number(_) => Some(lua.check_bytes(3)),
        Value::Table | Value::Function => None,
        _ => lua.fail_argument(3, "string/function/table expected"),
    };
    let mut text = Text::new(lua);
    let (mut count, mut from, mut copied) = (0, 0, 0);
    while count < count_max
        && let Some(found) = search(lua, &mut matcher, from)
    {
        text.extend(&subject[copied..found.start]);
        match template {
            Some(template) => expand(lua, template, &matcher, &found, &mut text),
            None => look_up(lua, &matcher, &found, &mut text),
        }
        count += 1;
        (from, copied) = (found.end + usize::from(found.is_empty()), found.end);
        if matcher.is_anchored {
            break;
        }
    }
    text.extend(&subject[copied..]);
    lua.push(text.as_bytes());
    lua.push(count);
    Return::Values(2)
}

/// Appends `template`, with the captures in place of `%1` and the like.
fn expand(
    lua: &mut Frame<'_>,
    template: &[u8],
    matcher: &Matcher<'_>,
    found: &Range<usize>,
    text: &mut Text<'_>,
) {
    lua.work(1 + template.len());
    let mut bytes = template.iter().copied();
    while let Some(byte) = bytes.next() {
        if byte != b'%' {
            text.push(byte);
            continue;
        }
        // After a last `%`, Lua copies the NUL that ends the string.
        match bytes.next().unwrap_or(0) {
            b'0' => text.extend(&matcher.subject[found.clone()]),
            digit @ b'1'..=b'9' => match capture(lua, matcher, usize::from(digit - b'1'), found) {
                Scalar::String(bytes) => text.extend(bytes),
                position => {
                    lua.push(position);
                    text.extend(lua.coerce(-1).unwrap_or_default());
                    lua.pop(1);
                }
            },
            escaped => text.push(escaped),
        }
    }
}

/// Appends what the table or the function in the third argument has for the match.
fn look_up(lua: &mut Frame<'_>, matcher: &Matcher<'_>, found: &Range<usize>, text: &mut Text<'_>) {
    lua.work(1);
    if lua.value(3) == Value::Table {
        let key = capture(lua, matcher, 0, found);
        lua.push(key);
        lua.index(3);
    } else {
        lua.push_copy(3);
        let count = push_captures(lua, matcher, found);
        lua.call(count);
    }
    if !lua.is_true(-1) {
        text.extend(&matcher.subject[found.clone()]);
    } else if let Some(replacement) = lua.coerce(-1) {
        text.extend(replacement);
    } else {
        lua.fail(format_args!("invalid replacement value (a {})", lua.type_name(-1)));
    }
    lua.pop(1);
}

/// Reads the third argument, a position that counts from the end if it is negative.
fn start_offset(lua: &Stack<'_>, subject: &[u8]) -> usize {
    let length = subject.len() as i64;
    let position = lua.optional_integer(3).unwrap_or(1);
    let offset = if position < 0 { length + position } else { position - 1 };
    offset.clamp(0, length) as usize
}

fn search(lua: &mut Frame<'_>, matcher: &mut Matcher<'_>, from: usize) -> Option<Range<usize>> {
    let outcome = matcher.search(from, &mut |steps| lua.work(steps));
    outcome.unwrap_or_else(|fault| lua.fail(fault))
}

fn nothing_found(lua: &mut Stack<'_>) -> Return {
    lua.push(Scalar::Nil);
    Return::Values(1)
}

/// Pushes the captures, or the whole match if there are none, and returns how many.
fn push_captures(lua: &mut Stack<'_>, matcher: &Matcher<'_>, found: &Range<usize>) -> u8 {
    let count = matcher.captures().len().max(1);
    for number in 0..count {
        lua.push(capture(lua, matcher, number, found));
    }
    count as u8
}

fn capture<'s>(
    lua: &Stack<'_>,
    matcher: &Matcher<'s>,
    number: usize,
    found: &Range<usize>,
) -> Scalar<'s> {
    match matcher.captures().get(number) {
        Some(&Capture::Closed { start, end }) => matcher.subject[start..end].into(),
        Some(&Capture::Position(offset)) => (offset + 1).into(),
        Some(Capture::Open { .. }) => lua.fail("unfinished capture"),
        None if number == 0 => matcher.subject[found.clone()].into(),
        None => lua.fail(BAD_CAPTURE_INDEX),
    }
}
