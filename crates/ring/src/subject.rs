//! The part of a key that an array hashes.

use memchr::{memchr, memchr2};

use crate::Scheme;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    /// What lies between the first opening byte and the next closing one, or else the whole key.
    Tag([u8; 2]),
    /// At most this many bytes from the start.
    Prefix(usize),
    Key,
}

impl Subject {
    pub const BRACES: Self = Self::Tag(*b"{}");

    #[inline]
    pub fn of(self, key: &[u8], scheme: Scheme) -> &[u8] {
        match self {
            Self::Tag([open, close]) => {
                // RedisArray searches a C string, and takes an empty tag as it is.
                let is_php = scheme != Scheme::Twemproxy;
                let find = |byte, text: &[u8]| match is_php {
                    true => memchr2(byte, 0, text).filter(|&at| text[at] == byte),
                    false => memchr(byte, text),
                };
                let after = find(open, key).map(|at| &key[at + 1..]);
                let tag = after.and_then(|after| find(close, after).map(|at| &after[..at]));
                tag.filter(|tag| is_php || !tag.is_empty()).unwrap_or(key)
            }
            Self::Prefix(bytes) => &key[..bytes.min(key.len())],
            Self::Key => key,
        }
    }
}
