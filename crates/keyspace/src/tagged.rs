//! A pointer that carries 16 bits of its target's hash, so that a table slot is one word.
#![allow(unsafe_code)]

use std::num::NonZero;
use std::ptr::NonNull;

const ADDRESS_BITS: u32 = 48;
const ADDRESS_MASK: usize = (1 << ADDRESS_BITS) - 1;

/// Linux gives a process addresses below 2^48 unless it asks for higher ones.
#[derive(Clone, Copy)]
pub(crate) struct Tagged(NonNull<u8>);

impl Tagged {
    #[inline]
    pub(crate) fn new(pointer: NonNull<u8>) -> Self {
        assert!(pointer.addr().get() <= ADDRESS_MASK, "the allocator returned a high address");
        Self(pointer)
    }

    #[inline]
    pub(crate) fn pointer(self) -> *mut u8 {
        self.0.as_ptr().map_addr(|address| address & ADDRESS_MASK)
    }

    #[inline]
    pub(crate) fn tag(self) -> u16 {
        (self.0.addr().get() >> ADDRESS_BITS) as u16
    }

    #[inline]
    pub(crate) fn with_tag(self, tag: u16) -> Self {
        let address = self.pointer().addr() | usize::from(tag) << ADDRESS_BITS;
        // SAFETY: the low bits are those of the non-null pointer given to `new`.
        Self(self.0.with_addr(unsafe { NonZero::new_unchecked(address) }))
    }
}

/// Starts loading the cache line at `address`, which need not be valid.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and every x86-64 has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that never faults and changes no state.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}
