//! `cjson.encode`.

use super::{
    ENCODE_DEPTH_MAX, ENCODE_INVALID, JsonSettings, OFF, ON, PRECISION, SPARSE_CONVERT,
    SPARSE_RATIO, SPARSE_SAFE, check_one_argument,
};
use crate::c;
use crate::vm::{Frame, Index, Return, Scalar, Text, Value};

pub fn encode(lua: &mut Frame<'_>) -> Return {
    check_one_argument(lua);
    let settings = JsonSettings::current(lua);
    let mut out = Text::new(lua);
    Encoder { lua, out: &mut out, settings, depth: 0 }.value(1);
    lua.push(out.as_bytes());
    Return::Values(1)
}

struct Encoder<'e, 'a> {
    lua: &'e mut Frame<'a>,
    out: &'e mut Text<'a>,
    settings: JsonSettings,
    depth: i32,
}

impl Encoder<'_, '_> {
    fn value(&mut self, index: Index) {
        self.lua.work(1);
        match self.lua.value(index) {
            Value::String(bytes) => write_string(bytes, self.out),
            Value::Number(number) => self.number(number),
            Value::Boolean(true) => self.out.extend(b"true"),
            Value::Boolean(false) => self.out.extend(b"false"),
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Table => self.table(index),
            Value::Function | Value::Other => {
                self.fail(self.lua.type_name(index), "type not supported");
            }
        }
    }

    fn table(&mut self, table: Index) {
        self.depth += 1;
        if self.depth > self.settings.get(&ENCODE_DEPTH_MAX) || !self.lua.can_descend(3) {
            self.lua.fail(format_args!("Cannot serialise, excessive nesting ({})", self.depth));
        }
        match self.array_length(table) {
            Some(length) => self.array(table, length),
            None => self.object(table),
        }
        self.depth -= 1;
    }

    /// The highest key of a table that is to be an array. An empty one is an object.
    fn array_length(&mut self, table: Index) -> Option<i32> {
        let (mut highest, mut count) = (0, 0i32);
        self.lua.push(Scalar::Nil);
        while self.lua.next(table) {
            self.lua.pop(1);
            self.lua.work(1);
            match self.lua.value(-1) {
                Value::Number(key) if key >= 1.0 && key.floor() == key => {
                    // A key beyond an `int`, such as a time in milliseconds, turns this negative,
                    // and so makes an object where a smaller one makes an error.
                    highest = if key > highest.into() { c::to_i32(key) } else { highest };
                    count += 1;
                }
                _ => {
                    self.lua.pop(1);
                    return None;
                }
            }
        }
        let (ratio, safe) = (self.settings.get(&SPARSE_RATIO), self.settings.get(&SPARSE_SAFE));
        let is_sparse = ratio > 0 && highest > count.wrapping_mul(ratio) && highest > safe;
        if is_sparse && self.settings.get(&SPARSE_CONVERT) == OFF {
            self.fail("table", "excessively sparse array");
        }
        (highest > 0 && !is_sparse).then_some(highest)
    }

    fn array(&mut self, table: Index, length: i32) {
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            self.lua.item(table, position);
            self.value(self.lua.top());
            self.lua.pop(1);
        }
        self.out.push(b']');
    }

    fn object(&mut self, table: Index) {
        self.out.push(b'{');
        let mut separator = &b""[..];
        self.lua.push(Scalar::Nil);
        while self.lua.next(table) {
            self.out.extend(std::mem::replace(&mut separator, b","));
            match self.lua.value(-2) {
                Value::String(key) => write_string(key, self.out),
                Value::Number(key) => {
                    self.out.push(b'"');
                    self.number(key);
                    self.out.push(b'"');
                }
                _ => self.fail(self.lua.type_name(-2), "table key must be a number or string"),
            }
            self.out.push(b':');
            self.value(self.lua.top());
            self.lua.pop(1);
        }
        self.out.push(b'}');
    }

    fn number(&mut self, number: f64) {
        if !number.is_finite() {
            match self.settings.get(&ENCODE_INVALID) {
                OFF => self.fail("number", "must not be NaN or Inf"),
                ON if number.is_nan() => return self.out.extend(b"nan"),
                ON => {}
                _ => return self.out.extend(b"null"),
            }
        }
        let (digits, integer) = (self.settings.get(&PRECISION), number as i64);
        let is_exact = (integer as f64).to_bits() == number.to_bits();
        if is_exact && integer.unsigned_abs() < 10u64.pow(digits as u32) {
            self.out.extend(itoa::Buffer::new().format(integer).as_bytes());
        } else {
            self.out.extend(c::format_general(number, digits, &mut [0; 32]));
        }
    }

    fn fail(&self, type_name: &str, reason: &str) -> ! {
        self.lua.fail(format_args!("Cannot serialise {type_name}: {reason}"))
    }
}

fn write_string(mut bytes: &[u8], out: &mut Text<'_>) {
    let needs_escape = |byte: &u8| matches!(byte, ..b' ' | b'"' | b'/' | b'\\' | 0x7f);
    let hex = |digit: u8| b"0123456789abcdef"[usize::from(digit)];
    out.reserve(bytes.len() + 2);
    out.push(b'"');
    while let Some(place) = bytes.iter().position(needs_escape) {
        out.extend(&bytes[..place]);
        match bytes[place] {
            byte @ (b'"' | b'/' | b'\\') => out.extend(&[b'\\', byte]),
            0x08 => out.extend(b"\\b"),
            b'\t' => out.extend(b"\\t"),
            b'\n' => out.extend(b"\\n"),
            0x0c => out.extend(b"\\f"),
            b'\r' => out.extend(b"\\r"),
            byte => out.extend(&[b'\\', b'u', b'0', b'0', hex(byte >> 4), hex(byte & 15)]),
        }
        bytes = &bytes[place + 1..];
    }
    out.extend(bytes);
    out.push(b'"');
}
