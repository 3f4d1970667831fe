//! A key, its value and its deadline in one allocation.
//!
//! ```text
//! inline:  | header 8 | deadline 8, if any | key | string |
//! object:  | header 8 | deadline 8, if any | Value 32 | key |
//! ```
//!
//! A string is inline when it and its key are both under 64 KiB. Everything else is an object,
//! whose [`Value`] owns further allocations.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::slice;

use crate::memory::block_size;
use crate::table::Slot;
use crate::tagged::{Tagged, prefetch};
use crate::{UnixMillis, Value, ValueRef};

/// The width of the access stamp.
pub(crate) const ACCESS_MASK: u32 = (1 << 28) - 1;
const HAS_DEADLINE: u32 = 1 << 28;
const IS_OBJECT: u32 = 1 << 29;
const MARK_SHIFT: u32 = 30;

/// Two bits for the disk tier, or for a copy that is being made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    None,
    First,
    Second,
}

impl Mark {
    /// `First` and `Second` take turns.
    #[inline]
    pub(crate) fn other(self) -> Self {
        if self == Self::First { Self::Second } else { Self::First }
    }
}

const WORD: usize = 8;
const _: () = assert!(size_of::<Header>() == WORD && align_of::<Value>() <= WORD);

#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    /// The mark, the flags above, and the access stamp.
    bits: u32,
    /// An object's key length; or an inline entry's key length, with the string's above it.
    lengths: u32,
}

impl Header {
    #[inline]
    fn inline(key: &[u8], string: &[u8], deadline: Option<UnixMillis>) -> Option<Self> {
        let (key, string) = (u16::try_from(key.len()).ok()?, u16::try_from(string.len()).ok()?);
        let lengths = u32::from(key) | u32::from(string) << 16;
        Some(Self { bits: 0, lengths }.with_deadline(deadline))
    }

    #[inline]
    fn with_deadline(self, deadline: Option<UnixMillis>) -> Self {
        let flag = if deadline.is_some() { HAS_DEADLINE } else { 0 };
        Self { bits: self.bits & !HAS_DEADLINE | flag, ..self }
    }

    #[inline]
    fn has(self, flag: u32) -> bool {
        self.bits & flag != 0
    }

    /// Where the part after the deadline starts.
    #[inline]
    fn body_offset(self) -> usize {
        if self.has(HAS_DEADLINE) { 2 * WORD } else { WORD }
    }

    #[inline]
    fn key_offset(self) -> usize {
        self.body_offset() + if self.has(IS_OBJECT) { size_of::<Value>() } else { 0 }
    }

    #[inline]
    fn key_len(self) -> usize {
        (if self.has(IS_OBJECT) { self.lengths } else { self.lengths & 0xffff }) as usize
    }

    #[inline]
    fn string_len(self) -> usize {
        if self.has(IS_OBJECT) { 0 } else { (self.lengths >> 16) as usize }
    }

    #[inline]
    fn size(self) -> usize {
        self.key_offset() + self.key_len() + self.string_len()
    }

    /// The whole block is requested, so that a string can change length inside it.
    #[inline]
    fn layout(self) -> Layout {
        Layout::from_size_align(block_size(self.size()), WORD).expect("lengths fit in 32 bits")
    }
}

/// Invariant: the pointer owns a block of `header.layout()`, in which every part that the header
/// describes is initialised.
pub(crate) struct Entry(Tagged);

// SAFETY: an entry owns its block outright, as a `Box` would, and `Value` is `Send`.
unsafe impl Send for Entry {}

impl Entry {
    #[inline]
    pub(crate) fn string(key: &[u8], string: &[u8], deadline: Option<UnixMillis>) -> Self {
        let Some(header) = Header::inline(key, string, deadline) else {
            return Self::object(key, Value::String(string.to_vec()), deadline);
        };
        let block = allocate(header, deadline);
        // SAFETY: the header sized the fresh block for this key and string.
        unsafe {
            let at = block.pointer().add(header.key_offset());
            ptr::copy_nonoverlapping(key.as_ptr(), at, key.len());
            ptr::copy_nonoverlapping(string.as_ptr(), at.add(key.len()), string.len());
        }
        Self(block)
    }

    /// In whichever form suits the value.
    pub(crate) fn of(key: &[u8], value: Value, deadline: Option<UnixMillis>) -> Self {
        match value {
            Value::String(string) if string.len() <= u16::MAX.into() => {
                Self::string(key, &string, deadline)
            }
            value => Self::object(key, value, deadline),
        }
    }

    pub(crate) fn object(key: &[u8], value: Value, deadline: Option<UnixMillis>) -> Self {
        let lengths = u32::try_from(key.len()).expect("the parser keeps a key under 4 GiB");
        let header = Header { bits: IS_OBJECT, lengths }.with_deadline(deadline);
        let block = allocate(header, deadline);
        // SAFETY: the header sized the fresh block for a value and this key, and the body is
        // aligned to a word.
        unsafe {
            block.pointer().add(header.body_offset()).cast::<Value>().write(value);
            let at = block.pointer().add(header.key_offset());
            ptr::copy_nonoverlapping(key.as_ptr(), at, key.len());
        }
        Self(block)
    }

    #[inline]
    fn header(&self) -> Header {
        // SAFETY: every block starts with its header.
        unsafe { self.0.pointer().cast::<Header>().read() }
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Option<UnixMillis> {
        // SAFETY: the flag says that the second word is a deadline.
        let read = || unsafe { self.0.pointer().add(WORD).cast::<i64>().read() };
        self.header().has(HAS_DEADLINE).then(|| UnixMillis(read()))
    }

    /// As in Redis, a key lives through the millisecond of its deadline.
    #[inline]
    pub(crate) fn is_due(&self, now: UnixMillis) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now)
    }

    #[inline]
    pub(crate) fn access(&self) -> u32 {
        self.header().bits & ACCESS_MASK
    }

    #[inline]
    pub(crate) fn set_access(&mut self, stamp: u32) {
        let bits = self.header().bits & !ACCESS_MASK | stamp & ACCESS_MASK;
        // SAFETY: the header is ours to write, and the bits that describe the block are kept.
        unsafe { (*self.0.pointer().cast::<Header>()).bits = bits };
    }

    #[inline]
    pub(crate) fn mark(&self) -> Mark {
        match self.header().bits >> MARK_SHIFT {
            0 => Mark::None,
            1 => Mark::First,
            _ => Mark::Second,
        }
    }

    #[inline]
    pub(crate) fn set_mark(&mut self, mark: Mark) {
        let bits = self.header().bits & !(u32::MAX << MARK_SHIFT) | (mark as u32) << MARK_SHIFT;
        // SAFETY: as in `set_access`.
        unsafe { (*self.0.pointer().cast::<Header>()).bits = bits };
    }

    #[inline]
    pub(crate) fn value(&self) -> ValueRef<'_> {
        if let Some(value) = self.as_object() {
            return value.as_ref();
        }
        let header = self.header();
        // SAFETY: an inline entry's string follows its key.
        ValueRef::String(unsafe {
            let at = self.0.pointer().add(header.key_offset() + header.key_len());
            slice::from_raw_parts(at, header.string_len())
        })
    }

    #[inline]
    fn object_pointer(&self) -> Option<*mut Value> {
        let header = self.header();
        header.has(IS_OBJECT).then(|| self.0.pointer().wrapping_add(header.body_offset()).cast())
    }

    #[inline]
    pub(crate) fn as_object(&self) -> Option<&Value> {
        // SAFETY: an object's body starts with its value, borrowed here along with the entry.
        self.object_pointer().map(|value| unsafe { &*value })
    }

    #[inline]
    pub(crate) fn as_object_mut(&mut self) -> Option<&mut Value> {
        // SAFETY: as in `as_object`, and the entry is borrowed exclusively.
        self.object_pointer().map(|value| unsafe { &mut *value })
    }

    pub(crate) fn into_value(mut self) -> Value {
        match self.as_object_mut() {
            Some(value) => std::mem::replace(value, Value::String(Vec::new())),
            None => self.value().to_owned(),
        }
    }

    /// Replaces an inline string with another, if that one takes a block of the same size.
    #[inline]
    pub(crate) fn try_overwrite(&mut self, string: &[u8]) -> bool {
        let old = self.header();
        let Some(Header { lengths, .. }) = Header::inline(self.key(), string, None) else {
            return false;
        };
        let new = Header { lengths, ..old };
        if old.has(IS_OBJECT) || (lengths != old.lengths && new.layout() != old.layout()) {
            return false;
        }
        // SAFETY: the new header has the block's layout and the same key, and the string that it
        // describes is written whole. `string` cannot borrow from an entry held by `&mut`.
        unsafe {
            self.0.pointer().cast::<Header>().write(new);
            let at = self.0.pointer().add(new.key_offset() + new.key_len());
            ptr::copy_nonoverlapping(string.as_ptr(), at, string.len());
        }
        true
    }

    pub(crate) fn set_deadline(&mut self, deadline: Option<UnixMillis>) {
        let old = self.header();
        match (old.has(HAS_DEADLINE), deadline) {
            (false, None) => {}
            // SAFETY: the flag says that the second word is a deadline.
            (true, Some(at)) => unsafe { self.0.pointer().add(WORD).cast::<i64>().write(at.0) },
            _ => {
                let new = old.with_deadline(deadline);
                let moved = Self(allocate(new, deadline).with_tag(self.tag()));
                // SAFETY: both headers describe the same body, whose bytes are moved. The old block
                // is then freed without dropping the value, which now lives in the new one.
                unsafe {
                    let from = self.0.pointer().add(old.body_offset());
                    let to = moved.0.pointer().add(new.body_offset());
                    ptr::copy_nonoverlapping(from, to, old.size() - old.body_offset());
                    let emptied = ManuallyDrop::new(std::mem::replace(self, moved));
                    alloc::dealloc(emptied.0.pointer(), old.layout());
                }
            }
        }
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        block_size(self.header().size()) + self.as_object().map_or(0, Value::heap_bytes)
    }
}

/// Returns a block in which only the header and the deadline are initialised.
#[inline]
fn allocate(header: Header, deadline: Option<UnixMillis>) -> Tagged {
    debug_assert_eq!(header.has(HAS_DEADLINE), deadline.is_some());
    let layout = header.layout();
    // SAFETY: the layout is never empty, is aligned to a word, and has room for the header and for
    // the deadline that it announces.
    unsafe {
        let Some(block) = NonNull::new(alloc::alloc(layout)) else {
            alloc::handle_alloc_error(layout);
        };
        block.cast::<Header>().write(header);
        if let Some(deadline) = deadline {
            block.add(WORD).cast::<i64>().write(deadline.0);
        }
        Tagged::new(block)
    }
}

impl Slot for Entry {
    #[inline]
    fn key(&self) -> &[u8] {
        let header = self.header();
        // SAFETY: the header says where the key is.
        unsafe {
            slice::from_raw_parts(self.0.pointer().add(header.key_offset()), header.key_len())
        }
    }

    #[inline]
    fn tag(&self) -> u16 {
        self.0.tag()
    }

    #[inline]
    fn set_tag(&mut self, tag: u16) {
        self.0 = self.0.with_tag(tag);
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.0.pointer());
        prefetch(self.0.pointer().wrapping_add(64));
    }
}

impl Clone for Entry {
    fn clone(&self) -> Self {
        let mut copy = match self.value() {
            ValueRef::String(string) => Self::string(self.key(), string, self.deadline()),
            other => Self::object(self.key(), other.to_owned(), self.deadline()),
        };
        copy.set_tag(self.tag());
        copy
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = self.header().layout();
        // SAFETY: the entry owns the value and the block, and neither is used again.
        unsafe {
            if let Some(value) = self.object_pointer() {
                ptr::drop_in_place(value);
            }
            alloc::dealloc(self.0.pointer(), layout);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(entry: &Entry) -> (&[u8], &[u8], Option<UnixMillis>) {
        (entry.key(), entry.value().as_string().unwrap(), entry.deadline())
    }

    #[test]
    fn a_small_key_takes_one_block_with_or_without_a_deadline() {
        assert_eq!(size_of::<Option<Entry>>(), 8);
        assert_eq!(Entry::string(&[1; 16], &[2; 16], None).heap_bytes(), 48);
        assert_eq!(Entry::string(&[1; 16], &[2; 16], Some(UnixMillis(1))).heap_bytes(), 48);
    }

    #[test]
    fn every_form_survives_changes_of_deadline() {
        let lengths = [0, 1, 65_535, 65_536];
        for (key, string) in lengths.into_iter().flat_map(|a| lengths.map(|b| (a, b))) {
            let (key, string) = (vec![b'k'; key], vec![b'v'; string]);
            let mut entry = Entry::string(&key, &string, None);
            entry.set_tag(0xbeef);
            entry.set_access(0xab_cdef);
            for deadline in [Some(5), Some(-1), None, None].map(|at| at.map(UnixMillis)) {
                entry.set_deadline(deadline);
                assert_eq!(parts(&entry), (&key[..], &string[..], deadline));
                assert_eq!(parts(&entry.clone()), parts(&entry));
                assert_eq!((entry.tag(), entry.access()), (0xbeef, 0xab_cdef));
            }
            assert_eq!(entry.into_value().as_ref().as_string(), Ok(&string[..]));
        }
    }

    #[test]
    fn a_string_is_overwritten_only_inside_its_block() {
        let deadline = Some(UnixMillis(7));
        let mut entry = Entry::string(b"key", b"9", deadline);
        assert!(entry.try_overwrite(b"thirteen byte"));
        assert!(!entry.try_overwrite(b"fourteen bytes"));
        assert_eq!(parts(&entry), (&b"key"[..], &b"thirteen byte"[..], deadline));
        assert!(!Entry::object(b"key", Value::String(vec![1]), None).try_overwrite(b"2"));
    }
}
