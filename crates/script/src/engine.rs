//! Runs scripts and functions.

use std::sync::Arc;
use std::time::{Duration, Instant};

use resp::{Args, Reply};

use crate::compiled::{self, ScriptCache};
use crate::interpreter::Interpreter;
use crate::sandbox::{self, Purpose};
use crate::session::{Buffers, Session};
use crate::vm::Register;
use crate::{Error, Host, Libraries, Library, LogLevel, Script, convert, failure};

/// Scripts and functions have a Lua state each, so that neither can see the other's.
pub struct Engine {
    scripts: Interpreter,
    functions: Interpreter,
    cache: ScriptCache,
    buffers: Buffers,
}

impl Engine {
    /// The limit is for each of the two states, which are made at first use.
    pub fn new(memory_bytes_max: usize) -> Self {
        Self {
            scripts: Interpreter::new(Purpose::Scripts, memory_bytes_max),
            functions: Interpreter::new(Purpose::Functions, memory_bytes_max),
            cache: ScriptCache::default(),
            buffers: Buffers::default(),
        }
    }

    pub fn set_memory_limit(&mut self, bytes_max: usize) {
        self.scripts.set_limit(bytes_max);
        self.functions.set_limit(bytes_max);
    }

    pub fn script_bytes(&self) -> usize {
        self.scripts.used_bytes()
    }

    pub fn function_bytes(&self) -> usize {
        self.functions.used_bytes()
    }

    pub fn compile(&mut self, script: &Script) -> Result<(), Error> {
        let mut host = Loader { deadline: None, log: &mut |_, _| {} };
        let session = &mut Session::new(&mut host, &mut self.buffers);
        self.scripts.run(session, |lua| self.cache.push(lua, script))
    }

    /// Runs a script, and compiles it first if need be. It writes one reply, or else returns an
    /// error, and the caller discards what was written.
    pub fn eval(
        &mut self,
        script: &Script,
        keys: Args<'_>,
        argv: Args<'_>,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Result<(), Error> {
        self.scripts.run(&mut Session::new(host, &mut self.buffers), |lua| {
            sandbox::set_arguments(lua, keys, argv);
            let handler = lua.load(Register::ErrorHandler);
            self.cache.push(lua, script)?;
            if !lua.try_call(0, Some(handler)) {
                return Err(failure::of_script(lua, &script.sha.hex()));
            }
            convert::write_result(lua, out)
        })
    }

    pub fn forget_scripts(&mut self) {
        self.scripts.close();
        self.cache = ScriptCache::default();
    }

    /// Reads a library's header, and runs its code to register its functions.
    pub fn load(
        &mut self,
        code: &[u8],
        timeout: Option<Duration>,
        log: &mut dyn FnMut(LogLevel, &[u8]),
    ) -> Result<Arc<Library>, Error> {
        let mut library = Library::new(code)?;
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        let mut host = Loader { deadline, log };
        let mut session = Session::new(&mut host, &mut self.buffers);
        session.stop_text = "ERR FUNCTION LOAD timeout";
        self.functions.run(&mut session, |lua| compiled::load_library(lua, &library))?;
        library.functions = session.registered.unwrap_or_default().functions;
        Ok(Arc::new(library))
    }

    /// Runs a function, and answers as [`Self::eval`] does. A library that another engine loaded is
    /// first loaded here, so each engine has its own copy of the library's variables.
    pub fn call(
        &mut self,
        library: &Arc<Library>,
        function: usize,
        keys: Args<'_>,
        argv: Args<'_>,
        host: &mut dyn Host,
        out: &mut Reply,
    ) -> Result<(), Error> {
        let name = library.functions[function].name.as_bytes();
        self.functions.run(&mut Session::new(host, &mut self.buffers), |lua| {
            let handler = lua.load(Register::ErrorHandler);
            compiled::push_library(lua, library)?;
            lua.field(-1, name);
            convert::push_words(lua, keys);
            convert::push_words(lua, argv);
            if !lua.try_call(2, Some(handler)) {
                return Err(failure::of_script(lua, name));
            }
            convert::write_result(lua, out)
        })
    }

    /// Frees what it keeps for libraries that are not among these.
    pub fn retain_libraries(&mut self, libraries: &Libraries) {
        let mut kept: Vec<_> = libraries.iter().map(|library| library.id).collect();
        if kept.is_empty() || !self.functions.is_open() {
            return self.functions.close();
        }
        kept.sort_unstable();
        let mut host = Loader { deadline: None, log: &mut |_, _| {} };
        // A failure drops the state, which frees them too.
        _ = self.functions.run(&mut Session::new(&mut host, &mut self.buffers), |lua| {
            compiled::forget_libraries(lua, |id| kept.binary_search(&id).is_err());
            Ok(())
        });
    }
}

/// The host of code that has no commands within its reach.
struct Loader<'l> {
    deadline: Option<Instant>,
    log: &'l mut dyn FnMut(LogLevel, &[u8]),
}

const NO_COMMANDS: &str = "ERR commands can only be used inside a script invocation";

impl Host for Loader<'_> {
    fn call(&mut self, _: Args<'_>, out: &mut Reply) {
        out.error(NO_COMMANDS.as_bytes());
    }

    fn permits(&mut self, _: Args<'_>) -> Result<bool, Error> {
        Err(Error::new(NO_COMMANDS))
    }

    fn log(&mut self, level: LogLevel, text: &[u8]) {
        (self.log)(level, text);
    }

    fn tick(&mut self) -> bool {
        self.deadline.is_none_or(|deadline| Instant::now() < deadline)
    }
}
