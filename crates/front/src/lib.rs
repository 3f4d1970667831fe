//! Everything between a socket and the shards, or the nodes of an array.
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
//! The others are each about one feature:
//!
//! | Module | Has |
//! |---|---|
//! | `handlers` | the commands about the connection and the server |
//! | `context` | the running of a command outside a batch |
//! | `transaction`, `scripting` | `MULTI`, and scripts and functions |
//! | `users`, `tls` | who may connect, and do what |
//! | `restrictions`, `pause`, `memory_limit` | the states in which commands are refused or must wait |
//! | `observers`, `tracking` | `SLOWLOG`, `LATENCY` and `MONITOR`, and client-side caching |
//! | `persistence`, `replication` | RDB files, the front's side of NDS, replicas and the link to a primary |
//! | `expiry_stream` | the stream of expired keys |
//! | `proxy` | what takes the place of `plan`, and of some handlers, when the keys are on nodes |

mod acceptor;
mod buffers;
mod clients;
mod connection;
mod context;
mod dispatch;
mod errors;
mod expiry_stream;
mod handlers;
mod housekeeping;
mod listener;
mod memory_limit;
mod merge;
mod observers;
mod off_thread;
mod pause;
mod persistence;
mod plan;
mod process;
mod proxy;
mod rarely;
mod replication;
mod restrictions;
mod scripting;
mod server;
mod session;
mod settings;
mod socket_state;
mod stats;
mod tls;
mod tracking;
mod transaction;
mod users;
mod worker;

pub use listener::{BindError, Listeners, bind_tcp};
pub use persistence::{Figure, Loaded, NdsField, Progress, check_file};
pub use process::ProcessUsage;
pub use proxy::NodeUsage;
pub use replication::{ReplicaReport, ReplicationReport};
pub use server::{Reconfigure, Refusal, Server, ServerError};
pub use stats::{Memory, Totals};
