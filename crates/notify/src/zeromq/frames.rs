//! The three frames of a message. Numbers are in the server's byte order.

use keyspace::{Departed, Kind, ValueRef};

/// Up to this size, every length and count in a message fits its 32 bits.
pub(super) const MESSAGE_BYTES_MAX: usize = u32::MAX as usize;

pub(super) struct Frames {
    pub header: [u8; 4],
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Frames {
    /// What [`Self::encode`] would allocate.
    pub fn measure(departed: &Departed) -> usize {
        let mut bytes = size_of::<u32>() + departed.key().len();
        write_value(departed.value(), &mut |part| bytes += part.len());
        bytes
    }

    /// `bytes` is the answer of [`Self::measure`], and at most [`MESSAGE_BYTES_MAX`].
    pub fn encode(departed: &Departed, bytes: usize) -> Self {
        let db = u16::try_from(departed.db()).expect("there are at most 16,384 databases");
        let ([a, b], [c, d]) = (db.to_ne_bytes(), type_code(departed.value().kind()).to_ne_bytes());
        let mut key = Vec::with_capacity(size_of::<u32>() + departed.key().len());
        write_string(departed.key(), &mut |part| key.extend_from_slice(part));
        let mut value = Vec::with_capacity(bytes - key.len());
        write_value(departed.value(), &mut |part| value.extend_from_slice(part));
        Self { header: [a, b, c, d], key, value }
    }
}

fn type_code(kind: Kind) -> u16 {
    match kind {
        Kind::String => 0,
        Kind::Hash => 1,
        Kind::List => 2,
        Kind::Set => 3,
        Kind::SortedSet => 4,
        Kind::Stream => 5,
    }
}

fn write_value(value: ValueRef<'_>, out: &mut impl FnMut(&[u8])) {
    match value {
        ValueRef::String(string) => write_string(string, out),
        ValueRef::Hash(hash) => {
            write_count(2 * hash.len(), out);
            for (field, value) in hash.iter() {
                write_string(field, out);
                write_string(value, out);
            }
        }
        ValueRef::List(list) => {
            write_count(list.len(), out);
            list.iter().for_each(|element| write_string(&element, out));
        }
        ValueRef::Set(set) => {
            write_count(set.len(), out);
            set.iter().for_each(|member| write_string(&member, out));
        }
        ValueRef::SortedSet(sorted_set) => {
            write_count(sorted_set.len(), out);
            for (member, score) in sorted_set.iter() {
                write_string(&member, out);
                out(&score.to_ne_bytes());
            }
        }
        ValueRef::Stream(stream) => {
            write_count(stream.len(), out);
            for entry in stream.iter() {
                out(&entry.id().millis.to_ne_bytes());
                out(&entry.id().sequence.to_ne_bytes());
                write_count(2 * entry.fields().len(), out);
                for (field, value) in entry.fields() {
                    write_string(&field, out);
                    write_string(&value, out);
                }
            }
        }
    }
}

fn write_string(string: &[u8], out: &mut impl FnMut(&[u8])) {
    write_count(string.len(), out);
    out(string);
}

fn write_count(count: usize, out: &mut impl FnMut(&[u8])) {
    out(&(count as u32).to_ne_bytes());
}
