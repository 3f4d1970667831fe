//! All that is used of sled. Tests put a slow or a faulty engine in its place.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::audit::{Audit, Verdict};

/// sled charges a leaf for every version of its pages that is in the log, and rounds up, so this is
/// some 40 MB of memory. It holds on to up to 16,384 leaves more.
const CACHE_BYTES: u64 = 96 << 20;

/// sled overwrites a segment of 512 KB once the new copies of its pages have been through
/// `sync_file_range`, which does not survive a loss of power. Where its file cannot be made synchronous,
/// it is synced after this many bytes, which sled turns into less than a segment.
const UNSYNCED_BYTES_MAX: usize = 64 << 10;

/// Otherwise it is synced after this many, because sled queues any amount for a disk that is slow.
const QUEUED_BYTES_MAX: usize = 4 << 20;

/// An open waits this long for the audit. The keeper does the rest.
const AUDIT_WAIT: Duration = Duration::from_millis(200);

/// Files that say with what sum an audit has passed, and that one has failed.
const AUDITED: &str = "audited";
const DAMAGED: &str = "damaged";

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
    /// Looks for damage in a part of what it had when it was opened. Returns whether more is left.
    fn audit_some(&self) -> io::Result<bool>;
}

/// Opens or creates an engine in a directory.
pub(crate) type Opener = Box<dyn Fn(&Path) -> io::Result<Box<dyn Engine>> + Send + Sync>;

struct Sled {
    db: sled::Db,
    /// A second handle on sled's file.
    file: File,
    directory: PathBuf,
    unsynced_bytes: AtomicUsize,
    unsynced_bytes_max: usize,
    audit: Mutex<Audit>,
    is_damaged: AtomicBool,
}

thread_local!(static OPENING: RefCell<Option<PathBuf>> = const { RefCell::new(None) });

/// The file of the sled that this thread is opening. sled panics at most damage in its log, so a
/// panic hook can tell that from a bug.
pub fn file_being_opened() -> Option<PathBuf> {
    OPENING.with_borrow(Clone::clone)
}

pub(crate) fn open_sled(directory: &Path) -> io::Result<Box<dyn Engine>> {
    OPENING.set(Some(directory.join("db")));
    let opened = open(directory).and_then(|sled| {
        let end = Instant::now() + AUDIT_WAIT;
        while sled.audit_some()? && Instant::now() < end {}
        if let Some(sum) = sled.audit.lock().checked_sum() {
            // It only saves work.
            _ = fs::write(directory.join(AUDITED), sum.to_string());
        }
        Ok(sled)
    });
    OPENING.set(None);
    Ok(Box::new(opened?))
}

fn open(directory: &Path) -> io::Result<Sled> {
    fs::create_dir_all(directory)?;
    if directory.join(DAMAGED).exists() {
        return Err(lost_writes());
    }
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
    let checked = fs::read_to_string(directory.join(AUDITED)).ok().and_then(|it| it.parse().ok());
    Ok(Sled {
        audit: Mutex::new(Audit::open(&db, checked).map_err(to_io)?),
        db,
        file,
        directory: directory.into(),
        unsynced_bytes: AtomicUsize::default(),
        unsynced_bytes_max: if flagged.is_ok() { QUEUED_BYTES_MAX } else { UNSYNCED_BYTES_MAX },
        is_damaged: AtomicBool::default(),
    })
}

fn lost_writes() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it has lost some of its writes")
}

impl Sled {
    fn db(&self) -> io::Result<&sled::Db> {
        if self.is_damaged.load(Relaxed) { Err(lost_writes()) } else { Ok(&self.db) }
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> io::Result<Option<sled::IVec>> {
        self.audit.lock().write(self.db()?, key, value).map_err(to_io)
    }

    /// sled leaves a split or a merge to whoever comes next, and a reader could not make it on a disk
    /// that is full. The second lookup is for the level above.
    fn rebalance(&self, key: &[u8]) -> io::Result<()> {
        (0..2).try_for_each(|_| self.db.contains_key(key).map(drop)).map_err(to_io)
    }

    fn pace(&self, bytes: usize) -> io::Result<()> {
        let is_due = self.unsynced_bytes.fetch_add(bytes, Relaxed) >= self.unsynced_bytes_max;
        if is_due { self.sync() } else { Ok(()) }
    }
}

impl Engine for Sled {
    fn first_from(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db()?.range(key..).next().transpose().map(to_pair).map_err(to_io)
    }

    fn last_before(&self, key: &[u8]) -> io::Result<Option<Pair>> {
        self.db()?.get_lt(key).map(to_pair).map_err(to_io)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        if self.write(key, Some(value))?.is_none() {
            self.rebalance(key)?;
        }
        self.pace(key.len() + value.len())
    }

    fn remove(&self, key: &[u8]) -> io::Result<()> {
        let old = self.write(key, None)?;
        self.rebalance(key)?;
        self.pace(key.len() + old.map_or(0, |value| value.len()))
    }

    fn sync(&self) -> io::Result<()> {
        self.unsynced_bytes.store(0, Relaxed);
        self.audit.lock().before_sync().map_err(to_io)?;
        self.db()?.flush().map_err(to_io)?;
        self.file.sync_data()
    }

    fn audit_some(&self) -> io::Result<bool> {
        match self.audit.lock().check_some(self.db()?).map_err(to_io)? {
            Verdict::Unfinished => Ok(true),
            Verdict::Sound => Ok(false),
            Verdict::Damaged => {
                self.is_damaged.store(true, Relaxed);
                // Without it, the next start would serve reads until it has found the same.
                _ = File::create(self.directory.join(DAMAGED));
                Err(lost_writes())
            }
        }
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
