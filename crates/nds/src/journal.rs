//! The journal: one checksummed frame for each cut, in one file for each flush.
//!
//! - `frame` is the format.
//! - `writer` is the thread that appends, and `syncer` makes what it wrote durable.
//! - `replay` reads the files at start-up.

mod frame;
mod replay;
mod syncer;
mod writer;

use std::path::{Path, PathBuf};

pub(crate) use frame::Header;
use keyspace::UnixMillis;
pub(crate) use replay::replay;
pub(crate) use syncer::Syncer;
use tokio::sync::oneshot;
pub use writer::BeforeFrame;
pub(crate) use writer::{Shared, Writer};

use crate::{Error, Export};

pub(crate) const DIRECTORY: &str = "journal";

/// What every shard did up to one point in their common order.
pub struct Cut {
    /// Each is higher than the last. [`Status`](crate::Status) reports progress in these.
    pub number: u64,
    pub time: UnixMillis,
    pub logs: Vec<Vec<u8>>,
    /// Clients are waiting for it to be durable.
    pub is_awaited: bool,
    pub seal: Seal,
}

/// Whether a cut ends a journal file, which is then flushed.
pub enum Seal {
    No,
    Flush,
    /// After the flush, the tables are handed over as they are.
    Export(oneshot::Sender<Result<Export, Error>>),
}

/// The file whose first frame has `position`.
pub(crate) fn file_path(directory: &Path, position: u64) -> PathBuf {
    directory.join(format!("{position:016}.journal"))
}
