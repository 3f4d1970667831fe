//! Lua's C interface, behind safe types.
//!
//! `mlua`'s own safe layer guards each operation with a `setjmp` and keeps values in a side table,
//! which a script of a microsecond cannot afford. Here a run has one guard, and values stay on
//! Lua's stack. [`Stack`] tracks that stack's height and room, so no use of it can corrupt memory.
//!
//! **The one rule that the compiler does not check:** Lua raises an error with `longjmp`, and any
//! method of [`Stack`], [`Frame`] or [`Text`] may raise, if only for lack of memory. So a function
//! that calls one must not own a value with a destructor at that moment. Growing data goes in a
//! [`Text`], which Lua's collector owns, or in the [`Session`], which lives outside the guard. The
//! [`Host`](crate::Host) never calls back into Lua, so its frames are never jumped over.
//!
//! - `heap`: the allocator, with the limit on memory. `collector` drives the garbage collector.
//! - `stack` and `value`: values and tables.
//! - `raise`: errors. `arguments` checks what a native function was given.
//! - `frame`: calls between Lua and Rust, in both directions.
//! - `text`: a growing string.
#![allow(unsafe_code)]

mod arguments;
mod collector;
mod frame;
mod heap;
mod raise;
mod stack;
mod text;
mod value;

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ptr;
use std::rc::Rc;

use mlua_sys as ffi;

pub use self::frame::{Frame, Native, Return};
use self::heap::Heap;
pub use self::stack::{Index, Register, Stack};
pub use self::text::Text;
pub use self::value::{Scalar, Value};
use crate::session::Session;

/// Instructions between two runs of the hook. Each coroutine counts for itself, so the period is
/// short, and the [`Session`] adds the periods up.
pub const HOOK_PERIOD: usize = 1000;

/// One Lua state, with no libraries until a run opens them.
pub struct Vm {
    main: *mut ffi::lua_State,
    shared: Rc<Shared>,
}

// SAFETY: a state is tied to no thread. Only the state points to `shared`, and both move together.
unsafe impl Send for Vm {}

/// What every callback can find from its `lua_State`, as the allocator's private pointer.
struct Shared {
    heap: Heap,
    /// The `Session` and the `&mut dyn FnMut` of the current run, without their lifetimes.
    session: Cell<*mut c_void>,
    body: Cell<*mut c_void>,
    /// The address of the machine's stack at the start of the run.
    stack_start: Cell<usize>,
}

type Body<'b> = &'b mut dyn FnMut(&mut Frame<'_>);

/// An error was raised, and nothing in the run caught it.
pub struct Aborted;

impl Vm {
    pub fn new(bytes_max: usize) -> Option<Self> {
        let shared = Rc::new(Shared {
            heap: Heap::new(),
            session: Cell::default(),
            body: Cell::default(),
            stack_start: Cell::default(),
        });
        // SAFETY: `shared` outlives the state. The allocator has no limit yet, and these few small
        // allocations end the process if they fail, as Rust's do. `enter` stays in the first slot.
        let main = unsafe {
            let main = ffi::lua_newstate(heap::allocate, Rc::as_ptr(&shared).cast_mut().cast());
            if main.is_null() {
                return None;
            }
            ffi::lua_pushcfunction(main, enter);
            // Lua makes these messages where nothing can catch a lack of memory, and would then
            // exit. It allocates nothing for a string that exists.
            ffi::lua_pushliteral(main, c"error in error handling");
            ffi::lua_pushliteral(main, c"C stack overflow");
            ffi::lua_pushliteral(main, c"cannot resume non-suspended coroutine");
            main
        };
        shared.heap.attach(main);
        shared.heap.set_limit(bytes_max);
        Some(Self { main, shared })
    }

    pub fn used_bytes(&self) -> usize {
        self.shared.heap.used_bytes()
    }

    pub fn set_limit(&mut self, bytes_max: usize) {
        self.shared.heap.set_limit(bytes_max);
    }

    /// Whether an allocation has ever failed.
    pub fn has_run_out(&self) -> bool {
        self.shared.heap.has_run_out()
    }

    /// Runs `body` inside Lua, with an empty stack.
    pub fn run(&mut self, session: &mut Session<'_>, mut body: Body<'_>) -> Result<(), Aborted> {
        self.shared.session.set(ptr::from_mut(session).cast());
        self.shared.body.set(ptr::from_mut(&mut body).cast());
        self.shared.stack_start.set(stack_address());
        // SAFETY: the main thread has spare slots, and holds `enter` in its first. Only `lua_pcall`
        // can raise, and it catches. Callbacks, which use the pointers above, run only inside it.
        unsafe {
            set_hook(self.main, HOOK_PERIOD);
            ffi::lua_pushvalue(self.main, 1);
            if ffi::lua_pcall(self.main, 0, 0, 0) != ffi::LUA_OK {
                ffi::lua_pop(self.main, 1);
                return Err(Aborted);
            }
        }
        Ok(())
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: no run is under way, and no value has a finalizer that could start one.
        unsafe { ffi::lua_close(self.main) }
    }
}

impl Shared {
    /// # Safety
    /// `state` is a thread of a [`Vm`] that outlives `'a`.
    #[inline]
    unsafe fn of<'a>(state: *mut ffi::lua_State) -> &'a Self {
        let mut shared = ptr::null_mut();
        // SAFETY: `Vm::new` gave the allocator a pointer to its `Shared`.
        unsafe {
            ffi::lua_getallocf(state, &mut shared);
            &*shared.cast()
        }
    }
}

#[inline(always)]
fn stack_address() -> usize {
    let marker = 0u8;
    ptr::from_ref(&marker).addr()
}

/// # Safety
/// `state` is a live thread of a [`Vm`]. Lua allows this call at any moment.
unsafe fn set_hook(state: *mut ffi::lua_State, period: usize) {
    // SAFETY: as the caller promises.
    unsafe { ffi::lua_sethook(state, Some(hook), ffi::LUA_MASKCOUNT, period as c_int) };
}

unsafe extern "C-unwind" fn enter(state: *mut ffi::lua_State) -> c_int {
    // SAFETY: only `Vm::run` calls this, right after it has pointed `body` at its argument.
    let (body, mut frame) =
        unsafe { (&mut *Shared::of(state).body.get().cast::<Body<'_>>(), Frame::new(state)) };
    body(&mut frame);
    0
}

unsafe extern "C-unwind" fn hook(state: *mut ffi::lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua calls a hook during a run, with the spare slots of a C function. `work` uses no
    // upvalues, which a hook lacks.
    let mut frame = unsafe { Frame::new(state) };
    frame.make_room_for(0);
    frame.work(HOOK_PERIOD);
    // SAFETY: the state is running. The allocator may have shortened the period.
    unsafe { set_hook(state, HOOK_PERIOD) };
}
