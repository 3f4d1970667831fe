//! Writes lengths and strings, each in its shortest form.

use std::io::{Result, Write};

use resp::parse_integer;

use crate::format::prefix;
use crate::lzf::Compressor;

/// As in Redis: a shorter string, or a smaller saving, does not pay for the second length.
const COMPRESSED_BYTES_MIN: usize = 21;
const SAVING_MIN: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    /// For each string that it makes shorter.
    Lzf,
}

pub(crate) struct Sink<W> {
    pub(crate) out: W,
    compressor: Option<Compressor>,
}

impl<W: Write> Sink<W> {
    pub(crate) fn new(out: W, compression: Compression) -> Self {
        Self { out, compressor: (compression == Compression::Lzf).then(Compressor::default) }
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.out.write_all(bytes)
    }

    pub(crate) fn length(&mut self, length: u64) -> Result<()> {
        write_length(&mut self.out, length)
    }

    pub(crate) fn string(&mut self, string: &[u8]) -> Result<()> {
        let out = &mut self.out;
        if let Some(integer) = parse_integer(string).and_then(|it| i32::try_from(it).ok()) {
            let [a, b, c, d] = integer.to_le_bytes();
            return match integer {
                -0x80..0x80 => out.write_all(&[prefix::INTEGER_8, a]),
                -0x8000..0x8000 => out.write_all(&[prefix::INTEGER_16, a, b]),
                _ => out.write_all(&[prefix::INTEGER_32, a, b, c, d]),
            };
        }
        if string.len() >= COMPRESSED_BYTES_MIN
            && let Some(compressed) = self.compressor.as_mut().map(|it| it.compress(string))
            && compressed.len() + SAVING_MIN <= string.len()
        {
            out.write_all(&[prefix::LZF])?;
            write_length(out, compressed.len() as u64)?;
            write_length(out, string.len() as u64)?;
            return out.write_all(compressed);
        }
        write_length(out, string.len() as u64)?;
        out.write_all(string)
    }
}

fn write_length(out: &mut impl Write, length: u64) -> Result<()> {
    let [a, b, c, d, e, f, g, h] = length.to_be_bytes();
    match length {
        0..0x40 => out.write_all(&[h]),
        0x40..0x4000 => out.write_all(&[prefix::BITS_14 | g, h]),
        0x4000..=0xffff_ffff => out.write_all(&[prefix::BITS_32, e, f, g, h]),
        _ => out.write_all(&[prefix::BITS_64, a, b, c, d, e, f, g, h]),
    }
}
