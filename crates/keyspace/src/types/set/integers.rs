//! Distinct integers in ascending order, each as wide as the widest that was ever added.
//!
//! ```text
//! | width 1 | len 4 | len × width, little-endian | spare |
//! ```
//!
//! The header is in the buffer because a [`Set`](super::Set) has no room for it.

use std::slice::ChunksExact;

use crate::memory::block_size;

const HEADER_BYTES: usize = 5;

pub(super) type Iter<'a> = std::iter::Map<ChunksExact<'a, u8>, fn(&'a [u8]) -> i64>;

#[derive(Clone)]
pub(super) struct Integers(Box<[u8]>);

impl Integers {
    /// No set keeps this form past this length, whatever the configuration allows.
    pub(super) const LEN_MAX: usize = 1 << 27;

    pub(super) fn new() -> Self {
        Self::with_room(width_of(0), 0)
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        u32::from_le_bytes(std::array::from_fn(|byte| self.0[1 + byte])) as usize
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.len()
    }

    pub(super) fn get(&self, index: usize) -> Option<i64> {
        self.items().chunks_exact(self.width()).nth(index).map(decode)
    }

    pub(super) fn iter(&self) -> Iter<'_> {
        self.items().chunks_exact(self.width()).map(decode)
    }

    pub(super) fn contains(&self, value: i64) -> bool {
        self.search(value).is_ok()
    }

    /// Returns whether the value is new.
    pub(super) fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else { return false };
        let (len, width) = (self.len(), self.width().max(width_of(value)));
        if width > self.width() || offset(len + 1, width) > self.0.len() {
            self.reallocate(width, len + 1);
        }
        self.0.copy_within(offset(index, width)..offset(len, width), offset(index + 1, width));
        self.write(index, value);
        self.set_len(len + 1);
        true
    }

    /// Returns whether the value was there.
    pub(super) fn remove(&mut self, value: i64) -> bool {
        let Ok(index) = self.search(value) else { return false };
        let (len, width) = (self.len(), self.width());
        self.0.copy_within(offset(index + 1, width)..offset(len, width), offset(index, width));
        self.set_len(len - 1);
        if block_size(offset(len - 1, width)) <= self.0.len() / 2 {
            self.reallocate(width, len - 1);
        }
        true
    }

    fn with_room(width: usize, len: usize) -> Self {
        let mut buffer = vec![0; block_size(offset(len, width))];
        buffer[0] = width as u8;
        Self(buffer.into_boxed_slice())
    }

    /// The allocator's size classes are far enough apart to amortise growth.
    fn reallocate(&mut self, width: usize, room: usize) {
        let old = std::mem::replace(self, Self::with_room(width, room));
        old.iter().enumerate().for_each(|(index, value)| self.write(index, value));
        self.set_len(old.len());
    }

    #[inline]
    fn width(&self) -> usize {
        self.0[0].into()
    }

    #[inline]
    fn items(&self) -> &[u8] {
        &self.0[HEADER_BYTES..offset(self.len(), self.width())]
    }

    fn set_len(&mut self, len: usize) {
        self.0[1..HEADER_BYTES].copy_from_slice(&(len as u32).to_le_bytes());
    }

    fn write(&mut self, index: usize, value: i64) {
        let width = self.width();
        self.0[offset(index, width)..][..width].copy_from_slice(&value.to_le_bytes()[..width]);
    }

    /// The index of `value`, or else the index that it would have.
    fn search(&self, value: i64) -> Result<usize, usize> {
        fn among<const WIDTH: usize>(items: &[u8], value: i64) -> Result<usize, usize> {
            items.as_chunks::<WIDTH>().0.binary_search_by_key(&value, |item| decode(item))
        }
        match self.width() {
            2 => among::<2>(self.items(), value),
            4 => among::<4>(self.items(), value),
            _ => among::<8>(self.items(), value),
        }
    }
}

#[inline]
fn offset(index: usize, width: usize) -> usize {
    HEADER_BYTES + index * width
}

fn width_of(value: i64) -> usize {
    match value {
        -0x8000..0x8000 => 2,
        -0x8000_0000..0x8000_0000 => 4,
        _ => 8,
    }
}

#[inline]
fn decode(item: &[u8]) -> i64 {
    match *item {
        [a, b] => i16::from_le_bytes([a, b]).into(),
        [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
        _ => i64::from_le_bytes(item.try_into().expect("an item has 2, 4 or 8 bytes")),
    }
}
