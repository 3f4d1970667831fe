//! A reply, exactly as it was on the wire.
//!
//! The `redis-protocol` crate decodes for meaning: it has one null for `$-1` and `*-1`, turns
//! doubles into `f64`, and puts maps and sets into hash tables, which hides order and duplicates.
//! Those are the differences that these tests look for, so the framing is done here. It accepts
//! only the canonical spelling of each frame, so equal values were equal bytes.

use std::fmt;
use std::io::{self, BufRead, Read};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Value>),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    /// RESP3's `_`.
    Null,
    Boolean(bool),
    Double(Vec<u8>),
    BigNumber(Vec<u8>),
    Verbatim {
        format: [u8; 3],
        text: Vec<u8>,
    },
    /// Keys and values in turn, as RESP2 would send them.
    Map(Vec<Value>),
    Set(Vec<Value>),
    Push(Vec<Value>),
}

impl Value {
    /// Reads one reply. A stream that ends first gives `UnexpectedEof`.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(closed());
        }
        let malformed = || {
            let message = format!("malformed reply at \"{}\"", line.escape_ascii());
            io::Error::new(io::ErrorKind::InvalidData, message)
        };
        let [kind, rest @ .., b'\r', b'\n'] = line.as_slice() else { return Err(malformed()) };
        let integer = || canonical_integer(rest).ok_or_else(malformed);
        let length = || u64::try_from(integer()?).map_err(|_| malformed());
        Ok(match (kind, rest) {
            (b'+', _) => Self::Status(rest.to_vec()),
            (b'-', _) => Self::Error(rest.to_vec()),
            (b':', _) => Self::Integer(integer()?),
            (b',', _) => Self::Double(rest.to_vec()),
            (b'(', _) => Self::BigNumber(rest.to_vec()),
            (b'#', b"t" | b"f") => Self::Boolean(rest == b"t"),
            (b'_', b"") => Self::Null,
            (b'$', b"-1") => Self::NullBulk,
            (b'*', b"-1") => Self::NullArray,
            (b'$', _) => Self::Bulk(read_blob(input, length()?)?.ok_or_else(malformed)?),
            (b'=', _) => match read_blob(input, length()?)?.as_deref() {
                Some(&[a, b, c, b':', ref text @ ..]) => {
                    Self::Verbatim { format: [a, b, c], text: text.to_vec() }
                }
                _ => return Err(malformed()),
            },
            (b'*', _) => Self::Array(read_items(input, length()?)?),
            (b'%', _) => Self::Map(read_items(input, length()? * 2)?),
            (b'~', _) => Self::Set(read_items(input, length()?)?),
            (b'>', _) => Self::Push(read_items(input, length()?)?),
            _ => return Err(malformed()),
        })
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::NullBulk | Self::NullArray | Self::Null)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// The content of any kind of string, or the digits of a double or a big number.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Status(text)
            | Self::Bulk(text)
            | Self::Double(text)
            | Self::BigNumber(text)
            | Self::Verbatim { text, .. } => Some(text),
            _ => None,
        }
    }

    /// The elements of any kind of aggregate.
    pub fn as_items(&self) -> Option<&[Value]> {
        match self {
            Self::Array(items) | Self::Map(items) | Self::Set(items) | Self::Push(items) => {
                Some(items)
            }
            _ => None,
        }
    }

    /// The value of `name` in a map, or in the flat array that stands for one in RESP2.
    pub fn field(&self, name: &str) -> Option<&Value> {
        let mut pairs = self.as_items()?.chunks_exact(2);
        pairs.find(|pair| pair[0].as_bytes() == Some(name.as_bytes())).map(|pair| &pair[1])
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.as_bytes() else { panic!("expected a string, got {self}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        let Ok(text) = str::from_utf8(self.bytes()) else { panic!("expected UTF-8, got {self}") };
        text.to_owned()
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Self::Integer(integer) = self else { panic!("expected an integer, got {self}") };
        *integer
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        let Some(items) = self.as_items() else { panic!("expected an aggregate, got {self}") };
        items
    }

    #[track_caller]
    pub fn texts(&self) -> Vec<String> {
        self.items().iter().map(Self::text).collect()
    }
}

fn closed() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed the connection")
}

fn canonical_integer(digits: &[u8]) -> Option<i64> {
    let integer: i64 = str::from_utf8(digits).ok()?.parse().ok()?;
    (integer.to_string().as_bytes() == digits).then_some(integer)
}

/// Reads `length` bytes and their line end, or gives `None` if something else follows them.
fn read_blob(input: &mut impl BufRead, length: u64) -> io::Result<Option<Vec<u8>>> {
    let mut blob = Vec::new();
    if input.take(length + 2).read_to_end(&mut blob)? as u64 != length + 2 {
        return Err(closed());
    }
    Ok((blob.split_off(blob.len() - 2) == b"\r\n").then_some(blob))
}

fn read_items(input: &mut impl BufRead, count: u64) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

/// One line that tells every wire type from the others, mostly by its RESP prefix.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Status(text) => format!("+{}", text.escape_ascii()),
            Self::Error(text) => format!("-{}", text.escape_ascii()).replace("\\'", "'"),
            Self::Integer(integer) => format!(":{integer}"),
            Self::Bulk(text) => format!("\"{}\"", text.escape_ascii()),
            Self::NullBulk => "(null bulk)".to_owned(),
            Self::NullArray => "(null array)".to_owned(),
            Self::Null => "(null)".to_owned(),
            Self::Boolean(truth) => format!("#{truth}"),
            Self::Double(digits) => format!("(double {})", digits.escape_ascii()),
            Self::BigNumber(digits) => format!("(big number {})", digits.escape_ascii()),
            Self::Verbatim { format, text } => {
                format!("={}:\"{}\"", format.escape_ascii(), text.escape_ascii())
            }
            Self::Array(items) => format!("{items:?}"),
            Self::Map(items) => format!("%{items:?}"),
            Self::Set(items) => format!("~{items:?}"),
            Self::Push(items) => format!(">{items:?}"),
        })
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
