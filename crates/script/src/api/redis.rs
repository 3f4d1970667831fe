//! The `redis` table.

use resp::Protocol;

use super::{commands, define, register};
use crate::sandbox::Purpose;
use crate::vm::{Frame, Index, Native, Return, Text, Value};
use crate::{LogLevel, Sha, c, convert, failure};

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", commands::call),
    ("pcall", commands::pcall),
    ("acl_check_cmd", commands::acl_check_cmd),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    ("sha1hex", sha1hex),
    ("setresp", setresp),
    ("set_repl", set_repl),
];

/// What only `EVAL` has. There is no debugger, and effects are always what is replicated.
const SCRIPT_FUNCTIONS: &[(&str, Native)] = &[
    ("breakpoint", |lua| answer(lua, false)),
    ("debug", |_| Return::Values(0)),
    ("replicate_commands", |lua| answer(lua, true)),
];

/// In the order of their numbers.
const LOG_LEVELS: [(&str, LogLevel); 4] = [
    ("LOG_DEBUG", LogLevel::Debug),
    ("LOG_VERBOSE", LogLevel::Verbose),
    ("LOG_NOTICE", LogLevel::Notice),
    ("LOG_WARNING", LogLevel::Warning),
];

const REPL_ALL: i32 = 3;
const REPL_TARGETS: [(&str, i32); 5] = [
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", REPL_ALL),
];

pub fn push_library(lua: &mut Frame<'_>, purpose: Purpose) {
    let library = push_common(lua);
    define(lua, library, FUNCTIONS);
    if purpose == Purpose::Scripts {
        define(lua, library, SCRIPT_FUNCTIONS);
    }
    for (name, bits) in REPL_TARGETS {
        lua.set_field(library, name, bits);
    }
}

/// Pushes the `redis` that a library sees while it loads.
pub fn push_load_library(lua: &mut Frame<'_>) {
    let library = push_common(lua);
    define(lua, library, &[("register_function", register::register_function)]);
}

fn push_common(lua: &mut Frame<'_>) -> Index {
    let library = lua.push_table(0);
    define(lua, library, &[("log", log)]);
    for (number, (name, _)) in LOG_LEVELS.into_iter().enumerate() {
        lua.set_field(library, name, number);
    }
    lua.set_field(library, "REDIS_VERSION", "7.0.15");
    lua.set_field(library, "REDIS_VERSION_NUM", 0x07_00_0f);
    library
}

fn answer(lua: &mut Frame<'_>, value: bool) -> Return {
    lua.push(value);
    Return::Values(1)
}

/// The only argument, if it is a string. Otherwise this pushes an error, which is not raised.
fn reply_text<'a>(lua: &mut Frame<'a>) -> Option<&'a [u8]> {
    if lua.top() == 1 && matches!(lua.value(1), Value::String(_)) {
        return Some(lua.check_bytes(1));
    }
    failure::push(lua, b"ERR wrong number or type of arguments");
    None
}

fn error_reply(lua: &mut Frame<'_>) -> Return {
    if let Some(text) = reply_text(lua) {
        failure::push(lua, text.strip_prefix(b"-").unwrap_or(text));
    }
    Return::Values(1)
}

fn status_reply(lua: &mut Frame<'_>) -> Return {
    if let Some(text) = reply_text(lua) {
        let table = lua.push_table(0);
        lua.set_field(table, convert::STATUS, text);
    }
    Return::Values(1)
}

fn sha1hex(lua: &mut Frame<'_>) -> Return {
    if lua.top() != 1 {
        failure::raise(lua, "ERR wrong number of arguments");
    }
    let sha = Sha::of(lua.coerce(1).unwrap_or_default());
    lua.push(&sha.hex()[..]);
    Return::Values(1)
}

fn setresp(lua: &mut Frame<'_>) -> Return {
    if lua.top() != 1 {
        failure::raise(lua, "ERR redis.setresp() requires one argument.");
    }
    lua.session().protocol = match lua.to_number(1).map(c::to_i32) {
        Some(2) => Protocol::Resp2,
        Some(3) => Protocol::Resp3,
        _ => failure::raise(lua, "ERR RESP version must be 2 or 3."),
    };
    Return::Values(0)
}

/// Only checks its argument: a journal that missed a write would no longer describe memory.
fn set_repl(lua: &mut Frame<'_>) -> Return {
    if lua.top() != 1 {
        failure::raise(lua, "ERR redis.set_repl() requires two arguments.");
    }
    if lua.to_number(1).map_or(0, c::to_i32) & !REPL_ALL != 0 {
        let text =
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
        failure::raise(lua, text);
    }
    Return::Values(0)
}

fn log(lua: &mut Frame<'_>) -> Return {
    let count = lua.top();
    if count < 2 {
        failure::raise(lua, "ERR redis.log() requires two arguments or more.");
    }
    let Some(number) = lua.to_number(1) else {
        failure::raise(lua, "ERR First argument must be a number (log level).");
    };
    let Some(&(_, level)) = LOG_LEVELS.get(c::to_i32(number) as usize) else {
        failure::raise(lua, "ERR Invalid debug level.");
    };
    let mut line = Text::new(lua);
    for argument in 2..=count {
        if let Some(word) = lua.coerce(argument) {
            line.extend(if argument > 2 { b" " } else { b"" });
            line.extend(word);
        }
    }
    lua.session().host.log(level, line.as_bytes());
    Return::Values(0)
}
