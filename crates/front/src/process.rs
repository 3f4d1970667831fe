//! What the operating system says about this process.

use std::time::Duration;

use rustix::param::{clock_ticks_per_second, page_size};

/// All zero where there is no `/proc`.
#[derive(Clone, Copy, Debug, Default)]
pub struct ProcessUsage {
    pub user_time: Duration,
    pub system_time: Duration,
    pub resident_bytes: usize,
}

impl ProcessUsage {
    pub fn read() -> Self {
        let stat = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
        // The second field is the program's name in brackets, and may have spaces in it.
        let fields: Vec<&str> =
            stat.rsplit(')').next().unwrap_or_default().split_whitespace().collect();
        let field = |number: usize| {
            fields.get(number - 3).and_then(|text| text.parse().ok()).unwrap_or(0u64)
        };
        let time = |ticks| Duration::from_micros(ticks * 1_000_000 / clock_ticks_per_second());
        Self {
            user_time: time(field(14)),
            system_time: time(field(15)),
            resident_bytes: field(24) as usize * page_size(),
        }
    }
}
