//! Floating-point arguments, read as Redis reads them.
//!
//! Redis hands the text to C's `strtod` or `strtold`, and each caller then refuses something
//! different. `literal` stands in for the C functions; each function here is one set of refusals.

mod literal;
mod long_double;

use literal::{Fit, Literal};
pub(crate) use long_double::LongDouble;
use resp::parse_integer;
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Double;

/// Reads a score or a weight. The whole text must be the number, and a number that is too large or
/// too small must not turn into infinity or zero. No function here returns NaN.
#[inline]
pub(crate) fn parse_double(text: &[u8]) -> Option<f64> {
    read_double(text).filter(|&(_, fit)| fit != Fit::Lost).map(|(value, _)| value)
}

/// Reads one end of a range of scores. Leading spaces and everything from a NUL on are ignored, no
/// text at all is zero, and a number out of range becomes infinity or zero.
#[inline]
pub(crate) fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    read_c_string(text).map(|(value, _)| value)
}

/// Reads what `SORT` orders by: like [`parse_double_loosely`], but the number must be in range.
#[inline]
pub(crate) fn parse_sort_weight(text: &[u8]) -> Option<f64> {
    read_c_string(text).filter(|&(_, fit)| fit == Fit::InRange).map(|(value, _)| value)
}

#[inline]
fn read_c_string(text: &[u8]) -> Option<(f64, Fit)> {
    let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
    if text.is_empty() {
        return Some((0.0, Fit::InRange));
    }
    let start = text.iter().position(|byte| !matches!(byte, b' ' | b'\t'..=b'\r'))?;
    read_double(&text[start..])
}

#[inline]
fn read_double(text: &[u8]) -> Option<(f64, Fit)> {
    if let Some(value) = read_ordinary(text) {
        return Some((value, Fit::InRange));
    }
    let (value, fit) = Literal::scan(text)?.round::<Double>();
    Some((f64::from_bits(value.to_bits() as u64), fit))
}

/// The fast way, for the texts on which Rust's parser agrees with C's and has no range to report.
#[inline]
fn read_ordinary(text: &[u8]) -> Option<f64> {
    // Rust caps an exponent, which is wrong once there are enough zeros to make up for it.
    const BYTES_MAX: usize = 1024;
    if let Some(integer) = parse_integer(text) {
        return Some(integer as f64);
    }
    match text {
        b"inf" | b"+inf" => Some(f64::INFINITY),
        b"-inf" => Some(f64::NEG_INFINITY),
        b"0.0" => Some(0.0),
        _ if text.len() > BYTES_MAX => None,
        _ => str::from_utf8(text).ok()?.parse().ok().filter(|value: &f64| value.is_normal()),
    }
}

#[cfg(test)]
mod tests;
