//! `bit`: operations on signed 32-bit integers.

use crate::vm::{Frame, Index, Native, Return};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("tobit", |lua| unary(lua, |bits| bits)),
    ("bnot", |lua| unary(lua, |bits| !bits)),
    ("bswap", |lua| unary(lua, u32::swap_bytes)),
    ("band", |lua| fold(lua, |left, right| left & right)),
    ("bor", |lua| fold(lua, |left, right| left | right)),
    ("bxor", |lua| fold(lua, |left, right| left ^ right)),
    ("lshift", |lua| shift(lua, u32::wrapping_shl)),
    ("rshift", |lua| shift(lua, u32::wrapping_shr)),
    ("arshift", |lua| shift(lua, |bits, count| (bits as i32).wrapping_shr(count) as u32)),
    ("rol", |lua| shift(lua, u32::rotate_left)),
    ("ror", |lua| shift(lua, u32::rotate_right)),
    ("tohex", tohex),
];

/// Adding 2^52 + 2^51 rounds a number to even, and leaves it in the low bits of the sum.
fn check_bits(lua: &Frame<'_>, argument: Index) -> u32 {
    (lua.check_number(argument) + (3u64 << 51) as f64).to_bits() as u32
}

fn answer(lua: &mut Frame<'_>, bits: u32) -> Return {
    lua.push(bits as i32);
    Return::Values(1)
}

fn unary(lua: &mut Frame<'_>, operation: impl Fn(u32) -> u32) -> Return {
    answer(lua, operation(check_bits(lua, 1)))
}

fn shift(lua: &mut Frame<'_>, operation: impl Fn(u32, u32) -> u32) -> Return {
    answer(lua, operation(check_bits(lua, 1), check_bits(lua, 2)))
}

fn fold(lua: &mut Frame<'_>, operation: impl Fn(u32, u32) -> u32) -> Return {
    let others = (2..=lua.top()).rev().map(|argument| check_bits(lua, argument));
    answer(lua, others.fold(check_bits(lua, 1), operation))
}

/// A negative width asks for capitals.
fn tohex(lua: &mut Frame<'_>) -> Return {
    let bits = check_bits(lua, 1);
    let width = if lua.top() < 2 { 8 } else { check_bits(lua, 2) as i32 };
    let alphabet = if width < 0 { b"0123456789ABCDEF" } else { b"0123456789abcdef" };
    let digits: [u8; 8] =
        std::array::from_fn(|place| alphabet[(bits >> (28 - 4 * place) & 15) as usize]);
    lua.push(&digits[8 - width.unsigned_abs().min(8) as usize..]);
    Return::Values(1)
}
