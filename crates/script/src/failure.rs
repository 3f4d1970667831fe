//! Errors as scripts see them: tables with the text in `err`.

use crate::vm::{Frame, Index, Return, Stack, Value};
use crate::{Error, c};

pub const TEXT: &str = "err";
/// Scripts can see this field, so it has Redis's name.
const FROM_HOST: &str = "ignore_error_stats_update";
const PLACE: &str = "place";

/// How much of a message that is not ours Redis quotes.
const QUOTED_BYTES_MAX: usize = 100;

/// Pushes an error. The first word of `text` is its code, unless it is the only word.
pub fn push(lua: &mut Stack<'_>, text: &[u8]) {
    let text = c::until_nul(text);
    let (code, message) = match text.iter().position(|&byte| byte == b' ') {
        Some(space) => text.split_at(space + 1),
        None => (&b"ERR "[..], text),
    };
    let start = message.iter().take_while(|byte| is_line_break(byte)).count();
    let table = lua.push_table(0);
    lua.push(code);
    lua.push(trim_end(&message[start..]));
    lua.join(2);
    lua.pop_into(table, TEXT);
}

/// Pushes an error that the host has counted.
pub fn push_from_host(lua: &mut Stack<'_>, text: &[u8]) {
    push(lua, text);
    lua.set_field(-1, FROM_HOST, true);
}

#[cold]
pub fn raise(lua: &mut Stack<'_>, text: &str) -> ! {
    push(lua, text.as_bytes());
    lua.raise()
}

/// The error handler of a script. It makes any value an error table that knows where it was raised.
/// Its upvalue is `tostring`.
pub fn locate(lua: &mut Frame<'_>) -> Return {
    lua.check_present(1);
    // A new table, because the one that was raised may be read-only, or be raised again.
    let located = lua.push_table(0);
    if lua.value(1) == Value::Table {
        for name in [TEXT, FROM_HOST] {
            lua.field(1, name);
            lua.pop_into(located, name);
        }
    } else {
        lua.push("ERR ");
        lua.push_upvalue(1);
        lua.push_copy(1);
        lua.call(1);
        lua.join(2);
        lua.pop_into(located, TEXT);
    }
    if lua.push_error_place() {
        lua.pop_into(located, PLACE);
    }
    Return::Values(1)
}

/// Reads the error on top, which ended the script `name` and has been through [`locate`].
#[cold]
pub fn of_script(lua: &mut Stack<'_>, name: &[u8]) -> Error {
    let error = lua.top();
    if lua.value(error) != Value::Table {
        // Lua calls no handler when memory runs out, or when the handler itself keeps failing.
        let message = lua.coerce(error).unwrap_or(b"execution failure");
        let message = &message[..message.len().min(QUOTED_BYTES_MAX)];
        return Error::joining(&[b"ERR Error running script ", name, b", ", message]);
    }
    lua.field(error, PLACE);
    let mut located = of_table(lua, error);
    if let Some(place) = lua.string(error + 1) {
        located.text.extend([b" script: ", name, b", on ", place, b"."].concat());
    }
    located
}

/// Reads the error on top, which ended the loading of a library.
pub fn of_library(lua: &mut Stack<'_>) -> Error {
    let cause = match lua.value(-1) {
        Value::Table => of_table(lua, lua.top()),
        _ => Error::joining(&[b"ERR ", lua.coerce(-1).map_or(b"unknown error", c::until_nul)]),
    };
    Error::joining(&[b"ERR Error registering functions: ", &cause.text])
}

/// Reads an error table that a script returned.
pub fn of_result(lua: &mut Stack<'_>, table: Index) -> Error {
    let mut error = of_table(lua, table);
    error.text.truncate(trim_end(&error.text).len());
    error
}

pub fn trim_end(text: &[u8]) -> &[u8] {
    &text[..text.len() - text.iter().rev().take_while(|byte| is_line_break(byte)).count()]
}

fn of_table(lua: &mut Stack<'_>, table: Index) -> Error {
    let is_from_host = lua.field(table, FROM_HOST) == Value::Boolean(true);
    lua.field(table, TEXT);
    let text = lua.coerce(-1).map_or(&b"ERR unknown error"[..], c::until_nul);
    Error { text: text.to_vec(), is_from_host }
}

fn is_line_break(byte: &u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}
