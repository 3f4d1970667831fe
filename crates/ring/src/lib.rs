//! Key placement: which shard or node owns a key. Pure, and the same on every machine.
//!
//! A key's [hash tag](hash_tag) gives a [`position`], and a [`Ring`] gives the position an owner.
//! That is all for shards. The nodes of an array follow a [`Scheme`], so that they can hold what
//! RedisArray or twemproxy wrote: a [`Subject`] and an [`Algorithm`] give the position, and a
//! [`Placement`] its owner.

mod algorithm;
mod ketama;
mod placement;
mod subject;

pub use algorithm::Algorithm;
pub use ketama::{Point, Ring};
pub use placement::{Placement, Scheme};
pub use subject::Subject;

use memchr::memchr;

/// The part of `key` that decides its placement: the text between the first `{` and the next `}`.
/// As in Redis Cluster, a key with no such text, or an empty one, is taken whole.
#[inline]
pub fn hash_tag(key: &[u8]) -> &[u8] {
    let tag = memchr(b'{', key).and_then(|open| {
        let after = &key[open + 1..];
        memchr(b'}', after).map(|close| &after[..close])
    });
    tag.filter(|tag| !tag.is_empty()).unwrap_or(key)
}

/// Where `subject` falls on a ring: the complement of its CRC-32, as in phpredis's RedisArray.
#[inline]
pub fn position(subject: &[u8]) -> u32 {
    !crc32fast::hash(subject)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tag_is_the_first_braced_text() {
        for (key, tag) in [
            ("plain", "plain"),
            ("{user:1}:name", "user:1"),
            ("{a}{b}", "a"),
            ("{{a}}", "{a"),
            ("}{a}", "a"),
            ("a{b", "a{b"),
            ("{}{a}", "{}{a}"),
            ("\0{a}", "a"),
            ("", ""),
        ] {
            assert_eq!(hash_tag(key.as_bytes()), tag.as_bytes(), "{key:?}");
        }
    }
}
