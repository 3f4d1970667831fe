//! Log lines that anyone who can reach the port can cause.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub(crate) struct Rarely(Mutex<Option<Instant>>);

impl Rarely {
    pub(crate) const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// True at most once a minute.
    pub(crate) fn is_due(&self) -> bool {
        let mut last = self.0.lock();
        let is_due = last.is_none_or(|last| last.elapsed() > Duration::from_secs(60));
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
