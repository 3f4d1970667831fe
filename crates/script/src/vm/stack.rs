//! The values on the stack of one native function, and the tables among them.
//!
//! Lua checks nothing, so each `unsafe` block here rests on the same three checks: `slot` and
//! `table` that an index is in use, `reserve` that a push has room, and `release` that a pop takes
//! no pinned value. Nothing here calls a metamethod, or any other Lua code that would return.

use std::cell::Cell;
use std::ffi::{CStr, c_int};
use std::ops::RangeInclusive;
use std::{ptr, slice};

use mlua_sys as ffi;

use super::{Scalar, Shared, Value, stack_address};

/// A place on the stack, counted from 1 at the bottom or from -1 at the top.
pub type Index = c_int;

/// How much of the machine's 8 MB stack our own recursion may use. The rest is for the host, and
/// for Lua's 200 nested C calls, which error handlers can pile on top of ours.
const RECURSION_BYTES_MAX: usize = 4 << 20;

/// What Lua needs to put an error message together.
pub(super) const RAISE_SLOTS: Index = 4;

/// The values that we keep in Lua's registry, where no script can reach.
#[derive(Clone, Copy)]
pub enum Register {
    /// The table that really holds the globals.
    Globals = 1,
    /// What a library has for globals while it loads.
    LoadGlobals,
    /// Each read-only table's contents, by its stand-in.
    Sealed,
    ErrorHandler,
    /// Compiled scripts by digest, or each library's callbacks by its id.
    Compiled,
    /// The callbacks of the library that is loading, by name.
    Registered,
    /// The strings `KEYS` and `ARGV`, which would otherwise be hashed for every run.
    KeysName,
    ArgvName,
}

pub struct Stack<'a> {
    pub(super) state: *mut ffi::lua_State,
    pub(super) shared: &'a Shared,
    pub(super) top: Index,
    /// Values up to here stay for all of `'a`. At first they are the arguments.
    pinned: Index,
    /// Slots up to here are allocated.
    room: Cell<Index>,
}

impl<'a> Stack<'a> {
    /// # Safety
    /// For all of `'a`, `state` runs a C function or a hook with `spare` free slots, and nothing
    /// else changes the values that it has now.
    #[inline]
    pub(super) unsafe fn new(state: *mut ffi::lua_State, spare: c_int) -> Self {
        // SAFETY: as the caller promises.
        let (shared, top) = unsafe { (Shared::of(state), ffi::lua_gettop(state)) };
        Self { state, shared, top, pinned: top, room: Cell::new(top + spare) }
    }

    #[inline]
    pub fn top(&self) -> Index {
        self.top
    }

    #[inline(always)]
    pub fn value(&self, index: Index) -> Value<'_> {
        if index > self.top {
            return Value::Nil;
        }
        let (state, index) = (self.state, self.slot(index));
        // SAFETY: the slot is in use. A string cannot leave it while `self` is borrowed.
        unsafe {
            match ffi::lua_type(state, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(state, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(state, index)),
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let start = ffi::lua_tolstring(state, index, &mut length);
                    Value::String(slice::from_raw_parts(start.cast(), length))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TLIGHTUSERDATA => Value::Null,
                _ => Value::Other,
            }
        }
    }

    pub fn type_name(&self, index: Index) -> &'static str {
        if index > self.top {
            return "no value";
        }
        // SAFETY: the slot is in use, and the names of types are static.
        let name = unsafe { CStr::from_ptr(ffi::luaL_typename(self.state, self.slot(index))) };
        name.to_str().unwrap_or_default()
    }

    #[inline]
    pub fn is_nil(&self, index: Index) -> bool {
        matches!(self.value(index), Value::Nil)
    }

    pub fn is_true(&self, index: Index) -> bool {
        !matches!(self.value(index), Value::Nil | Value::Boolean(false))
    }

    #[inline]
    pub fn string(&self, index: Index) -> Option<&[u8]> {
        match self.value(index) {
            Value::String(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// A number, or a string that spells one.
    #[inline]
    pub fn to_number(&self, index: Index) -> Option<f64> {
        match self.value(index) {
            Value::Number(number) => Some(number),
            // SAFETY: a slot with a string is in use.
            Value::String(_) => unsafe {
                (ffi::lua_isnumber(self.state, index) != 0)
                    .then(|| ffi::lua_tonumber(self.state, index))
            },
            _ => None,
        }
    }

    /// A string, or a number, which becomes a string where it lies.
    #[inline]
    pub fn coerce(&mut self, index: Index) -> Option<&[u8]> {
        if let Value::Number(_) = self.value(index) {
            // SAFETY: a slot with a number is in use.
            unsafe { ffi::lua_tostring(self.state, index) };
        }
        self.string(index)
    }

    /// Keeps all present values until the function returns, so that they can be lent for `'a`.
    pub fn pin(&mut self) {
        self.pinned = self.top;
    }

    /// Like [`Self::coerce`] for a pinned value, with the NUL that Lua puts after each string.
    #[inline]
    pub(super) fn pinned_with_nul(&mut self, index: Index) -> Option<&'a [u8]> {
        let is_pinned = (1..=self.pinned).contains(&index);
        let bytes = self.coerce(index).filter(|_| is_pinned)?;
        // SAFETY: a pinned string is never popped or replaced, and Lua's strings never move.
        Some(unsafe { slice::from_raw_parts(bytes.as_ptr(), bytes.len() + 1) })
    }

    #[inline]
    pub fn push<'s>(&mut self, value: impl Into<Scalar<'s>>) {
        self.reserve(1);
        // SAFETY: there is room. Lua copies a string.
        unsafe {
            match value.into() {
                Scalar::Nil => ffi::lua_pushnil(self.state),
                Scalar::Boolean(value) => ffi::lua_pushboolean(self.state, value.into()),
                Scalar::Number(number) => ffi::lua_pushnumber(self.state, number),
                Scalar::Null => ffi::lua_pushlightuserdata(self.state, ptr::null_mut()),
                Scalar::String(bytes) => {
                    self.make_room_for(bytes.len());
                    ffi::lua_pushlstring_(self.state, bytes.as_ptr().cast(), bytes.len());
                }
            }
        }
        self.top += 1;
    }

    #[inline]
    pub fn push_copy(&mut self, index: Index) {
        self.reserve(1);
        // SAFETY: there is room, and the slot is in use.
        unsafe { ffi::lua_pushvalue(self.state, self.slot(index)) };
        self.top += 1;
    }

    /// Pushes an empty table with room for `items` in its array, and returns its index.
    #[inline]
    pub fn push_table(&mut self, items: usize) -> Index {
        self.reserve(1);
        // SAFETY: there is room.
        unsafe { ffi::lua_createtable(self.state, items.try_into().unwrap_or(0), 0) };
        self.top += 1;
        self.top
    }

    #[inline]
    pub fn pop(&mut self, count: Index) {
        self.release(count);
        // SAFETY: the new top is lower, and above all that is pinned.
        unsafe { ffi::lua_settop(self.state, self.top) };
    }

    #[inline]
    pub fn pop_to(&mut self, top: Index) {
        self.pop(self.top - top);
    }

    /// Pops a value, and puts it in the place of a lower one.
    pub fn replace(&mut self, index: Index) {
        let index = self.slot(index);
        assert!(index > self.pinned);
        self.release(1);
        // SAFETY: both slots are in use, and neither is pinned.
        unsafe { ffi::lua_replace(self.state, index) };
    }

    /// Replaces the top `count` strings or numbers with one string.
    pub fn join(&mut self, count: Index) {
        let is_text =
            |back: Index| matches!(self.value(-back), Value::String(_) | Value::Number(_));
        assert!(count > 0 && (1..=count).all(is_text));
        self.release(count);
        // SAFETY: the slots are in use and not pinned, and their types need no metamethod.
        unsafe { ffi::lua_concat(self.state, count) };
        self.top += 1;
    }

    /// Replaces the key on top with its value in `table`.
    #[inline]
    pub fn get(&mut self, table: Index) -> Value<'_> {
        let table = self.table(table);
        self.release(1);
        // SAFETY: it is a table, and the key is not pinned.
        unsafe { ffi::lua_rawget_(self.state, table) };
        self.top += 1;
        self.value(-1)
    }

    /// Pushes `table[key]`.
    #[inline]
    pub fn field<'s>(&mut self, table: Index, key: impl Into<Scalar<'s>>) -> Value<'_> {
        let table = self.slot(table);
        self.push(key);
        self.get(table)
    }

    /// Pushes `table[position]`.
    #[inline]
    pub fn item(&mut self, table: Index, position: i32) -> Value<'_> {
        self.reserve(1);
        // SAFETY: it is a table, and there is room.
        unsafe { ffi::lua_rawgeti_(self.state, self.table(table), position) };
        self.top += 1;
        self.value(-1)
    }

    /// Pushes the items of `table` at `positions`, if they all fit, and returns how many.
    pub fn items(&mut self, table: Index, positions: RangeInclusive<i32>) -> Option<Index> {
        let table = self.table(table);
        let count = (i64::from(*positions.end()) - i64::from(*positions.start()) + 1).max(0);
        let count = Index::try_from(count).ok().filter(|&count| self.has_room(count))?;
        // SAFETY: it is a table, and there is room.
        positions.for_each(|position| unsafe { ffi::lua_rawgeti_(self.state, table, position) });
        self.top += count;
        Some(count)
    }

    /// Pops a value and the key below it into `table`.
    #[inline]
    pub fn set(&mut self, table: Index) {
        let table = self.table(table);
        self.release(2);
        // SAFETY: it is a table, and neither the key nor the value is pinned.
        unsafe { ffi::lua_rawset(self.state, table) };
    }

    /// Pops a value into `table[key]`.
    #[inline]
    pub fn pop_into<'s>(&mut self, table: Index, key: impl Into<Scalar<'s>>) {
        let table = self.slot(table);
        self.push(key);
        self.push_copy(-2);
        self.set(table);
        self.pop(1);
    }

    #[inline]
    pub fn set_field<'s>(&mut self, table: Index, key: &str, value: impl Into<Scalar<'s>>) {
        let table = self.slot(table);
        self.push(key);
        self.push(value);
        self.set(table);
    }

    /// Pops a value into `table[position]`.
    #[inline]
    pub fn set_item(&mut self, table: Index, position: i32) {
        let table = self.table(table);
        self.release(1);
        // SAFETY: it is a table, and the value is not pinned.
        unsafe { ffi::lua_rawseti_(self.state, table, position) };
    }

    /// Pops a key, or nil to start, and pushes the next key and value of `table` if it has more.
    #[inline]
    pub fn next(&mut self, table: Index) -> bool {
        let table = self.table(table);
        self.reserve(1);
        self.release(1);
        // SAFETY: it is a table, the key is not pinned, and there is room for the value.
        let has_more = unsafe { ffi::lua_next(self.state, table) != 0 };
        self.top += if has_more { 2 } else { 0 };
        has_more
    }

    /// Counts the keys of `table`.
    pub fn count(&mut self, table: Index) -> usize {
        let (table, mut count) = (self.slot(table), 0);
        self.push(Scalar::Nil);
        while self.next(table) {
            self.pop(1);
            count += 1;
        }
        count
    }

    /// `#table`.
    pub fn length(&self, table: Index) -> usize {
        // SAFETY: it is a table.
        unsafe { ffi::lua_objlen(self.state, self.table(table)) }
    }

    /// Pushes a value's metatable, if it has one.
    #[inline]
    pub fn push_metatable(&mut self, index: Index) -> bool {
        self.reserve(1);
        // SAFETY: there is room, and the slot is in use.
        let has_one = unsafe { ffi::lua_getmetatable(self.state, self.slot(index)) != 0 };
        self.top += Index::from(has_one);
        has_one
    }

    /// Pops a table, and makes it the metatable of another.
    pub fn set_metatable(&mut self, table: Index) {
        let (table, _) = (self.table(table), self.table(-1));
        self.release(1);
        // SAFETY: both are tables, and the top one is not pinned.
        unsafe { ffi::lua_setmetatable(self.state, table) };
    }

    /// Pushes a register's value, and returns its index.
    #[inline]
    pub fn load(&mut self, register: Register) -> Index {
        self.reserve(1);
        // SAFETY: there is room.
        unsafe { ffi::lua_rawgeti_(self.state, ffi::LUA_REGISTRYINDEX, register as c_int) };
        self.top += 1;
        self.top
    }

    /// Pops a value into a register.
    pub fn store(&mut self, register: Register) {
        self.release(1);
        // SAFETY: the value is not pinned.
        unsafe { ffi::lua_rawseti_(self.state, ffi::LUA_REGISTRYINDEX, register as c_int) };
    }

    /// Pushes the table in which code looks for its globals, and returns its index.
    pub fn push_environment(&mut self) -> Index {
        self.reserve(1);
        // SAFETY: there is room.
        unsafe { ffi::lua_pushvalue(self.state, ffi::LUA_GLOBALSINDEX) };
        self.top += 1;
        self.top
    }

    /// Pops the table in which code that is compiled from now on looks for its globals.
    pub fn set_environment(&mut self) {
        self.table(-1);
        self.release(1);
        // SAFETY: it is a table, and not pinned.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) };
    }

    /// Whether a recursive function may go one level deeper, and push `slots` values there. If not,
    /// it still has the room to say so.
    #[inline]
    pub fn can_descend(&self, slots: Index) -> bool {
        let used_bytes = self.shared.stack_start.get().abs_diff(stack_address());
        used_bytes < RECURSION_BYTES_MAX && self.has_room(slots + RAISE_SLOTS)
    }

    /// Whether so many more values fit. Lua allows a native function 8,000 in all.
    #[inline]
    fn has_room(&self, slots: Index) -> bool {
        slots <= self.room.get() - self.top || self.grow(slots)
    }

    #[cold]
    fn grow(&self, slots: Index) -> bool {
        // SAFETY: the state is running.
        let has_grown = unsafe { ffi::lua_checkstack(self.state, slots) != 0 };
        if has_grown {
            self.room.set(self.top + slots);
        }
        has_grown
    }

    #[inline]
    pub(super) fn reserve(&self, slots: Index) {
        if !self.has_room(slots) {
            self.overflow();
        }
    }

    #[cold]
    fn overflow(&self) -> ! {
        // SAFETY: this never returns, so nothing that was lent from the stack is used again. An
        // empty stack has room for the message.
        unsafe {
            ffi::lua_settop(self.state, 0);
            ffi::lua_pushliteral(self.state, c"stack overflow");
            ffi::lua_error(self.state)
        }
    }

    /// Accounts for `count` values that Lua is about to pop.
    #[inline]
    pub(super) fn release(&mut self, count: Index) {
        assert!((0..=self.top - self.pinned).contains(&count));
        self.top -= count;
    }

    #[inline]
    pub(super) fn slot(&self, index: Index) -> Index {
        let slot = if index < 0 { self.top + 1 + index } else { index };
        assert!((1..=self.top).contains(&slot));
        slot
    }

    #[inline]
    fn table(&self, index: Index) -> Index {
        let slot = self.slot(index);
        // SAFETY: the slot is in use.
        assert!(unsafe { ffi::lua_type(self.state, slot) } == ffi::LUA_TTABLE);
        slot
    }
}
