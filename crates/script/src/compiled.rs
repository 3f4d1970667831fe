//! The compiled forms of scripts and libraries, which live and die with their Lua state.

use crate::script::without_shebang;
use crate::session::Registered;
use crate::vm::{Frame, Register, Scalar, Stack, Value};
use crate::{Error, Library, Script, failure, sandbox};

/// Compiled scripts may take this much memory, or a quarter of the limit. Then all are forgotten:
/// that is rare, and costs each script that is still in use one compilation.
const CACHE_BYTES_MAX: usize = 8 << 20;

#[derive(Default)]
pub struct ScriptCache {
    /// An estimate, since the collector may run while Lua compiles.
    bytes: usize,
}

impl ScriptCache {
    /// Pushes a script as a function.
    pub fn push(&mut self, lua: &mut Frame<'_>, script: &Script) -> Result<(), Error> {
        let compiled = lua.load(Register::Compiled);
        if lua.field(compiled, script.sha.as_bytes()) == Value::Function {
            return Ok(());
        }
        let bytes = 512 + 2 * script.body.len();
        if self.bytes + bytes > CACHE_BYTES_MAX.min(lua.bytes_max() / 4) {
            self.bytes = 0;
            lua.push_table(0);
            lua.replace(compiled);
            lua.push_copy(compiled);
            lua.store(Register::Compiled);
        }
        lua.make_room_for(bytes);
        if !lua.compile(without_shebang(&script.body), c"@user_script") {
            return Err(compile_error(lua, "ERR Error compiling script (new function): "));
        }
        lua.push_copy(-1);
        lua.pop_into(compiled, script.sha.as_bytes());
        self.bytes += bytes;
        Ok(())
    }
}

/// Pushes the table of a library's callbacks, by name.
pub fn push_library(lua: &mut Frame<'_>, library: &Library) -> Result<(), Error> {
    let compiled = lua.load(Register::Compiled);
    if lua.field(compiled, key_of(library)) == Value::Nil {
        load_library(lua, library)?;
        lua.session().registered = None;
        lua.field(compiled, key_of(library));
    }
    Ok(())
}

/// Runs a library's code, and keeps the callbacks that it registers.
pub fn load_library(lua: &mut Frame<'_>, library: &Library) -> Result<(), Error> {
    if !lua.compile(without_shebang(&library.code), c"@user_function") {
        return Err(compile_error(lua, "ERR Error compiling function: "));
    }
    lua.session().registered = Some(Registered::default());
    lua.push_table(0);
    lua.store(Register::Registered);
    sandbox::use_globals(lua, Register::LoadGlobals);
    let has_succeeded = lua.try_call(0, None);
    sandbox::use_globals(lua, Register::Globals);
    let callbacks = lua.load(Register::Registered);
    lua.push(Scalar::Nil);
    lua.store(Register::Registered);
    if !has_succeeded {
        lua.pop(1);
        return Err(failure::of_library(lua));
    }
    if lua.count(callbacks) == 0 {
        return Err(Error::new("ERR No functions registered"));
    }
    let compiled = lua.load(Register::Compiled);
    lua.push_copy(callbacks);
    lua.pop_into(compiled, key_of(library));
    Ok(())
}

pub fn forget_libraries(lua: &mut Stack<'_>, is_unwanted: impl Fn(u64) -> bool) {
    let compiled = lua.load(Register::Compiled);
    lua.push(Scalar::Nil);
    while lua.next(compiled) {
        lua.pop(1);
        if let Some(key) = lua.to_number(-1).filter(|&key| is_unwanted(key as u64)) {
            lua.push(Scalar::Nil);
            lua.pop_into(compiled, key);
        }
    }
}

fn key_of(library: &Library) -> f64 {
    library.id as f64
}

fn compile_error(lua: &Stack<'_>, preface: &str) -> Error {
    Error::joining(&[preface.as_bytes(), lua.string(-1).unwrap_or_default()])
}
