//! Scripts and functions: what the server keeps of them, and how one is run.
//!
//! Each shard has a Lua engine, and a script uses that of the first shard that it holds. So scripts
//! that hold every shard share one Lua state, as in Redis, and others never wait for an engine.
//!
//! | Module | Has |
//! |---|---|
//! | `cache` | the scripts, by their SHA-1 |
//! | `libraries` | the libraries of functions, and their place on disk |
//! | `host` | the commands that a script calls |
//! | `running` | the scripts that take long, `BUSY`, and killing |

mod cache;
mod host;
mod libraries;
mod running;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwap;
use cache::Cache;
use commands::{Action, CommandError, Flags};
use config::Config;
pub(crate) use host::{Program, run};
pub(crate) use libraries::{load_libraries, stored_libraries};
use parking_lot::Mutex;
use resp::Args;
use running::LongRun;
use script::{Engine, Libraries, LogLevel, Script, ScriptFlags, Sha};
use shard::Held;
use tracing::{debug, info, trace, warn};

use crate::Server;
use crate::handlers::{Entry, FrontHandler};

pub(crate) struct Scripts {
    seats: Box<[Seat]>,
    pub(crate) cache: Cache,
    /// Whoever changes this holds every shard.
    pub(crate) libraries: ArcSwap<Libraries>,
    long_runs: Mutex<Vec<Arc<LongRun>>>,
    /// While there are any, a script is killed as soon as it is busy, if it can be.
    pub(crate) shutdowns_waiting: AtomicUsize,
}

#[repr(align(128))]
struct Seat {
    /// Only the holder of its shard takes this.
    engine: Mutex<Engine>,
    /// The engine's memory for scripts and for functions, when it was last used.
    bytes: [AtomicUsize; 2],
}

/// None of it counts against `maxmemory`.
pub(crate) struct ScriptMemory {
    pub(crate) cached_bytes: usize,
    pub(crate) library_bytes: usize,
    pub(crate) script_state_bytes: usize,
    pub(crate) function_state_bytes: usize,
}

impl Scripts {
    pub(crate) fn new(config: &Config) -> Self {
        let seat = |_| Seat {
            engine: Mutex::new(Engine::new(config.script_max_memory)),
            bytes: Default::default(),
        };
        let (cache, libraries, long_runs, shutdowns_waiting) = Default::default();
        Self {
            seats: (0..config.threads).map(seat).collect(),
            cache,
            libraries,
            long_runs,
            shutdowns_waiting,
        }
    }

    pub(crate) fn with_engine<R>(&self, shard: usize, work: impl FnOnce(&mut Engine) -> R) -> R {
        let Seat { engine, bytes } = &self.seats[shard];
        let mut engine = engine.lock();
        let result = work(&mut engine);
        bytes[0].store(engine.script_bytes(), Relaxed);
        bytes[1].store(engine.function_bytes(), Relaxed);
        result
    }

    /// Visits the engines of the held shards.
    pub(crate) fn each_engine(&self, held: &Held<'_>, work: impl Fn(&mut Engine)) {
        held.shards().iter().for_each(|shard| self.with_engine(shard, &work));
    }

    pub(crate) fn memory(&self) -> ScriptMemory {
        let [script_state_bytes, function_state_bytes] =
            [0, 1].map(|kind| self.seats.iter().map(|seat| seat.bytes[kind].load(Relaxed)).sum());
        let library_bytes = self.libraries.load().iter().map(|library| library.code.len()).sum();
        ScriptMemory {
            cached_bytes: self.cache.bytes(),
            library_bytes,
            script_state_bytes,
            function_state_bytes,
        }
    }

    /// Those of the script or the function that a request calls, if it has any.
    fn declared_flags(&self, command: &str, name: &[u8]) -> Option<ScriptFlags> {
        match command {
            "eval" | "eval_ro" if name.starts_with(b"#!") => Script::new(name).ok()?.flags,
            "evalsha" | "evalsha_ro" => self.cache.flags_of(Sha::parse(name)?),
            "fcall" | "fcall_ro" => {
                self.libraries.load().function(name).map(|(it, index)| it.functions[index].flags)
            }
            _ => None,
        }
    }
}

impl Server {
    /// A command's flags. A script that declares flags of its own is admitted by those.
    #[inline]
    pub(crate) fn flags_of(&self, command: &Entry, args: Args<'_>) -> Flags {
        let Action::Front(FrontHandler::Scripting(_)) = command.action else {
            return command.spec.flags;
        };
        let Some(declared) = self.scripts.declared_flags(command.spec.name, &args[1]) else {
            return command.spec.flags;
        };
        let mut flags = command.spec.flags - Flags::MAY_REPLICATE;
        flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(
            Flags::DENYOOM,
            !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM),
        );
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags
    }
}

pub(crate) fn failure(error: script::Error) -> CommandError {
    CommandError::verbatim(error.text)
}

/// `redis.log`.
pub(crate) fn log(level: LogLevel, text: &[u8]) {
    let text = text.escape_ascii();
    match level {
        LogLevel::Debug => trace!("a script says: {text}"),
        LogLevel::Verbose => debug!("a script says: {text}"),
        LogLevel::Notice => info!("a script says: {text}"),
        LogLevel::Warning => warn!("a script says: {text}"),
    }
}
