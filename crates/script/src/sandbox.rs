//! Builds the globals that scripts see.
//!
//! - `sealed`: read-only tables, and the stock functions that must know of them.
//! - `guards`: stock functions that could crash the process, or keep a script from being stopped.
//! - `chunks`: `load` and `loadstring`, for text only.
//! - `strings` and `pattern`: the pattern functions, with bounded depth and an eye on the clock.

mod chunks;
mod guards;
mod pattern;
mod sealed;
mod strings;

use resp::Args;

use crate::vm::{Frame, Index, Native, Register, Return, Scalar, Stack, Value};
use crate::{api, c, convert, failure};

/// The first three reach files or the terminal. The others reach the environments of other scripts,
/// or give a value a finalizer, which would run during another script.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

const LIBRARIES: [&str; 9] =
    ["coroutine", "table", "string", "math", "redis", "cjson", "cmsgpack", "struct", "bit"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Scripts,
    Functions,
}

/// Fills a new state.
pub fn open(lua: &mut Frame<'_>, purpose: Purpose) {
    for register in [Register::Sealed, Register::Compiled] {
        lua.push_table(0);
        lua.store(register);
    }
    for (register, name) in [(Register::KeysName, "KEYS"), (Register::ArgvName, "ARGV")] {
        lua.push(name);
        lua.store(register);
    }
    lua.open_stock_libraries();
    let globals = lua.push_environment();
    for name in REMOVED {
        lua.set_field(globals, name, Scalar::Nil);
    }
    sealed::install(lua, globals);
    guards::install(lua, globals);
    api::define(lua, globals, chunks::FUNCTIONS);
    strings::install(lua, globals);
    api::install(lua, globals, purpose);

    lua.field(globals, "tostring");
    lua.push_native(failure::locate, 1);
    if purpose == Purpose::Scripts {
        lua.push_copy(-1);
        lua.pop_into(globals, "__redis__err__handler");
    }
    lua.store(Register::ErrorHandler);

    seal_globals(lua, globals);
    if purpose == Purpose::Functions {
        open_load_globals(lua);
    }
    lua.pop_to(globals - 1);
}

/// Sets `KEYS` and `ARGV`.
pub fn set_arguments(lua: &mut Stack<'_>, keys: Args<'_>, argv: Args<'_>) {
    let globals = lua.load(Register::Globals);
    for (name, words) in [(Register::KeysName, keys), (Register::ArgvName, argv)] {
        lua.load(name);
        convert::push_words(lua, words);
        lua.set(globals);
    }
}

pub fn clear_arguments(lua: &mut Stack<'_>) {
    let globals = lua.load(Register::Globals);
    lua.set_field(globals, "KEYS", false);
    lua.set_field(globals, "ARGV", false);
}

/// Chooses the table in which all code finds its globals.
pub fn use_globals(lua: &mut Stack<'_>, register: Register) {
    let environment = lua.push_environment();
    lua.push_metatable(environment);
    lua.load(register);
    lua.pop_into(environment + 1, "__index");
    lua.pop(2);
}

/// Replaces stock functions of `library`. Each replacement has the stock function as its upvalue.
fn wrap(lua: &mut Frame<'_>, library: Index, replacements: &[(&str, Native)]) {
    for &(name, native) in replacements {
        lua.field(library, name);
        lua.push_native(native, 1);
        lua.pop_into(library, name);
    }
}

/// Like [`wrap`], for the library called `name`.
fn wrap_in(lua: &mut Frame<'_>, globals: Index, name: &str, replacements: &[(&str, Native)]) {
    lua.field(globals, name);
    wrap(lua, lua.top(), replacements);
    lua.pop(1);
}

fn seal_globals(lua: &mut Frame<'_>, globals: Index) {
    for name in LIBRARIES {
        lua.field(globals, name);
        sealed::seal(lua);
        lua.pop_into(globals, name);
    }

    // Strings find their methods in the real `string`, which `getmetatable` must not give away.
    lua.push("");
    lua.field(globals, "string");
    show_metatable(lua);
    lua.pop(1);

    lua.push_copy(globals);
    refuse_missing_names(lua);
    lua.push_copy(globals);
    lua.store(Register::Globals);
    sealed::seal(lua);
    lua.push_native(missing_name, 0);
    show_metatable(lua);
    lua.push_copy(-1);
    lua.pop_into(globals, "_G");
    lua.set_environment();
}

/// Pops a value. For the one below it, `getmetatable` then gives a read-only `{__index = value}`.
fn show_metatable(lua: &mut Frame<'_>) {
    let index = lua.top();
    lua.push_metatable(index - 1);
    let shown = lua.push_table(0);
    lua.push_copy(index);
    lua.pop_into(shown, "__index");
    sealed::seal(lua);
    lua.pop_into(index + 1, "__metatable");
    lua.pop(2);
}

/// A loading library sees one global, `redis`, and little in it.
fn open_load_globals(lua: &mut Frame<'_>) {
    let globals = lua.push_table(0);
    api::push_load_library(lua);
    refuse_missing_names(lua);
    sealed::seal(lua);
    lua.pop_into(globals, "redis");
    refuse_missing_names(lua);
    lua.store(Register::LoadGlobals);
}

/// Makes it an error to read a name that the table on top lacks.
fn refuse_missing_names(lua: &mut Frame<'_>) {
    let metatable = lua.push_table(0);
    lua.push_native(missing_name, 0);
    lua.pop_into(metatable, "__index");
    lua.set_metatable(metatable - 1);
}

fn missing_name(lua: &mut Frame<'_>) -> Return {
    if lua.top() != 2 {
        lua.fail("Wrong number of arguments to luaProtectedTableError");
    }
    if !matches!(lua.value(2), Value::String(_) | Value::Number(_)) {
        lua.fail("Second argument to luaProtectedTableError must be a string or number");
    }
    let name = c::until_nul(lua.check_bytes(2));
    lua.fail_with(&[b"Script attempted to access nonexistent global variable '", name, b"'"])
}
