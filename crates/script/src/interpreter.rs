//! One Lua state: made at first use, tidied after each run, and dropped if it runs out of memory.

use crate::Error;
use crate::sandbox::{self, Purpose};
use crate::session::Session;
use crate::vm::{Frame, Vm};

/// Lua collects only as it allocates, so scripts that allocate little get a step now and then.
const RUNS_PER_STEP: u32 = 1000;
const STEP_KILOBYTES: i32 = 50;

/// A run that leaves the heap this much over twice its settled size pays for a full collection.
const LITTER_BYTES_MAX: usize = 4 << 20;

pub struct Interpreter {
    purpose: Purpose,
    bytes_max: usize,
    vm: Option<Vm>,
    upkeep: Upkeep,
}

#[derive(Default)]
struct Upkeep {
    runs: u32,
    /// The least that the heap has held since the last full collection.
    settled_bytes: usize,
}

impl Interpreter {
    pub fn new(purpose: Purpose, bytes_max: usize) -> Self {
        Self { purpose, bytes_max, vm: None, upkeep: Upkeep::default() }
    }

    pub fn set_limit(&mut self, bytes_max: usize) {
        self.bytes_max = bytes_max;
        self.vm.take_if(|vm| vm.used_bytes() > bytes_max);
        if let Some(vm) = &mut self.vm {
            vm.set_limit(bytes_max);
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.vm.as_ref().map_or(0, Vm::used_bytes)
    }

    pub fn is_open(&self) -> bool {
        self.vm.is_some()
    }

    pub fn close(&mut self) {
        self.vm = None;
    }

    /// Runs `body` in the sandbox. It must not use Lua once it has made an [`Error`].
    pub fn run(
        &mut self,
        session: &mut Session<'_>,
        mut body: impl FnMut(&mut Frame<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let out_of_memory = || Error::new("ERR Error running script, not enough memory");
        let is_new = self.vm.is_none();
        let vm = match &mut self.vm {
            Some(vm) => vm,
            None => self.vm.insert(Vm::new(self.bytes_max).ok_or_else(out_of_memory)?),
        };
        let mut outcome = None;
        let ending = vm.run(session, &mut |lua| {
            if is_new {
                sandbox::open(lua, self.purpose);
            }
            outcome = Some(body(lua));
            self.upkeep.tidy(lua, self.purpose);
        });
        session.buffers.trim();
        // A failed allocation can leave a table half resized, and a library's variables may be what
        // fills the heap. All that a state holds can be made again from the source.
        if vm.has_run_out() || ending.is_err() {
            self.close();
        }
        match outcome {
            Some(Err(error)) => Err(error),
            _ if session.is_stopped => Err(Error::new(session.stop_text)),
            Some(Ok(())) => Ok(()),
            None => Err(out_of_memory()),
        }
    }
}

impl Upkeep {
    fn tidy(&mut self, lua: &mut Frame<'_>, purpose: Purpose) {
        if lua.session().has_tuned_collector {
            lua.reset_collector();
        }
        self.runs = (self.runs + 1) % RUNS_PER_STEP;
        if lua.used_bytes() > 2 * self.settled_bytes + LITTER_BYTES_MAX {
            lua.pop_to(0);
            if purpose == Purpose::Scripts {
                sandbox::clear_arguments(lua);
            }
            lua.collect();
            self.settled_bytes = lua.used_bytes();
        } else if self.runs == 0 {
            lua.collect_step(STEP_KILOBYTES);
        }
        self.settled_bytes = self.settled_bytes.min(lua.used_bytes());
    }
}
