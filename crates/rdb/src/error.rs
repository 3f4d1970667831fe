//! Why an input was refused.

use std::{fmt, io};

use crate::format::VERSION_MAX;

/// A message quotes no more of a key than this.
const QUOTED_BYTES_MAX: usize = 256;

pub(crate) type Result<T> = std::result::Result<T, Problem>;

/// A problem in a file, and its place.
#[derive(Debug, thiserror::Error)]
pub struct Error {
    pub problem: Problem,
    /// How many bytes had been read when it showed.
    pub offset: u64,
    /// The key whose value was being read.
    pub key: Option<Vec<u8>>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at byte {}", self.offset)?;
        if let Some(key) = &self.key {
            f.write_str(", in key \"")?;
            for chunk in key[..key.len().min(QUOTED_BYTES_MAX)].utf8_chunks() {
                write!(f, "{}{}", chunk.valid().escape_debug(), chunk.invalid().escape_ascii())?;
            }
            f.write_str(if key.len() > QUOTED_BYTES_MAX { "\"..." } else { "\"" })?;
        }
        write!(f, ": {}", self.problem)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Io(io::Error),
    #[error("the data ends too soon")]
    Truncated,
    #[error("this is not an RDB file")]
    NotRdb,
    #[error("RDB version {0} is not supported, only 1 to {VERSION_MAX}")]
    Version(u16),
    #[error("the checksum is wrong")]
    Checksum,
    #[error("{0} is not supported")]
    Unsupported(Unsupported),
    #[error("{0} is not a known type of value")]
    UnknownType(u8),
    #[error("{0}")]
    Corrupt(&'static str),
    #[error("a collection is empty")]
    Empty,
    #[error("a string of {0} bytes is too long")]
    StringTooLong(u64),
    #[error("the compressed strings expand past the limit")]
    ExpandsTooFar,
}

impl From<io::Error> for Problem {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

/// Something that Redis stores and Ringkeep does not.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error("a hash with field expiry")]
    HashWithFieldExpiry,
    #[error("a function library of a release candidate of Redis 7.0")]
    EarlyLibrary,
    #[error("data of the module type {0}")]
    Module(String),
}

impl Unsupported {
    /// A module type's id is its name, in nine letters of six bits, above ten bits of version.
    pub(crate) fn module(id: u64) -> Self {
        const LETTERS: &[u8; 64] =
            b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
        let letter = |index: u32| char::from(LETTERS[(id >> (58 - 6 * index)) as usize % 64]);
        Self::Module((0..9).map(letter).collect())
    }
}
