//! Numbers as Redis spells them.

use std::io::Write;

/// Reads a 64-bit integer in its one canonical spelling: no `+`, spaces, leading zeros or `-0`.
#[inline]
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    let (negative, digits) = match text {
        [b'0'] => return Some(0),
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    };
    // Nineteen digits cannot overflow a u64.
    if !matches!(digits, [b'1'..=b'9', ..]) || digits.len() > 19 {
        return None;
    }
    let mut magnitude: u64 = 0;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        magnitude = magnitude * 10 + u64::from(digit - b'0');
    }
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { i64::try_from(magnitude).ok() }
}

/// Spells `value` as C's `%.17g` does, which is how Redis 7.0 prints a score.
pub fn format_double(value: f64, buffer: &mut [u8; 32]) -> &[u8] {
    let capacity = buffer.len();
    let mut out = &mut buffer[..];
    write_double(value, &mut out).expect("a double takes at most 24 bytes");
    let written = capacity - out.len();
    &buffer[..written]
}

fn write_double(value: f64, out: &mut &mut [u8]) -> std::io::Result<()> {
    const PRECISION: i32 = 17;

    if value.is_nan() {
        return out.write_all(b"nan");
    }
    if value.is_sign_negative() {
        out.write_all(b"-")?;
    }
    let value = value.abs();
    if value.is_infinite() {
        return out.write_all(b"inf");
    }
    if value < 1e17 && value == (value as u64) as f64 {
        return out.write_all(itoa::Buffer::new().format(value as u64).as_bytes());
    }

    // `d.dddddddddddddddde-X`, correctly rounded.
    let mut scientific = [0; 32];
    let mut rest = &mut scientific[..];
    write!(rest, "{value:.16e}")?;
    let end = 32 - rest.len();
    let exponent = parse_integer(&scientific[19..end]).unwrap_or_default() as i32;
    scientific[1] = scientific[0];
    let digits = &scientific[1..18];
    let significant = digits.iter().rposition(|&digit| digit != b'0').map_or(1, |last| last + 1);

    let mut write_with_point = |point: usize| {
        out.write_all(&digits[..point])?;
        if significant > point {
            out.write_all(b".")?;
            out.write_all(&digits[point..significant])?;
        }
        Ok(())
    };
    match exponent {
        0..PRECISION => write_with_point(exponent as usize + 1),
        -4..0 => {
            out.write_all(&b"0.000"[..(1 - exponent) as usize])?;
            out.write_all(&digits[..significant])
        }
        _ => {
            write_with_point(1)?;
            write!(out, "e{exponent:+03}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 1, -1, 42, i64::MAX, i64::MIN] {
            assert_eq!(parse_integer(value.to_string().as_bytes()), Some(value));
        }
        let refused = ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "1e3"];
        let too_large = ["9223372036854775808", "-9223372036854775809", "18446744073709551617"];
        for text in refused.into_iter().chain(too_large) {
            assert_eq!(parse_integer(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_print_as_in_c() {
        for (value, text) in [
            (0.0, "0"),
            (-0.0, "-0"),
            (3.0, "3"),
            (-1.5, "-1.5"),
            (0.1, "0.10000000000000001"),
            (123_456.789, "123456.789"),
            (0.0001, "0.0001"),
            (0.000_01, "1.0000000000000001e-05"),
            (1e16, "10000000000000000"),
            (1e17, "1e+17"),
            (f64::MIN, "-1.7976931348623157e+308"),
            (5e-324, "4.9406564584124654e-324"),
            (f64::NEG_INFINITY, "-inf"),
        ] {
            assert_eq!(format_double(value, &mut [0; 32]), text.as_bytes(), "{text}");
        }
    }
}
