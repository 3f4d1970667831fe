//! Consecutive entries in one allocation, behind the field names that they may share.

use super::entry::{Draft, Entries, mark_deleted};
use super::ordered::Keyed;
use super::word::{Word, Words};
use super::{EntryHead, STREAM_ENTRY_BYTES_MAX, StreamEntry, StreamId, weight};
use crate::memory::{block_size, vec_block_size};
use crate::{Element, PackLimits};

/// A new node is given the room that the last one needed, up to this.
const FIRST_ROOM_MAX: usize = 4096;

#[derive(Clone)]
pub struct StreamNode {
    /// What the ids of the entries are stored relative to.
    base: StreamId,
    /// This is `base`, unless the node was emptied and `XSETID` then let lower ids in.
    floor: StreamId,
    bytes: Vec<u8>,
    name_count: usize,
    names_end: usize,
    /// Every entry before this offset is deleted. It spares each trim a walk over the earlier ones.
    live_start: usize,
    live: usize,
    deleted: usize,
    weight: usize,
}

impl StreamNode {
    pub(super) fn new<'w>(
        base: StreamId,
        names: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
        expected_bytes: usize,
    ) -> Self {
        let names = names.map(Word::new);
        let (name_count, names_end) = (names.len(), names.clone().map(Word::size).sum::<usize>());
        let room = names_end.max(expected_bytes.min(FIRST_ROOM_MAX));
        let mut bytes = Vec::with_capacity(block_size(room));
        names.clone().for_each(|name| name.write(&mut bytes));
        Self {
            base,
            floor: base,
            bytes,
            name_count,
            names_end,
            live_start: names_end,
            live: 0,
            deleted: 0,
            weight: weight::of_opening(names),
        }
    }

    /// No entry of this node is lower, and no live entry of an earlier node is as high.
    #[inline]
    pub fn floor(&self) -> StreamId {
        self.floor
    }

    pub(crate) fn base(&self) -> StreamId {
        self.base
    }

    /// How many entries are live.
    #[inline]
    pub fn len(&self) -> usize {
        self.live
    }

    pub fn is_empty(&self) -> bool {
        self.live == 0
    }

    pub fn deleted(&self) -> usize {
        self.deleted
    }

    /// The names that entries may share.
    #[inline]
    pub fn names(&self) -> impl ExactSizeIterator<Item = Element<'_>> {
        self.shared_names().map(Word::element)
    }

    /// Every entry, the deleted ones too.
    pub fn entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.entries_from(self.names_end)
    }

    #[inline]
    pub(super) fn live_entries(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.entries_from(self.live_start).filter(|entry| !entry.head().is_deleted)
    }

    pub(super) fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.find_live(|other| other >= id).map(|(_, entry)| entry).filter(|it| it.id() == id)
    }

    #[inline]
    pub(super) fn has_names<'w>(&self, names: impl ExactSizeIterator<Item = &'w [u8]>) -> bool {
        names.len() == self.name_count
            && self.shared_names().zip(names).all(|(shared, name)| shared == Word::new(name))
    }

    /// Whether the node takes another entry, whose names and values have so many `bytes`.
    #[inline]
    pub(super) fn has_room(&self, bytes: usize, limits: &PackLimits) -> bool {
        let or_unlimited = |limit| if limit == 0 { usize::MAX } else { limit };
        let weight = self.weight + weight::of_count(self.live) + weight::of_count(self.deleted);
        weight + bytes < or_unlimited(limits.stream_node_bytes).min(STREAM_ENTRY_BYTES_MAX)
            && self.live + self.deleted < or_unlimited(limits.stream_node_entries)
    }

    #[inline]
    pub(super) fn push<'w>(
        &mut self,
        head: EntryHead,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) {
        let (words, mut word_bytes) = (words.map(Word::new), 0);
        self.weight += weight::of_entry(head.id, self.base, head.names, words.len());
        for word in words.clone() {
            word_bytes += word.size();
            self.weight += weight::of_word(word);
        }
        let (draft, len) = (Draft::new(head, self.base, words.len(), word_bytes), self.bytes.len());
        if len + draft.size() > self.bytes.capacity() {
            self.bytes.reserve_exact(block_size(len + draft.size().max(len / 2)) - len);
        }
        draft.write(words, &mut self.bytes);
        self.floor = self.floor.min(head.id);
        *(if head.is_deleted { &mut self.deleted } else { &mut self.live }) += 1;
    }

    /// Gives back the room for more entries, and returns the bytes in use.
    pub(super) fn close(&mut self) -> usize {
        if block_size(self.bytes.len()) < vec_block_size(&self.bytes) {
            // A copy, because the allocator would not shrink the block by less than half.
            self.bytes = self.bytes.as_slice().into();
        }
        self.bytes.len()
    }

    /// Returns whether there was such an entry.
    pub(super) fn delete(&mut self, id: StreamId) -> bool {
        let found = self.find_live(|other| other >= id).filter(|(_, entry)| entry.id() == id);
        found.map(|(offset, _)| offset).map(|offset| self.delete_at(offset)).is_some()
    }

    pub(super) fn delete_first(&mut self) {
        if let Some((offset, _)) = self.find_live(|_| true) {
            self.delete_at(offset);
        }
    }

    fn delete_at(&mut self, offset: usize) {
        mark_deleted(&mut self.bytes[offset..]);
        (self.live, self.deleted) = (self.live - 1, self.deleted + 1);
        self.live_start = self.find_live(|_| true).map_or(self.bytes.len(), |(offset, _)| offset);
    }

    /// The first live entry whose id is wanted, and its offset.
    #[inline]
    fn find_live(&self, is_wanted: impl Fn(StreamId) -> bool) -> Option<(usize, StreamEntry<'_>)> {
        let mut entries = self.entries_from(self.live_start);
        loop {
            let (offset, entry) = (self.bytes.len() - entries.bytes.len(), entries.next()?);
            if !entry.head().is_deleted && is_wanted(entry.id()) {
                return Some((offset, entry));
            }
        }
    }

    #[inline]
    fn shared_names(&self) -> Words<'_> {
        Words { bytes: &self.bytes[..self.names_end], len: self.name_count }
    }

    #[inline]
    fn entries_from(&self, offset: usize) -> Entries<'_> {
        Entries { bytes: &self.bytes[offset..], base: self.base, shared_names: self.shared_names() }
    }
}

impl Keyed for StreamNode {
    type Key = StreamId;

    #[inline]
    fn key(&self) -> &StreamId {
        &self.floor
    }

    #[inline]
    fn heap_bytes(&self) -> usize {
        vec_block_size(&self.bytes)
    }
}
