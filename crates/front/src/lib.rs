//! Everything between a socket and the shards.
//!
//! The main thread accepts connections and deals them out. From then on a connection lives on one
//! worker thread, beside that thread's shard. A request passes through these modules in order:
//!
//! | Module | Does |
//! |---|---|
//! | `listener`, `acceptor` | bind, admit a client, and pick its worker |
//! | `connection` | reads and writes the socket |
//! | `dispatch` | parses requests and gathers them into a batch |
//! | `plan` | routes each command by the ring, and splits the multi-key ones |
//! | `merge` | joins the replies of several shards |
//!
//! `handlers` has the commands about the connection and the server, `transaction` has `MULTI`, and
//! `memory_limit` has `maxmemory`. `persistence` has RDB files and the front's side of NDS, and
//! `replica` follows a primary.

mod acceptor;
mod blocking;
mod buffers;
mod clients;
mod connection;
mod dispatch;
mod handlers;
mod housekeeping;
mod listener;
mod memory_limit;
mod merge;
mod persistence;
mod plan;
mod process;
mod replica;
mod restrictions;
mod server;
mod session;
mod settings;
mod stats;
mod transaction;
mod worker;

pub use listener::{BindError, Listeners, bind_tcp};
pub use persistence::{Figure, Loaded, NdsField, Progress, check_file};
pub use process::ProcessUsage;
pub use server::{Reconfigure, Refusal, Server, ServerError};
pub use stats::{Memory, Totals};
