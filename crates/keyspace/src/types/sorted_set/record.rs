//! A member and its score in one allocation, which a large set's table and tree share.
//!
//! ```text
//! | score 8 | length 4 | references 4 | member |
//! ```
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::memory::block_size;
use crate::table::Slot;
use crate::tagged::{Tagged, prefetch};

/// The atomics are never contended. They make a record `Send` whatever becomes of its copies, and
/// adding, reading or rescoring a member takes only plain loads and stores.
#[repr(C)]
struct Header {
    score: AtomicU64,
    len: u32,
    references: AtomicU32,
}

/// Invariant: the pointer is one of `references` to a block of `layout(len)`, which holds a header
/// and `len` bytes that never change.
pub(super) struct Record(Tagged);

// SAFETY: as with an `Arc`, the parts of the block that change are atomic.
unsafe impl Send for Record {}

impl Record {
    /// Two references to a new record.
    #[inline]
    pub(super) fn pair(member: &[u8], score: f64) -> [Self; 2] {
        let len = u32::try_from(member.len()).expect("the parser keeps a member under 4 GiB");
        let header = Header { score: score.to_bits().into(), len, references: 2.into() };
        // SAFETY: the layout is never empty, is aligned for a header, and has room for one and for
        // the member.
        let block = unsafe {
            let Some(block) = NonNull::new(alloc::alloc(layout(len))) else {
                alloc::handle_alloc_error(layout(len));
            };
            block.cast::<Header>().write(header);
            let at = block.add(size_of::<Header>()).as_ptr();
            ptr::copy_nonoverlapping(member.as_ptr(), at, member.len());
            Tagged::new(block)
        };
        [Self(block), Self(block)]
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the block starts with a header, and lasts as long as this reference to it.
        unsafe { &*self.0.pointer().cast() }
    }

    #[inline]
    pub(super) fn score(&self) -> f64 {
        f64::from_bits(self.header().score.load(Relaxed))
    }

    /// Changes the score for every reference.
    #[inline]
    pub(super) fn set_score(&self, score: f64) {
        self.header().score.store(score.to_bits(), Relaxed);
    }

    /// Whether both refer to one record. This reads neither.
    #[inline]
    pub(super) fn is(&self, other: &Self) -> bool {
        self.0.pointer() == other.0.pointer()
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        block_size(layout(self.header().len).size())
    }
}

#[inline]
fn layout(len: u32) -> Layout {
    Layout::from_size_align(size_of::<Header>() + len as usize, align_of::<Header>())
        .expect("a length fits in 32 bits")
}

impl Slot for Record {
    #[inline]
    fn key(&self) -> &[u8] {
        let len = self.header().len as usize;
        // SAFETY: the member follows the header, and is never written again.
        unsafe { slice::from_raw_parts(self.0.pointer().add(size_of::<Header>()), len) }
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
    }
}

impl Clone for Record {
    /// Another reference to the same record.
    fn clone(&self) -> Self {
        // A count that wrapped would free the block early.
        if self.header().references.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        let layout = layout(self.header().len);
        let references = &self.header().references;
        // Nobody else can copy the last reference, so it needs no locked instruction.
        if references.load(Acquire) == 1 || references.fetch_sub(1, AcqRel) == 1 {
            // SAFETY: this was the last reference to a block with this layout.
            unsafe { alloc::dealloc(self.0.pointer(), layout) };
        }
    }
}
