//! Streams: entries in the order of their ids, and the groups that consume them.
//!
//! Entries are packed into nodes, which end where Redis's would, because clients see the boundaries
//! through `~` trimming. For the same reason a deleted entry is only marked, and keeps its place
//! until its whole node goes.
//!
//! | Module | Owns |
//! |---|---|
//! | `node`, `entry`, `word` | the packed form |
//! | `weight` | the size that Redis would give a node |
//! | `trim` | removing the oldest entries |
//! | `group` | consumer groups, their consumers and their pending entries |
//! | `progress` | how far a group has read, and its lag |
//! | `ordered` | the sorted container that holds all of these |

mod entry;
mod group;
mod id;
mod node;
mod ordered;
mod progress;
mod trim;
mod weight;
mod word;

use std::ops::RangeInclusive;

pub use self::entry::{EntryHead, FieldNames, StreamEntry};
pub use self::group::{Consumer, ConsumerGroup, Delivery, Pending};
pub use self::id::StreamId;
pub use self::node::StreamNode;
use self::ordered::Ordered;
pub use self::progress::GroupProgress;
pub use self::trim::{TrimPlan, TrimPrecision, TrimTo};
use crate::Edit;
use crate::memory::block_size;
use crate::stored::{StreamChange, encode_words};

/// The most bytes of names and values in an entry, and the size at which any node is full.
pub const STREAM_ENTRY_BYTES_MAX: usize = 1 << 30;

#[derive(Clone, Default)]
pub struct Stream(Box<Parts>);

#[derive(Clone, Default)]
struct Parts {
    /// Every live entry is at or above the floor of its node, and below that of the next. A deleted
    /// one may be higher, since `XSETID` lets its id be used again.
    nodes: Ordered<StreamNode>,
    len: usize,
    /// The id of the last live entry, or zero.
    top: StreamId,
    history: StreamHistory,
    groups: Ordered<ConsumerGroup>,
}

/// What a stream remembers about entries that it may no longer have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StreamHistory {
    /// A new entry must be above this.
    pub last_id: StreamId,
    /// The highest that `XDEL` has removed, or zero.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
}

impl Stream {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn history(&self) -> StreamHistory {
        self.0.history
    }

    /// The id of the first entry, or zero.
    pub fn first_id(&self) -> StreamId {
        self.iter().next().map_or(StreamId::ZERO, |entry| entry.id())
    }

    /// The id of the last entry, or zero.
    #[inline]
    pub fn top_id(&self) -> StreamId {
        self.0.top
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.0.nodes.down_from(&id).next()?.get(id)
    }

    /// Every entry, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.nodes().flat_map(StreamNode::live_entries)
    }

    /// The entries within `ids`, oldest first.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let floor = self.0.nodes.down_from(&start).next().map_or(start, StreamNode::floor);
        let entries = self.0.nodes.up_from(&floor).flat_map(StreamNode::live_entries);
        entries.skip_while(move |it| it.id() < start).take_while(move |it| it.id() <= end)
    }

    /// The entries within `ids`, newest first.
    pub fn range_back(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.0.nodes.down_from(&end).flat_map(|node| node.live_entries().rev());
        entries.skip_while(move |it| it.id() > end).take_while(move |it| it.id() >= start)
    }

    pub fn node_count(&self) -> usize {
        self.0.nodes.len()
    }

    pub fn nodes(&self) -> impl DoubleEndedIterator<Item = &StreamNode> {
        self.0.nodes.iter()
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        block_size(size_of::<Parts>()) + self.0.nodes.heap_bytes() + self.0.groups.heap_bytes()
    }

    pub(crate) fn allocations(&self) -> usize {
        // Counting the blocks of the groups would take a walk, so they are guessed from their size.
        self.node_count() + self.0.groups.heap_bytes() / 1024
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "stream"
    }

    /// The last node, if an entry with this id may go there. Only the first node can lower its floor.
    #[inline]
    fn node_for(&self, id: StreamId) -> Option<&StreamNode> {
        self.0.nodes.last().filter(|node| node.floor() <= id || self.node_count() == 1)
    }
}

impl Edit<'_, Stream> {
    /// Adds an entry, in a new node if the settings say that the last is full. `words` are one or
    /// more names, each followed by its value, and `id` is above the last id.
    #[inline]
    pub fn append<'w>(
        &mut self,
        id: StreamId,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) {
        let (names, values) = (words.clone().step_by(2), words.clone().skip(1).step_by(2));
        let bytes = words.clone().map(<[u8]>::len).sum();
        let node = self.node_for(id).filter(|node| node.has_room(bytes, &self.packing.limits));
        let head = |names| EntryHead { id, names, is_deleted: false };
        let is_added = match node.map(|node| node.has_names(names.clone())) {
            Some(true) => self.push(head(FieldNames::Shared), values),
            Some(false) => self.push(head(FieldNames::Own), words),
            None => self.open_node(id, names) && self.push(head(FieldNames::Shared), values),
        };
        assert!(is_added, "an entry has fields, and an id above the last");
    }

    /// Starts a node for entries from `base` on. Returns false if there are no `names` for them to
    /// share, or the stream has such entries already.
    pub fn open_node<'w>(
        &mut self,
        base: StreamId,
        names: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) -> bool {
        if base <= self.top_id() || names.len() == 0 {
            return false;
        }
        self.record_with(|log| {
            StreamChange::OpenNode(base).encode(log);
            encode_words(names.clone(), log);
        });
        let nodes = &mut self.collection.0.nodes;
        // Such a node is above every live entry, so it has none.
        while let Some(floor) = nodes.last().map(StreamNode::floor).filter(|&it| it >= base) {
            nodes.remove(&floor);
        }
        let bytes_of_last = nodes.edit_last(StreamNode::close);
        nodes.insert(StreamNode::new(base, names, bytes_of_last.unwrap_or(0)));
        true
    }

    /// Adds an entry to the last node, however full. Returns false if its id is out of order, or it
    /// has the wrong number of [words](StreamEntry::words).
    #[inline]
    pub fn push<'w>(
        &mut self,
        head: EntryHead,
        words: impl ExactSizeIterator<Item = &'w [u8]> + Clone,
    ) -> bool {
        let is_whole = |node: &StreamNode| match head.names {
            FieldNames::Shared => words.len() == node.names().len(),
            FieldNames::Own => words.len() > 0 && words.len().is_multiple_of(2),
        };
        if head.id <= self.top_id() || !self.node_for(head.id).is_some_and(is_whole) {
            return false;
        }
        self.record_with(|log| {
            StreamChange::Push(head).encode(log);
            encode_words(words.clone(), log);
        });
        let Parts { nodes, len, top, history, .. } = &mut *self.collection.0;
        nodes.edit_last(|node| node.push(head, words));
        if !head.is_deleted {
            (*len, *top) = (*len + 1, head.id);
            history.last_id = history.last_id.max(head.id);
            history.entries_added = history.entries_added.saturating_add(1);
        }
        true
    }

    /// Deletes an entry, and returns whether there was one.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Parts { nodes, len, history, .. } = &mut *self.collection.0;
        let Some(floor) = nodes.down_from(&id).next().map(StreamNode::floor) else { return false };
        match nodes.edit(&floor, |node| node.delete(id).then(|| node.len())).flatten() {
            None => return false,
            Some(0) => _ = nodes.remove(&floor),
            Some(_) => {}
        }
        (*len, history.max_deleted_id) = (*len - 1, history.max_deleted_id.max(id));
        if id == self.top_id() {
            let top = self.iter().next_back().map_or(StreamId::ZERO, |entry| entry.id());
            self.collection.0.top = top;
        }
        self.record_with(|log| StreamChange::Delete(id).encode(log));
        true
    }

    /// Returns false if the entries contradict `history`.
    pub fn set_history(&mut self, history: StreamHistory) -> bool {
        let is_sound =
            history.last_id >= self.top_id() && history.entries_added >= self.len() as u64;
        if is_sound {
            self.record_with(|log| StreamChange::SetHistory(history).encode(log));
            self.collection.0.history = history;
        }
        is_sound
    }
}

#[cfg(test)]
mod tests;
