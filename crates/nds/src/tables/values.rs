//! The files that hold long values and names, end to end. Bytes are only ever appended; a sweep
//! moves what is still used out of a file that is mostly not, and removes it.
//!
//! In sled they would be written four times over, read whenever a neighbour is, and scanned at
//! start-up; and past 128 KB a leaf goes to a file that sled never syncs.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use keyspace::KeyHasher;
use keyspace::stored::Space;
use parking_lot::RwLock;

use super::Blob;
use crate::error::{At, Error, Result};
use crate::{files, sync_directory};

/// A file is full at this size, or at this fraction of its space's files if that is more.
const FILE_BYTES: u64 = 32 << 20;
const FILES_PER_SPACE: u64 = 64;

const BUFFER_BYTES: usize = 1 << 20;

/// Any other file is opened for its read, which costs a tenth more.
const OPEN_FILES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub file: u64,
    pub offset: u64,
    pub len: u64,
    pub check: u32,
}

/// For short values this is several times faster than a CRC.
#[inline]
pub(crate) fn check(hasher: KeyHasher, bytes: &[u8]) -> u32 {
    hasher.hash(bytes) as u32
}

#[derive(Clone)]
pub(crate) struct Values {
    directory: PathBuf,
    hasher: KeyHasher,
    /// For reading. Nobody reads a file while it is being removed, so none of these has been.
    open: Arc<RwLock<OpenFiles>>,
}

type OpenFiles = BTreeMap<(Space, u64), Arc<File>>;

impl Values {
    pub const DIRECTORY: &str = "values";

    pub fn new(directory: PathBuf, hasher: KeyHasher) -> Self {
        Self { directory, hasher, open: Arc::default() }
    }

    pub fn read<'b>(&self, space: Space, blob: &'b Blob) -> Result<Cow<'b, [u8]>> {
        let extent = match blob {
            Blob::Inline(bytes) => return Ok(bytes.into()),
            Blob::Extent(extent) => extent,
        };
        let bytes = self.read_unchecked(space, extent)?;
        if check(self.hasher, &bytes) != extent.check {
            let problem =
                format_args!("the value at byte {} is not what was written", extent.offset);
            return Err(Error::damaged(self.path(space, extent.file), problem));
        }
        Ok(bytes.into())
    }

    pub fn read_unchecked(&self, space: Space, extent: &Extent) -> Result<Vec<u8>> {
        let mut bytes = vec![0; extent.len as usize];
        let read = self
            .file(space, extent.file)
            .and_then(|it| it.read_exact_at(&mut bytes, extent.offset));
        read.or_else(|error| Err(error).at(self.path(space, extent.file))).map(|()| bytes)
    }

    fn file(&self, space: Space, number: u64) -> io::Result<Arc<File>> {
        if let Some(file) = self.open.read().get(&(space, number)) {
            return Ok(file.clone());
        }
        let (file, mut open) = (Arc::new(File::open(self.path(space, number))?), self.open.write());
        if open.len() >= OPEN_FILES_MAX {
            let other = *fastrand::choice(open.keys()).expect("it is full");
            open.remove(&other);
        }
        open.insert((space, number), file.clone());
        Ok(file)
    }

    fn path(&self, space: Space, file: u64) -> PathBuf {
        self.directory.join(format!("{}-{file}.values", space.0))
    }
}

/// The keeper's side: it knows every file, and appends to the last of one space at a time.
pub(crate) struct Appender {
    values: Values,
    /// What each file's length is, as far as it has been synced.
    lens: BTreeMap<(Space, u64), u64>,
    open: Option<Open>,
    /// No file with a lower number is appended to.
    first_open: u64,
}

struct Open {
    space: Space,
    number: u64,
    file: File,
    /// Where the buffer goes.
    offset: u64,
    buffer: Vec<u8>,
    bytes_max: u64,
}

impl Appender {
    pub fn new(values: Values) -> Result<Self> {
        let mut lens = BTreeMap::new();
        for (name, path) in files::list(&values.directory)? {
            if let Some((space, file)) =
                name.strip_suffix(".values").and_then(|it| it.split_once('-'))
                && let (Ok(space), Ok(file)) = (space.parse(), file.parse())
            {
                lens.insert((Space(space), file), fs::metadata(&path).at(&path)?.len());
            }
        }
        Ok(Self { values, lens, open: None, first_open: 0 })
    }

    /// The number and the length of each of a space's files.
    pub fn files(&self, space: Space) -> impl DoubleEndedIterator<Item = (u64, u64)> {
        self.lens.range((space, 0)..=(space, u64::MAX)).map(|(&(_, file), &len)| (file, len))
    }

    pub fn all_files(&self) -> impl Iterator<Item = (Space, u64, u64)> {
        self.lens.iter().map(|(&(space, file), &len)| (space, file, len))
    }

    /// From now on, no file that exists is appended to.
    pub fn close_all(&mut self) {
        debug_assert!(self.open.is_none());
        self.first_open = self.next_number();
    }

    /// The bytes can be read after [`Self::sync`].
    pub fn append(&mut self, space: Space, bytes: &[u8], check: u32) -> Result<Extent> {
        if self.open.as_ref().is_some_and(|it| it.space != space || it.end() >= it.bytes_max) {
            self.sync()?;
        }
        let open = match &mut self.open {
            Some(open) => open,
            None => {
                let open = self.open_last(space)?;
                self.open.insert(open)
            }
        };
        let extent =
            Extent { file: open.number, offset: open.end(), len: bytes.len() as u64, check };
        if open.buffer.len() + bytes.len() <= BUFFER_BYTES {
            open.buffer.extend_from_slice(bytes);
        } else {
            open.write(bytes).at(self.values.path(space, open.number))?;
        }
        Ok(extent)
    }

    /// Writes what is buffered, so that it shows in the free space.
    pub fn write(&mut self) -> Result<()> {
        let Some(open) = &mut self.open else { return Ok(()) };
        open.write(&[]).at(self.values.path(open.space, open.number))
    }

    pub fn sync(&mut self) -> Result<()> {
        self.write()?;
        let Some(open) = &mut self.open else { return Ok(()) };
        let (name, directory) = ((open.space, open.number), &self.values.directory);
        open.file.sync_data().at(self.values.path(name.0, name.1))?;
        if self.lens[&name] == 0 {
            sync_directory(directory).at(directory)?;
        }
        self.lens.insert(name, open.offset);
        self.open = None;
        Ok(())
    }

    /// Takes back what has not been synced, to which nothing points.
    pub fn roll_back(&mut self) {
        if let Some(open) = self.open.take() {
            // Otherwise it is garbage, to be written over.
            _ = open.file.set_len(self.lens[&(open.space, open.number)]);
        }
    }

    pub fn remove(&mut self, space: Space, file: u64) -> Result<()> {
        let path = self.values.path(space, file);
        self.values.open.write().remove(&(space, file));
        if path.exists() {
            fs::remove_file(&path).at(&path)?;
        }
        self.lens.remove(&(space, file));
        Ok(())
    }

    fn open_last(&mut self, space: Space) -> Result<Open> {
        let bytes_max =
            FILE_BYTES.max(self.files(space).map(|it| it.1).sum::<u64>() / FILES_PER_SPACE);
        let last = self.files(space).next_back();
        let last = last.filter(|&(number, len)| number >= self.first_open && len < bytes_max);
        let (number, offset) = last.unwrap_or_else(|| (self.next_number(), 0));
        let path = self.values.path(space, number);
        let file =
            File::options().write(true).create(true).truncate(false).open(&path).at(&path)?;
        self.lens.insert((space, number), offset);
        Ok(Open { space, number, file, offset, buffer: Vec::new(), bytes_max })
    }

    fn next_number(&self) -> u64 {
        self.lens.keys().map(|&(_, file)| file + 1).fold(self.first_open, u64::max)
    }
}

impl Open {
    fn end(&self) -> u64 {
        self.offset + self.buffer.len() as u64
    }

    /// Writes the buffer, and then `more`.
    fn write(&mut self, more: &[u8]) -> io::Result<()> {
        self.file.write_all_at(&self.buffer, self.offset)?;
        self.file.write_all_at(more, self.end())?;
        self.offset = self.end() + more.len() as u64;
        self.buffer.clear();
        Ok(())
    }
}
