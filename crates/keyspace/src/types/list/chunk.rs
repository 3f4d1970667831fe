//! A run of items in one allocation, with a gap at each end.
//!
//! A push fills a gap and a pop widens one, so neither moves the other items. An *offset* counts
//! bytes from the first item, and so survives a change of the gaps.

use std::ops::Range;

use super::End::{self, Back, Front};
use super::item::{self, Item};
use crate::memory::block_size;

/// Bounds the work of a change in the middle. Only a chunk with a single item is ever larger.
pub(super) const BYTES_MAX: usize = 8192;

#[derive(Clone, Default)]
pub(super) struct Chunk {
    buffer: Box<[u8]>,
    /// By [`End`].
    gaps: [u16; 2],
    len: u16,
}

impl Chunk {
    /// A chunk of one item, with any room to spare at `end`.
    pub(super) fn of(item: Item<'_>, end: End) -> Self {
        Self::with_room(item, end, 0)
    }

    /// Like [`Self::of`], with at least `bytes` in all.
    pub(super) fn with_room(item: Item<'_>, end: End, bytes: usize) -> Self {
        let size = item.size();
        let capacity = if size > BYTES_MAX { size } else { block_size(size.max(bytes)) };
        let mut chunk = Self { buffer: vec![0; capacity].into(), gaps: [0; 2], len: 1 };
        chunk.gaps[end as usize] = (capacity - size) as u16;
        let window = chunk.window();
        item.write(&mut chunk.buffer[window]);
        chunk
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        block_size(self.buffer.len())
    }

    /// The encoded items.
    #[inline]
    pub(super) fn items(&self) -> &[u8] {
        &self.buffer[self.window()]
    }

    /// The encoded items from the one at `index` on, for a walk that starts at `from`.
    #[inline]
    pub(super) fn items_from(&self, index: usize, from: End) -> &[u8] {
        match from {
            Front => &self.items()[self.offset(index)..],
            Back => &self.items()[..self.offset(index + 1)],
        }
    }

    /// Returns false, having changed nothing, if the chunk is full.
    #[inline]
    pub(super) fn push(&mut self, end: End, item: Item<'_>) -> bool {
        let size = item.size();
        if self.len == 0 {
            *self = Self::of(item, end);
        } else if size <= self.gap(end) || self.wanted(end, size) <= BYTES_MAX {
            self.insert(end, if end == Front { 0 } else { self.used() }, item);
        } else {
            return false;
        }
        true
    }

    /// Removes `count` items, which the chunk has.
    #[inline]
    pub(super) fn pop(&mut self, end: End, count: usize) {
        self.cut(self.offsets(end.mirror(0..count, self.len())), count);
    }

    /// Puts `item` in the place of those at `indexes`. Returns false, having changed nothing, if it
    /// does not fit.
    pub(super) fn splice(&mut self, indexes: Range<usize>, item: Item<'_>) -> bool {
        let offsets = self.offsets(indexes.clone());
        if indexes.len() == self.len() {
            *self = Self::of(item, Back);
        } else if offsets.len() == item.size() {
            let start = self.gap(Front) + offsets.start;
            item.write(&mut self.buffer[start..start + offsets.len()]);
        } else if self.used() - offsets.len() + item.size() <= BYTES_MAX {
            let side = self.shorter_side(&offsets);
            self.cut(offsets.clone(), indexes.len());
            self.insert(side, offsets.start, item);
        } else {
            return false;
        }
        true
    }

    /// Removes the first `limit` items that equal `item`, and returns how many there were.
    pub(super) fn remove(&mut self, item: Item<'_>, from: End, limit: usize) -> usize {
        let (mut removed, mut passed) = (0, 0);
        while removed < limit {
            let used = self.used();
            let mut rest = &self.items()[from.mirror(passed..used, used)];
            let size = loop {
                if rest.is_empty() {
                    return removed;
                }
                let encoded = item::take(&mut rest, from);
                if Item::read(encoded) == item {
                    break encoded.len();
                }
                passed += encoded.len();
            };
            self.cut(from.mirror(passed..passed + size, used), 1);
            removed += 1;
        }
        removed
    }

    /// Moves the items from `index` on into a new chunk.
    pub(super) fn split_off(&mut self, index: usize) -> Self {
        if index == 0 {
            return std::mem::take(self);
        }
        let (offsets, count) = (self.offset(index)..self.used(), self.len() - index);
        let mut tail = Self::default();
        tail.append(&self.items()[offsets.clone()], count);
        self.cut(offsets, count);
        tail
    }

    /// Appends the items of `next`, or gives it back if they do not fit.
    pub(super) fn absorb(&mut self, next: Self) -> Option<Self> {
        if self.len == 0 {
            *self = next;
        } else if next.len == 0 || self.used() + next.used() <= BYTES_MAX {
            self.append(next.items(), next.len());
        } else {
            return Some(next);
        }
        None
    }

    fn append(&mut self, items: &[u8], count: usize) {
        if items.len() > self.gap(Back) {
            self.lay_out(block_size(self.used() + items.len()), Front, 0);
        }
        let end = self.window().end;
        self.buffer[end..end + items.len()].copy_from_slice(items);
        self.gaps[Back as usize] -= items.len() as u16;
        self.len += count as u16;
    }

    /// Moves the items on one `side` of `offset` outwards, and writes `item` there. It must fit.
    #[inline]
    fn insert(&mut self, side: End, offset: usize, item: Item<'_>) {
        let size = item.size();
        if size > self.gap(side) {
            self.widen(side, size);
        }
        let window = self.window();
        let at = window.start + offset;
        let start = match side {
            Front => {
                self.shift(window.start..at, window.start - size);
                at - size
            }
            Back => {
                self.shift(at..window.end, at + size);
                at
            }
        };
        item.write(&mut self.buffer[start..start + size]);
        self.gaps[side as usize] -= size as u16;
        self.len += 1;
    }

    /// Removes the `count` items at `offsets`.
    #[inline]
    fn cut(&mut self, offsets: Range<usize>, count: usize) {
        if count == self.len() {
            *self = Self::default();
            return;
        }
        let (window, side) = (self.window(), self.shorter_side(&offsets));
        let hole = window.start + offsets.start..window.start + offsets.end;
        match side {
            Front => self.shift(window.start..hole.start, window.start + hole.len()),
            Back => self.shift(hole.end..window.end, hole.start),
        }
        self.gaps[side as usize] += hole.len() as u16;
        self.len -= count as u16;
        // Growth leaves less than a third free, so a push does not undo this at once.
        let capacity = block_size(self.used());
        if 3 * capacity < 2 * self.buffer.len() {
            self.lay_out(capacity, side.opposite(), 0);
        }
    }

    /// The capacity that it takes to add `size` bytes at `end`. A queue creeps through its buffer and
    /// has to be moved back each time it reaches the edge; an eighth to spare makes that rare.
    #[inline]
    fn wanted(&self, end: End, size: usize) -> usize {
        self.used() + size + self.gap(end.opposite()).min(self.used() / 8)
    }

    /// Makes the gap at `end` at least `size`. The allocator's size classes are far enough apart to
    /// amortise growth.
    #[inline(never)]
    fn widen(&mut self, end: End, size: usize) {
        let capacity = block_size(self.wanted(end, size).min(BYTES_MAX)).max(self.buffer.len());
        // The other end keeps a share, in case the pushes alternate.
        let other_gap = self.gap(end.opposite()).min((capacity - self.used() - size) / 2);
        self.lay_out(capacity, end.opposite(), other_gap);
    }

    /// Moves the items into `capacity` bytes, leaving `gap` at `end` and the rest at the other.
    #[inline(never)]
    fn lay_out(&mut self, capacity: usize, end: End, gap: usize) {
        let old = self.window();
        let new = end.mirror(gap..gap + old.len(), capacity);
        if capacity == self.buffer.len() {
            self.shift(old, new.start);
        } else {
            let mut buffer = Vec::with_capacity(capacity);
            buffer.resize(new.start, 0);
            buffer.extend_from_slice(&self.buffer[old]);
            buffer.resize(capacity, 0);
            self.buffer = buffer.into_boxed_slice();
        }
        self.gaps = [new.start as u16, (capacity - new.end) as u16];
    }

    /// At either end there is nothing to move, which is worth a branch to spare the call.
    #[inline]
    fn shift(&mut self, from: Range<usize>, to: usize) {
        if !from.is_empty() {
            self.buffer.copy_within(from, to);
        }
    }

    #[inline]
    fn offsets(&self, indexes: Range<usize>) -> Range<usize> {
        self.offset(indexes.start)..self.offset(indexes.end)
    }

    /// Where the item at `index` starts, found from the nearer end.
    #[inline]
    fn offset(&self, index: usize) -> usize {
        let (mut rest, after) = (self.items(), self.len() - index);
        if index <= after {
            (0..index).for_each(|_| _ = item::take(&mut rest, Front));
            self.used() - rest.len()
        } else {
            (0..after).for_each(|_| _ = item::take(&mut rest, Back));
            rest.len()
        }
    }

    #[inline]
    fn shorter_side(&self, offsets: &Range<usize>) -> End {
        if offsets.start < self.used() - offsets.end { Front } else { Back }
    }

    #[inline]
    fn gap(&self, end: End) -> usize {
        self.gaps[end as usize].into()
    }

    #[inline]
    fn window(&self) -> Range<usize> {
        self.gap(Front)..self.buffer.len() - self.gap(Back)
    }

    #[inline]
    fn used(&self) -> usize {
        self.buffer.len() - self.gap(Front) - self.gap(Back)
    }
}
