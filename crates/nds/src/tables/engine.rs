//! All that is used of sled. Tests put a slow or a faulty engine in its place.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

/// sled charges a leaf for every version of its pages that is in the log, and rounds up, so this is
/// some 40 MB of memory. It holds on to up to 16,384 leaves more.
const CACHE_BYTES: u64 = 96 << 20;

/// sled overwrites a segment of 512 KB once the new copies of its pages have been through
/// `sync_file_range`, which does not survive a loss of power. Where its file cannot be made synchronous,
/// it is synced after this many bytes, which sled turns into less than a segment.
const UNSYNCED_BYTES_MAX: usize = 64 << 10;

/// sled's threads hold the lock on its file for a moment after its last handle is dropped.
const LOCK_WAIT: Duration = Duration::from_secs(5);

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
    /// Absent if every write to the file is synchronous.
    unsynced_bytes: Option<AtomicUsize>,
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
    let give_up = Instant::now() + LOCK_WAIT;
    let db = loop {
        match config.open().map_err(to_io) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && Instant::now() < give_up => {
                std::thread::sleep(Duration::from_millis(5));
            }
            opened => break opened?,
        }
    };
    // sled syncs neither its settings nor its directory.
    File::open(directory.join("conf"))?.sync_all()?;
    crate::sync_directory(directory)?;
    let file = File::open(directory.join("db"))?;
    let flagged =
        ioctl_getflags(&file).and_then(|flags| ioctl_setflags(&file, flags | IFlags::SYNC));
    Ok(Box::new(Sled { db, file, unsynced_bytes: flagged.is_err().then(AtomicUsize::default) }))
}

impl Sled {
    /// sled leaves a split or a merge to whoever comes next, and a reader could not make it on a disk
    /// that is full. The second lookup is for the level above.
    fn rebalance(&self, key: &[u8]) -> io::Result<()> {
        (0..2).try_for_each(|_| self.db.contains_key(key).map(drop)).map_err(to_io)
    }

    fn pace(&self, bytes: usize) -> io::Result<()> {
        match &self.unsynced_bytes {
            Some(count) if count.fetch_add(bytes, Relaxed) >= UNSYNCED_BYTES_MAX => {
                count.store(0, Relaxed);
                self.sync()
            }
            _ => Ok(()),
        }
    }
}

impl Engine for Sled {
    fn first_from(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db.range(key..).next().transpose().map(to_pair).map_err(to_io)
    }

    fn last_before(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db.get_lt(key).map(to_pair).map_err(to_io)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        if self.db.insert(key, value).map_err(to_io)?.is_none() {
            self.rebalance(key)?;
        }
        self.pace(key.len() + value.len())
    }

    fn remove(&self, key: &[u8]) -> io::Result<()> {
        let old = self.db.remove(key).map_err(to_io)?;
        self.rebalance(key)?;
        self.pace(key.len() + old.map_or(0, |value| value.len()))
    }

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
        sled::Error::Io(error) => {
            // sled hands on a copy of an error as the text of its `Debug` form.
            let text = error.to_string();
            let code =
                text.split("code: ").nth(1).and_then(|rest| rest.split(',').next()?.parse().ok());
            code.map_or(error, io::Error::from_raw_os_error)
        }
        sled::Error::Corruption { .. } => {
            io::Error::new(io::ErrorKind::InvalidData, "sled found data that it did not write")
        }
        other => io::Error::new(io::ErrorKind::InvalidData, other.to_string()),
    }
}
