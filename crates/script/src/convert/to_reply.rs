//! A script's result, as the client gets it. No metamethod is called.

use resp::{Protocol, Reply};

use super::{BIG_NUMBER, DOUBLE, MAP, SET, STATUS, VERBATIM, VERBATIM_FORMAT, VERBATIM_TEXT};
use crate::vm::{Frame, Index, Scalar, Value};
use crate::{Error, c, failure};

/// Writes the value on top, unless it is an error table.
pub fn write_result(lua: &mut Frame<'_>, out: &mut Reply) -> Result<(), Error> {
    let result = lua.top();
    if lua.value(result) == Value::Table {
        if let Value::String(_) = lua.field(result, failure::TEXT) {
            return Err(failure::of_result(lua, result));
        }
        lua.pop(1);
    }
    // A few tables that hold one another can describe a reply of any size.
    let length_max = out.len().saturating_add(lua.bytes_max());
    Writer { lua, out, length_max }.value();
    Ok(())
}

struct Writer<'w, 'a> {
    lua: &'w mut Frame<'a>,
    out: &'w mut Reply,
    length_max: usize,
}

impl Writer<'_, '_> {
    /// Pops a value and writes it.
    fn value(&mut self) {
        let index = self.lua.top();
        let protocol = self.lua.session().protocol;
        match self.lua.value(index) {
            Value::String(bytes) => self.out.bulk(bytes),
            Value::Number(number) => self.out.integer(c::to_i64(number)),
            Value::Boolean(value) if protocol == Protocol::Resp3 => self.out.boolean(value),
            Value::Boolean(true) => self.out.integer(1),
            Value::Table if !self.lua.can_descend(4) => {
                self.out.error(b"ERR reached lua stack limit");
            }
            Value::Table => self.table(index),
            _ => self.out.null(),
        }
        self.lua.pop_to(index - 1);
    }

    fn table(&mut self, table: Index) {
        if self.marked_scalar(table) {
            return;
        }
        self.lua.pop_to(table);
        if self.lua.field(table, MAP) == Value::Table {
            return self.entries(Shape::Map);
        }
        self.lua.pop(1);
        if self.lua.field(table, SET) == Value::Table {
            return self.entries(Shape::Set);
        }
        self.lua.pop(1);
        self.array(table);
    }

    /// Writes a table that stands for a single value, and returns whether it does.
    fn marked_scalar(&mut self, table: Index) -> bool {
        for mark in [failure::TEXT, STATUS, DOUBLE, BIG_NUMBER, VERBATIM] {
            match (self.lua.field(table, mark), mark) {
                (Value::String(text), failure::TEXT) => {
                    self.out.error(failure::trim_end(c::until_nul(text)));
                }
                (Value::String(text), STATUS) => self.out.simple_bytes(c::until_nul(text)),
                (Value::Number(number), DOUBLE) => self.out.double(number),
                (Value::String(digits), BIG_NUMBER) => self.out.big_number(digits),
                (Value::Table, VERBATIM) => return self.verbatim(table + 1),
                _ => {
                    self.lua.pop(1);
                    continue;
                }
            }
            return true;
        }
        false
    }

    fn verbatim(&mut self, table: Index) -> bool {
        self.lua.field(table, VERBATIM_FORMAT);
        self.lua.field(table, VERBATIM_TEXT);
        let (Some(format), Some(text)) = (self.lua.string(-2), self.lua.string(-1)) else {
            return false;
        };
        let format = c::until_nul(format);
        let padded = std::array::from_fn(|place| format.get(place).copied().unwrap_or(b' '));
        self.out.verbatim_as(padded, text);
        true
    }

    /// An array ends at its first nil, whatever `#` says.
    fn array(&mut self, table: Index) {
        let mut length = 0;
        while self.lua.item(table, length + 1) != Value::Nil {
            self.lua.pop(1);
            length += 1;
        }
        self.lua.pop(1);
        self.lua.work(length as usize);
        self.out.array(length as usize);
        for position in 1..=length {
            if !self.may_go_on() {
                break;
            }
            self.lua.item(table, position);
            self.value();
        }
    }

    /// Writes the table on top.
    fn entries(&mut self, shape: Shape) {
        let table = self.lua.top();
        let count = self.lua.count(table);
        self.lua.work(count);
        match shape {
            Shape::Map => self.out.map(count),
            Shape::Set => self.out.set(count),
        }
        let mut written = 0;
        self.lua.push(Scalar::Nil);
        while self.may_go_on() && self.lua.next(table) {
            self.lua.push_copy(-2);
            self.value();
            match shape {
                Shape::Map => self.value(),
                Shape::Set => self.lua.pop(1),
            }
            written += 1;
        }
        // The collector may have taken entries from a weak table since they were counted.
        if !self.out.overflowed() {
            let missing = (count - written) * if let Shape::Map = shape { 2 } else { 1 };
            (0..missing).for_each(|_| self.out.null());
        }
    }

    fn may_go_on(&self) -> bool {
        if self.out.len() > self.length_max {
            self.lua.fail_for_memory();
        }
        !self.out.overflowed()
    }
}

#[derive(Clone, Copy)]
enum Shape {
    Map,
    Set,
}
