//! The Lua 5.1 engine behind `EVAL` and `FCALL`. It does no I/O and starts no threads: a script
//! reaches the server only through a [`Host`].
//!
//! - [`Engine`] compiles and runs a [`Script`], or a [`Function`] of a [`Library`]. Each shard has
//!   one. Scripts and [`Libraries`] hold only source text, so all engines share them.
//! - `interpreter` keeps one Lua state fit for the next run, and `session` is the state of a run.
//!   `compiled` keeps what a state has made of the source.
//! - `convert` turns replies into Lua values and back; `failure` does the same for errors.
//! - `api` is what Redis adds to Lua: `redis`, `cjson`, `cmsgpack`, `struct`, `bit`, `math.random`.
//! - `sandbox` builds the globals, makes them read-only, and replaces the stock functions that a
//!   script could use to escape, to crash the process or to outlive `SCRIPT KILL`.
//! - `vm` wraps Lua's C interface in safe types. Read its opening comment before changing any code
//!   that runs inside Lua. It and `c` hold all the `unsafe`.

mod api;
mod c;
mod compiled;
mod convert;
mod engine;
mod error;
mod failure;
mod flags;
mod host;
mod interpreter;
mod libraries;
mod library;
mod sandbox;
mod script;
mod session;
mod sha;
#[cfg(test)]
mod tests;
mod vm;

pub use engine::Engine;
pub use error::Error;
pub use flags::ScriptFlags;
pub use host::{Host, LogLevel};
pub use libraries::Libraries;
pub use library::{Function, Library};
pub use script::Script;
pub use sha::Sha;
