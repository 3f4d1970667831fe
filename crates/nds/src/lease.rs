//! Reads in flight.
//!
//! An answer from the tables is out of date only for a key that is dirty in memory, and memory then
//! overrules it. So before a flushed key may be forgotten, or a file that held it removed, every
//! read that began before the flush ended must have been used or dropped.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

/// Take one before a read begins, and keep it for as long as its answer.
#[derive(Clone, Default)]
pub struct Lease(Arc<()>);

#[derive(Default)]
pub(crate) struct Leases(Mutex<Lease>);

impl Leases {
    pub fn take(&self) -> Lease {
        self.0.lock().clone()
    }

    /// Waits for the leases that were taken before this call. Only the keeper calls it.
    pub fn outlast(&self, mut should_give_up: impl FnMut() -> bool) {
        let old = std::mem::take(&mut *self.0.lock());
        // A read takes microseconds, and polling here keeps its end free of any signal.
        let mut pause = Duration::from_micros(50);
        while Arc::strong_count(&old.0) > 1 && !should_give_up() {
            std::thread::sleep(pause);
            pause = (2 * pause).min(Duration::from_millis(10));
        }
    }
}
