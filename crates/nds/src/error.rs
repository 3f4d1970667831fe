//! What goes wrong with a data directory. Every error names its file.

use std::io;
use std::path::{Path, PathBuf};

use keyspace::Fault;

use crate::manifest::FORMAT;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is damaged: {problem}", path.display())]
    Damaged { path: PathBuf, problem: String },
    #[error("{}: the disk is full, with {free_bytes} bytes left", path.display())]
    Full { path: PathBuf, free_bytes: u64 },
    #[error("{} is in use by another server", path.display())]
    Locked { path: PathBuf },
    #[error(
        "{} has format version {version}, and this release reads up to {FORMAT}; use a newer Ringkeep",
        path.display()
    )]
    NewerFormat { path: PathBuf, version: u64 },
    #[error("{0}")]
    Failed(Fault),
    #[error("the server is stopping")]
    Stopping,
}

impl Error {
    pub(crate) fn damaged(path: impl Into<PathBuf>, problem: impl ToString) -> Self {
        Self::Damaged { path: path.into(), problem: problem.to_string() }
    }

    /// Whether the data is gone, so that trying again cannot help.
    pub(crate) fn is_lasting(&self) -> bool {
        match self {
            Self::Io { source, .. } => source.kind() == io::ErrorKind::NotFound,
            other => matches!(other, Self::Damaged { .. }),
        }
    }

    pub fn fault(&self) -> Fault {
        Fault(self.to_string().into())
    }
}

pub(crate) trait At<T> {
    /// Names the file that an operation failed on.
    fn at(self, path: impl AsRef<Path>) -> Result<T>;
}

impl<T> At<T> for io::Result<T> {
    fn at(self, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|source| match source.kind() {
            io::ErrorKind::UnexpectedEof => Error::damaged(path.as_ref(), "it ends too soon"),
            io::ErrorKind::InvalidData => Error::damaged(path.as_ref(), source),
            _ => Error::Io { path: path.as_ref().into(), source },
        })
    }
}
