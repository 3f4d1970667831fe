//! The hash table behind keys and large collections.
//!
//! It is extendible hashing: a directory indexed by the top bits of the hash points to small
//! [segments](segment), which grow, split, shrink and merge one at a time. No operation moves more
//! than a segment, so no resize pauses a shard. Segments and their slots are both in hash order, so
//! a scan cursor is simply a hash, and stays valid however the table changes.
//!
//! `hashbrown` would cost a second cache miss for each lookup, cannot be prefetched from outside,
//! and is between 44% and 88% full where this table is between 58% and 88%.

mod segment;

use fastrand::Rng;
use segment::Segment;

use crate::hasher::{CURSOR_BITS, KeyHasher};
use crate::memory::vec_block_size;

/// A full segment with this many items splits instead of growing, which keeps it within 10 KiB.
/// mimalloc packs larger blocks into 512 KiB pages, and since all segments grow at about the same
/// time, stragglers pin the pages of each size: with 1200, that cost 17 bytes a key.
const SPLIT_LEN: u32 = 800;

/// Two sibling segments with no more items than this become one.
const MERGE_LEN: u32 = SPLIT_LEN / 2;

/// A prefix and a tag must fit in a cursor.
const DEPTH_MAX: u32 = CURSOR_BITS - u16::BITS;

/// What a table stores: an owning pointer to a key, with room for a tag.
pub(crate) trait Slot {
    fn key(&self) -> &[u8];
    fn tag(&self) -> u16;
    fn set_tag(&mut self, tag: u16);
    /// Starts loading what the pointer points to.
    fn prefetch(&self);
}

/// Where an item is, until the next insertion or removal.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    segment: u32,
    index: u32,
}

#[derive(Clone)]
pub(crate) struct Table<T> {
    /// `2^depth` indexes into `segments`, or none while the table is empty.
    directory: Vec<u32>,
    segments: Vec<Segment<T>>,
    depth: u32,
    /// How many segments are as deep as the directory. At zero, the directory can halve.
    deepest: usize,
    /// No segment has more slots than this.
    widest: usize,
    len: usize,
    slot_bytes: usize,
    hasher: KeyHasher,
}

impl<T: Slot> Table<T> {
    pub(crate) fn new(hasher: KeyHasher) -> Self {
        let (directory, segments) = (Vec::new(), Vec::new());
        Self { directory, segments, depth: 0, deepest: 0, widest: 0, len: 0, slot_bytes: 0, hasher }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// The memory of the table itself, without what its items point to.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.slot_bytes + vec_block_size(&self.directory) + vec_block_size(&self.segments)
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash(key)
    }

    #[inline]
    pub(crate) fn find(&self, hash: u64, key: &[u8]) -> Option<Place> {
        self.find_by(hash, |item| item.key() == key)
    }

    /// The first item that `accept`s among those that may have `hash`.
    #[inline]
    pub(crate) fn find_by(&self, hash: u64, accept: impl FnMut(&T) -> bool) -> Option<Place> {
        let segment = self.segment_of(hash)?;
        let index = self.segments[segment].find(hash, accept)?;
        Some(Place { segment: segment as u32, index: index as u32 })
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(self.hash(key), key).map(|place| self.at(place))
    }

    #[inline]
    pub(crate) fn at(&self, place: Place) -> &T {
        let slot = &self.segments[place.segment as usize].slots[place.index as usize];
        slot.as_ref().expect("a place names an item")
    }

    /// The item must keep its key and its tag.
    #[inline]
    pub(crate) fn at_mut(&mut self, place: Place) -> &mut T {
        let slot = &mut self.segments[place.segment as usize].slots[place.index as usize];
        slot.as_mut().expect("a place names an item")
    }

    /// Puts `item` where one with the same key was.
    #[inline]
    pub(crate) fn replace(&mut self, place: Place, mut item: T) -> T {
        let old = self.at_mut(place);
        item.set_tag(old.tag());
        std::mem::replace(old, item)
    }

    /// Adds an item whose key is not in the table.
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64, item: T) -> Place {
        let segment = match self.segment_of(hash) {
            Some(segment) if !self.segments[segment].is_full() => segment,
            _ => self.make_room(hash),
        };
        let target = &mut self.segments[segment];
        let (slots, bytes) = (target.slots.len(), target.heap_bytes());
        let index = target.insert(hash, item);
        if target.slots.len() > slots {
            self.slot_bytes += target.heap_bytes() - bytes;
            self.widest = self.widest.max(target.slots.len());
        }
        self.len += 1;
        Place { segment: segment as u32, index: index as u32 }
    }

    #[inline]
    pub(crate) fn remove(&mut self, place: Place) -> T {
        let segment = &mut self.segments[place.segment as usize];
        let item = segment.remove(place.index as usize);
        self.len -= 1;
        if segment.is_sparse() {
            self.shrink(place.segment as usize);
        }
        item
    }

    /// The first step of a prefetch: starts loading the slots where `hash` would be.
    #[inline]
    pub(crate) fn prefetch_slots(&self, hash: u64) {
        if let Some(segment) = self.segment_of(hash) {
            self.segments[segment].prefetch_home(hash);
        }
    }

    /// The second step, once the slots have had time to arrive: starts loading the item.
    #[inline]
    pub(crate) fn prefetch_item(&self, hash: u64) -> Option<&T> {
        let item = self.at(self.find_by(hash, |_| true)?);
        item.prefetch();
        Some(item)
    }

    /// Every item, in no useful order.
    pub(crate) fn iter(&self) -> Iter<'_, T> {
        Iter { segments: self.segments.iter(), slots: [].iter(), remaining: self.len }
    }

    /// An item, each as likely as any other.
    pub(crate) fn random(&self, rng: &mut Rng) -> Option<Place> {
        if self.len == 0 {
            return None;
        }
        // Treating every segment as the widest makes every slot equally likely.
        loop {
            let (segment, index) = (rng.usize(..self.segments.len()), rng.usize(..self.widest));
            if let Some(Some(_)) = self.segments[segment].slots.get(index) {
                return Some(Place { segment: segment as u32, index: index as u32 });
            }
        }
    }

    /// Visits about `count` items in hash order, from `cursor` on. Returns the cursor to go on from,
    /// or 0 at the end. An item that stays in the table is visited exactly once by a whole scan.
    pub(crate) fn scan<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        mut visit: impl FnMut(&'a T),
    ) -> u64 {
        const SHIFT: u32 = u64::BITS - CURSOR_BITS;
        let mut from = (cursor >> CURSOR_BITS == 0).then_some(cursor << SHIFT);
        let mut visited = 0;
        while let Some(start) = from
            && let Some(segment) = self.segment_of(start)
        {
            let segment = &self.segments[segment];
            let first_tag = segment.tag_of(start);
            let mut last_tag = None;
            for item in segment.slots[segment.home(first_tag)..].iter().flatten() {
                let tag = item.tag();
                // A cursor from a deeper table can fall among the items of one tag.
                if tag < first_tag || (tag == first_tag && self.hash(item.key()) < start) {
                    continue;
                }
                if visited >= count.max(1) && last_tag != Some(tag) {
                    return segment.hash_of(tag) >> SHIFT;
                }
                visit(item);
                visited += 1;
                last_tag = Some(tag);
            }
            from = segment.ceiling();
        }
        0
    }

    #[inline]
    fn directory_index(&self, hash: u64) -> usize {
        // In two steps, because a depth of zero would shift by the whole word.
        (hash >> 1 >> (63 - self.depth)) as usize
    }

    #[inline]
    fn segment_of(&self, hash: u64) -> Option<usize> {
        self.directory.get(self.directory_index(hash)).map(|&segment| segment as usize)
    }

    /// Grows or splits the segment for `hash`, and returns the one to insert into.
    #[cold]
    fn make_room(&mut self, hash: u64) -> usize {
        match self.segment_of(hash) {
            None => {
                (self.directory, self.segments) = (vec![0], Vec::with_capacity(1));
                self.attach(Segment::new(0, 0, 0, std::iter::empty()));
            }
            Some(segment) if self.should_split(&self.segments[segment]) => self.split(segment),
            Some(segment) => self.resize(segment),
        }
        self.directory[self.directory_index(hash)] as usize
    }

    /// Keys that crowd under one prefix make their segment large, not the directory.
    fn should_split(&self, segment: &Segment<T>) -> bool {
        let may_deepen = self.depth < DEPTH_MAX && self.directory.len() <= self.len;
        segment.len >= SPLIT_LEN && (segment.depth < self.depth || may_deepen)
    }

    fn resize(&mut self, segment: usize) {
        let mut old = self.detach(segment);
        self.attach(Segment::new(old.floor, old.depth, old.len as usize, old.drain()));
    }

    fn split(&mut self, segment: usize) {
        const PREFETCH_AHEAD: usize = 12;

        if self.segments[segment].depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
            self.deepest = 0;
        }
        let mut old = self.detach(segment);
        let mut lower = Vec::with_capacity(old.len as usize);
        lower.extend(old.drain());
        // The top bit of the old tag picks the half. The new tag needs one more bit of the hash.
        let boundary = lower.partition_point(|item| item.tag() < 0x8000);
        let upper = lower.split_off(boundary);
        let depth = old.depth + 1;
        for (floor, mut items) in [(old.floor, lower), (old.hash_of(0x8000), upper)] {
            for index in 0..items.len() {
                if let Some(ahead) = items.get(index + PREFETCH_AHEAD) {
                    ahead.prefetch();
                }
                let hash = self.hash(items[index].key());
                items[index].set_tag((hash << depth >> 48) as u16);
                if index > 0 && items[index - 1].tag() > items[index].tag() {
                    let tag = items[index].tag();
                    let first = items[..index].partition_point(|item| item.tag() <= tag);
                    items[first..=index].rotate_right(1);
                }
            }
            self.attach(Segment::new(floor, depth, items.len(), items.into_iter()));
        }
    }

    #[cold]
    fn shrink(&mut self, segment: usize) {
        if self.len == 0 {
            *self = Self::new(self.hasher);
            return;
        }
        let floor = self.segments[segment].floor;
        self.resize(segment);
        while self.merge_with_sibling(floor) {}
        while self.deepest == 0 {
            self.directory = self.directory.iter().step_by(2).copied().collect();
            self.depth -= 1;
            self.deepest = self.segments.iter().filter(|other| other.depth == self.depth).count();
            self.segments.shrink_to(self.directory.len());
        }
    }

    /// Merges the segment for `hash` with its sibling, if both are small.
    fn merge_with_sibling(&mut self, hash: u64) -> bool {
        let index_of = |table: &Self, hash| table.directory[table.directory_index(hash)] as usize;
        let Segment { floor, depth: depth @ 1.., .. } = self.segments[index_of(self, hash)] else {
            return false;
        };
        let bit = 1 << (u64::BITS - depth);
        let floors = [floor & !bit, floor | bit];
        let [lower, upper] = floors.map(|floor| &self.segments[index_of(self, floor)]);
        let len = lower.len + upper.len;
        if lower.depth != upper.depth || len > MERGE_LEN {
            return false;
        }
        let [lower, upper] = floors.map(|floor| self.detach(index_of(self, floor)).drain());
        let retag = |top: u16| {
            move |mut item: T| {
                item.set_tag(top | item.tag() >> 1);
                item
            }
        };
        let items = lower.map(retag(0)).chain(upper.map(retag(0x8000)));
        self.attach(Segment::new(floors[0], depth - 1, len as usize, items));
        true
    }

    /// Takes a segment out. Its part of the directory is stale until a replacement is attached.
    fn detach(&mut self, index: usize) -> Segment<T> {
        let segment = self.segments.swap_remove(index);
        if index < self.segments.len() {
            self.point_directory_at(index);
        }
        self.slot_bytes -= segment.heap_bytes();
        self.deepest -= usize::from(segment.depth == self.depth);
        segment
    }

    fn attach(&mut self, segment: Segment<T>) {
        let others = if self.segments.is_empty() { 0 } else { self.widest };
        self.widest = others.max(segment.slots.len());
        self.slot_bytes += segment.heap_bytes();
        self.deepest += usize::from(segment.depth == self.depth);
        self.segments.push(segment);
        self.point_directory_at(self.segments.len() - 1);
    }

    fn point_directory_at(&mut self, index: usize) {
        let segment = &self.segments[index];
        let (first, count) =
            (self.directory_index(segment.floor), 1 << (self.depth - segment.depth));
        self.directory[first..first + count].fill(index as u32);
    }
}

pub(crate) struct Iter<'a, T> {
    segments: std::slice::Iter<'a, Segment<T>>,
    slots: std::slice::Iter<'a, Option<T>>,
    remaining: usize,
}

impl<'a, T: Slot> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        const PREFETCH_AHEAD: usize = 12;
        loop {
            if let Some(Some(ahead)) = self.slots.as_slice().get(PREFETCH_AHEAD) {
                ahead.prefetch();
            }
            match self.slots.next() {
                Some(Some(item)) => {
                    self.remaining -= 1;
                    return Some(item);
                }
                Some(None) => {}
                None => self.slots = self.segments.next()?.slots.iter(),
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T: Slot> ExactSizeIterator for Iter<'_, T> {}

#[cfg(test)]
mod tests;
