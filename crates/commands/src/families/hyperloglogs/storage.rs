//! Reads HyperLogLogs from keys, and writes them so that the journal gets only what has changed.

use keyspace::{Event, KeyMut, KeyRef, StringEdit, Ttl, WrongType};

use super::dense;
use super::register::Register;
use super::sketch::{COUNT_AT, Encoding, HEADER_BYTES, STALE, STALE_AT, Sketch};
use crate::CommandError;

/// Strings are compared in blocks, because a write in the journal costs several bytes of its own.
const BLOCK_BYTES: usize = 16;

#[inline]
pub(super) fn load(key: KeyRef<'_>) -> Result<Option<Sketch<'_>>, CommandError> {
    key.string()?.map(Sketch::parse).transpose()
}

/// Adds to a key that [`load`] has found dense, with no copy. Returns whether it changed.
#[inline]
pub(super) fn raise_in_place(
    key: &mut KeyMut<'_, '_>,
    registers: impl Iterator<Item = Register>,
) -> Result<bool, WrongType> {
    key.edit_string(Event::PfAdd, |string| {
        let mut is_changed = false;
        for register in registers {
            if let Some((at, bytes)) = dense::patch(&string[HEADER_BYTES..], register) {
                string.write_at(HEADER_BYTES + at, &bytes);
                is_changed = true;
            }
        }
        // Even if it is set: a replica may have counted, and cleared its own.
        if is_changed {
            string.write_at(STALE_AT, &[string[STALE_AT] | STALE]);
        }
        is_changed
    })
}

pub(super) fn save_count(key: &mut KeyMut<'_, '_>, count: i64) -> Result<(), WrongType> {
    key.write_string_at(COUNT_AT, &count.to_le_bytes(), Event::Unannounced).map(drop)
}

/// Counts as a change even if no byte differs.
pub(super) fn save(
    key: &mut KeyMut<'_, '_>,
    sketch: &Sketch<'_>,
    event: Event,
) -> Result<(), WrongType> {
    let (new, old_len) = (sketch.as_bytes(), key.view().string()?.map_or(0, <[u8]>::len));
    // An edit cannot shorten a string. One that lengthens it leaves room to grow, which a dense
    // string would never use.
    if new.len() < old_len || (new.len() > old_len && sketch.encoding() == Encoding::Dense) {
        key.set_string(new, Ttl::Keep, event);
        return Ok(());
    }
    key.edit_string(event, |string| write_differences(string, new))
}

/// Writes the header, and each stretch of blocks that differ.
fn write_differences(string: &mut StringEdit<'_>, new: &[u8]) {
    let mut stretch = 0..HEADER_BYTES;
    for start in (HEADER_BYTES..new.len()).step_by(BLOCK_BYTES) {
        let end = new.len().min(start + BLOCK_BYTES);
        if string.get(start..end) == Some(&new[start..end]) {
            continue;
        }
        if stretch.end < start {
            string.write_at(stretch.start, &new[stretch.clone()]);
            stretch.start = start;
        }
        stretch.end = end;
    }
    string.write_at(stretch.start, &new[stretch]);
}
