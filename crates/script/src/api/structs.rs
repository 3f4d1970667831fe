//! `struct`: packs values as C lays them out, on a 64-bit little-endian machine.

use memchr::memchr;

use crate::c;
use crate::vm::{Frame, Native, Return, Stack, Text};

pub const FUNCTIONS: &[(&str, Native)] = &[("pack", pack), ("unpack", unpack), ("size", size)];

const INTEGER_BYTES_MAX: usize = 32;
const NATIVE_ALIGNMENT: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Signed,
    Unsigned,
    Float,
    Padding,
    /// `cN`. With a size of 0 it packs a whole string, and unpacks as many bytes as the number
    /// before it says.
    Bytes,
    /// `s`, which ends with a NUL.
    Terminated,
    /// A space, or an option that changes the fields after it.
    Control,
    Unknown(u8),
}

#[derive(Clone, Copy)]
struct Field {
    kind: Kind,
    size: usize,
    /// The bytes that come first, to align it.
    gap: usize,
}

struct Format<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
    alignment_max: usize,
}

impl<'a> Format<'a> {
    fn new(lua: &mut Stack<'a>) -> Self {
        Self { rest: lua.check_c_string(1).to_bytes(), is_big_endian: false, alignment_max: 1 }
    }

    /// Reads the field that comes at `offset` in the data.
    fn next(&mut self, lua: &Stack<'_>, offset: usize) -> Option<Field> {
        let option = *self.rest.split_off_first()?;
        let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        let (kind, size) = match option {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'l' | b'L' | b'T' => (integer, 8),
            b'i' | b'I' => match self.number(lua).unwrap_or(4) {
                size @ ..=INTEGER_BYTES_MAX => (integer, size),
                size => lua.fail(format_args!(
                    "integral size {size} is larger than limit of {INTEGER_BYTES_MAX}"
                )),
            },
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Float, 8),
            b'x' => (Kind::Padding, 1),
            b'c' => (Kind::Bytes, self.number(lua).unwrap_or(1)),
            b's' => (Kind::Terminated, 0),
            _ => (self.control(lua, option), 0),
        };
        let alignment = if kind == Kind::Bytes { 1 } else { size.clamp(1, self.alignment_max) };
        let mask = alignment - 1;
        Some(Field { kind, size, gap: (alignment - (offset & mask)) & mask })
    }

    fn control(&mut self, lua: &Stack<'_>, option: u8) -> Kind {
        match option {
            b' ' => {}
            b'<' | b'>' => self.is_big_endian = option == b'>',
            b'!' => match self.number(lua).unwrap_or(NATIVE_ALIGNMENT) {
                alignment if alignment.is_power_of_two() => self.alignment_max = alignment,
                alignment => lua.fail(format_args!("alignment {alignment} is not a power of 2")),
            },
            _ => return Kind::Unknown(option),
        }
        Kind::Control
    }

    fn number(&mut self, lua: &Stack<'_>) -> Option<usize> {
        let length = self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.rest.split_off(..length).filter(|digits| !digits.is_empty())?;
        let append = |sum: i32, digit: &u8| sum.checked_mul(10)?.checked_add((digit - b'0').into());
        let number = digits.iter().try_fold(0, append);
        Some(number.unwrap_or_else(|| lua.fail("integral size overflow")) as usize)
    }

    fn write(&self, bits: u64, size: usize, out: &mut Text<'_>) {
        let mut bytes = [0; INTEGER_BYTES_MAX];
        bytes[..8].copy_from_slice(&bits.to_le_bytes());
        if self.is_big_endian {
            bytes[..size].reverse();
        }
        out.extend(&bytes[..size]);
    }

    /// Keeps the low 64 bits.
    fn read(&self, bytes: &[u8]) -> u64 {
        let append = |bits: u64, &byte: &u8| bits << 8 | u64::from(byte);
        match self.is_big_endian {
            true => bytes.iter().fold(0, append),
            false => bytes.iter().rfold(0, append),
        }
    }
}

fn fail_option(lua: &Stack<'_>, option: u8) -> ! {
    lua.fail_argument(1, format_args!("invalid format option '{}'", char::from(option)))
}

fn pack(lua: &mut Frame<'_>) -> Return {
    let mut format = Format::new(lua);
    let mut out = Text::new(lua);
    let mut argument = 2;
    while let Some(Field { kind, size, gap }) = format.next(lua, out.as_bytes().len()) {
        format.write(0, gap, &mut out);
        match kind {
            Kind::Signed | Kind::Unsigned => {
                format.write(c::to_u64(lua.check_number(argument)), size, &mut out);
            }
            Kind::Float => {
                let number = lua.check_number(argument);
                let single = u64::from((number as f32).to_bits());
                format.write(if size == 4 { single } else { number.to_bits() }, size, &mut out);
            }
            Kind::Bytes | Kind::Terminated => {
                let bytes = lua.check_bytes(argument);
                let wanted = if size == 0 { Some(bytes) } else { bytes.get(..size) };
                // Redis blames the argument after the short one.
                let too_short = || lua.fail_argument(argument + 1, "string too short");
                out.extend(wanted.unwrap_or_else(too_short));
                out.extend(if kind == Kind::Terminated { b"\0" } else { b"" });
            }
            Kind::Padding => out.push(0),
            Kind::Control => {}
            Kind::Unknown(option) => fail_option(lua, option),
        }
        argument += i32::from(!matches!(kind, Kind::Padding | Kind::Control));
    }
    lua.push(out.as_bytes());
    Return::Values(1)
}

fn unpack(lua: &mut Frame<'_>) -> Return {
    let mut format = Format::new(lua);
    let data = lua.check_bytes(2);
    let Some(mut offset) = (lua.optional_integer(3).unwrap_or(1) as usize).checked_sub(1) else {
        lua.fail_argument(3, "offset must be 1 or greater");
    };
    let arguments = lua.top();
    while let Some(Field { kind, mut size, gap }) = format.next(lua, offset) {
        offset = offset.saturating_add(gap);
        let take = |lua: &Stack<'_>, size: usize| {
            let bytes = data.get(offset..).and_then(|rest| rest.get(..size));
            bytes.unwrap_or_else(|| lua.fail_argument(2, "data string too short"))
        };
        let bytes = take(lua, size);
        if !lua.can_descend(2) {
            lua.fail("stack overflow (too many results)");
        }
        match kind {
            Kind::Unsigned => lua.push(format.read(bytes) as f64),
            Kind::Signed => {
                // The shift wraps for sizes over 8, as it does in Redis.
                let sign = u64::MAX.wrapping_shl((8 * size as u32).wrapping_sub(1));
                let bits = format.read(bytes);
                lua.push(if bits & sign == 0 { bits } else { bits | sign } as i64 as f64);
            }
            Kind::Float if size == 4 => {
                lua.push(f64::from(f32::from_bits(format.read(bytes) as u32)));
            }
            Kind::Float => lua.push(f64::from_bits(format.read(bytes))),
            Kind::Bytes if size == 0 => {
                let Some(length) = lua.to_number(-1).filter(|_| lua.top() > arguments) else {
                    lua.fail("format 'c0' needs a previous size");
                };
                size = c::to_u64(length) as usize;
                let bytes = take(lua, size);
                lua.pop(1);
                lua.push(bytes);
            }
            Kind::Bytes => lua.push(bytes),
            Kind::Terminated => {
                let rest = &data[offset..];
                let end = memchr(0, rest).unwrap_or_else(|| lua.fail("unfinished string in data"));
                lua.push(&rest[..end]);
                size = end + 1;
            }
            Kind::Padding | Kind::Control => {}
            Kind::Unknown(option) => fail_option(lua, option),
        }
        offset += size;
    }
    lua.push(offset.wrapping_add(1) as i64 as f64);
    Return::Values(lua.top() - arguments)
}

fn size(lua: &mut Frame<'_>) -> Return {
    let mut format = Format::new(lua);
    let mut total = 0;
    while let Some(Field { kind, size, gap }) = format.next(lua, total) {
        match kind {
            Kind::Terminated => lua.fail_argument(1, "option 's' has no fixed size"),
            Kind::Bytes if size == 0 => lua.fail_argument(1, "option 'c0' has no fixed size"),
            Kind::Unknown(option) if !option.is_ascii_alphanumeric() => fail_option(lua, option),
            _ => total += gap + size,
        }
    }
    lua.push(total);
    Return::Values(1)
}
