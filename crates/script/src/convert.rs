//! Conversions between the protocol and Lua's values.

mod from_reply;
mod to_reply;

use resp::Args;

pub use self::from_reply::push_reply;
pub use self::to_reply::write_result;
use crate::vm::Stack;

// The fields that mark a table as one of the reply types that Lua lacks.
pub const STATUS: &str = "ok";
const DOUBLE: &str = "double";
const BIG_NUMBER: &str = "big_number";
const VERBATIM: &str = "verbatim_string";
const VERBATIM_FORMAT: &str = "format";
const VERBATIM_TEXT: &str = "string";
const MAP: &str = "map";
const SET: &str = "set";

/// Pushes an array of strings.
pub fn push_words(lua: &mut Stack<'_>, words: Args<'_>) {
    let table = lua.push_table(words.len());
    for (word, position) in words.iter().zip(1..) {
        lua.push(word);
        lua.set_item(table, position);
    }
}
