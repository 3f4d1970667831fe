//! C's spellings of a floating-point number, rounded correctly to any binary format.
//!
//! `rustc_apfloat` has a parser, but its grammar is not C's, and it divides a bit at a time, for as
//! long as a client's digits leave the rounding in doubt.

use num_bigint::BigUint;
use rustc_apfloat::Float;

/// Later digits only count as zero or not. That is exact for a double, whose halfway points have at
/// most 768 digits, and the text of a long double is never longer than this.
const DIGITS_MAX: usize = 5120;

/// Every format overflows, or underflows to zero, within this many digits of the point.
const MAGNITUDE_MAX: i64 = 5000;

/// The bits that are kept for rounding: more than any format has, and fewer than a `u128`.
const WORKING_BITS: i64 = 100;

/// How a number fared in its format. C reports `ERANGE` for all but the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fit {
    InRange,
    /// So small that it lost precision.
    Subnormal,
    /// Rounded to infinity or to zero.
    Lost,
}

pub(super) struct Literal<'a> {
    is_negative: bool,
    /// `None` is infinity.
    finite: Option<Finite<'a>>,
}

struct Finite<'a> {
    radix: Radix,
    whole: &'a [u8],
    fraction: &'a [u8],
    /// Of ten for a decimal, and of two for a hexadecimal.
    exponent: i64,
}

#[derive(Clone, Copy)]
enum Radix {
    Decimal = 10,
    Hexadecimal = 16,
}

impl<'a> Literal<'a> {
    /// `None` unless the whole text is a number. NaN is not one.
    pub(super) fn scan(text: &'a [u8]) -> Option<Self> {
        let (is_negative, text) = split_sign(text);
        let finite = match text {
            [b'0', b'x' | b'X', rest @ ..] => Some(Finite::scan(rest, Radix::Hexadecimal)?),
            _ if text.eq_ignore_ascii_case(b"inf") || text.eq_ignore_ascii_case(b"infinity") => {
                None
            }
            _ => Some(Finite::scan(text, Radix::Decimal)?),
        };
        Some(Self { is_negative, finite })
    }

    /// The nearest value, with ties to even.
    pub(super) fn round<F: Float>(&self) -> (F, Fit) {
        let (value, fit) = self.finite.as_ref().map_or((F::INFINITY, Fit::InRange), Finite::round);
        (if self.is_negative { -value } else { value }, fit)
    }
}

impl<'a> Finite<'a> {
    fn scan(text: &'a [u8], radix: Radix) -> Option<Self> {
        let (whole, rest) = split_digits(text, radix);
        let (fraction, rest) = match rest {
            [b'.', rest @ ..] => split_digits(rest, radix),
            _ => (&[][..], rest),
        };
        let exponent = match (radix, rest) {
            (_, []) => 0,
            (Radix::Decimal, [b'e' | b'E', rest @ ..])
            | (Radix::Hexadecimal, [b'p' | b'P', rest @ ..]) => scan_exponent(rest)?,
            _ => return None,
        };
        (whole.len() + fraction.len() > 0).then_some(Self { radix, whole, fraction, exponent })
    }

    fn round<F: Float>(&self) -> (F, Fit) {
        let radix = self.radix as u32;
        let mut rest = self.whole.iter().chain(self.fraction).skip_while(|&&digit| digit == b'0');
        let value = |digit: &u8| char::from(*digit).to_digit(radix).unwrap_or_default() as u8;
        let mut digits: Vec<u8> = rest.by_ref().take(DIGITS_MAX).map(value).collect();
        if digits.is_empty() {
            return (F::ZERO, Fit::InRange);
        }
        // The place of the last digit in `digits`, counted from the point.
        let mut place = rest.clone().count() as i64 - self.fraction.len() as i64;
        if rest.any(|&digit| digit != b'0') {
            digits.push(1);
            place -= 1;
        }

        let (fives, twos, scale) = match self.radix {
            Radix::Decimal => (place + self.exponent, place + self.exponent, self.exponent),
            Radix::Hexadecimal => (0, 4 * place + self.exponent, self.exponent / 4),
        };
        let magnitude = digits.len() as i64 + place + scale;
        if magnitude.abs() > MAGNITUDE_MAX {
            return (if magnitude > 0 { F::INFINITY } else { F::ZERO }, Fit::Lost);
        }
        let integer = BigUint::from_radix_be(&digits, radix).expect("the digits were scanned");
        let power = BigUint::from(5u8).pow(fives.unsigned_abs() as u32);
        if fives < 0 {
            round_ratio(integer, power, twos)
        } else {
            round_ratio(integer * power, BigUint::from(1u8), twos)
        }
    }
}

/// Rounds `numerator / denominator * 2^exponent`, which is not zero.
fn round_ratio<F: Float>(numerator: BigUint, denominator: BigUint, exponent: i64) -> (F, Fit) {
    let shift = WORKING_BITS - (numerator.bits() as i64 - denominator.bits() as i64);
    let (numerator, denominator) = (numerator << shift.max(0), denominator << (-shift).max(0));
    let quotient = &numerator / &denominator;
    // The lowest bit stands for the remainder, so that just over a half is not taken for a tie.
    let remainder = u128::from(&quotient * denominator != numerator);
    let bits = u128::try_from(quotient).expect("the quotient has about WORKING_BITS") | remainder;

    let (exponent, precision) = (exponent - shift, F::PRECISION as i64);
    let top = exponent + i64::from(bits.ilog2());
    let last_place = top.max(F::MIN_EXP.into()) + 1 - precision;
    let excess = (last_place - exponent) as u32;
    let value = F::from_u128(shift_rounding(bits, excess)).value.scalbn(last_place as i32);
    let fit = if value.is_infinite() || value.is_zero() {
        Fit::Lost
    } else if value.is_denormal() && bits.trailing_zeros() < excess {
        Fit::Subnormal
    } else {
        Fit::InRange
    };
    (value, fit)
}

/// `value / 2^shift`, with ties to even. `value` is below 2^127, and `shift` is not zero.
pub(super) fn shift_rounding(value: u128, shift: u32) -> u128 {
    let Some(kept) = value.checked_shr(shift) else { return 0 };
    let (dropped, half) = (value - (kept << shift), 1 << (shift - 1));
    kept + u128::from(dropped > half || (dropped == half && kept % 2 == 1))
}

fn scan_exponent(text: &[u8]) -> Option<i64> {
    // More than any run of zeros can make up for, and far from overflow.
    const CAP: i64 = 1 << 48;
    let (is_negative, text) = split_sign(text);
    let (digits @ [_, ..], []) = split_digits(text, Radix::Decimal) else { return None };
    let value = digits.iter().fold(0, |value, digit| CAP.min(10 * value + i64::from(digit - b'0')));
    Some(if is_negative { -value } else { value })
}

fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        [sign @ (b'+' | b'-'), rest @ ..] => (*sign == b'-', rest),
        _ => (false, text),
    }
}

fn split_digits(text: &[u8], radix: Radix) -> (&[u8], &[u8]) {
    text.split_at(text.iter().take_while(|&&byte| char::from(byte).is_digit(radix as u32)).count())
}
