//! What `DUMP` gives and `RESTORE` takes: a type, a value, a version, and a checksum of those.

use keyspace::{Packing, Value, ValueRef};

use crate::checksum::checksum;
use crate::encode::Encoding;
use crate::format::{VERSION_MAX, VERSION_WRITTEN};
use crate::sink::Sink;
use crate::source::Source;
use crate::{Compression, Problem, decode};

pub fn dump(value: ValueRef<'_>, compression: Compression) -> Vec<u8> {
    let encoding = Encoding::of(value);
    let mut payload = Vec::with_capacity(64);
    payload.push(encoding.kind);
    encoding.write(&mut Sink::new(&mut payload, compression)).expect("a vector takes every write");
    payload.extend(VERSION_WRITTEN.to_le_bytes());
    payload.extend(checksum(&payload).to_le_bytes());
    payload
}

/// The compressed strings in `payload` may expand to `expansion_max` bytes, together.
pub fn restore(payload: &[u8], packing: &Packing, expansion_max: usize) -> Result<Value, Problem> {
    let mut source = Source::new(open(payload, VERSION_MAX)?, expansion_max);
    let kind = source.byte()?;
    let value = decode::value(&mut source, kind, packing)?;
    if source.input.is_empty() {
        Ok(value)
    } else {
        Err(Problem::Corrupt("bytes follow the value"))
    }
}

/// Checks the version and the checksum, and returns the type and the value.
pub(crate) fn open(payload: &[u8], version_max: u16) -> Result<&[u8], Problem> {
    let (summed, sum) = payload.split_last_chunk().ok_or(Problem::Checksum)?;
    let (body, version) = summed.split_last_chunk().ok_or(Problem::Checksum)?;
    if checksum(summed) != u64::from_le_bytes(*sum) {
        return Err(Problem::Checksum);
    }
    match u16::from_le_bytes(*version) {
        version if version > version_max => Err(Problem::Version(version)),
        _ => Ok(body),
    }
}
