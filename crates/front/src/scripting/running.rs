//! The scripts that take long. A brief one is known to nobody but its own thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use commands::{CommandError, Outcome};
use resp::{Args, Reply};
use shard::Held;
use tracing::warn;

use super::{Program, Scripts};
use crate::restrictions::Restriction;
use crate::{Server, errors};

/// How long a script runs before its thread's other clients get a turn, and then between turns.
const FIRST_SLICE: Duration = Duration::from_millis(5);
const SLICE: Duration = Duration::from_millis(1);

/// A script can be killed only as long as it has not written.
const CLEAN: u8 = 0;
const WRITTEN: u8 = 1;
const KILLED: u8 = 2;

pub(super) struct LongRun {
    name: String,
    is_function: bool,
    request: Vec<Box<[u8]>>,
    start: Instant,
    holds_all: bool,
    is_busy: AtomicBool,
    state: AtomicU8,
}

/// Follows one script from its start to its end.
pub(super) struct Progress<'a> {
    server: &'a Server,
    program: &'a Program,
    request: Args<'a>,
    has_written: bool,
    /// When it was first asked, which spares a brief script the clock, and when it next breathes.
    times: Option<(Instant, Instant)>,
    long: Option<Arc<LongRun>>,
}

impl<'a> Progress<'a> {
    pub(super) fn new(server: &'a Server, program: &'a Program, request: Args<'a>) -> Self {
        Self { server, program, request, has_written: false, times: None, long: None }
    }

    pub(super) fn has_written(&self) -> bool {
        self.has_written
    }

    /// Fails if it has been killed. Otherwise it no longer can be.
    #[inline]
    pub(super) fn begin_write(&mut self) -> Outcome {
        let claim =
            |run: &Arc<LongRun>| run.state.compare_exchange(CLEAN, WRITTEN, Relaxed, Relaxed);
        if self.long.as_ref().map(claim) == Some(Err(KILLED)) {
            return Err(errors::KILLED);
        }
        self.has_written = true;
        Ok(())
    }

    /// Lets other clients in, if it is time to. Returns whether the script may go on.
    pub(super) fn tick(&mut self, held: &Held<'_>) -> bool {
        let now = Instant::now();
        let (start, breath) = *self.times.get_or_insert((now, now + FIRST_SLICE));
        if now >= breath {
            let run = self.long.take().unwrap_or_else(|| self.announce(held, start));
            if now - start >= Duration::from_millis(self.server.config().busy_reply_threshold) {
                if !run.is_busy.swap(true, Relaxed) {
                    warn!(
                        name = run.name,
                        "a script has run past busy-reply-threshold; it can be killed unless it has written"
                    );
                    self.server.change_long_runs(|_| ());
                }
                held.turn_clients_away();
                if self.server.is_stopping()
                    || self.server.scripts.shutdowns_waiting.load(Relaxed) > 0
                {
                    run.kill();
                }
            }
            held.breathe();
            (self.long, self.times) = (Some(run), Some((start, Instant::now() + SLICE)));
        }
        self.long.as_ref().is_none_or(|run| run.state.load(Relaxed) != KILLED)
    }

    fn announce(&self, held: &Held<'_>, start: Instant) -> Arc<LongRun> {
        let run = Arc::new(LongRun {
            name: self.program.name(),
            is_function: matches!(self.program, Program::Function(..)),
            request: self.request.iter().map(Box::from).collect(),
            start,
            holds_all: held.shards() == self.server.shards.all(),
            is_busy: false.into(),
            state: if self.has_written { WRITTEN } else { CLEAN }.into(),
        });
        self.server.change_long_runs(|runs| runs.push(run.clone()));
        run
    }
}

impl Drop for Progress<'_> {
    fn drop(&mut self) {
        if let Some(run) = &self.long {
            self.server.change_long_runs(|runs| runs.retain(|other| !Arc::ptr_eq(run, other)));
        }
    }
}

impl Server {
    fn change_long_runs(&self, change: impl FnOnce(&mut Vec<Arc<LongRun>>)) {
        let mut runs = self.scripts.long_runs.lock();
        change(&mut runs);
        let is_busy = runs.iter().any(|run| run.is_busy.load(Relaxed));
        self.restrictions.set(Restriction::Busy, is_busy);
        self.restrictions
            .set(Restriction::LongScript, !is_busy && runs.iter().any(|run| run.holds_all));
    }
}

impl LongRun {
    fn busy_error(&self) -> CommandError {
        if self.is_function { errors::BUSY_WITH_FUNCTION } else { errors::BUSY_WITH_SCRIPT }
    }

    fn kill(&self) -> bool {
        self.state.compare_exchange(CLEAN, KILLED, Relaxed, Relaxed) != Err(WRITTEN)
    }
}

impl Scripts {
    pub(crate) fn busy_error(&self) -> CommandError {
        self.long_runs.lock().first().map_or(errors::BUSY_WITH_SCRIPT, |run| run.busy_error())
    }

    /// Kills the longest-running function, or script, of those that can be.
    pub(crate) fn kill(&self, is_function: bool) -> Outcome {
        let runs = self.long_runs.lock();
        match runs.first() {
            _ if runs.iter().any(|run| run.is_function == is_function && run.kill()) => Ok(()),
            None => Err(errors::NOT_BUSY),
            Some(run) if run.state.load(Relaxed) == WRITTEN => Err(errors::UNKILLABLE),
            Some(run) => Err(run.busy_error()),
        }
    }

    /// For a shutdown. Returns whether none is left running.
    pub(crate) fn kill_all(&self) -> bool {
        self.long_runs.lock().iter().filter(|run| !run.kill()).count() == 0
    }

    /// The `running_script` of `FUNCTION STATS`.
    pub(crate) fn write_running_function(&self, out: &mut Reply) -> Outcome {
        match self.long_runs.lock().first() {
            None => out.null(),
            Some(run) if !run.is_function => return Err(run.busy_error()),
            Some(run) => {
                out.map(3);
                ["name", &run.name, "command"].iter().for_each(|word| out.bulk(word));
                out.bulks(run.request.iter());
                out.bulk("duration_ms");
                out.integer(run.start.elapsed().as_millis() as i64);
            }
        }
        Ok(())
    }
}
