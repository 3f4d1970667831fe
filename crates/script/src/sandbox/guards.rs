//! Checks in front of stock functions that could crash the process, keep a script from being
//! stopped, or change what the next script finds.

use super::{wrap, wrap_in};
use crate::failure;
use crate::vm::{Frame, HOOK_PERIOD, Index, Return, Stack, Value};

/// `table.insert` moves every position from the given one up, even those below 1.
const POSITION_MIN: i32 = -1_000_000;

pub fn install(lua: &mut Frame<'_>, globals: Index) {
    wrap(lua, globals, &[("pcall", pcall), ("xpcall", xpcall)]);
    wrap(lua, globals, &[("unpack", unpack), ("collectgarbage", collectgarbage)]);
    wrap_in(lua, globals, "coroutine", &[("create", new_coroutine), ("wrap", new_coroutine)]);
}

pub fn check_insertion(lua: &Stack<'_>) {
    if lua.top() == 3
        && lua.value(1) == Value::Table
        && (lua.check_integer(2) as i32) < POSITION_MIN
    {
        lua.fail_argument(2, "position out of bounds");
    }
}

/// Gives the text of an error table, for the scripts from before Redis 7 that expect a string.
fn pcall(_: &mut Frame<'_>) -> Return {
    Return::StockPcall(|lua| {
        if lua.value(2) != Value::Table {
            return Return::Values(2);
        }
        lua.push(failure::TEXT);
        if !matches!(lua.index(2), Value::String(_) | Value::Number(_)) {
            // Redis leaves whatever `err` held as a third result.
            return Return::Values(3);
        }
        lua.push(false);
        lua.push_copy(3);
        Return::Values(2)
    })
}

/// Lua runs the handler of an error from the hook with the hook off, so it could loop for ever. A
/// script that has been stopped therefore gets no handler.
fn xpcall(lua: &mut Frame<'_>) -> Return {
    lua.check_present(2);
    if lua.value(2) != Value::Function {
        return Return::Stock;
    }
    lua.push_copy(2);
    lua.push_native(handle_unless_stopped, 1);
    let handler = lua.top();
    lua.push(true);
    lua.push_copy(1);
    if !lua.try_call_for_all(0, Some(handler)) {
        lua.push(false);
        lua.replace(handler + 1);
    }
    Return::Values(lua.top() - handler)
}

fn handle_unless_stopped(lua: &mut Frame<'_>) -> Return {
    if !lua.session().is_stopped {
        lua.push_upvalue(1);
        lua.push_copy(1);
        lua.call(1);
    }
    Return::Values(1)
}

/// The stock function counts the range in an `int`, and a compiler may drop its test for overflow.
fn unpack(lua: &mut Frame<'_>) -> Return {
    lua.check_table(1);
    let first = lua.optional_integer(2).unwrap_or(1) as i32;
    let last = lua.optional_integer(3).unwrap_or_else(|| lua.length(1) as i64) as i32;
    if i64::from(last) - i64::from(first) >= i64::from(i32::MAX) {
        lua.fail("too many results to unpack");
    }
    Return::Stock
}

fn collectgarbage(lua: &mut Frame<'_>) -> Return {
    lua.session().has_tuned_collector = true;
    lua.work(HOOK_PERIOD);
    Return::Stock
}

/// A new coroutine counts instructions from zero, so a tree of short ones would never be hooked.
fn new_coroutine(lua: &mut Frame<'_>) -> Return {
    lua.work(HOOK_PERIOD);
    Return::Stock
}
