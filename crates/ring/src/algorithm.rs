//! How a subject becomes a position.

use md5::{Digest, Md5};
use sha1::Sha1;
use sha2::{Sha224, Sha256, Sha384, Sha512};

use crate::{Scheme, position};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// RedisArray's own CRC-32, or twemproxy's `fnv1a_64`.
    Default,
    Md5,
    /// Only twemproxy has this one, and only RedisArray the rest.
    Fnv1a64,
    Crc32b,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

impl Algorithm {
    /// As PHP's `hash` and twemproxy name them.
    pub const NAMES: &[(&str, Self)] = &[
        ("default", Self::Default),
        ("md5", Self::Md5),
        ("fnv1a_64", Self::Fnv1a64),
        ("crc32b", Self::Crc32b),
        ("sha1", Self::Sha1),
        ("sha224", Self::Sha224),
        ("sha256", Self::Sha256),
        ("sha384", Self::Sha384),
        ("sha512", Self::Sha512),
    ];

    /// Whether the program that `scheme` follows has it.
    pub fn suits(self, scheme: Scheme) -> bool {
        matches!(self, Self::Default | Self::Md5)
            || (self == Self::Fnv1a64) == (scheme == Scheme::Twemproxy)
    }

    #[inline]
    pub fn position(self, subject: &[u8], scheme: Scheme) -> u32 {
        match (self, scheme) {
            (_, Scheme::Twemproxy) if subject.is_empty() => 0,
            (Self::Default, Scheme::Twemproxy) | (Self::Fnv1a64, _) => narrow_fnv(subject),
            (Self::Default, _) => position(subject),
            (Self::Md5, Scheme::Twemproxy) => little_endian(&Md5::digest(subject)[..4]) as u32,
            (Self::Md5, _) => fold(&Md5::digest(subject)),
            (Self::Crc32b, _) => fold(&crc32fast::hash(subject).to_be_bytes()),
            (Self::Sha1, _) => fold(&Sha1::digest(subject)),
            (Self::Sha224, _) => fold(&Sha224::digest(subject)),
            (Self::Sha256, _) => fold(&Sha256::digest(subject)),
            (Self::Sha384, _) => fold(&Sha384::digest(subject)),
            (Self::Sha512, _) => fold(&Sha512::digest(subject)),
        }
    }
}

/// twemproxy computes it in 32 bits, and on x86 takes each byte as signed.
fn narrow_fnv(subject: &[u8]) -> u32 {
    let step = |hash: u32, byte: &u8| (hash ^ byte.cast_signed() as u32).wrapping_mul(0x1b3);
    subject.iter().fold(0x8422_2325, step)
}

/// RedisArray's remainder is by 2^32 - 1.
fn fold(digest: &[u8]) -> u32 {
    (little_endian(&digest[..digest.len().min(8)]) % u64::from(u32::MAX)) as u32
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
