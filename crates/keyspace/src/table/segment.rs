//! One segment of a table: about a thousand slots at most, in hash order.
//!
//! All items of a segment share the top `depth` bits of their hash, and an item's *tag* is the 16
//! bits after those. Its *home* is the tag scaled to the slots. Items are sorted by tag, each at or
//! after its home with no gap in between. So a lookup reads one cache line and stops at the first
//! greater tag, a resize needs no keys, and the number of slots need not be a power of two.

use super::Slot;
use crate::memory::{block_size, vec_block_size};
use crate::tagged::prefetch;

/// The most slots after the last home, for items that are pushed past it.
const TAIL_SLOTS: usize = 16;

/// Evenly spread items are hardly ever this far from home.
const LINEAR_STEPS_MAX: usize = 32;

#[derive(Clone)]
pub(super) struct Segment<T> {
    pub(super) slots: Vec<Option<T>>,
    homes: u32,
    pub(super) len: u32,
    pub(super) depth: u32,
    /// The lowest hash that belongs here.
    pub(super) floor: u64,
}

impl<T: Slot> Segment<T> {
    /// Builds a segment, at most two thirds full, from `len` items sorted by tag.
    pub(super) fn new(floor: u64, depth: u32, len: usize, items: impl Iterator<Item = T>) -> Self {
        let wanted = len + len / 2 + (len / 4).min(TAIL_SLOTS) + 4;
        let capacity = block_size(wanted * size_of::<Option<T>>()) / size_of::<Option<T>>();
        let homes = (capacity - (capacity / 8).min(TAIL_SLOTS)) as u32;
        let slots = Vec::with_capacity(capacity);
        let mut segment = Self { slots, homes, len: len as u32, depth, floor };
        segment.slots.resize_with(capacity, || None);
        let mut next = 0;
        for item in items {
            next = next.max(segment.home(item.tag()));
            segment.ensure_slot(next);
            segment.slots[next] = Some(item);
            next += 1;
        }
        segment
    }

    #[inline]
    pub(super) fn tag_of(&self, hash: u64) -> u16 {
        (hash << self.depth >> 48) as u16
    }

    /// The lowest hash that has `tag`.
    pub(super) fn hash_of(&self, tag: u16) -> u64 {
        self.floor | u64::from(tag) << 48 >> self.depth
    }

    /// The lowest hash of the next segment, if there is one.
    pub(super) fn ceiling(&self) -> Option<u64> {
        (self.floor | u64::MAX >> self.depth).checked_add(1)
    }

    #[inline]
    pub(super) fn home(&self, tag: u16) -> usize {
        (usize::from(tag) * self.homes as usize) >> 16
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.len >= self.homes - self.homes / 8
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.len < self.homes / 4
    }

    #[inline]
    pub(super) fn prefetch_home(&self, hash: u64) {
        let home = self.slots.as_ptr().wrapping_add(self.home(self.tag_of(hash)));
        prefetch(home);
        // An item sits a slot or two past its home on average, which may be the next line.
        prefetch(home.wrapping_add(4));
    }

    /// The first item with the tag of `hash` that `accept`s.
    #[inline]
    pub(super) fn find(&self, hash: u64, mut accept: impl FnMut(&T) -> bool) -> Option<usize> {
        let tag = self.tag_of(hash);
        let mut index = self.seek(tag);
        loop {
            let item = self.slots.get(index)?.as_ref().filter(|item| item.tag() == tag)?;
            if accept(item) {
                return Some(index);
            }
            index += 1;
        }
    }

    /// Where the items with `tag` start, or would.
    #[inline]
    fn seek(&self, tag: u16) -> usize {
        let is_before = |slot: &Option<T>| slot.as_ref().is_some_and(|item| item.tag() < tag);
        let (home, mut steps) = (self.home(tag), 0);
        while self.slots.get(home + steps).is_some_and(is_before) {
            steps += 1;
            // Keys that arrive in hash order, as from a scan of another table, crowd one end of a
            // segment until the rest arrive. No lower tag lies beyond a gap, so halving works.
            if steps == LINEAR_STEPS_MAX {
                return home + self.slots[home..].partition_point(is_before);
            }
        }
        home + steps
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u64, mut item: T) -> usize {
        let tag = self.tag_of(hash);
        item.set_tag(tag);
        let index = self.seek(tag);
        let (mut carried, mut next) = (Some(item), index);
        while carried.is_some() {
            self.ensure_slot(next);
            std::mem::swap(&mut carried, &mut self.slots[next]);
            next += 1;
        }
        self.len += 1;
        index
    }

    #[inline]
    pub(super) fn remove(&mut self, mut index: usize) -> T {
        let item = self.slots[index].take().expect("a place names an item");
        while matches!(self.slots.get(index + 1), Some(Some(next)) if self.home(next.tag()) <= index)
        {
            self.slots.swap(index, index + 1);
            index += 1;
        }
        self.len -= 1;
        item
    }

    /// Empties the segment, in tag order.
    pub(super) fn drain(&mut self) -> impl Iterator<Item = T> + use<T> {
        std::mem::take(&mut self.slots).into_iter().flatten()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        vec_block_size(&self.slots)
    }

    #[inline]
    fn ensure_slot(&mut self, index: usize) {
        if index == self.slots.len() {
            self.slots.reserve_exact(TAIL_SLOTS);
            self.slots.resize_with(index + TAIL_SLOTS, || None);
        }
    }
}
