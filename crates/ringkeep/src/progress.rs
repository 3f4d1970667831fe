//! A progress bar on standard error.

use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

/// How often a bar should be moved.
pub const PERIOD: Duration = Duration::from_millis(100);

/// How often progress is printed where a bar cannot be drawn, as in a log.
const LINE_PERIOD: Duration = Duration::from_secs(5);

pub enum Unit {
    Bytes,
    Keys,
}

pub struct Bar {
    bar: ProgressBar,
    stage: &'static str,
    last_line: Instant,
}

impl Bar {
    pub fn new(stage: &'static str, unit: Unit) -> Self {
        let template = match unit {
            Unit::Bytes => "{msg:9} [{bar:40}] {percent:>3}% of {total_bytes}, {eta} left",
            Unit::Keys => "{msg:9} [{bar:40}] {percent:>3}% of {human_len} keys, {eta} left",
        };
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar =
            ProgressBar::no_length().with_style(style.progress_chars("=> ")).with_message(stage);
        Self { bar, stage, last_line: Instant::now() }
    }

    pub fn show(&mut self, done: u64, total: u64) {
        self.bar.set_length(total);
        self.bar.set_position(done.min(total));
        if self.bar.is_hidden() && self.last_line.elapsed() >= LINE_PERIOD {
            eprintln!("{}: {}%", self.stage, 100 * done.min(total) / total.max(1));
            self.last_line = Instant::now();
        }
    }

    pub fn say(&self, line: &str) {
        self.bar.suspend(|| eprintln!("{line}"));
    }

    /// Leaves it on the screen, full. A bar that is only dropped disappears.
    pub fn finish(self) {
        self.bar.finish();
        eprint!("{}", if self.bar.is_hidden() { "" } else { "\n" });
    }
}
