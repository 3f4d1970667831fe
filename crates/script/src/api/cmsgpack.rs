//! `cmsgpack`: MessagePack, without its binary and extension types.

use super::define;
use crate::c;
use crate::vm::{Frame, Index, Native, Return, Scalar, Stack, Text, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |lua| unpack(lua, 0, 0)),
    ("unpack_one", |lua| unpack(lua, 1, lua.optional_integer(2).unwrap_or(0))),
    ("unpack_limit", |lua| unpack(lua, lua.check_integer(2), lua.optional_integer(3).unwrap_or(0))),
];

/// Tables that lie deeper are packed as nil, which is also what ends a cycle.
const DEPTH_MAX: usize = 16;

// The first bytes of values. A `SHORT` one has the length in its low bits. The widths of a type
// double from one byte to the next.
const SHORT_MAP: u8 = 0x80;
const SHORT_ARRAY: u8 = 0x90;
const SHORT_STRING: u8 = 0xa0;
const NIL: u8 = 0xc0;
const FALSE: u8 = 0xc2;
const TRUE: u8 = 0xc3;
const FLOAT_32: u8 = 0xca;
const FLOAT_64: u8 = 0xcb;
const UNSIGNED_8: u8 = 0xcc;
const SIGNED_8: u8 = 0xd0;
const SIGNED_64: u8 = 0xd3;
const STRING_8: u8 = 0xd9;
const ARRAY_16: u8 = 0xdc;
const MAP_16: u8 = 0xde;
const SHORT_NEGATIVE: u8 = 0xe0;

pub fn push_library(lua: &mut Frame<'_>) {
    let library = lua.push_table(0);
    define(lua, library, FUNCTIONS);
    lua.set_field(library, "_NAME", "cmsgpack");
    lua.set_field(library, "_VERSION", "lua-cmsgpack 0.4.0");
}

fn pack(lua: &mut Frame<'_>) -> Return {
    let count = lua.top();
    if count == 0 {
        lua.fail_argument(0, "MessagePack pack needs input.");
    }
    let mut out = Text::new(lua);
    for argument in 1..=count {
        write_value(lua, argument, 0, &mut out);
    }
    lua.push(out.as_bytes());
    Return::Values(1)
}

fn write_value(lua: &mut Frame<'_>, index: Index, depth: usize, out: &mut Text<'_>) {
    match lua.value(index) {
        Value::Boolean(value) => out.push(if value { TRUE } else { FALSE }),
        Value::Number(number) => write_number(number, out),
        Value::String(bytes) => {
            match bytes.len() {
                length @ ..32 => out.push(SHORT_STRING | length as u8),
                length => write_unsigned(STRING_8, 1, length as u64, out),
            }
            out.extend(bytes);
        }
        Value::Table if depth < DEPTH_MAX => write_table(lua, index, depth + 1, out),
        _ => out.push(NIL),
    }
}

fn write_table(lua: &mut Frame<'_>, table: Index, depth: usize, out: &mut Text<'_>) {
    let (count, is_array) = survey(lua, table);
    lua.work(1 + count);
    let (short, long) = if is_array { (SHORT_ARRAY, ARRAY_16) } else { (SHORT_MAP, MAP_16) };
    match count {
        ..16 => out.push(short | count as u8),
        _ => write_unsigned(long, 2, count as u64, out),
    }
    let above = lua.top() + 1;
    if is_array {
        for position in (1..).take(count) {
            lua.item(table, position);
            write_value(lua, above, depth, out);
            lua.pop(1);
        }
    } else {
        lua.push(Scalar::Nil);
        while lua.next(table) {
            write_value(lua, above, depth, out);
            write_value(lua, above + 1, depth, out);
            lua.pop(1);
        }
    }
}

/// Counts a table's keys, and tells whether they are exactly 1 to that count.
fn survey(lua: &mut Stack<'_>, table: Index) -> (usize, bool) {
    let (mut count, mut highest) = (0, 0.0);
    lua.push(Scalar::Nil);
    while lua.next(table) {
        lua.pop(1);
        count += 1;
        highest = match lua.value(-1) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => key.max(highest),
            _ => f64::INFINITY,
        };
    }
    (count, highest == count as f64)
}

fn write_number(number: f64, out: &mut Text<'_>) {
    let (integer, single) = (c::to_i64(number), number as f32);
    match integer {
        _ if integer as f64 != number && f64::from(single) == number => {
            write_tagged(FLOAT_32, single.to_bits().into(), 4, out);
        }
        _ if integer as f64 != number => write_tagged(FLOAT_64, number.to_bits(), 8, out),
        -32..128 => out.push(integer as u8),
        128.. => write_unsigned(UNSIGNED_8, 1, integer as u64, out),
        _ => {
            let width = (65 - integer.leading_ones()).div_ceil(8).next_power_of_two();
            write_tagged(SIGNED_8 + width.ilog2() as u8, integer as u64, width, out);
        }
    }
}

/// Writes `number` in the least width that holds it. `tag` stands for `least_width` bytes.
fn write_unsigned(tag: u8, least_width: u32, number: u64, out: &mut Text<'_>) {
    let width = (64 - number.leading_zeros()).div_ceil(8).next_power_of_two().max(least_width);
    write_tagged(tag + (width / least_width).ilog2() as u8, number, width, out);
}

fn write_tagged(tag: u8, bits: u64, width: u32, out: &mut Text<'_>) {
    out.push(tag);
    out.extend(&bits.to_be_bytes()[8 - width as usize..]);
}

/// Returns the offset of the rest, or -1, and then at most `limit` values. If both numbers are 0,
/// it returns all the values and no offset.
fn unpack(lua: &mut Frame<'_>, limit: i64, offset: i64) -> Return {
    let input = lua.check_bytes(1);
    let (length, shown) = (input.len(), offset as i32);
    if offset < 0 || limit < 0 {
        // Redis shows the input's length as the limit.
        lua.fail(format_args!(
            "Invalid request to unpack with offset of {shown} and limit of {length}."
        ));
    }
    let Some(rest) = input.get(offset as usize..) else {
        lua.fail(format_args!("Start offset {shown} greater than input length {length}."));
    };
    let wants_all = limit == 0 && offset == 0;
    lua.push(-1);
    let rest_offset = lua.top();
    let mut reader = Reader { rest };
    while !reader.rest.is_empty() && (wants_all || i64::from(lua.top() - rest_offset) < limit) {
        reader.push_value(lua).unwrap_or_else(|fault| lua.fail(fault));
    }
    if !reader.rest.is_empty() {
        lua.push(length - reader.rest.len());
        lua.replace(rest_offset);
    }
    Return::Values(lua.top() - rest_offset + Index::from(!wants_all))
}

type Fault = &'static str;

struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    fn push_value(&mut self, lua: &mut Stack<'_>) -> Result<(), Fault> {
        let tag = self.take(1)?[0];
        if !lua.can_descend(1) {
            return Err("stack overflow (too many return values at once; \
                use unpack_one or unpack_limit instead.)");
        }
        match tag {
            ..SHORT_MAP | SHORT_NEGATIVE.. => lua.push(i32::from(tag as i8)),
            SHORT_MAP..SHORT_ARRAY => self.push_map(lua, (tag - SHORT_MAP).into())?,
            SHORT_ARRAY..SHORT_STRING => self.push_array(lua, (tag - SHORT_ARRAY).into())?,
            SHORT_STRING..NIL => lua.push(self.take((tag - SHORT_STRING).into())?),
            NIL => lua.push(Scalar::Nil),
            FALSE | TRUE => lua.push(tag == TRUE),
            FLOAT_32 => lua.push(f64::from(f32::from_bits(self.unsigned(4)? as u32))),
            FLOAT_64 => lua.push(f64::from_bits(self.unsigned(8)?)),
            // From 2^63 up they come out negative, as in Redis.
            UNSIGNED_8..SIGNED_8 => lua.push(self.unsigned(1 << (tag - UNSIGNED_8))? as i64 as f64),
            SIGNED_8..=SIGNED_64 => {
                let width = 1 << (tag - SIGNED_8);
                let unused_bits = 64 - 8 * width;
                lua.push(((self.unsigned(width)? as i64) << unused_bits >> unused_bits) as f64);
            }
            STRING_8..ARRAY_16 => {
                let length = self.unsigned(1 << (tag - STRING_8))?;
                lua.push(self.take(length as usize)?);
            }
            ARRAY_16..MAP_16 => {
                let length = self.unsigned(2 << (tag - ARRAY_16))?;
                self.push_array(lua, length)?;
            }
            MAP_16..SHORT_NEGATIVE => {
                let pairs = self.unsigned(2 << (tag - MAP_16))?;
                self.push_map(lua, pairs)?;
            }
            _ => return Err("Bad data format in input."),
        }
        Ok(())
    }

    /// The table grows as it does in Redis, because with nils in it `#` depends on that.
    fn push_array(&mut self, lua: &mut Stack<'_>, length: u64) -> Result<(), Fault> {
        let table = lua.push_table(0);
        for position in (1..=i32::MAX).take(length as usize) {
            self.push_value(lua)?;
            lua.set_item(table, position);
        }
        Ok(())
    }

    fn push_map(&mut self, lua: &mut Stack<'_>, pairs: u64) -> Result<(), Fault> {
        let table = lua.push_table(0);
        for _ in 0..pairs {
            self.push_value(lua)?;
            self.push_value(lua)?;
            lua.set(table);
        }
        Ok(())
    }

    fn unsigned(&mut self, width: usize) -> Result<u64, Fault> {
        Ok(self.take(width)?.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte)))
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Fault> {
        self.rest.split_off(..length).ok_or("Missing bytes in input.")
    }
}
