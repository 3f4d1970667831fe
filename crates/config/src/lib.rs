//! The server's settings, in `redis.conf` syntax. A [`Config`] is a plain value that any thread may
//! hold; applying it is the server's job. Loading, rewriting and setting `dir` wait for the disk.
//!
//! - `table` has a row for every directive, and everything else reads those rows. A new directive
//!   is a field of [`Config`] and a row in `table/honoured.rs`, or in `table/arrays.rs`.
//! - `syntax` has the kinds of value that a row can take.
//! - [`load()`] reads the file, its includes and the command line.
//! - [`Config::entries`], [`Config::with_changes`] and [`Config::rewrite`] are `CONFIG GET`, `SET`
//!   and `REWRITE`.

mod address;
mod array;
mod change;
mod config;
mod directive;
mod load;
mod rewrite;
mod syntax;
mod table;
mod text;

pub use address::{Address, EtcdUrl};
pub use array::{ArrayConfig, Distributor, KeyFunction, NODES_MAX, NodeLine};
pub use change::{Peer, SetError};
pub use config::{
    Access, BindAddress, ClientCertificates, Config, Loaded, LogLevel, OutputLimit, OutputLimits,
    Primary, SaveRule, ScriptKeys, Supervisor, THREADS_MAX, TlsVersions, local_ip,
};
pub use directive::Scope;
pub use load::{LoadError, load};
pub use rewrite::RewriteError;
pub use table::{in_effect, is_secret, scope};
