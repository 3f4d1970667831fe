//! Reads the arguments of a native function, with the coercions and errors of Lua's own functions.

use std::ffi::CStr;

use super::{Index, Stack, Value};
use crate::c;

impl<'a> Stack<'a> {
    pub fn check_present(&self, argument: Index) {
        if argument > self.top() {
            self.fail_argument(argument, "value expected");
        }
    }

    #[inline]
    pub fn check_table(&self, argument: Index) {
        if !matches!(self.value(argument), Value::Table) {
            self.fail_type(argument, "table");
        }
    }

    #[inline]
    pub fn check_number(&self, argument: Index) -> f64 {
        self.to_number(argument).unwrap_or_else(|| self.fail_type(argument, "number"))
    }

    #[inline]
    pub fn check_integer(&self, argument: Index) -> i64 {
        c::to_i64(self.check_number(argument))
    }

    #[inline]
    pub fn optional_integer(&self, argument: Index) -> Option<i64> {
        (!self.is_nil(argument)).then(|| self.check_integer(argument))
    }

    #[inline]
    pub fn check_bytes(&mut self, argument: Index) -> &'a [u8] {
        let bytes = self.check_with_nul(argument);
        &bytes[..bytes.len() - 1]
    }

    /// A string up to its first NUL.
    #[inline]
    pub fn check_c_string(&mut self, argument: Index) -> &'a CStr {
        CStr::from_bytes_until_nul(self.check_with_nul(argument)).unwrap_or_default()
    }

    #[cold]
    pub fn fail_type(&self, argument: Index, expected: &str) -> ! {
        let found = self.type_name(argument);
        self.fail_argument(argument, format_args!("{expected} expected, got {found}"))
    }

    #[inline]
    fn check_with_nul(&mut self, argument: Index) -> &'a [u8] {
        self.pinned_with_nul(argument).unwrap_or_else(|| self.fail_type(argument, "string"))
    }
}
