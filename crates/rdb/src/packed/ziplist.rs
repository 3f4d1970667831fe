//! A ziplist is its size, the offset of its last entry, a count, and the entries. Each starts with
//! the size of the one before.

use super::{Cursor, Entry, Visit};
use crate::Problem;
use crate::error::Result;

const DAMAGED: Problem = Problem::Corrupt("a ziplist is damaged");
const UNCOUNTED: usize = 0xffff;

pub(crate) fn walk<'a>(blob: &'a [u8], visit: Visit<'_, 'a>) -> Result<()> {
    let mut rest = Cursor::terminated(blob).ok_or(DAMAGED)?;
    let [Some(size), Some(last_offset), Some(announced)] = [4, 4, 2].map(|it| rest.unsigned(it))
    else {
        return Err(DAMAGED);
    };
    if size != blob.len() || last_offset >= size {
        return Err(DAMAGED);
    }
    let (mut count, mut previous_size) = (0, 0);
    while let before @ 1.. = rest.0.len() {
        if rest.short_or_long() != Some(previous_size) {
            return Err(DAMAGED);
        }
        visit(entry(&mut rest).ok_or(DAMAGED)?)?;
        (count, previous_size) = (count + 1, before - rest.0.len());
    }
    let ends_right = count == 0 || last_offset == size - 1 - previous_size;
    if ends_right && [count, UNCOUNTED].contains(&announced) { Ok(()) } else { Err(DAMAGED) }
}

fn entry<'a>(rest: &mut Cursor<'a>) -> Option<Entry<'a>> {
    // Unlike all else here, the length of a string is big-endian.
    let len = match rest.byte()? {
        first @ ..0x40 => first.into(),
        first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, rest.byte()?]).into(),
        0x80..0xc0 => u32::from_be_bytes(*rest.bytes(4)?.first_chunk()?) as usize,
        first => return integer(first, rest).map(Entry::Integer),
    };
    rest.bytes(len).map(Entry::String)
}

fn integer(first: u8, rest: &mut Cursor<'_>) -> Option<i64> {
    match first {
        0xf1..=0xfd => Some((first - 0xf1).into()),
        0xfe => rest.signed(1),
        0xc0 => rest.signed(2),
        0xf0 => rest.signed(3),
        0xd0 => rest.signed(4),
        0xe0 => rest.signed(8),
        _ => None,
    }
}
