//! The chunks of a large list. Their headers lie side by side, so finding an index reads 24 bytes
//! for each chunk that it passes, and follows no pointer.

use std::collections::{VecDeque, vec_deque};
use std::mem;
use std::ops::Range;

use super::End::{self, Back, Front};
use super::chunk::{BYTES_MAX, Chunk};
use super::item::Item;
use crate::memory::block_size;

/// With this many chunks, a new one at either end starts at its full size. Growing it would copy it
/// some thirty times, and leave a partly used page of each size in the allocator.
const LONG_CHAIN: usize = 16;

/// No chunk is empty, unless it is the only one.
#[derive(Clone)]
pub(super) struct Chain {
    chunks: VecDeque<Chunk>,
    len: usize,
    chunk_bytes: usize,
}

impl Chain {
    pub(super) fn new(first: Chunk) -> Self {
        let mut chain = Self { chunks: VecDeque::with_capacity(2), len: 0, chunk_bytes: 0 };
        chain.add(0, first);
        chain
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn chunks(&self) -> &VecDeque<Chunk> {
        &self.chunks
    }

    /// Counts the box that the chain is in.
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        let headers = block_size(self.chunks.capacity() * size_of::<Chunk>());
        block_size(size_of::<Self>()) + headers + self.chunk_bytes
    }

    /// The encoded items of one chunk from the element at `index` on, and the chunks after those,
    /// for a walk that starts at `from`.
    #[inline]
    pub(super) fn items_from(
        &self,
        index: usize,
        from: End,
    ) -> (&[u8], vec_deque::Iter<'_, Chunk>) {
        let (at, index) = self.locate(index);
        let later = if from == Front { at + 1..self.chunks.len() } else { 0..at };
        (self.chunks[at].items_from(index, from), self.chunks.range(later))
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, item: Item<'_>) {
        let at = end.mirror_index(0, self.chunks.len());
        if !self.edit(at, |chunk| chunk.push(end, item)) {
            let room = if self.chunks.len() >= LONG_CHAIN { BYTES_MAX } else { 0 };
            self.add(if end == Front { 0 } else { at + 1 }, Chunk::with_room(item, end, room));
        }
    }

    /// Removes `count` elements, which the chain has.
    #[inline]
    pub(super) fn pop(&mut self, end: End, mut count: usize) {
        while count > 0 {
            let at = end.mirror_index(0, self.chunks.len());
            let popped = count.min(self.chunks[at].len());
            self.edit(at, |chunk| chunk.pop(end, popped));
            if self.chunks[at].len() == 0 {
                self.discard(at..at + 1);
            }
            count -= popped;
        }
    }

    /// Puts `item` at `index`, where there is an element, in the place of `replaced` (0 or 1).
    pub(super) fn splice(&mut self, index: usize, replaced: usize, item: Item<'_>) {
        let (at, index) = self.locate(index);
        if self.edit(at, |chunk| chunk.splice(index..index + replaced, item)) {
            return self.merge_around(at..at + 1);
        }
        let tail = self.edit(at, |chunk| chunk.split_off(index + replaced));
        self.edit(at, |chunk| chunk.pop(Back, replaced));
        self.add(at + 1, Chunk::of(item, Back));
        self.add(at + 2, tail);
        self.merge_around(at..at + 3);
    }

    /// Removes the first `limit` elements that equal `item`, and returns how many there were.
    pub(super) fn remove(&mut self, item: Item<'_>, from: End, limit: usize) -> usize {
        let (count, mut removed, mut visited) = (self.chunks.len(), 0, 0);
        while visited < count && removed < limit {
            let at = from.mirror_index(visited, count);
            removed += self.edit(at, |chunk| chunk.remove(item, from, limit - removed));
            visited += 1;
        }
        if removed > 0 {
            self.merge_around(from.mirror(0..visited, count));
        }
        removed
    }

    /// Takes the contents, if they are in no more than one chunk.
    #[inline]
    pub(super) fn take_only_chunk(&mut self) -> Option<Chunk> {
        (self.chunks.len() <= 1).then(|| self.chunks.pop_front().unwrap_or_default())
    }

    /// The chunk that holds the element at `index`, and the element's index in it.
    #[inline]
    fn locate(&self, index: usize) -> (usize, usize) {
        let from = if index < self.len / 2 { Front } else { Back };
        let mut rest = from.mirror_index(index, self.len);
        let holds = |chunk: &Chunk| rest.checked_sub(chunk.len()).map(|left| rest = left).is_none();
        let at = match from {
            Front => self.chunks.iter().position(holds),
            Back => self.chunks.iter().rposition(holds),
        };
        let at = at.expect("the index is in the list");
        (at, from.mirror_index(rest, self.chunks[at].len()))
    }

    /// Joins any neighbours that fit in one chunk, among `changed` and the chunk on each side.
    fn merge_around(&mut self, changed: Range<usize>) {
        let (mut last, end) =
            (changed.start.saturating_sub(1), self.chunks.len().min(changed.end + 1));
        for at in last + 1..end {
            let next = self.edit(at, mem::take);
            if let Some(next) = self.edit(last, |chunk| chunk.absorb(next)) {
                last += 1;
                self.edit(last, |vacant| *vacant = next);
            }
        }
        self.discard(last + 1..end);
    }

    #[inline]
    fn edit<R>(&mut self, at: usize, change: impl FnOnce(&mut Chunk) -> R) -> R {
        let chunk = &mut self.chunks[at];
        let (old_len, old_bytes) = (chunk.len(), chunk.heap_bytes());
        let result = change(chunk);
        self.len = self.len - old_len + chunk.len();
        self.chunk_bytes = self.chunk_bytes - old_bytes + chunk.heap_bytes();
        result
    }

    fn add(&mut self, at: usize, chunk: Chunk) {
        self.len += chunk.len();
        self.chunk_bytes += chunk.heap_bytes();
        self.chunks.insert(at, chunk);
    }

    /// Drops chunks that are empty, and so count for nothing.
    fn discard(&mut self, empty: Range<usize>) {
        self.chunks.drain(empty);
        if self.chunks.len() < self.chunks.capacity() / 4 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }
}
