//! The disk tier: a journal of effects, and sled behind it. `docs/nds-format.md` has the formats.
//!
//! ```text
//! shards ─ cuts ─► journal thread ─ sealed runs ─► keeper thread ─► sled, value files
//!    ▲              (appends, indexes)              (flushes, sweeps)       │
//!    └───────────────────────── reader threads ◄────────────────────────────┘
//! ```
//!
//! The tables are a replica of the journal. A flush reads nothing from a shard, so it pauses none,
//! and it cannot get ahead of the journal. Between flushes the tables are the keyspace exactly as
//! it was at one cut, which is what snapshots are taken from.
//!
//! | Module | Owns |
//! |---|---|
//! | `store` | opening the directory, and all that other crates call |
//! | `journal` | frames: writing, syncing and replaying them |
//! | `run` | a journal file's effects, gathered by key |
//! | `tables` | the stored keys: sled, the pages in it, records and value files |
//! | `keeper` | the one thread that writes the tables |
//! | `export`, `snapshot` | reading the tables as of one cut, while flushes go on |
//! | `manifest` | what is known without reading the tables |
//! | `status`, `lease`, `readers` | progress and failures, reads in flight, and their threads |

mod error;
mod export;
mod files;
mod journal;
mod keeper;
mod lease;
mod manifest;
mod readers;
mod run;
mod snapshot;
mod status;
mod store;
mod tables;

pub use error::Error;
pub use export::{Export, ExportedKey};
pub use files::sync_directory;
pub use journal::{BeforeFrame, Cut, Seal};
pub use lease::Lease;
pub use readers::Read;
pub use status::Status;
pub use store::{DIRECTORY, Options, Store};
pub use tables::{Due, DueCursor, Ledger, Tables, file_being_opened};

#[cfg(test)]
mod tests;
