//! The one place where a file's bytes become lines, whatever editor saved them.

use std::fs::File;
use std::io::{self, Read};
use std::iter;
use std::path::Path;

/// Ten times the file that Redis ships, comments and all.
const FILE_BYTES_MAX: usize = 1 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Copy, Default)]
enum Encoding {
    /// UTF-8, though comments may be in any superset of ASCII.
    #[default]
    Bytes,
    Utf16Little,
    Utf16Big,
}

#[derive(Default)]
pub struct Document {
    /// Keeps the byte-order mark, as the indent of the first line.
    pub text: Vec<u8>,
    encoding: Encoding,
}

/// The parts of a line, which together are all of its bytes.
pub struct Line<'a> {
    pub indent: &'a [u8],
    pub content: &'a [u8],
    /// Empty on a last line that has none.
    pub ending: &'a [u8],
}

impl Document {
    pub fn read(path: &Path) -> io::Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)?.take(FILE_BYTES_MAX as u64 + 1).read_to_end(&mut bytes)?;
        Self::decode(bytes)
    }

    pub fn decode(bytes: Vec<u8>) -> io::Result<Self> {
        if matches!(bytes.strip_prefix(b"REDIS"), Some([b'0'..=b'9', ..])) {
            return Err(io::Error::other("it is an RDB dump, not a configuration file"));
        }
        if bytes.len() > FILE_BYTES_MAX {
            return Err(io::Error::other("it is over 1 MiB, the limit for a configuration file"));
        }
        // Without a mark, UTF-16 still shows in the zero half of its first, ASCII, character.
        let (encoding, text) = match bytes[..] {
            [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => {
                (Encoding::Utf16Little, from_utf16(&bytes, u16::from_le_bytes))
            }
            [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => {
                (Encoding::Utf16Big, from_utf16(&bytes, u16::from_be_bytes))
            }
            _ => (Encoding::Bytes, Some(bytes)),
        };
        let text = text.ok_or_else(|| io::Error::other("it is not text in UTF-8 or UTF-16"))?;
        let document = Self { text, encoding };
        let damaged = document.lines().zip(1..).find(|(line, _)| line.content.contains(&0));
        match damaged.map(|(_, number): (_, usize)| number) {
            Some(number) => Err(io::Error::other(format!(
                "it is not text in UTF-8 or UTF-16: line {number} has a zero byte"
            ))),
            None => Ok(document),
        }
    }

    /// The text in the encoding that it came in.
    pub fn encode(&self) -> Vec<u8> {
        let to_bytes = match self.encoding {
            Encoding::Bytes => return self.text.clone(),
            Encoding::Utf16Little => u16::to_le_bytes,
            Encoding::Utf16Big => u16::to_be_bytes,
        };
        String::from_utf8_lossy(&self.text).encode_utf16().flat_map(to_bytes).collect()
    }

    /// Splits at LF, CRLF or a lone CR.
    pub fn lines(&self) -> impl Iterator<Item = Line<'_>> {
        let mut rest = self.text.as_slice();
        iter::from_fn(move || {
            if rest.is_empty() {
                return None;
            }
            let length = rest.iter().take_while(|byte| !b"\r\n".contains(byte)).count();
            let (line, after) = rest.split_at(length);
            let ending;
            (ending, rest) = match after {
                [b'\r', b'\n', ..] => after.split_at(2),
                _ => after.split_at(after.len().min(1)),
            };
            let (indent, content) = line.split_at(indent_length(line));
            Some(Line { indent, content, ending })
        })
    }
}

impl Line<'_> {
    pub fn is_directive(&self) -> bool {
        !matches!(self.content, [] | [b'#', ..])
    }
}

/// Files that were joined with `cat` have byte-order marks on later lines too.
fn indent_length(line: &[u8]) -> usize {
    let start = line.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    let is_blank = |character: char| character.is_whitespace() || character == BYTE_ORDER_MARK;
    start.len() - start.trim_start_matches(is_blank).len()
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<Vec<u8>> {
    let (pairs, []) = bytes.as_chunks() else { return None };
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    text.ok().map(String::into_bytes)
}
