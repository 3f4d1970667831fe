//! Commands that may wait for a key.

use std::ops::Range;

use keyspace::{Db, Kind, UnixMillis};
use resp::{Args, Reply, parse_integer};

use crate::float::LongDouble;
use crate::{CommandError, Outcome};

/// Answers the command, or else writes nothing and says what it waits for.
pub type Attempt = fn(&mut Db<'_>, Args<'_>, &mut Reply) -> Attempted;

pub type Attempted = Result<Option<Block>, CommandError>;

/// Is given the request again, and the position of a key that has changed. Like an [`Attempt`] it
/// answers or writes nothing, and it returns whether it answered. An error ends the wait too.
pub type Serve =
    Box<dyn Fn(&mut Db<'_>, Args<'_>, usize, &mut Reply) -> Result<bool, CommandError> + Send>;

/// What a row has besides its handler, which runs where no client can wait: in a transaction or a
/// script.
#[derive(Clone, Copy, Debug)]
pub struct Blocking {
    /// Whether a request asks to wait at all.
    pub applies: fn(Args<'_>) -> bool,
    pub attempt: Attempt,
}

pub struct Block {
    /// The positions of the keys.
    pub keys: Range<usize>,
    /// `serve` is called only for a key of this kind, unless it `minds_removal`.
    pub kind: Kind,
    pub minds_removal: bool,
    /// The position of a second key that `serve` opens.
    pub destination: Option<usize>,
    /// When the client gets a null array instead.
    pub deadline: Option<UnixMillis>,
    pub serve: Serve,
}

impl Block {
    /// `timeout` is in seconds.
    pub(crate) fn popping(
        kind: Kind,
        keys: Range<usize>,
        timeout: &[u8],
        db: &Db<'_>,
        serve: Serve,
    ) -> Result<Self, CommandError> {
        let deadline = deadline_in_seconds(timeout, db.now())?;
        Ok(Self { keys, kind, minds_removal: false, destination: None, deadline, serve })
    }

    /// Serves the command from the first of its keys that can, as an [`Attempt`].
    pub(crate) fn unless_served(
        self,
        db: &mut Db<'_>,
        args: Args<'_>,
        out: &mut Reply,
    ) -> Attempted {
        for position in self.keys.clone() {
            if (self.serve)(db, args, position, out)? {
                return Ok(None);
            }
        }
        Ok(Some(self))
    }
}

/// Makes a handler of an attempt: it answers at once, as if the time were up.
pub(crate) fn without_waiting(
    attempt: Attempt,
    db: &mut Db<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    match attempt(db, args, out)? {
        Some(Block { destination: Some(_), .. }) => out.null(),
        Some(_) => out.null_array(),
        None => {}
    }
    Ok(())
}

/// The row of a command that always asks to wait.
macro_rules! blocking {
    ($name:literal, $arity:expr, $attempt:path) => {
        $crate::Command::new($name, $arity, |db, args, out| {
            $crate::blocking::without_waiting($attempt, db, args, out)
        })
        .blocking(|_| true, $attempt)
    };
}
pub(crate) use blocking;

/// Reads a timeout in seconds, of which zero means none.
fn deadline_in_seconds(text: &[u8], now: UnixMillis) -> Result<Option<UnixMillis>, CommandError> {
    let millis = match parse_integer(text).and_then(|seconds| seconds.checked_mul(1000)) {
        Some(millis) => millis,
        None => LongDouble::parse(text).ok_or(CommandError::TIMEOUT_NOT_A_FLOAT)?.thousandths(),
    };
    deadline_after(millis, now)
}

/// Reads a timeout in milliseconds, of which zero means none.
pub fn deadline_in_millis(
    text: &[u8],
    now: UnixMillis,
) -> Result<Option<UnixMillis>, CommandError> {
    deadline_after(parse_integer(text).ok_or(CommandError::TIMEOUT_NOT_AN_INTEGER)?, now)
}

fn deadline_after(millis: i64, now: UnixMillis) -> Result<Option<UnixMillis>, CommandError> {
    match millis {
        ..0 => Err(CommandError::TIMEOUT_NEGATIVE),
        0 => Ok(None),
        _ => Ok(Some(UnixMillis(now.0.saturating_add(millis)))),
    }
}
