//! Calls from Lua into Rust, and from Rust into Lua.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::{Deref, DerefMut};
use std::{mem, ptr};

use mlua_sys as ffi;

use super::{Index, Stack, Value};
use crate::session::Session;

/// A Lua function that is written in Rust.
pub type Native = fn(&mut Frame<'_>) -> Return;

pub enum Return {
    /// So many values from the top of the stack.
    Values(Index),
    /// Whatever the stock function in the first upvalue makes of the same arguments. It runs in our
    /// place, so its errors name the right function and line.
    Stock,
    /// `true` and the results of calling the first argument with the others, which are not copied
    /// and so may fill the stack. After an error, the results of this function for that error.
    Protected(Native),
}

/// The lexer overflows an `int` on a longer source.
const SOURCE_BYTES_MAX: usize = 512 << 20;

/// The [`Stack`] of a running native function, and the means to run other code.
///
/// That code may borrow the [`Session`], so it is lent only while no code can be run.
pub struct Frame<'a>(Stack<'a>);

impl<'a> Deref for Frame<'a> {
    type Target = Stack<'a>;

    #[inline]
    fn deref(&self) -> &Stack<'a> {
        &self.0
    }
}

impl DerefMut for Frame<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<'a> Frame<'a> {
    /// # Safety
    /// Lua has just entered a C function on `state` during a run, and stays there for all of `'a`.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        // SAFETY: Lua gives each C function this many spare slots.
        Self(unsafe { Stack::new(state, ffi::LUA_MINSTACK) })
    }

    #[inline]
    pub fn parts(&mut self) -> (&mut Stack<'a>, &mut Session<'a>) {
        // SAFETY: the session outlives the run. Each outer frame either waits in a method that has
        // borrowed all of it, or is raising an error and will never go on.
        let session = unsafe { &mut *self.shared.session.get().cast() };
        (&mut self.0, session)
    }

    #[inline]
    pub fn session(&mut self) -> &mut Session<'a> {
        self.parts().1
    }

    /// See [`Session::work`].
    #[inline]
    pub fn work(&mut self, instructions: usize) {
        let (stack, session) = self.parts();
        session.work(stack, instructions);
    }

    /// Pops `upvalues` values, and pushes a function that keeps them.
    pub fn push_native(&mut self, native: Native, upvalues: u8) {
        let count = c_int::from(upvalues);
        assert!(upvalues < u8::MAX);
        self.reserve(2);
        self.release(count);
        // SAFETY: there is room, and the upvalues are not pinned. `native` goes in front of them.
        unsafe {
            ffi::lua_pushlightuserdata(self.state, native as *mut c_void);
            ffi::lua_insert(self.state, self.top + 1);
            ffi::lua_pushcclosure(self.state, call_native, count + 1);
        }
        self.top += 1;
    }

    /// Pushes an upvalue, counted from 1, or nil if there are fewer. Returns its index.
    #[inline]
    pub fn push_upvalue(&mut self, number: u8) -> Index {
        self.reserve(1);
        // SAFETY: there is room, and a C function may ask for any upvalue.
        unsafe { ffi::lua_pushvalue(self.state, upvalue_index(number)) };
        self.top += 1;
        self.top
    }

    /// Pops a value into an upvalue.
    pub fn set_upvalue(&mut self, number: u8) {
        self.release(1);
        // SAFETY: the value is not pinned, and the upvalue is seen to exist.
        unsafe {
            assert!(ffi::lua_type(self.state, upvalue_index(number)) != ffi::LUA_TNONE);
            ffi::lua_replace(self.state, upvalue_index(number));
        }
    }

    /// Pops a function and its arguments, calls it, and pushes its first result.
    pub fn call(&mut self, arguments: u8) {
        self.release(Index::from(arguments) + 1);
        // SAFETY: the values exist and are not pinned. The result takes the function's slot.
        unsafe { ffi::lua_call(self.state, arguments.into(), 1) };
        self.top += 1;
    }

    /// Like [`Self::call`], but an error is pushed in place of the result, once it has been
    /// through the function at `handler`. Returns whether the call succeeded.
    #[inline]
    pub fn try_call(&mut self, arguments: u8, handler: Option<Index>) -> bool {
        self.protect(arguments, 1, handler)
    }

    /// Like [`Self::try_call`], but pushes all the results.
    pub fn try_call_for_all(&mut self, arguments: u8, handler: Option<Index>) -> bool {
        self.protect(arguments, ffi::LUA_MULTRET, handler)
    }

    #[inline]
    fn protect(&mut self, arguments: u8, results: c_int, handler: Option<Index>) -> bool {
        self.release(Index::from(arguments) + 1);
        let handler = handler.map_or(0, |index| self.slot(index));
        // SAFETY: the values exist and are not pinned, and the handler lies below them. Lua makes
        // room for the results.
        unsafe {
            let status = ffi::lua_pcall(self.state, arguments.into(), results, handler);
            self.top = ffi::lua_gettop(self.state);
            status == ffi::LUA_OK
        }
    }

    /// Replaces the key on top with `value[key]`, which may call a metamethod.
    pub fn index(&mut self, value: Index) -> Value<'_> {
        let value = self.slot(value);
        self.release(1);
        // SAFETY: the slot is in use, and the key is not pinned.
        unsafe { ffi::lua_gettable_(self.state, value) };
        self.top += 1;
        self.value(-1)
    }

    /// Pushes `source` as a function, or else the compiler's message, and returns which.
    ///
    /// Lua takes a chunk for bytecode by its first byte, and does not verify bytecode. It is given
    /// a space first, so every chunk is text.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> bool {
        if source.len() > SOURCE_BYTES_MAX {
            self.push("chunk is too long");
            return false;
        }
        // The parser reads before it has anchored its copy of the name, which is this very string.
        self.push(name.to_bytes());
        self.reserve(ffi::LUA_MINSTACK);
        let mut pieces: Pieces<'_> = [b" ", source];
        // SAFETY: there is room, and `read_piece` gets the pieces, which outlive the call.
        let status = unsafe {
            ffi::lua_load(self.state, read_piece, ptr::from_mut(&mut pieces).cast(), name.as_ptr())
        };
        self.top += 1;
        self.replace(-2);
        status == ffi::LUA_OK
    }

    /// Opens the stock libraries that need no files: base, coroutine, table, string and math.
    pub fn open_stock_libraries(&mut self) {
        for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math]
        {
            self.reserve(1);
            // SAFETY: there is room, and the call takes the function off again.
            unsafe {
                ffi::lua_pushcfunction(self.state, open);
                ffi::lua_call(self.state, 0, 0);
            }
        }
    }

    /// For an error handler: pushes `source:line` of the function that raised the error, or of its
    /// caller if it is native. Returns whether there is such a function.
    pub fn push_error_place(&mut self) -> bool {
        // SAFETY: the record is plain data, and Lua fills it before it is read. Its strings belong
        // to a function that is still running.
        let (source, line) = unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            let mut describe = |level| {
                // The outermost function is our own entry into Lua.
                let exists = ffi::lua_getstack(self.state, level + 1, &mut record) != 0
                    && ffi::lua_getstack(self.state, level, &mut record) != 0
                    && ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut record) != 0;
                exists.then(|| {
                    (CStr::from_ptr(record.what), CStr::from_ptr(record.source), record.currentline)
                })
            };
            match describe(1).filter(|(kind, ..)| *kind != c"C").or_else(|| describe(2)) {
                Some((_, source, line)) => (source, line),
                None => return false,
            }
        };
        self.push(source.to_bytes());
        self.push(":");
        self.push(line);
        self.join(3);
        true
    }
}

/// Lua's first upvalue is the [`Native`] itself.
fn upvalue_index(number: u8) -> c_int {
    assert!(number > 0);
    ffi::lua_upvalueindex(c_int::from(number) + 1)
}

unsafe extern "C-unwind" fn call_native(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: `push_native` made this closure, and scripts have no way to change its upvalues.
    unsafe {
        let native = ffi::lua_touserdata(state, ffi::lua_upvalueindex(1));
        run_native(state, mem::transmute::<*mut c_void, Native>(native))
    }
}

/// # Safety
/// As for [`Frame::new`].
#[inline]
unsafe fn run_native(state: *mut ffi::lua_State, native: Native) -> c_int {
    // SAFETY: as the caller promises.
    let mut frame = unsafe { Frame::new(state) };
    let arguments = frame.top();
    match native(&mut frame) {
        Return::Values(count) => {
            assert!((0..=frame.top()).contains(&count));
            count
        }
        // SAFETY: `native` has returned, so its loans are over, and the stock function finds the
        // stack as Lua made it.
        Return::Stock => unsafe {
            ffi::lua_settop(state, arguments);
            let stock = ffi::lua_tocfunction(state, upvalue_index(1)).expect("a stock function");
            stock(state)
        },
        // SAFETY: the loans are over here too. `true` takes a spare slot, before the results can.
        // An error is left alone on a stack that had at least one argument and its spare slots.
        Return::Protected(recover) => unsafe {
            assert!(arguments > 0);
            ffi::lua_settop(state, arguments);
            ffi::lua_pushboolean(state, 1);
            ffi::lua_insert(state, 1);
            if ffi::lua_pcall(state, arguments - 1, ffi::LUA_MULTRET, 0) == ffi::LUA_OK {
                return ffi::lua_gettop(state);
            }
            ffi::lua_remove(state, 1);
            run_native(state, recover)
        },
    }
}

type Pieces<'s> = [&'s [u8]; 2];

unsafe extern "C-unwind" fn read_piece(
    _: *mut ffi::lua_State,
    pieces: *mut c_void,
    length: *mut usize,
) -> *const c_char {
    // SAFETY: `compile` passes its pieces, and Lua a place for the length. An empty piece ends.
    unsafe {
        let pieces = &mut *pieces.cast::<Pieces<'_>>();
        let piece = pieces[0];
        *pieces = [pieces[1], b""];
        *length = piece.len();
        piece.as_ptr().cast()
    }
}
