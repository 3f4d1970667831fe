//! The libraries that Redis adds to Lua.
//!
//! - `redis` has the small functions of that table, `commands` those that reach the host's
//!   commands, and `register` has `redis.register_function`.
//! - `cjson`, `cmsgpack`, `structs` and `bit` are one library each.
//! - `random` replaces `math.random`.

mod bit;
mod cjson;
mod cmsgpack;
mod commands;
mod random;
mod redis;
mod register;
mod structs;

pub use self::cjson::JsonSettings;
pub use self::random::Random;
pub use self::redis::push_load_library;
use crate::sandbox::Purpose;
use crate::vm::{Frame, Index, Native};

pub fn install(lua: &mut Frame<'_>, globals: Index, purpose: Purpose) {
    redis::push_library(lua, purpose);
    lua.pop_into(globals, "redis");
    cjson::push_library(lua);
    lua.pop_into(globals, "cjson");
    cmsgpack::push_library(lua);
    lua.pop_into(globals, "cmsgpack");
    for (name, functions) in [("struct", structs::FUNCTIONS), ("bit", bit::FUNCTIONS)] {
        let library = lua.push_table(0);
        define(lua, library, functions);
        lua.pop_into(globals, name);
    }
    lua.field(globals, "math");
    define(lua, lua.top(), random::FUNCTIONS);
    lua.pop(1);
}

pub fn define(lua: &mut Frame<'_>, library: Index, functions: &[(&str, Native)]) {
    for &(name, native) in functions {
        lua.push_native(native, 0);
        lua.pop_into(library, name);
    }
}
