//! A listpack is its size, a count, and the entries. Each ends with a back link: its own size.

use resp::parse_integer;

use super::{Cursor, END, Entry, Visit, fits};
use crate::Problem;
use crate::error::Result;

const DAMAGED: Problem = Problem::Corrupt("a listpack is damaged");
const HEADER_BYTES: usize = 6;
const UNCOUNTED: usize = 0xffff;

/// Older writers, Redis 7.0 among them, give these a back link that is one byte longer than it has
/// to be. Newer ones do not.
const PADDED_SIZES: [usize; 3] = [(1 << 14) - 1, (1 << 21) - 1, (1 << 28) - 1];

/// The first bytes of the integers that follow in whole bytes, and how many those are.
const WIDE_INTEGERS: [(u8, usize); 4] = [(0xf1, 2), (0xf2, 3), (0xf3, 4), (0xf4, 8)];

/// The longest element with a short header, and the most bytes that [`build`] adds to such a one.
pub(crate) const ELEMENT_BYTES_MAX: usize = 0xfff;
pub(crate) const ELEMENT_OVERHEAD_MAX: usize = 4;

pub(crate) fn walk<'a>(blob: &'a [u8], visit: Visit<'_, 'a>) -> Result<()> {
    let mut rest = Cursor::terminated(blob).ok_or(DAMAGED)?;
    if rest.unsigned(4) != Some(blob.len()) {
        return Err(DAMAGED);
    }
    let (announced, mut count) = (rest.unsigned(2).ok_or(DAMAGED)?, 0);
    while let before @ 1.. = rest.0.len() {
        let entry = entry(&mut rest).ok_or(DAMAGED)?;
        let size = before - rest.0.len();
        let is_padded = PADDED_SIZES.contains(&size) && rest.0.first() == Some(&0);
        if !back_link(size, is_padded.into()).all(|byte| rest.byte() == Some(byte)) {
            return Err(DAMAGED);
        }
        visit(entry)?;
        count += 1;
    }
    if [count, UNCOUNTED].contains(&announced) { Ok(()) } else { Err(DAMAGED) }
}

fn entry<'a>(rest: &mut Cursor<'a>) -> Option<Entry<'a>> {
    let len = match rest.byte()? {
        first @ ..0x80 => return Some(Entry::Integer(first.into())),
        first @ 0x80..0xc0 => (first & 0x3f).into(),
        first @ 0xc0..0xe0 => {
            let thirteen_bits = i16::from_be_bytes([first, rest.byte()?]) << 3 >> 3;
            return Some(Entry::Integer(thirteen_bits.into()));
        }
        first @ 0xe0..0xf0 => u16::from_be_bytes([first & 0x0f, rest.byte()?]).into(),
        0xf0 => rest.unsigned(4)?,
        first => {
            let (_, width) = WIDE_INTEGERS.into_iter().find(|&(known, _)| known == first)?;
            return rest.signed(width).map(Entry::Integer);
        }
    };
    rest.bytes(len).map(Entry::String)
}

/// Seven bits to a byte, with the top bit set in all but the first.
fn back_link(size: usize, leading_zeros: u32) -> impl Iterator<Item = u8> {
    let last = size.ilog2() / 7 + leading_zeros;
    (0..=last).map(move |at| (size >> (7 * (last - at))) as u8 & 0x7f | u8::from(at > 0) << 7)
}

pub(crate) struct Builder {
    blob: Vec<u8>,
    count: usize,
}

/// The listpack of the elements that `fill` pushes.
pub(crate) fn build(fill: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let mut builder = Builder { blob: Vec::with_capacity(256), count: 0 };
    builder.blob.resize(HEADER_BYTES, 0);
    fill(&mut builder);
    let Builder { mut blob, count } = builder;
    blob.push(END);
    let size = blob.len() as u32;
    blob[..4].copy_from_slice(&size.to_le_bytes());
    blob[4..HEADER_BYTES].copy_from_slice(&(count.min(UNCOUNTED) as u16).to_le_bytes());
    blob
}

impl Builder {
    pub(crate) fn push(&mut self, element: &[u8]) {
        if let Some(integer) = parse_integer(element) {
            return self.push_integer(integer);
        }
        let (start, blob) = (self.blob.len(), &mut self.blob);
        match element.len() {
            len @ ..0x40 => blob.push(0x80 | len as u8),
            len @ ..=ELEMENT_BYTES_MAX => blob.extend((0xe000 | len as u16).to_be_bytes()),
            len => blob.extend([0xf0].into_iter().chain((len as u32).to_le_bytes())),
        }
        blob.extend_from_slice(element);
        self.end_entry(start);
    }

    pub(crate) fn push_integer(&mut self, integer: i64) {
        let (start, blob) = (self.blob.len(), &mut self.blob);
        match integer {
            0..0x80 => blob.push(integer as u8),
            _ if fits(integer, 13) => blob.extend((0xc000 | integer as u16 & 0x1fff).to_be_bytes()),
            _ => {
                let [narrow @ .., widest] = WIDE_INTEGERS;
                let holds = |&(_, width): &(u8, usize)| fits(integer, 8 * width);
                let (first, width) = narrow.into_iter().find(holds).unwrap_or(widest);
                blob.push(first);
                blob.extend_from_slice(&integer.to_le_bytes()[..width]);
            }
        }
        self.end_entry(start);
    }

    fn end_entry(&mut self, start: usize) {
        let size = self.blob.len() - start;
        self.blob.extend(back_link(size, PADDED_SIZES.contains(&size).into()));
        self.count += 1;
    }
}
