//! A sequence of byte strings in one allocation, which can be walked from either end.
//!
//! An item has its length on both sides: one byte if it is under 255, or else the byte 255 on the
//! outside and four bytes on the inside. An item is named by its *offset* in the buffer.

use std::ops::Range;

use crate::memory::block_size;

const LONG: u8 = 255;

#[derive(Clone, Default)]
pub(super) struct Pack {
    buffer: Box<[u8]>,
    used: u32,
    len: u32,
}

impl Pack {
    /// No collection stays packed past this, whatever the configuration allows.
    pub(super) const BYTES_MAX: usize = 1 << 30;

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    /// The offset after the last item.
    #[inline]
    pub(super) fn end(&self) -> usize {
        self.used as usize
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        block_size(self.buffer.len())
    }

    #[inline]
    pub(super) fn iter(&self) -> Iter<'_> {
        Iter { bytes: &self.buffer, front: 0, back: self.end(), remaining: self.len() }
    }

    /// The items at `indexes`, which must all exist, reached by the shortest walk.
    #[inline]
    pub(super) fn range(&self, indexes: Range<usize>) -> Iter<'_> {
        let (mut items, after) = (self.iter(), self.len() - indexes.end);
        let mut skip_front = |count| {
            items.by_ref().take(count).for_each(drop);
            items.front
        };
        let mut from_back = self.iter();
        let mut skip_back = |count| {
            from_back.by_ref().rev().take(count).for_each(drop);
            from_back.back
        };
        let (front, back) = if indexes.len() >= indexes.start.max(after) {
            (skip_front(indexes.start), skip_back(after))
        } else if indexes.start < after {
            (skip_front(indexes.start), skip_front(indexes.len()))
        } else {
            let back = skip_back(after);
            (skip_back(indexes.len()), back)
        };
        Iter { bytes: &self.buffer, front, back, remaining: indexes.len() }
    }

    #[inline]
    pub(super) fn push(&mut self, items: &[&[u8]]) {
        self.splice(self.end()..self.end(), 0, items);
    }

    /// Replaces the `count` items that occupy `offsets` with `items`.
    #[inline]
    pub(super) fn splice(&mut self, offsets: Range<usize>, count: usize, items: &[&[u8]]) {
        let added: usize = items.iter().map(|item| encoded_len(item.len())).sum();
        let (old_end, new_end) = (self.end(), self.end() - offsets.len() + added);
        if new_end > self.buffer.len() {
            self.reallocate(new_end);
        }
        if added != offsets.len() {
            self.buffer.copy_within(offsets.end..old_end, offsets.start + added);
        }
        let mut offset = offsets.start;
        for item in items {
            let end = offset + encoded_len(item.len());
            encode(item, &mut self.buffer[offset..end]);
            offset = end;
        }
        self.used = u32::try_from(new_end).expect("a pack stays under 4 GiB");
        self.len = (self.len() - count + items.len()) as u32;
        if block_size(new_end) <= self.buffer.len() / 2 {
            self.reallocate(new_end);
        }
    }

    /// Moves the items at `offsets` in front of the one at `to`, and returns their new offsets.
    pub(super) fn relocate(&mut self, offsets: Range<usize>, to: usize) -> Range<usize> {
        let bytes = offsets.len();
        if to <= offsets.start {
            self.buffer[to..offsets.end].rotate_right(bytes);
            to..to + bytes
        } else {
            self.buffer[offsets.start..to].rotate_left(bytes);
            to - bytes..to
        }
    }

    /// The allocator's size classes are far enough apart to amortise growth.
    fn reallocate(&mut self, bytes: usize) {
        let size = block_size(bytes);
        let kept = self.end().min(size);
        let mut buffer = Vec::with_capacity(size);
        buffer.extend_from_slice(&self.buffer[..kept]);
        buffer.resize(size, 0);
        self.buffer = buffer.into_boxed_slice();
    }
}

#[inline]
const fn encoded_len(item_len: usize) -> usize {
    item_len + if item_len < LONG as usize { 2 } else { 10 }
}

#[inline]
fn encode(item: &[u8], into: &mut [u8]) {
    let last = into.len() - 1;
    if item.len() < LONG.into() {
        (into[0], into[last]) = (item.len() as u8, item.len() as u8);
        into[1..last].copy_from_slice(item);
    } else {
        let len = (item.len() as u32).to_le_bytes();
        (into[0], into[last]) = (LONG, LONG);
        into[1..5].copy_from_slice(&len);
        into[5..last - 4].copy_from_slice(item);
        into[last - 4..last].copy_from_slice(&len);
    }
}

#[derive(Clone)]
pub(super) struct Iter<'a> {
    bytes: &'a [u8],
    front: usize,
    back: usize,
    remaining: usize,
}

impl Iter<'_> {
    /// The offsets of the items that have not been yielded from either end.
    #[inline]
    pub(super) fn offsets(&self) -> Range<usize> {
        self.front..self.back
    }

    fn long_len(&self, at: usize) -> usize {
        u32::from_le_bytes(std::array::from_fn(|byte| self.bytes[at + byte])) as usize
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (margin, len) = match self.bytes[self.front] {
            LONG => (5, self.long_len(self.front + 1)),
            len => (1, len.into()),
        };
        let start = self.front + margin;
        self.front = start + len + margin;
        Some(&self.bytes[start..start + len])
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a [u8]> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (margin, len) = match self.bytes[self.back - 1] {
            LONG => (5, self.long_len(self.back - 5)),
            len => (1, len.into()),
        };
        let end = self.back - margin;
        self.back = end - len - margin;
        Some(&self.bytes[end - len..end])
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_vector() {
        let (mut pack, mut model) = (Pack::default(), Vec::<Vec<u8>>::new());
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..3000 {
            let start = rng.usize(..=model.len());
            let end = rng.usize(start..=model.len().min(start + 3));
            let item =
                |rng: &mut fastrand::Rng| vec![rng.u8(..); [0, 3, 254, 255, 700][rng.usize(..5)]];
            let items: Vec<Vec<u8>> = (0..rng.usize(..4)).map(|_| item(&mut rng)).collect();

            let iter = pack.range(start..end);
            assert!(iter.clone().eq(&model[start..end]));
            let slices: Vec<&[u8]> = items.iter().map(Vec::as_slice).collect();
            pack.splice(iter.offsets(), end - start, &slices);
            model.splice(start..end, items);

            assert!(pack.iter().eq(&model));
            assert!(pack.iter().rev().eq(model.iter().rev()));
            assert!(pack.heap_bytes() <= 2 * block_size(pack.end()));
        }
    }
}
