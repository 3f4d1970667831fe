//! A stack of its own for work that may take long and cannot `await`: a script.
//!
//! The work calls [`Held::breathe`](crate::Held::breathe) now and then, and its thread goes back to
//! the event loop for a turn. So the thread's other clients can be told `BUSY`, or kill the script.
//! Switching stacks takes nanoseconds; handing every script to another thread would take microseconds.

use std::cell::Cell;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};

/// What the script engine counts on. Only the pages that get used take memory.
pub const STACK_BYTES: usize = 8 << 20;

thread_local! {
    static SPARE_STACK: Cell<Option<DefaultStack>> = const { Cell::new(None) };
}

pub(crate) type Yielder = corosensei::Yielder<(), ()>;

/// Work that has paused.
pub(crate) struct Fiber<R>(Coroutine<(), (), R, DefaultStack>);

impl<R: 'static> Fiber<R> {
    /// Runs `work` until it ends or pauses.
    pub(crate) fn start(work: impl FnOnce(&Yielder) -> R + 'static) -> Result<R, Self> {
        let new_stack =
            || DefaultStack::new(STACK_BYTES).expect("there is address space for a stack");
        // Only a small closure can be passed by value.
        let (stack, work) = (SPARE_STACK.take().unwrap_or_else(new_stack), Box::new(work));
        Self(Coroutine::with_stack(stack, move |yielder, ()| work(yielder))).resume()
    }

    pub(crate) async fn finish(mut self) -> R {
        loop {
            tokio::task::yield_now().await;
            match self.resume() {
                Ok(result) => return result,
                Err(paused) => self = paused,
            }
        }
    }

    fn resume(mut self) -> Result<R, Self> {
        let CoroutineResult::Return(result) = self.0.resume(()) else { return Err(self) };
        SPARE_STACK.set(Some(self.0.into_stack()));
        Ok(result)
    }
}
