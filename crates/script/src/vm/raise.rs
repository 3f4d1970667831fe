//! Raises Lua errors. Nothing here that takes `&self` and pushes ever returns.

use std::fmt::Display;
use std::io::Write;

use mlua_sys as ffi;

use super::stack::RAISE_SLOTS;
use super::{Index, Stack, set_hook};

/// Messages are formatted on the machine's stack, since a `String` would never be dropped.
const MESSAGE_BYTES_MAX: usize = 200;

impl Stack<'_> {
    /// Raises the value on top.
    pub fn raise(&self) -> ! {
        self.slot(-1);
        // SAFETY: there is a value.
        unsafe { ffi::lua_error(self.state) }
    }

    /// Raises the value on top, and has the hook run before each further instruction.
    pub fn raise_and_watch(&self) -> ! {
        // SAFETY: the state is running.
        unsafe { set_hook(self.state, 1) };
        self.raise()
    }

    /// Pushes the caller's place in its source, as an error message starts with it.
    pub fn push_caller_place(&mut self) {
        self.reserve(RAISE_SLOTS);
        // SAFETY: there is room for the parts of the place, which end up as one string.
        unsafe { ffi::luaL_where(self.state, 1) };
        self.top += 1;
    }

    /// Raises a short message, after the caller's place in its source.
    #[cold]
    pub fn fail(&self, message: impl Display) -> ! {
        let (buffer, length) = format(message);
        self.fail_with(&[&buffer[..length]])
    }

    /// Like [`Self::fail`], for a message that quotes a script's bytes.
    #[cold]
    pub fn fail_with(&self, parts: &[&[u8]]) -> ! {
        self.reserve(RAISE_SLOTS);
        // SAFETY: there is room for the place and one part, and Lua copies each part.
        unsafe {
            ffi::luaL_where(self.state, 1);
            for part in parts {
                ffi::lua_pushlstring_(self.state, part.as_ptr().cast(), part.len());
                ffi::lua_concat(self.state, 2);
            }
            ffi::lua_error(self.state)
        }
    }

    /// Raises `bad argument #1 to 'name' (message)`.
    #[cold]
    pub fn fail_argument(&self, argument: Index, message: impl Display) -> ! {
        let (buffer, _) = format(message);
        self.reserve(RAISE_SLOTS);
        // SAFETY: there is room, and the buffer ends with a NUL.
        unsafe { ffi::luaL_argerror(self.state, argument, buffer.as_ptr().cast()) };
        unreachable!("Lua has raised the error")
    }

    /// Fails as Lua does when it is out of memory, by asking for more than can exist.
    #[cold]
    pub fn fail_for_memory(&self) -> ! {
        self.reserve(1);
        // SAFETY: there is room.
        unsafe { ffi::lua_newuserdata(self.state, isize::MAX as usize) };
        unreachable!("the allocator has refused")
    }
}

/// Returns the message with a NUL after it, and its length. One that is too long is cut.
fn format(message: impl Display) -> ([u8; MESSAGE_BYTES_MAX + 1], usize) {
    let mut buffer = [0; MESSAGE_BYTES_MAX + 1];
    let mut rest = &mut buffer[..MESSAGE_BYTES_MAX];
    _ = write!(rest, "{message}");
    let length = MESSAGE_BYTES_MAX - rest.len();
    (buffer, length)
}
