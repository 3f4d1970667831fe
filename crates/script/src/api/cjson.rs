//! `cjson`, and its settings.
//!
//! The settings of the global `cjson` are in the session, so they last for one run. The functions
//! of an instance from `cjson.new` keep theirs in a table, their upvalue.

mod decode;
mod encode;

use std::ops::RangeInclusive;

use crate::vm::{Frame, Index, Native, Return, Scalar, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("new", new),
    ("encode_sparse_array", |lua| configure(lua, &[SPARSE_CONVERT, SPARSE_RATIO, SPARSE_SAFE])),
    ("encode_max_depth", |lua| configure(lua, &[ENCODE_DEPTH_MAX])),
    ("decode_max_depth", |lua| configure(lua, &[DECODE_DEPTH_MAX])),
    ("encode_number_precision", |lua| configure(lua, &[PRECISION])),
    ("encode_keep_buffer", |lua| configure(lua, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |lua| configure(lua, &[ENCODE_INVALID])),
    ("decode_invalid_numbers", |lua| configure(lua, &[DECODE_INVALID])),
];

struct Setting {
    place: usize,
    values: Values,
}

enum Values {
    Integers(RangeInclusive<i32>),
    /// The names of 0, 1 and so on. The first two may also be given as booleans.
    Choices(&'static [&'static str]),
}

const OFF: i32 = 0;
const ON: i32 = 1;
const SWITCH: Values = Values::Choices(&["off", "on"]);

const SPARSE_CONVERT: Setting = Setting { place: 0, values: SWITCH };
const SPARSE_RATIO: Setting = Setting { place: 1, values: Values::Integers(0..=i32::MAX) };
const SPARSE_SAFE: Setting = Setting { place: 2, values: Values::Integers(0..=i32::MAX) };
const ENCODE_DEPTH_MAX: Setting = Setting { place: 3, values: Values::Integers(1..=i32::MAX) };
const DECODE_DEPTH_MAX: Setting = Setting { place: 4, values: Values::Integers(1..=i32::MAX) };
const PRECISION: Setting = Setting { place: 5, values: Values::Integers(1..=14) };
/// Has no effect.
const KEEP_BUFFER: Setting = Setting { place: 6, values: SWITCH };
const ENCODE_INVALID: Setting =
    Setting { place: 7, values: Values::Choices(&["off", "on", "null"]) };
const DECODE_INVALID: Setting = Setting { place: 8, values: SWITCH };

#[derive(Clone, Copy)]
pub struct JsonSettings([i32; 9]);

impl Default for JsonSettings {
    fn default() -> Self {
        Self([OFF, 2, 10, 1000, 1000, 14, ON, OFF, ON])
    }
}

impl JsonSettings {
    /// Those of the running function's instance.
    fn current(lua: &mut Frame<'_>) -> Self {
        let instance = lua.push_upvalue(1);
        let mut settings = Self::default();
        if lua.is_nil(instance) {
            settings = lua.session().json;
        } else {
            for (place, value) in settings.0.iter_mut().enumerate() {
                if let Value::Number(changed) = lua.field(instance, place) {
                    *value = changed as i32;
                }
            }
        }
        lua.pop_to(instance - 1);
        settings
    }

    fn get(&self, setting: &Setting) -> i32 {
        self.0[setting.place]
    }
}

pub fn push_library(lua: &mut Frame<'_>) {
    lua.push(Scalar::Nil);
    push_instance(lua);
    lua.replace(-2);
}

fn new(lua: &mut Frame<'_>) -> Return {
    lua.push_table(0);
    push_instance(lua);
    Return::Values(1)
}

/// Pushes a library whose functions have the value on top as their upvalue.
fn push_instance(lua: &mut Frame<'_>) {
    let library = lua.push_table(0);
    for &(name, native) in FUNCTIONS {
        lua.push_copy(library - 1);
        lua.push_native(native, 1);
        lua.pop_into(library, name);
    }
    lua.set_field(library, "null", Scalar::Null);
    lua.set_field(library, "_NAME", "cjson");
    lua.set_field(library, "_VERSION", "2.1.0");
}

fn check_one_argument(lua: &Frame<'_>) {
    if lua.top() != 1 {
        lua.fail_argument(1, "expected 1 argument");
    }
}

/// Changes each setting whose argument is not nil, and returns them all.
fn configure(lua: &mut Frame<'_>, settings: &[Setting]) -> Return {
    let (given, count) = (lua.top(), settings.len() as Index);
    if given > count {
        lua.fail_argument(count + 1, "found too many arguments");
    }
    for (setting, argument) in settings.iter().zip(1..=given) {
        if !lua.is_nil(argument) {
            let value = check_value(lua, argument, &setting.values);
            store(lua, setting, value);
        }
    }
    let current = JsonSettings::current(lua);
    for setting in settings {
        match (&setting.values, current.get(setting)) {
            (Values::Integers(_), value) => lua.push(value),
            (Values::Choices(_), value @ (OFF | ON)) => lua.push(value == ON),
            (Values::Choices(names), value) => lua.push(names[value as usize]),
        }
    }
    Return::Values(count)
}

fn check_value(lua: &mut Frame<'_>, argument: Index, values: &Values) -> i32 {
    match (values, lua.value(argument)) {
        (Values::Integers(range), _) => {
            let (value, low, high) =
                (lua.check_integer(argument) as i32, range.start(), range.end());
            if !range.contains(&value) {
                // Redis blames the first argument, whichever it is.
                lua.fail_argument(1, format_args!("expected integer between {low} and {high}"));
            }
            value
        }
        (Values::Choices(_), Value::Boolean(value)) => value.into(),
        (Values::Choices(names), _) => {
            let word = lua.check_c_string(argument).to_bytes();
            let Some(choice) = names.iter().position(|name| name.as_bytes() == word) else {
                lua.fail_argument(
                    argument,
                    format_args!("invalid option '{}'", word.escape_ascii()),
                );
            };
            choice as i32
        }
    }
}

fn store(lua: &mut Frame<'_>, setting: &Setting, value: i32) {
    let instance = lua.push_upvalue(1);
    if lua.is_nil(instance) {
        lua.session().json.0[setting.place] = value;
    } else {
        lua.push(value);
        lua.pop_into(instance, setting.place);
    }
    lua.pop(1);
}
