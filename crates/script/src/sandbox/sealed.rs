//! Read-only tables, which stock Lua lacks.
//!
//! Scripts hold an empty *stand-in*, whose hidden metatable reads from the real table and refuses
//! assignments. Only three stock functions can add to an empty table or change its metatable, and
//! they refuse a stand-in. Those that read without metamethods look at the real table instead.

use super::{guards, wrap, wrap_in};
use crate::vm::{Frame, Index, Register, Return, Scalar, Stack, Value};

const REFUSAL: &str = "Attempt to modify a readonly table";

pub fn install(lua: &mut Frame<'_>, globals: Index) {
    lua.field(globals, "next");
    wrap(lua, globals, &[("next", next), ("rawget", rawget), ("getmetatable", getmetatable)]);
    lua.field(globals, "next");
    lua.push_native(pairs, 2);
    lua.pop_into(globals, "pairs");
    wrap(lua, globals, &[("rawset", write), ("setmetatable", write)]);
    wrap_in(lua, globals, "table", &[("insert", insert)]);
}

/// Replaces the table on top with a stand-in.
pub fn seal(lua: &mut Frame<'_>) {
    let real = lua.top();
    let stand_in = lua.push_table(0);
    let metatable = lua.push_table(0);
    lua.push_copy(real);
    lua.pop_into(metatable, "__index");
    lua.push_native(|lua| lua.fail(REFUSAL), 0);
    lua.pop_into(metatable, "__newindex");
    lua.set_field(metatable, "__metatable", false);
    lua.set_metatable(stand_in);

    let sealed = lua.load(Register::Sealed);
    lua.push_copy(stand_in);
    lua.push_copy(real);
    lua.set(sealed);
    lua.pop(1);
    lua.replace(real);
}

/// If the first argument is a stand-in, pushes the real table and returns its index.
#[inline]
fn unseal(lua: &mut Stack<'_>) -> Option<Index> {
    let top = lua.top();
    if top == 0 || !lua.push_metatable(1) {
        return None;
    }
    let sealed = lua.load(Register::Sealed);
    lua.push_copy(1);
    if lua.get(sealed) == Value::Table {
        return Some(lua.top());
    }
    lua.pop_to(top);
    None
}

fn write(lua: &mut Frame<'_>) -> Return {
    if unseal(lua).is_some() {
        lua.push(REFUSAL);
        lua.raise();
    }
    Return::Stock
}

fn insert(lua: &mut Frame<'_>) -> Return {
    guards::check_insertion(lua);
    write(lua)
}

fn rawget(lua: &mut Frame<'_>) -> Return {
    let has_key = lua.top() >= 2;
    let Some(real) = unseal(lua).filter(|_| has_key) else { return Return::Stock };
    lua.push_copy(2);
    lua.get(real);
    Return::Values(1)
}

fn next(lua: &mut Frame<'_>) -> Return {
    let has_key = lua.top() >= 2;
    let Some(real) = unseal(lua) else { return Return::Stock };
    if has_key {
        lua.push_copy(2)
    } else {
        lua.push(Scalar::Nil)
    }
    if lua.next(real) {
        return Return::Values(2);
    }
    lua.push(Scalar::Nil);
    Return::Values(1)
}

/// Its upvalues are the stock `next`, which is faster, and ours.
fn pairs(lua: &mut Frame<'_>) -> Return {
    lua.check_table(1);
    let upvalue = if unseal(lua).is_some() { 2 } else { 1 };
    lua.push_upvalue(upvalue);
    lua.push_copy(1);
    lua.push(Scalar::Nil);
    Return::Values(3)
}

/// A stand-in that shows no other metatable seems to have none.
fn getmetatable(lua: &mut Frame<'_>) -> Return {
    if unseal(lua).is_none() {
        return Return::Stock;
    }
    lua.push_metatable(1);
    if lua.field(-1, "__metatable") != Value::Table {
        lua.push(Scalar::Nil);
    }
    Return::Values(1)
}
