//! Small things that are done to files and directories.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use crate::error::{At, Error, Result};

/// Makes the names in a directory durable.
pub fn sync_directory(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The names in a directory that are text, with their paths.
pub(crate) fn list(directory: &Path) -> Result<Vec<(String, PathBuf)>> {
    let entries = fs::read_dir(directory).and_then(Iterator::collect::<io::Result<Vec<_>>>);
    let named = |entry: fs::DirEntry| Some((entry.file_name().into_string().ok()?, entry.path()));
    Ok(entries.at(directory)?.into_iter().filter_map(named).collect())
}

/// Removes a directory with all that is in it, if it exists.
pub(crate) fn remove_tree(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome.at(path),
    }
}

pub(crate) fn free_bytes(path: &Path) -> Result<u64> {
    let volume = rustix::fs::statvfs(path).map_err(io::Error::from).at(path)?;
    // Some virtual file systems report no size at all.
    Ok(if volume.f_blocks == 0 {
        u64::MAX
    } else {
        volume.f_bavail.saturating_mul(volume.f_frsize)
    })
}

/// Returns the free bytes, if there are at least `bytes`.
pub(crate) fn require_space(path: &Path, bytes: u64) -> Result<u64> {
    match free_bytes(path)? {
        free_bytes if free_bytes < bytes => Err(Error::Full { path: path.into(), free_bytes }),
        free_bytes => Ok(free_bytes),
    }
}
