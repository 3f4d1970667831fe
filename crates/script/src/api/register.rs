//! `redis.register_function`.

use crate::library::{BAD_NAME, valid_name};
use crate::vm::{Frame, Index, Register, Return, Scalar, Value};
use crate::{Function, ScriptFlags, c, failure};

/// Where the parts of a function lie on the stack.
struct Parts {
    name: Index,
    callback: Index,
    description: Option<Index>,
    flags: ScriptFlags,
}

type Refusal = &'static str;

pub fn register_function(lua: &mut Frame<'_>) -> Return {
    if let Err(text) = register(lua) {
        failure::raise(lua, text);
    }
    Return::Values(0)
}

fn register(lua: &mut Frame<'_>) -> Result<(), Refusal> {
    if lua.session().registered.is_none() {
        return Err("ERR redis.register_function can only be called on FUNCTION LOAD command");
    }
    let parts = match lua.top() {
        1 => read_named(lua)?,
        2 => read_positional(lua)?,
        _ => return Err("ERR wrong number of arguments to redis.register_function"),
    };
    lua.pin();
    let name = valid_name(lua.check_bytes(parts.name)).ok_or(BAD_NAME)?;
    let description = parts.description.map(|index| lua.check_bytes(index));

    let callbacks = lua.load(Register::Registered);
    if lua.field(callbacks, name) != Value::Nil {
        return Err("ERR Function already exists in the library");
    }
    lua.push_copy(parts.callback);
    lua.pop_into(callbacks, name);

    let (lua, session) = lua.parts();
    let registered = session.registered.get_or_insert_default();
    // One long string can describe every function.
    registered.bytes += size_of::<Function>() + name.len() + description.map_or(0, <[u8]>::len);
    if registered.bytes > lua.bytes_max() {
        lua.fail_for_memory();
    }
    let (name, description) = (name.to_owned(), description.map(Box::from));
    registered.functions.push(Function { name, description, flags: parts.flags });
    Ok(())
}

fn read_positional(lua: &mut Frame<'_>) -> Result<Parts, Refusal> {
    lua.coerce(1).ok_or("ERR first argument to redis.register_function must be a string")?;
    if lua.value(2) != Value::Function {
        return Err("ERR second argument to redis.register_function must be a function");
    }
    Ok(Parts { name: 1, callback: 2, description: None, flags: ScriptFlags::empty() })
}

fn read_named(lua: &mut Frame<'_>) -> Result<Parts, Refusal> {
    if lua.value(1) != Value::Table {
        return Err("ERR calling redis.register_function with a single argument is only \
            applicable to Lua table (representing named arguments).");
    }
    let [name, callback, description] = [(); 3].map(|()| {
        lua.push(Scalar::Nil);
        lua.top()
    });
    let mut flags = ScriptFlags::empty();
    lua.push(Scalar::Nil);
    while lua.next(1) {
        let key = match lua.value(-2) {
            Value::String(key) => c::until_nul(key),
            Value::Number(_) => b"",
            _ => {
                return Err(
                    "ERR named argument key given to redis.register_function is not a string",
                );
            }
        };
        if key.eq_ignore_ascii_case(b"function_name") {
            let text =
                "ERR function_name argument given to redis.register_function must be a string";
            lua.coerce(-1).ok_or(text)?;
            lua.replace(name);
        } else if key.eq_ignore_ascii_case(b"description") {
            let text = "ERR description argument given to redis.register_function must be a string";
            lua.coerce(-1).ok_or(text)?;
            lua.replace(description);
        } else if key.eq_ignore_ascii_case(b"callback") {
            let text = "ERR callback argument given to redis.register_function must be a function";
            (lua.value(-1) == Value::Function).then_some(()).ok_or(text)?;
            lua.replace(callback);
        } else if key.eq_ignore_ascii_case(b"flags") {
            flags = read_flags(lua)?;
        } else {
            return Err("ERR unknown argument given to redis.register_function");
        }
    }
    if lua.is_nil(name) {
        return Err("ERR redis.register_function must get a function name argument");
    }
    if lua.is_nil(callback) {
        return Err("ERR redis.register_function must get a callback argument");
    }
    let description = (!lua.is_nil(description)).then_some(description);
    Ok(Parts { name, callback, description, flags })
}

/// Pops an array of flags.
fn read_flags(lua: &mut Frame<'_>) -> Result<ScriptFlags, Refusal> {
    let table = lua.top();
    if lua.value(table) != Value::Table {
        return Err("ERR flags argument to redis.register_function must be a table representing \
            function flags");
    }
    let mut flags = ScriptFlags::empty();
    for position in 1.. {
        let word = match lua.item(table, position) {
            Value::Nil => break,
            Value::String(word) => c::until_nul(word),
            _ => b"",
        };
        let flag = ScriptFlags::find(|name| name.eq_ignore_ascii_case(word));
        flags |= flag.ok_or("ERR unknown flag given")?;
        lua.pop(1);
    }
    lua.pop_to(table - 1);
    Ok(flags)
}
