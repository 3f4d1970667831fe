//! All that is used of sled. Tests put a slow or a faulty engine in its place.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// sled counts only the bytes of its log against this, and holds on to up to 16,384 pages more.
const CACHE_BYTES: u64 = 16 << 20;

/// A key and its value.
pub(crate) type Pair = (Box<[u8]>, Box<[u8]>);

/// An ordered map. After a crash, it has some prefix of the writes, and all before the last `sync`.
/// Damage is reported as [`io::ErrorKind::InvalidData`].
pub(crate) trait Engine: Send + Sync {
    fn first_from(&self, key: &[u8]) -> io::Result<Option<Pair>>;
    fn last_before(&self, key: &[u8]) -> io::Result<Option<Pair>>;
    fn put(&self, key: &[u8], value: &[u8]) -> io::Result<()>;
    fn remove(&self, key: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// Opens or creates an engine in a directory.
pub(crate) type Opener = Box<dyn Fn(&Path) -> io::Result<Box<dyn Engine>> + Send + Sync>;

struct Sled {
    db: sled::Db,
    /// A second handle on sled's file.
    file: File,
}

pub(crate) fn open_sled(directory: &Path) -> io::Result<Box<dyn Engine>> {
    fs::create_dir_all(directory)?;
    // A kill while sled was opening leaves one of these, which it then takes for corruption.
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "generating") {
            fs::remove_file(path)?;
        }
    }
    // Without its flusher, sled writes only when the keeper does, which first checks for space.
    let config =
        sled::Config::new().path(directory).cache_capacity(CACHE_BYTES).flush_every_ms(None);
    let db = config.open().map_err(to_io)?;
    // sled syncs neither its settings nor its directory.
    File::open(directory.join("conf"))?.sync_all()?;
    crate::sync_directory(directory)?;
    Ok(Box::new(Sled { db, file: File::open(directory.join("db"))? }))
}

impl Engine for Sled {
    fn first_from(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db.range(key..).next().transpose().map(to_pair).map_err(to_io)
    }

    fn last_before(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db.get_lt(key).map(to_pair).map_err(to_io)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.db.insert(key, value).map(drop).map_err(to_io)
    }

    fn remove(&self, key: &[u8]) -> io::Result<()> {
        self.db.remove(key).map(drop).map_err(to_io)
    }

    /// On Linux, sled's own flush is `sync_file_range`, which does not survive a loss of power.
    fn sync(&self) -> io::Result<()> {
        self.db.flush().map_err(to_io)?;
        self.file.sync_data()
    }
}

fn to_pair(found: Option<(sled::IVec, sled::IVec)>) -> Option<Pair> {
    found.map(|(key, value)| ((*key).into(), (*value).into()))
}

fn to_io(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => error,
        sled::Error::Corruption { .. } => {
            io::Error::new(io::ErrorKind::InvalidData, "sled found data that it did not write")
        }
        other => io::Error::new(io::ErrorKind::InvalidData, other.to_string()),
    }
}
