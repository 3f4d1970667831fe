//! A whole value, for a reader who has no key to ask about.

use keyspace::ValueRef;
use resp::Reply;

use crate::families::write_stream_entry;

/// Writes what `GET`, `LRANGE`, `HGETALL`, `SMEMBERS`, `ZRANGE WITHSCORES` or `XRANGE` would in RESP2.
pub fn write_whole(value: ValueRef<'_>, out: &mut Reply) {
    match value {
        ValueRef::String(string) => out.bulk(string),
        ValueRef::List(list) => out.bulks(list.iter()),
        ValueRef::Set(set) => {
            out.array(set.len());
            set.iter().for_each(|member| out.bulk(member));
        }
        ValueRef::Hash(hash) => {
            out.array(2 * hash.len());
            hash.iter().flat_map(<[_; 2]>::from).for_each(|word| out.bulk(word));
        }
        ValueRef::SortedSet(set) => {
            out.array(2 * set.len());
            for (member, score) in set.iter() {
                out.bulk(member);
                out.double(score);
            }
        }
        ValueRef::Stream(stream) => {
            out.array(stream.len());
            stream.iter().for_each(|entry| write_stream_entry(out, entry));
        }
    }
}
