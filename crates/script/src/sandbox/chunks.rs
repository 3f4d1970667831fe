//! `load` and `loadstring`, which take source text and never bytecode.

use std::ffi::CStr;

use crate::vm::{Frame, Native, Return, Scalar, Text, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[("load", load), ("loadstring", loadstring)];

fn loadstring(lua: &mut Frame<'_>) -> Return {
    let source = lua.check_bytes(1);
    let name_argument = if lua.is_nil(2) { 1 } else { 2 };
    let name = lua.check_c_string(name_argument);
    compile(lua, source, name)
}

/// Gathers all the pieces first. Lua's parser is not safe against a reader that collects garbage.
fn load(lua: &mut Frame<'_>) -> Return {
    let name = if lua.is_nil(2) { c"=(load)" } else { lua.check_c_string(2) };
    if lua.value(1) != Value::Function {
        lua.fail_type(1, "function");
    }
    let mut source = Text::new(lua);
    loop {
        // A native reader runs no instructions.
        lua.work(1);
        lua.push_copy(1);
        if !lua.try_call(0, None) {
            return refuse(lua);
        }
        if lua.is_nil(-1) {
            break;
        }
        match lua.coerce(-1) {
            Some([]) => break,
            Some(piece) => source.extend(piece),
            None => {
                lua.push_caller_place();
                lua.push("reader function must return a string");
                lua.join(2);
                return refuse(lua);
            }
        }
        lua.pop(1);
    }
    compile(lua, source.as_bytes(), name)
}

fn compile(lua: &mut Frame<'_>, source: &[u8], name: &CStr) -> Return {
    lua.work(source.len());
    if lua.compile(source, name) { Return::Values(1) } else { refuse(lua) }
}

/// Returns nil and the error on top.
fn refuse(lua: &mut Frame<'_>) -> Return {
    lua.push(Scalar::Nil);
    lua.push_copy(-2);
    Return::Values(2)
}
