//! A command's reply, as `redis.call` returns it.

use resp::{Item, Protocol, ReplyReader};

use super::{BIG_NUMBER, DOUBLE, MAP, SET, STATUS, VERBATIM, VERBATIM_FORMAT, VERBATIM_TEXT};
use crate::failure;
use crate::vm::{Scalar, Stack};

/// Pushes the next reply of `reader`.
pub fn push_reply(lua: &mut Stack<'_>, reader: &mut ReplyReader<'_>, protocol: Protocol) {
    let Some(item) = reader.item() else {
        failure::raise(lua, "ERR The command gave no reply");
    };
    match item {
        Item::Integer(number) => lua.push(number as f64),
        Item::Bulk(bytes) => lua.push(bytes),
        Item::Boolean(value) => lua.push(value),
        Item::Null if protocol == Protocol::Resp2 => lua.push(false),
        Item::Null => lua.push(Scalar::Nil),
        Item::Error(text) => failure::push_from_host(lua, text),
        Item::Simple(text) => push_marked(lua, STATUS, |lua| lua.push(text)),
        Item::Double(number) => push_marked(lua, DOUBLE, |lua| lua.push(number)),
        Item::BigNumber(digits) => push_marked(lua, BIG_NUMBER, |lua| lua.push(digits)),
        Item::Verbatim { format, text } => push_marked(lua, VERBATIM, |lua| {
            let table = lua.push_table(0);
            lua.set_field(table, VERBATIM_TEXT, text);
            lua.set_field(table, VERBATIM_FORMAT, format);
        }),
        Item::Array(length) | Item::Push(length) => {
            // The nulls of RESP3 leave holes, and then `#` depends on how the table grew.
            let table = lua.push_table(if protocol == Protocol::Resp2 { length } else { 0 });
            for position in (1..).take(length) {
                push_reply(lua, reader, protocol);
                lua.set_item(table, position);
            }
        }
        Item::Set(length) => push_marked(lua, SET, |lua| {
            let table = lua.push_table(0);
            for _ in 0..length {
                push_reply(lua, reader, protocol);
                lua.push(true);
                lua.set(table);
            }
        }),
        Item::Map(pairs) => push_marked(lua, MAP, |lua| push_pairs(lua, reader, protocol, pairs)),
        Item::Attributes(pairs) => {
            push_pairs(lua, reader, protocol, pairs);
            lua.pop(1);
            push_reply(lua, reader, protocol);
        }
    }
}

#[inline]
fn push_marked(lua: &mut Stack<'_>, field: &str, push_value: impl FnOnce(&mut Stack<'_>)) {
    let table = lua.push_table(0);
    lua.push(field);
    push_value(lua);
    lua.set(table);
}

fn push_pairs(lua: &mut Stack<'_>, reader: &mut ReplyReader<'_>, protocol: Protocol, pairs: usize) {
    let table = lua.push_table(0);
    for _ in 0..pairs {
        push_reply(lua, reader, protocol);
        push_reply(lua, reader, protocol);
        lua.set(table);
    }
}
