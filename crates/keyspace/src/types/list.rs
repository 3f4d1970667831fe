//! Lists. A small one is a single chunk of packed items, and a large one a chain of chunks.
//!
//! A chunk is not a `Pack`: a list needs room at both ends, and is often all integers.

mod chain;
mod chunk;
mod item;

use std::collections::vec_deque;
use std::mem;
use std::ops::Range;

use self::chain::Chain;
use self::chunk::Chunk;
use self::item::Item;
use crate::stored::Change;
use crate::{Edit, Element};

const _: () = assert!(size_of::<List>() <= 24);

/// Redis calls these left and right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// Turns an index among `len` that counts from this end into one from the front, or back again.
    #[inline]
    pub fn mirror_index(self, index: usize, len: usize) -> usize {
        self.mirror(index..index + 1, len).start
    }

    /// Like [`Self::mirror_index`], for a range within `0..len`.
    #[inline]
    pub fn mirror(self, range: Range<usize>, len: usize) -> Range<usize> {
        match self {
            Self::Front => range,
            Self::Back => len - range.end..len - range.start,
        }
    }

    #[inline]
    fn opposite(self) -> Self {
        match self {
            Self::Front => Self::Back,
            Self::Back => Self::Front,
        }
    }
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Small(Chunk),
    Large(Box<Chain>),
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Small(Chunk::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Small(chunk) => chunk.len(),
            Form::Large(chain) => chain.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn get(&self, index: usize) -> Option<Element<'_>> {
        self.range(End::Front, index..index.saturating_add(1)).next()
    }

    /// Every element, from front to back.
    pub fn iter(&self) -> ListIter<'_> {
        self.range(End::Front, 0..self.len())
    }

    /// Walks away from one end, over the `indexes` that exist, counting them from that end.
    #[inline]
    pub fn range(&self, from: End, indexes: Range<usize>) -> ListIter<'_> {
        let remaining = indexes.end.min(self.len()).saturating_sub(indexes.start);
        let first = || from.mirror_index(indexes.start, self.len());
        let (items, chunks) = match &self.0 {
            _ if remaining == 0 => Default::default(),
            Form::Small(chunk) => (chunk.items_from(first(), from), Default::default()),
            Form::Large(chain) => chain.items_from(first(), from),
        };
        ListIter { items, chunks, from, remaining }
    }

    /// The indexes that hold `element`, among the `limit` nearest to one end, in order from there.
    pub fn positions(
        &self,
        element: &[u8],
        from: End,
        limit: usize,
    ) -> impl Iterator<Item = usize> {
        let (wanted, mut walk, len) = (Item::new(element), self.range(from, 0..limit), self.len());
        let items = std::iter::from_fn(move || walk.next_item()).enumerate();
        items
            .filter(move |(_, item)| *item == wanted)
            .map(move |(at, _)| from.mirror_index(at, len))
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Small(chunk) => chunk.heap_bytes(),
            Form::Large(chain) => chain.heap_bytes(),
        }
    }

    pub(crate) fn allocations(&self) -> usize {
        match &self.0 {
            Form::Small(_) => 1,
            Form::Large(chain) => chain.chunks().len(),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        "quicklist"
    }

    /// Runs `change` on the list as a chain, and leaves it in the form that then suits it.
    #[inline]
    fn edit_chain<R>(&mut self, change: impl FnOnce(&mut Chain) -> R) -> R {
        if let Form::Small(chunk) = &mut self.0 {
            self.0 = Form::Large(Box::new(Chain::new(mem::take(chunk))));
        }
        let Form::Large(chain) = &mut self.0 else { unreachable!("it was just made large") };
        let result = change(chain);
        if let Some(chunk) = chain.take_only_chunk() {
            self.0 = Form::Small(chunk);
        }
        result
    }

    fn splice(&mut self, index: usize, replaced: usize, item: Item<'_>) {
        if let Form::Small(chunk) = &mut self.0
            && chunk.splice(index..index + replaced, item)
        {
            return;
        }
        self.edit_chain(|chain| chain.splice(index, replaced, item));
    }
}

/// What each of these does depends only on its arguments and on the elements.
impl Edit<'_, List> {
    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        self.record(Change::Push(end, element));
        let item = Item::new(element);
        if let Form::Small(chunk) = &mut self.collection.0
            && chunk.push(end, item)
        {
            return;
        }
        self.collection.edit_chain(|chain| chain.push(end, item));
    }

    /// Drops up to `count` elements from one end.
    #[inline]
    pub fn pop(&mut self, end: End, count: usize) {
        let count @ 1.. = count.min(self.len()) else { return };
        self.record(Change::Pop(end, count));
        match &mut self.collection.0 {
            Form::Small(chunk) => chunk.pop(end, count),
            Form::Large(_) => self.collection.edit_chain(|chain| chain.pop(end, count)),
        }
    }

    /// Drops every element outside `indexes`. As in Redis, this counts as a change even if there
    /// is none.
    pub fn trim(&mut self, indexes: Range<usize>) {
        self.count_as_changed();
        self.pop(End::Back, self.len().saturating_sub(indexes.end));
        self.pop(End::Front, indexes.start);
    }

    /// Replaces the element at `index`, and returns whether there was one.
    pub fn set(&mut self, index: usize, element: &[u8]) -> bool {
        let exists = index < self.len();
        if exists {
            self.record(Change::SetAt(index, element));
            self.collection.splice(index, 1, Item::new(element));
        }
        exists
    }

    /// Adds an element in front of the one at `index`, or at the back if there is none.
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if index >= self.len() {
            return self.push(End::Back, element);
        }
        self.record(Change::InsertAt(index, element));
        self.collection.splice(index, 0, Item::new(element));
    }

    /// Drops the `limit` copies of `element` nearest to one end, and returns how many there were.
    pub fn remove(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let item = Item::new(element);
        let removed = match &mut self.collection.0 {
            Form::Small(chunk) => chunk.remove(item, from, limit),
            Form::Large(_) => self.collection.edit_chain(|chain| chain.remove(item, from, limit)),
        };
        if removed > 0 {
            self.record(Change::RemoveCopies(from, removed, element));
        }
        removed
    }
}

#[derive(Clone)]
pub struct ListIter<'a> {
    /// What is left of the current chunk.
    items: &'a [u8],
    chunks: vec_deque::Iter<'a, Chunk>,
    from: End,
    remaining: usize,
}

impl<'a> ListIter<'a> {
    #[inline]
    fn next_item(&mut self) -> Option<Item<'a>> {
        self.remaining = self.remaining.checked_sub(1)?;
        if self.items.is_empty() {
            let chunk = match self.from {
                End::Front => self.chunks.next(),
                End::Back => self.chunks.next_back(),
            };
            self.items = chunk?.items();
        }
        Some(Item::read(item::take(&mut self.items, self.from)))
    }
}

impl<'a> Iterator for ListIter<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        self.next_item().map(Item::element)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for ListIter<'_> {}

#[cfg(test)]
mod tests;
