//! Waiting for a condition, with a bound.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take before it counts as a hang. It is generous, because a test must
/// also pass on a machine that is busy compiling.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `condition` until it holds, and panics with `description` if it never does.
#[track_caller]
pub fn wait_until(description: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    let mut pause = Duration::from_millis(1);
    while !condition() {
        assert!(
            start.elapsed() < PATIENCE,
            "gave up after {PATIENCE:?} waiting until {description}"
        );
        thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(20));
    }
}
