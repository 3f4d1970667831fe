//! Guards and replaces stock functions that could crash the process, keep a script from being
//! stopped, or change what the next script finds.

use super::{wrap, wrap_in};
use crate::vm::{Frame, HOOK_PERIOD, Index, Return, Stack, Value};
use crate::{api, failure};

/// `table.insert` moves every position from the given one up, even those below 1.
const POSITION_MIN: i32 = -1_000_000;

pub fn install(lua: &mut Frame<'_>, globals: Index) {
    api::define(lua, globals, &[("pcall", pcall), ("xpcall", xpcall), ("unpack", unpack)]);
    wrap(lua, globals, &[("collectgarbage", collectgarbage)]);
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
fn pcall(lua: &mut Frame<'_>) -> Return {
    lua.check_present(1);
    Return::Protected(|lua| {
        lua.push(false);
        lua.push_copy(1);
        if lua.value(1) == Value::Table {
            lua.push(failure::TEXT);
            match lua.index(1) {
                Value::String(_) | Value::Number(_) => lua.replace(-2),
                // Redis leaves whatever `err` held as a third result.
                _ => return Return::Values(3),
            }
        }
        Return::Values(2)
    })
}

/// Lua runs the handler of an error from the hook with the hook off, so it could loop for ever. A
/// script that has been stopped therefore gets no handler.
fn xpcall(lua: &mut Frame<'_>) -> Return {
    lua.check_present(2);
    lua.push_copy(2);
    if lua.value(2) == Value::Function {
        lua.push_native(handle_unless_stopped, 1);
    }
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

/// The stock function overflows an `int` on a wide range, and on one that ends at the highest.
fn unpack(lua: &mut Frame<'_>) -> Return {
    lua.check_table(1);
    let first = lua.optional_integer(2).unwrap_or(1) as i32;
    let last = lua.optional_integer(3).unwrap_or_else(|| lua.length(1) as i64) as i32;
    let count = lua.items(1, first..=last);
    Return::Values(count.unwrap_or_else(|| lua.fail("too many results to unpack")))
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
