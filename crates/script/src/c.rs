//! The habits of C that scripts can observe in Redis.
#![allow(unsafe_code)]

use std::ffi::CStr;

use memchr::memchr;

const TWO_TO_63: f64 = (1u64 << 63) as f64;

/// What is left of `text` once it has been handled as a C string.
pub fn until_nul(text: &[u8]) -> &[u8] {
    &text[..memchr(0, text).unwrap_or(text.len())]
}

/// Casts as x86-64 does: a number that does not fit becomes the lowest integer.
#[inline]
pub fn to_i64(number: f64) -> i64 {
    if number.abs() < TWO_TO_63 { number as i64 } else { i64::MIN }
}

pub fn to_i32(number: f64) -> i32 {
    i32::try_from(to_i64(number)).unwrap_or(i32::MIN)
}

/// Casts as x86-64 does: a negative number wraps around.
pub fn to_u64(number: f64) -> u64 {
    let bits =
        if number >= TWO_TO_63 { to_i64(number - TWO_TO_63) ^ i64::MIN } else { to_i64(number) };
    bits as u64
}

/// Reads the number that `text` starts with, and gives its length. It may be hexadecimal.
pub fn strtod(text: &CStr) -> Option<(f64, usize)> {
    let mut end = std::ptr::null_mut();
    // SAFETY: `text` ends with a NUL, and `end` is a place for one pointer.
    let number = unsafe { libc::strtod(text.as_ptr(), &mut end) };
    let length = end.addr() - text.as_ptr().addr();
    (length > 0).then_some((number, length))
}

/// Spells `number` as `%.*g` does, with at most 17 digits.
pub fn format_general(number: f64, digits: i32, buffer: &mut [u8; 32]) -> &[u8] {
    let (start, room) = (buffer.as_mut_ptr().cast(), buffer.len());
    // SAFETY: the format takes an int and a double, and at most `room` bytes are written.
    let length = unsafe { libc::snprintf(start, room, c"%.*g".as_ptr(), digits.min(17), number) };
    &buffer[..length as usize]
}
