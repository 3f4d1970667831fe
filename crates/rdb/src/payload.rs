//! What `DUMP` gives and `RESTORE` takes: a type, a value, a version, and a checksum of those.

use keyspace::{Packing, Value, ValueRef};

use crate::checksum::checksum;
use crate::encode::Encoding;
use crate::format::{VERSION_MAX, VERSION_WRITTEN, opcode};
use crate::sink::Sink;
use crate::source::Source;
use crate::{Compression, Problem, Unsupported, decode};

pub fn dump(value: ValueRef<'_>, compression: Compression) -> Vec<u8> {
    let encoding = Encoding::of(value);
    let mut payload = Vec::with_capacity(64);
    payload.push(encoding.kind);
    encoding.write(&mut Sink::new(&mut payload, compression)).expect("a vector takes every write");
    seal(payload)
}

/// What `FUNCTION DUMP` gives for the sources of some libraries.
pub fn dump_libraries<'a>(
    codes: impl Iterator<Item = &'a [u8]>,
    compression: Compression,
) -> Vec<u8> {
    let mut sink = Sink::new(Vec::new(), compression);
    for code in codes {
        sink.out.push(opcode::FUNCTION_2);
        sink.string(code).expect("a vector takes every write");
    }
    seal(sink.out)
}

/// Like [`restore`], for the result of [`dump_libraries`].
pub fn restore_libraries(payload: &[u8], expansion_max: usize) -> Result<Vec<Vec<u8>>, Problem> {
    let (mut source, mut codes) =
        (Source::new(open(payload, VERSION_MAX)?, expansion_max), Vec::new());
    while !source.input.is_empty() {
        match source.byte()? {
            opcode::FUNCTION_1 => return Err(Problem::Unsupported(Unsupported::EarlyLibrary)),
            opcode::FUNCTION_2 => codes.push(source.owned_string()?),
            other => return Err(Problem::UnknownType(other)),
        }
    }
    Ok(codes)
}

fn seal(mut payload: Vec<u8>) -> Vec<u8> {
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
