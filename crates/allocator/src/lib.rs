//! mimalloc, as the global allocator.
//!
//! The `mimalloc` crate sends every request to `mi_malloc_aligned`, which pads most sizes by their
//! alignment. A block that was sized to fill its class then takes the next one, up to a quarter more
//! than the keyspace counts for it. Plain `mi_malloc` is aligned enough for nearly everything.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys as mi;

/// Every block of `mi_malloc` is aligned to a word.
const PLAIN_ALIGN_MAX: usize = size_of::<usize>();

pub struct Allocator;

/// Gives free pages back to the system now: those that all threads share, and the caller's own.
pub fn purge() {
    // SAFETY: any thread may call this at any time.
    unsafe { mi::mi_collect(true) }
}

// SAFETY: each function returns null, or a block of at least the size and alignment asked for, which
// `mi_free` and `mi_realloc` accept from any thread.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: these take any size, and a layout's alignment is a power of two.
        unsafe {
            match layout.align() {
                ..=PLAIN_ALIGN_MAX => mi::mi_malloc(layout.size()).cast(),
                align => mi::mi_malloc_aligned(layout.size(), align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe {
            match layout.align() {
                ..=PLAIN_ALIGN_MAX => mi::mi_zalloc(layout.size()).cast(),
                align => mi::mi_zalloc_aligned(layout.size(), align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller passes a block of ours, and does not use it again.
        unsafe { mi::mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller passes a block of ours, with the layout that it was made for.
        unsafe {
            match layout.align() {
                ..=PLAIN_ALIGN_MAX => mi::mi_realloc(block.cast(), size).cast(),
                align => mi::mi_realloc_aligned(block.cast(), size, align).cast(),
            }
        }
    }
}
