//! The numbers of `INCRBYFLOAT` and `HINCRBYFLOAT`, and the digits of coordinates.

use std::fmt;

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended as Extended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

use super::literal::{Fit, Literal, shift_rounding};

/// Redis refuses a longer text, whatever it says.
const TEXT_BYTES_MAX: usize = 5119;

const DECIMALS: u32 = 17;

/// C's `long double` on x86-64, on every machine. With an `f64`, 0.1 + 0.2 would not print as 0.3.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LongDouble(Extended);

impl LongDouble {
    pub(crate) const ZERO: Self = Self(Extended::ZERO);

    /// As strict as [`super::parse_double`], and like it accepts infinity.
    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        if text.len() > TEXT_BYTES_MAX {
            return None;
        }
        let (value, fit) = Literal::scan(text)?.round();
        (fit != Fit::Lost).then_some(Self(value))
    }

    pub(crate) fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// Rounded up. Out of range it is the least integer, as on x86-64.
    pub(crate) fn thousandths(self) -> i64 {
        let product = (self.0 * Extended::from_i128(1000).value).value;
        let rounded = product.to_i128_r(64, Round::TowardPositive, &mut false);
        if rounded.status.contains(Status::INVALID_OP) { i64::MIN } else { rounded.value as i64 }
    }

    /// `None` if the sum is infinite or NaN.
    pub(crate) fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }
}

impl From<f64> for LongDouble {
    fn from(value: f64) -> Self {
        Self(Double::from_bits(value.to_bits().into()).convert(&mut false).value)
    }
}

/// Rounds to 17 decimals and drops the zeros at the end. There is never an exponent, or a `-0`.
impl fmt::Display for LongDouble {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ONE: u128 = 10u128.pow(DECIMALS);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if !self.is_finite() {
            return write!(formatter, "{sign}inf");
        }
        // The value is `significand * 2^exponent`. A subnormal comes out halved, and as 0 anyway.
        let bits = self.0.abs().to_bits();
        let significand = bits as u64;
        let exponent = (bits >> 64) as i32 - Extended::MAX_EXP - 63;
        if exponent >= 0 {
            return write!(formatter, "{sign}{}", BigUint::from(significand) << exponent);
        }
        let scaled = shift_rounding(u128::from(significand) * ONE, exponent.unsigned_abs());
        match (scaled / ONE, (scaled % ONE) as u64) {
            (0, 0) => formatter.write_str("0"),
            (whole, 0) => write!(formatter, "{sign}{whole}"),
            (whole, mut fraction) => {
                let mut width = DECIMALS as usize;
                while fraction.is_multiple_of(10) {
                    (fraction, width) = (fraction / 10, width - 1);
                }
                write!(formatter, "{sign}{whole}.{fraction:0width$}")
            }
        }
    }
}
