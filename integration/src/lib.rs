//! The harness for tests that drive real server processes. Whatever goes wrong panics, with a
//! message that says what was sent and what came back.
//!
//! - [`Server`] runs Ringkeep or Redis on free ports, in a temporary folder.
//! - [`Client`] sends a [`Command`] and reads a [`Value`], or checks it against an [`Expected`].
//! - [`Process`] runs any other program for as long as its test.
//! - [`wait_until`] replaces sleeping, and [`http_get`] reads the metrics port.
//!
//! ```ignore
//! let server = Server::start();
//! let mut client = server.client();
//! client.expect("SET k 41 EX 500", "OK");
//! client.expect("INCR k", 42);
//! client.expect("MGET k missing", list!["42", NIL]);
//! client.expect("LPOP k", error_starting("WRONGTYPE"));
//! ```

mod client;
mod command;
mod expected;
mod http;
mod port;
mod process;
mod server;
mod value;
mod wait;

pub use client::Client;
pub use command::Command;
pub use expected::{EMPTY, Expected, NIL, error, error_starting, unordered};
pub use http::{HttpResponse, http_get};
pub use port::ReservedPort;
pub use process::Process;
pub use rustix::process::Signal;
pub use server::{Launcher, Server, ringkeep_binary};
pub use value::Value;
pub use wait::{PATIENCE, wait_until};
