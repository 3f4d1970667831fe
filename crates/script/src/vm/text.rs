//! A growing string whose memory Lua counts and frees, so that it needs no destructor.

use std::marker::PhantomData;
use std::{ptr, slice};

use mlua_sys as ffi;

use super::{Index, Scalar, Stack};

const INLINE_BYTES: usize = 512;

/// A short text lies in `inline`, and a longer one in a userdata in the pinned `slot`.
pub struct Text<'a> {
    state: *mut ffi::lua_State,
    slot: Index,
    inline: [u8; INLINE_BYTES],
    spilled: *mut u8,
    length: usize,
    capacity: usize,
    stack: PhantomData<&'a ()>,
}

impl<'a> Text<'a> {
    /// Takes one slot of `stack`, and pins it with all below it.
    #[inline]
    pub fn new(stack: &mut Stack<'a>) -> Self {
        stack.push(Scalar::Nil);
        stack.pin();
        Self {
            state: stack.state,
            slot: stack.top(),
            inline: [0; INLINE_BYTES],
            spilled: ptr::null_mut(),
            length: 0,
            capacity: INLINE_BYTES,
            stack: PhantomData,
        }
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        let start = if self.spilled.is_null() { self.inline.as_ptr() } else { self.spilled };
        // SAFETY: the first `length` bytes have been written, and the slot keeps a userdata alive.
        unsafe { slice::from_raw_parts(start, self.length) }
    }

    pub fn clear(&mut self) {
        self.length = 0;
    }

    #[inline]
    pub fn push(&mut self, byte: u8) {
        self.extend(&[byte]);
    }

    #[inline]
    pub fn extend(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        let start = if self.spilled.is_null() { self.inline.as_mut_ptr() } else { self.spilled };
        // SAFETY: there is room, and `bytes` cannot borrow from `self`.
        unsafe { start.add(self.length).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.length += bytes.len();
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if more > self.capacity - self.length {
            self.grow(self.length.saturating_add(more));
        }
    }

    #[cold]
    fn grow(&mut self, needed: usize) {
        // SAFETY: the function that made `self` is the one running, since no other can reach it.
        // This second view of its stack pushes one value and pops it again.
        let stack = unsafe { Stack::new(self.state, 0) };
        let capacity = needed.max(self.capacity + self.capacity / 2);
        stack.make_room_for(capacity);
        if capacity > stack.shared.heap.free_bytes() {
            stack.fail_for_memory();
        }
        stack.reserve(1);
        // SAFETY: there is room. The old bytes are copied before their userdata loses the slot,
        // from which nothing else was lent.
        unsafe {
            let spilled = ffi::lua_newuserdata(self.state, capacity).cast::<u8>();
            spilled.copy_from_nonoverlapping(self.as_bytes().as_ptr(), self.length);
            ffi::lua_replace(self.state, self.slot);
            (self.spilled, self.capacity) = (spilled, capacity);
        }
    }
}
