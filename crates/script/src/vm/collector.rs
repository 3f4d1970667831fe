//! Drives the garbage collector. No value has a finalizer, so a collection runs no Lua code.

use std::ffi::c_int;

use mlua_sys as ffi;

use super::Stack;

/// Lua's own setting for both the pause and the speed of the collector.
const PACE_PERCENT: c_int = 200;

impl Stack<'_> {
    pub fn used_bytes(&self) -> usize {
        self.shared.heap.used_bytes()
    }

    /// The limit on Lua's memory. It also bounds each buffer that Rust fills for a script.
    #[inline]
    pub fn bytes_max(&self) -> usize {
        self.shared.heap.bytes_max()
    }

    /// Collects the garbage if it might stand in the way of so many more bytes.
    #[inline]
    pub fn make_room_for(&self, bytes: usize) {
        if self.shared.heap.is_crowded_by(bytes) {
            self.collect();
        }
    }

    #[cold]
    pub fn collect(&self) {
        self.control(ffi::LUA_GCCOLLECT, 0);
        self.shared.heap.plan_collection();
    }

    /// Collects as much as the allocation of so many kilobytes would have.
    pub fn collect_step(&self, kilobytes: c_int) {
        self.control(ffi::LUA_GCSTEP, kilobytes);
    }

    /// Undoes whatever a script did with `collectgarbage`.
    pub fn reset_collector(&self) {
        self.control(ffi::LUA_GCSETPAUSE, PACE_PERCENT);
        self.control(ffi::LUA_GCSETSTEPMUL, PACE_PERCENT);
        self.control(ffi::LUA_GCRESTART, 0);
    }

    fn control(&self, action: c_int, amount: c_int) {
        // SAFETY: the state is running, and all that was lent from it is on its stack.
        unsafe { ffi::lua_gc(self.state, action, amount) };
    }
}
