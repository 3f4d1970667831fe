//! The command table, and the handlers of the commands that work on data.
//!
//! A handler is synchronous, and runs on whichever thread holds the shards in its [`keyspace::Db`].
//! It knows nothing of sockets or of other threads. A new command is a [`Row`] and a handler in its
//! family's module; dispatch, arity errors, routing, `COMMAND` and the manual all read the row.

mod args;
mod blocking;
#[macro_use]
mod error;
mod families;
mod float;
mod keys;
mod row;
mod table;
#[cfg(test)]
mod testing;
mod whole;

pub use args::ArgsExt;
pub use blocking::{Attempt, Block, Blocking, deadline_in_millis};
pub use error::CommandError;
pub use families::parse_cursor;
pub use keys::{KeySpec, KeyUse, Keys};
pub use row::{Arity, Categories, Derive, Family, Flags, Group, Join, Reach, Row, Spec, Spread};
pub use table::{Action, CommandId, Entry, Rejection, Table};
pub use whole::write_whole;

/// A handler writes one reply, or returns an error; whatever it wrote is then discarded.
pub type Outcome = Result<(), CommandError>;

pub type Handler = fn(&mut keyspace::Db<'_>, resp::Args<'_>, &mut resp::Reply) -> Outcome;

/// The row of a command that works on data.
pub type Command = Row<Handler>;
