//! Lua's allocator, which counts and limits.
//!
//! Lua 5.1 cannot collect garbage when an allocation fails. So once half of the free room is gone,
//! the allocator asks for a collection at the next instruction.

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use mlua_sys as ffi;

use super::{Shared, set_hook};

/// Lua's strictest types are `double` and pointers.
const ALIGN: usize = align_of::<f64>();

pub struct Heap {
    used_bytes: Cell<usize>,
    bytes_max: Cell<usize>,
    /// A full collection is due beyond this many bytes.
    crowded_bytes: Cell<usize>,
    has_run_out: Cell<bool>,
    main: Cell<*mut ffi::lua_State>,
}

impl Heap {
    pub fn new() -> Self {
        Self {
            used_bytes: Cell::new(0),
            bytes_max: Cell::new(usize::MAX),
            crowded_bytes: Cell::new(usize::MAX),
            has_run_out: Cell::new(false),
            main: Cell::default(),
        }
    }

    pub fn attach(&self, main: *mut ffi::lua_State) {
        self.main.set(main);
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes.get()
    }

    pub fn bytes_max(&self) -> usize {
        self.bytes_max.get()
    }

    pub fn free_bytes(&self) -> usize {
        self.bytes_max.get().saturating_sub(self.used_bytes())
    }

    pub fn has_run_out(&self) -> bool {
        self.has_run_out.get()
    }

    pub fn set_limit(&self, bytes_max: usize) {
        self.bytes_max.set(bytes_max);
        self.plan_collection();
    }

    #[inline]
    pub fn is_crowded_by(&self, more_bytes: usize) -> bool {
        self.used_bytes().saturating_add(more_bytes) > self.crowded_bytes.get()
    }

    /// The least step keeps a nearly full heap from being collected over and over.
    pub fn plan_collection(&self) {
        let step = (self.free_bytes() / 2).max(self.bytes_max.get() / 32);
        self.crowded_bytes.set(self.used_bytes().saturating_add(step));
    }
}

pub unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_bytes: usize,
    new_bytes: usize,
) -> *mut c_void {
    // SAFETY: `Vm::new` pairs this function with a `Shared` that outlives the state.
    let heap = unsafe { &(*shared.cast::<Shared>()).heap };
    let is_allowed = new_bytes.saturating_sub(old_bytes) <= heap.free_bytes();
    let resized = match Layout::from_size_align(new_bytes, ALIGN) {
        // SAFETY: Lua passes null or a block of ours, with the size that it last asked for.
        Ok(layout) if is_allowed => unsafe { resize(block.cast(), old_bytes, layout) },
        _ => ptr::null_mut(),
    };
    if resized.is_null() && new_bytes > 0 {
        heap.has_run_out.set(true);
        return ptr::null_mut();
    }
    heap.used_bytes.set(heap.used_bytes() - old_bytes + new_bytes);
    if new_bytes > old_bytes && heap.is_crowded_by(0) {
        // SAFETY: a heap is crowded only under a limit, which is set after `attach`.
        unsafe { set_hook(heap.main.get(), 1) };
    }
    resized.cast()
}

/// # Safety
/// `block` is null, or came from here with a size of `old_bytes`.
#[inline]
unsafe fn resize(block: *mut u8, old_bytes: usize, new: Layout) -> *mut u8 {
    // SAFETY: the old layout was valid when the block was made, and no size of zero is asked for.
    unsafe {
        let old = Layout::from_size_align_unchecked(old_bytes, ALIGN);
        match (block.is_null(), new.size()) {
            (true, 0) => ptr::null_mut(),
            (true, _) => alloc::alloc(new),
            (false, 0) => {
                alloc::dealloc(block, old);
                ptr::null_mut()
            }
            (false, size) => alloc::realloc(block, old, size),
        }
    }
}
