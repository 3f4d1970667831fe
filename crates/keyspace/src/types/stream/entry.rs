//! How a node stores an entry, so that it can be stepped over from either side.
//!
//! | Part | Holds |
//! |---|---|
//! | number | four times the size of the body, plus the flags |
//! | body | the id's two offsets from the node's base; the number of words, unless the names are shared; the words |
//! | number, backwards | the size of the two parts above |

use super::StreamId;
use super::word::{SOUND, Word, Words, fold, number_size, unfold};
use crate::Element;
use crate::stored::{Decoder, Encoder};

const DELETED: u8 = 1;
const OWN_NAMES: u8 = 2;
const FLAG_BITS: u32 = 2;

/// Where the names of an entry's fields are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldNames {
    /// They are those of its node.
    Shared,
    /// Each comes before its value.
    Own,
}

/// All of an entry but its words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EntryHead {
    pub id: StreamId,
    pub names: FieldNames,
    pub is_deleted: bool,
}

#[derive(Clone, Copy)]
pub struct StreamEntry<'a> {
    head: EntryHead,
    shared_names: Words<'a>,
    words: Words<'a>,
}

impl<'a> StreamEntry<'a> {
    #[inline]
    pub fn id(&self) -> StreamId {
        self.head.id
    }

    #[inline]
    pub fn head(&self) -> EntryHead {
        self.head
    }

    /// Each name with its value, as they were given.
    #[inline]
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let Self { head, mut shared_names, mut words } = *self;
        let is_shared = head.names == FieldNames::Shared;
        (0..if is_shared { words.len } else { words.len / 2 }).map(move |_| {
            let name = if is_shared { shared_names.next() } else { words.next() };
            (name.expect(SOUND).element(), words.next().expect(SOUND).element())
        })
    }

    /// What the entry itself stores: its values, each behind its name unless those are shared.
    pub fn words(&self) -> impl ExactSizeIterator<Item = Element<'a>> + use<'a> {
        self.words.map(Word::element)
    }
}

/// An entry that has been measured, so that its node can make room before it is written.
pub(super) struct Draft {
    head: EntryHead,
    offsets: [u64; 2],
    body_size: usize,
}

impl Draft {
    #[inline]
    pub(super) fn new(head: EntryHead, base: StreamId, words: usize, word_bytes: usize) -> Self {
        let offsets = head.id.offsets_from(base).map(fold);
        let count_size = if head.names == FieldNames::Own { number_size(words as u64) } else { 0 };
        let body_size = number_size(offsets[0]) + number_size(offsets[1]) + count_size + word_bytes;
        Self { head, offsets, body_size }
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        let front = number_size(self.opening()) + self.body_size;
        front + number_size(front as u64)
    }

    #[inline]
    pub(super) fn write<'w>(
        &self,
        words: impl ExactSizeIterator<Item = Word<'w>>,
        out: &mut Vec<u8>,
    ) {
        let start = out.len();
        out.number(self.opening());
        self.offsets.iter().for_each(|&offset| out.number(offset));
        if self.head.names == FieldNames::Own {
            out.number(words.len() as u64);
        }
        words.for_each(|word| word.write(out));
        let end = out.len();
        out.number((end - start) as u64);
        out[end..].reverse();
    }

    #[inline]
    fn opening(&self) -> u64 {
        let names = if self.head.names == FieldNames::Own { OWN_NAMES } else { 0 };
        let deleted = if self.head.is_deleted { DELETED } else { 0 };
        (self.body_size as u64) << FLAG_BITS | u64::from(names | deleted)
    }
}

/// `entry` is the bytes from the start of one.
pub(super) fn mark_deleted(entry: &mut [u8]) {
    entry[0] |= DELETED;
}

/// Whole entries, end to end, whether deleted or not.
#[derive(Clone)]
pub(super) struct Entries<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) base: StreamId,
    pub(super) shared_names: Words<'a>,
}

impl<'a> Entries<'a> {
    /// The entry at the start of `bytes`, and its size.
    #[inline]
    fn read(&self, bytes: &'a [u8]) -> (StreamEntry<'a>, usize) {
        let mut input = Decoder(bytes);
        let opening = input.size().expect(SOUND);
        let mut body = Decoder(input.bytes(opening >> FLAG_BITS).expect(SOUND));
        let id = self.base.offset_by([(); 2].map(|()| unfold(body.number().expect(SOUND))));
        let (names, len) = match opening as u8 & OWN_NAMES {
            0 => (FieldNames::Shared, self.shared_names.len),
            _ => (FieldNames::Own, body.size().expect(SOUND)),
        };
        let head = EntryHead { id, names, is_deleted: opening as u8 & DELETED != 0 };
        let (words, front) = (Words { bytes: body.0, len }, bytes.len() - input.0.len());
        let entry = StreamEntry { head, shared_names: self.shared_names, words };
        (entry, front + number_size(front as u64))
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let (entry, size) = (!self.bytes.is_empty()).then(|| self.read(self.bytes))?;
        self.bytes = &self.bytes[size..];
        Some(entry)
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let (before, link) = self.bytes.split_at(self.bytes.iter().rposition(|&it| it < 0x80)?);
        let front = link.iter().fold(0, |high, &byte| high << 7 | usize::from(byte & 0x7f));
        let (rest, entry) = before.split_at(before.len() - front);
        self.bytes = rest;
        Some(self.read(entry).0)
    }
}
