//! Lua's values, as Rust reads and writes them.

#[derive(Clone, Copy, PartialEq)]
pub enum Value<'s> {
    /// Also what lies beyond the top.
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'s [u8]),
    Table,
    Function,
    /// `cjson.null`, the only light userdata that a script can hold.
    Null,
    Other,
}

/// A value that can be pushed.
#[derive(Clone, Copy)]
pub enum Scalar<'s> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'s [u8]),
    Null,
}

impl From<bool> for Scalar<'_> {
    fn from(value: bool) -> Self {
        Self::Boolean(value)
    }
}

impl From<f64> for Scalar<'_> {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl From<i32> for Scalar<'_> {
    fn from(number: i32) -> Self {
        Self::Number(number.into())
    }
}

impl From<usize> for Scalar<'_> {
    fn from(number: usize) -> Self {
        Self::Number(number as f64)
    }
}

impl<'s> From<&'s [u8]> for Scalar<'s> {
    fn from(bytes: &'s [u8]) -> Self {
        Self::String(bytes)
    }
}

impl<'s> From<&'s str> for Scalar<'s> {
    fn from(text: &'s str) -> Self {
        Self::String(text.as_bytes())
    }
}
