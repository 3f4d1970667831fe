//! `redis.call`, `redis.pcall` and `redis.acl_check_cmd`.

use resp::{ReplyReader, Request, format_double};

use crate::session::Buffers;
use crate::vm::{Frame, Return, Stack, Value};
use crate::{convert, failure};

/// A command takes about as long as this many instructions.
const COMMAND_INSTRUCTIONS: usize = 20;

/// An error table is on top of the stack.
struct Failed;

pub fn call(lua: &mut Frame<'_>) -> Return {
    match run(lua) {
        Ok(()) => Return::Values(1),
        Err(Failed) => lua.raise(),
    }
}

pub fn pcall(lua: &mut Frame<'_>) -> Return {
    _ = run(lua);
    Return::Values(1)
}

pub fn acl_check_cmd(lua: &mut Frame<'_>) -> Return {
    let (lua, session) = lua.parts();
    let buffers = &mut *session.buffers;
    let request = gather(lua, buffers).unwrap_or_else(|Failed| lua.raise());
    // The text moves to the session, since Lua must not be used while an `Error` is alive.
    let verdict = session.host.permits(buffers.requests.args(request));
    let verdict = verdict.map_err(|error| buffers.requests.push([&error.text[..]]));
    match verdict {
        Ok(is_permitted) => lua.push(is_permitted),
        Err(text) => {
            failure::push(lua, buffers.requests.args(text).at(0));
            lua.raise();
        }
    }
    Return::Values(1)
}

/// Runs the command in the arguments, and pushes its reply.
fn run(lua: &mut Frame<'_>) -> Result<(), Failed> {
    let (lua, session) = lua.parts();
    // This also keeps a script that has been stopped from running another command.
    session.work(lua, COMMAND_INSTRUCTIONS);
    let request = gather(lua, session.buffers)?;
    let Buffers { requests, reply, .. } = &mut *session.buffers;
    reply.clear(usize::MAX);
    reply.set_protocol(session.protocol);
    reply.set_limit(lua.bytes_max());
    session.host.call(requests.args(request), reply);
    if reply.overflowed() {
        lua.fail_for_memory();
    }
    lua.make_room_for(reply.len());
    let mut reader = ReplyReader::new(reply.as_bytes());
    let is_error = reader.is_error();
    convert::push_reply(lua, &mut reader, session.protocol);
    if is_error { Err(Failed) } else { Ok(()) }
}

/// Copies the arguments into a request.
fn gather(lua: &mut Stack<'_>, buffers: &mut Buffers) -> Result<Request, Failed> {
    buffers.trim_requests();
    let Buffers { requests, numbers, .. } = buffers;
    if lua.top() == 0 {
        return refuse(lua, "ERR Please specify at least one argument for this redis lib call");
    }
    numbers.clear();
    let mut bytes = 0usize;
    for argument in 1..=lua.top() {
        match lua.value(argument) {
            Value::String(word) => bytes = bytes.saturating_add(word.len()),
            // With all 17 digits, where Lua's own conversion keeps 14.
            Value::Number(number) => {
                numbers.extend_from_slice(format_double(number, &mut [0; 32]));
                numbers.push(b' ');
            }
            _ => {
                let text = "ERR Lua redis lib command arguments must be strings or integers";
                return refuse(lua, text);
            }
        }
    }
    // One long string can be every argument.
    if bytes > lua.bytes_max() {
        lua.fail_for_memory();
    }
    let mut numbers = numbers.split(|&byte| byte == b' ');
    let word = |argument| lua.string(argument).or_else(|| numbers.next());
    Ok(requests.push((1..=lua.top()).filter_map(word)))
}

fn refuse(lua: &mut Stack<'_>, text: &str) -> Result<Request, Failed> {
    failure::push(lua, text.as_bytes());
    Err(Failed)
}
