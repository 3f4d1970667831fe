//! What a running script needs from the server.

use resp::{Args, Reply};

use crate::Error;

pub trait Host {
    /// Runs a command of at least one word, and writes exactly one reply in `out`'s protocol.
    fn call(&mut self, args: Args<'_>, out: &mut Reply);

    /// Answers `redis.acl_check_cmd`, or gives the error to raise.
    fn permits(&mut self, args: Args<'_>) -> Result<bool, Error>;

    fn log(&mut self, level: LogLevel, text: &[u8]);

    /// Called about every 100,000 instructions. Returns whether to go on.
    ///
    /// It may switch to another stack, and run other engines on this thread, before it returns.
    fn tick(&mut self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}
