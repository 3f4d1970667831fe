//! What the format's numbers mean.

use keyspace::{Recency, UnixMillis};

/// A file starts with this and four digits of version.
pub(crate) const MAGIC: &str = "REDIS";
pub(crate) const VERSION_WRITTEN: u16 = 10;
pub(crate) const VERSION_MAX: u16 = 12;
pub(crate) const FIRST_VERSION_WITH_CHECKSUM: u16 = 5;

/// What a file says about a key, besides its name and its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub db: usize,
    /// It may have passed.
    pub deadline: Option<UnixMillis>,
    pub recency: Option<Recency>,
}

/// The first byte of a key's record or of a payload.
pub(crate) mod value_type {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE_1: u8 = 6;
    pub const MODULE_2: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_NODES: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const HASH_EXPIRING_FIRST: u8 = 22;
    pub const HASH_EXPIRING_LAST: u8 = 25;
}

/// The first byte of any other record.
pub(crate) mod opcode {
    pub const SLOT_SIZES: u8 = 244;
    pub const FUNCTION_2: u8 = 245;
    pub const FUNCTION_1: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE_SECONDS: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const DB_SIZES: u8 = 251;
    pub const DEADLINE_MILLIS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The first byte of a length or of a string. One below `BITS_14` is itself the length.
pub(crate) mod prefix {
    pub const BITS_14: u8 = 0x40;
    pub const BITS_32: u8 = 0x80;
    pub const BITS_64: u8 = 0x81;
    pub const INTEGER_8: u8 = 0xc0;
    pub const INTEGER_16: u8 = 0xc1;
    pub const INTEGER_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

/// What a node of a [`value_type::LIST_OF_NODES`] holds.
pub(crate) mod node {
    pub const ELEMENT: u64 = 1;
    pub const LISTPACK: u64 = 2;
}
