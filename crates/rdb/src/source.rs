//! Reads lengths and strings, and never a byte more than they take.

use std::io::Read;

use crate::error::Result;
use crate::format::prefix;
use crate::{Problem, lzf};

/// The keyspace keeps the length of a key or an element in 32 bits.
const STRING_BYTES_MAX: u64 = u32::MAX as u64;

/// How much of a string is given room on the word of its length alone.
const FIRST_STEP_BYTES: usize = 16 << 10;

pub(crate) struct Source<R> {
    pub(crate) input: R,
    /// How many more bytes compressed strings may expand to, together.
    expansion_left: usize,
}

impl<R: Read> Source<R> {
    pub(crate) fn new(input: R, expansion_max: usize) -> Self {
        Self { input, expansion_left: expansion_max }
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    pub(crate) fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_from(first)
    }

    pub(crate) fn owned_string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string(&mut string)?;
        Ok(string)
    }

    /// Reads a string into `buffer`, in place of what was there.
    pub(crate) fn string<'b>(&mut self, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        match self.byte()? {
            prefix::INTEGER_8 => spell(i8::from_le_bytes(self.array()?), buffer),
            prefix::INTEGER_16 => spell(i16::from_le_bytes(self.array()?), buffer),
            prefix::INTEGER_32 => spell(i32::from_le_bytes(self.array()?), buffer),
            prefix::LZF => self.compressed(buffer)?,
            first => {
                let len = string_len(self.length_from(first)?)?;
                self.bytes(len, buffer)?;
            }
        }
        Ok(buffer)
    }

    /// Reads `len` bytes into `buffer`, which at most doubles before the input has to fill it.
    pub(crate) fn bytes(&mut self, len: usize, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.clear();
        while buffer.len() < len {
            let start = buffer.len();
            let step = (len - start).min(start.max(FIRST_STEP_BYTES));
            buffer.reserve_exact(step);
            buffer.resize(start + step, 0);
            self.input.read_exact(&mut buffer[start..])?;
        }
        Ok(())
    }

    fn length_from(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            ..prefix::BITS_14 => first.into(),
            prefix::BITS_14..prefix::BITS_32 => {
                u16::from_be_bytes([first - prefix::BITS_14, self.byte()?]).into()
            }
            prefix::BITS_32 => u32::from_be_bytes(self.array()?).into(),
            prefix::BITS_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Problem::Corrupt("a length has an unknown encoding")),
        })
    }

    fn compressed(&mut self, buffer: &mut Vec<u8>) -> Result<()> {
        let (compressed_len, len) = (string_len(self.length()?)?, string_len(self.length()?)?);
        self.expansion_left = self.expansion_left.checked_sub(len).ok_or(Problem::ExpandsTooFar)?;
        let mut compressed = Vec::new();
        self.bytes(compressed_len, &mut compressed)?;
        lzf::expand(&compressed, len, buffer)
            .ok_or(Problem::Corrupt("a compressed string is damaged"))
    }
}

fn string_len(announced: u64) -> Result<usize> {
    if announced > STRING_BYTES_MAX {
        return Err(Problem::StringTooLong(announced));
    }
    Ok(announced as usize)
}

fn spell(integer: impl itoa::Integer, buffer: &mut Vec<u8>) {
    buffer.clear();
    buffer.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
}
