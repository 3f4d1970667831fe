//! Messages that wait on disk: numbered files of checksummed records, and a cursor to the first
//! that has not been sent. `docs/nds-format.md` has the format.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tracing::{error, warn};

use super::frames::Frames;

/// A file is removed when all of it has been sent.
const FILE_BYTES: u64 = 16 << 20;

/// The first frame, the lengths of the other two, and a checksum of all three.
const HEAD_LEN: usize = 16;

pub(super) struct Spool {
    directory: PathBuf,
    /// Oldest first. None is without messages.
    files: VecDeque<Part>,
    next_number: u64,
    /// Where the next message is in the first file.
    offset: u64,
    reader: Option<BufReader<File>>,
    cursor: File,
    is_cursor_saved: bool,
}

struct Part {
    number: u64,
    len: u64,
    unsent: usize,
}

impl Spool {
    pub fn open(directory: &Path) -> io::Result<Self> {
        fs::create_dir_all(directory)?;
        let mut options = File::options();
        let cursor = options.read(true).write(true).create(true).open(directory.join("cursor"))?;
        // Without a sound cursor, everything is sent again.
        let mut saved = [[0; 8]; 3];
        _ = cursor.read_exact_at(saved.as_flattened_mut(), 0);
        let [first, offset, sum] = saved.map(u64::from_le_bytes);
        let (first, offset) =
            if sum == cursor_sum(first, offset) { (first, offset) } else { (0, 0) };

        let mut numbers = Vec::new();
        for entry in fs::read_dir(directory)? {
            let name = entry?.file_name();
            numbers.extend(
                name.to_str().and_then(|it| it.strip_suffix(".messages")?.parse::<u64>().ok()),
            );
        }
        numbers.sort_unstable();
        let mut spool = Self {
            directory: directory.into(),
            files: VecDeque::new(),
            next_number: first.max(numbers.last().copied().unwrap_or(0)) + 1,
            offset: if numbers.contains(&first) { offset } else { 0 },
            reader: None,
            cursor,
            is_cursor_saved: true,
        };
        for number in numbers {
            let start = if number == first { offset } else { 0 };
            let part = if number < first { None } else { Some(spool.measure(number, start)?) };
            match part.filter(|part| part.unsent > 0) {
                Some(part) => spool.files.push_back(part),
                None => fs::remove_file(spool.path(number))?,
            }
        }
        if spool.files.front().is_none_or(|part| part.number != first) {
            spool.offset = 0;
        }
        Ok(spool)
    }

    pub fn len(&self) -> usize {
        self.files.iter().map(|part| part.unsent).sum()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|part| part.len).sum::<u64>() - self.offset
    }

    /// Adds a message to `records`, for [`Self::append`].
    pub fn encode(frames: &Frames, records: &mut Vec<u8>) {
        records.extend(frames.header);
        for number in [frames.key.len() as u32, frames.value.len() as u32, checksum(frames)] {
            records.extend(number.to_le_bytes());
        }
        records.extend_from_slice(&frames.key);
        records.extend_from_slice(&frames.value);
    }

    /// Makes `count` messages durable, or none of them.
    pub fn append(&mut self, records: &[u8], count: usize) -> io::Result<()> {
        let last = self.files.back().filter(|part| part.len < FILE_BYTES);
        let (number, start) = last.map_or((self.next_number, 0), |part| (part.number, part.len));
        let file =
            File::options().write(true).create(true).truncate(false).open(self.path(number))?;
        let written = file.write_all_at(records, start).and_then(|()| file.sync_data());
        written.inspect_err(|_| _ = file.set_len(start))?;
        if start == 0 {
            File::open(&self.directory)?.sync_all()?;
            self.files.push_back(Part { number, len: 0, unsent: 0 });
            self.next_number += 1;
        }
        if let Some(part) = self.files.back_mut() {
            (part.len, part.unsent) = (start + records.len() as u64, part.unsent + count);
        }
        // What it has read ahead may be from an append that failed.
        self.reader = None;
        Ok(())
    }

    /// Passes the oldest message to `send`, and moves on if that takes it. A file that cannot be
    /// read is given up, and the number of its messages returned.
    pub fn offer_first(&mut self, send: impl FnOnce(Frames) -> bool) -> usize {
        let Some(&Part { number, unsent, .. }) = self.files.front() else { return 0 };
        let (sent, lost) = match self.read_first() {
            Ok(frames) => {
                let bytes = (HEAD_LEN + frames.key.len() + frames.value.len()) as u64;
                if !send(frames) {
                    self.reader = None;
                    return 0;
                }
                self.offset += bytes;
                (1, 0)
            }
            Err(error) => {
                let file = self.path(number);
                error!(file = %file.display(), %error, unsent, "dropping unreadable ZeroMQ messages");
                (0, unsent)
            }
        };
        self.files[0].unsent -= sent + lost;
        self.is_cursor_saved = false;
        if self.files[0].unsent == 0 {
            self.files.pop_front();
            (self.offset, self.reader) = (0, None);
            // The cursor has the next start remove it.
            _ = fs::remove_file(self.path(number));
        }
        lost
    }

    /// It is not synced, and a failure is not reported: either only has messages sent twice.
    pub fn save_cursor(&mut self) {
        if !std::mem::replace(&mut self.is_cursor_saved, true) {
            let first = self.files.front().map_or(self.next_number, |part| part.number);
            let numbers = [first, self.offset, cursor_sum(first, self.offset)];
            _ = self.cursor.write_all_at(numbers.map(u64::to_le_bytes).as_flattened(), 0);
        }
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    fn read_first(&mut self) -> io::Result<Frames> {
        let Part { number, len, .. } = self.files[0];
        let mut reader =
            self.reader.take().map_or_else(|| self.reader_at(number, self.offset), Ok)?;
        let bad =
            || io::Error::new(io::ErrorKind::InvalidData, "a message is not what was written");
        let (header, [key_len, value_len, sum]) =
            read_head(&mut reader, len - self.offset)?.ok_or_else(bad)?;
        let (key, value) = (vec![0; key_len as usize], vec![0; value_len as usize]);
        let mut frames = Frames { header, key, value };
        reader.read_exact(&mut frames.key)?;
        reader.read_exact(&mut frames.value)?;
        self.reader = Some(reader);
        if checksum(&frames) == sum { Ok(frames) } else { Err(bad()) }
    }

    /// Counts the messages from `start` on, and cuts off what a crash left of the last.
    fn measure(&self, number: u64, start: u64) -> io::Result<Part> {
        let (path, mut reader) = (self.path(number), self.reader_at(number, start)?);
        let (file_len, mut part) =
            (fs::metadata(&path)?.len(), Part { number, len: start, unsent: 0 });
        while let Some((_, [key, value, _])) =
            read_head(&mut reader, file_len.saturating_sub(part.len))?
        {
            let bytes = u64::from(key) + u64::from(value);
            reader.seek_relative(bytes as i64)?;
            (part.len, part.unsent) = (part.len + HEAD_LEN as u64 + bytes, part.unsent + 1);
        }
        if part.len < file_len {
            let bytes = file_len - part.len;
            warn!(file = %path.display(), bytes, "dropping the torn tail of the ZeroMQ outbox");
            File::options().write(true).open(&path)?.set_len(part.len)?;
        }
        Ok(part)
    }

    fn reader_at(&self, number: u64, offset: u64) -> io::Result<BufReader<File>> {
        let mut file = File::open(self.path(number))?;
        file.seek(SeekFrom::Start(offset))?;
        Ok(BufReader::new(file))
    }

    fn path(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{number:016}.messages"))
    }
}

/// `None` unless a whole message fits in `room`.
fn read_head(input: &mut impl Read, room: u64) -> io::Result<Option<([u8; 4], [u32; 3])>> {
    let Some(room) = room.checked_sub(HEAD_LEN as u64) else { return Ok(None) };
    let mut head = [[0; 4]; 4];
    input.read_exact(head.as_flattened_mut())?;
    let [header, numbers @ ..] = head;
    let numbers @ [key_len, value_len, _] = numbers.map(u32::from_le_bytes);
    // A key's frame has its length at least, so zeros are no message.
    Ok((key_len > 0 && u64::from(key_len) + u64::from(value_len) <= room)
        .then_some((header, numbers)))
}

fn checksum(frames: &Frames) -> u32 {
    let mut crc = crc32fast::Hasher::new();
    [&frames.header[..], &frames.key, &frames.value].iter().for_each(|frame| crc.update(frame));
    crc.finalize()
}

fn cursor_sum(number: u64, offset: u64) -> u64 {
    crc32fast::hash([number, offset].map(u64::to_le_bytes).as_flattened()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(spool: &mut Spool, values: &[&str]) {
        let mut records = Vec::new();
        for value in values {
            let frames = Frames { header: [0; 4], key: vec![0; 4], value: value.as_bytes().into() };
            Spool::encode(&frames, &mut records);
        }
        spool.append(&records, values.len()).unwrap();
    }

    fn take(spool: &mut Spool) -> Option<String> {
        let mut taken = None;
        spool.offer_first(|frames| {
            taken.replace(String::from_utf8(frames.value).unwrap()).is_none()
        });
        taken
    }

    #[test]
    fn a_restart_goes_on_after_the_last_message_sent_and_before_a_torn_one() {
        let directory = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(directory.path()).unwrap();
        append(&mut spool, &["a", "b", "torn"]);
        assert_eq!(take(&mut spool).unwrap(), "a");
        spool.offer_first(|_| false);
        spool.save_cursor();
        let file = File::options().write(true).open(spool.path(1)).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();

        let mut spool = Spool::open(directory.path()).unwrap();
        append(&mut spool, &["c"]);
        assert_eq!(std::iter::from_fn(|| take(&mut spool)).collect::<Vec<_>>(), ["b", "c"]);
        spool.save_cursor();
        append(&mut spool, &["d"]);
        assert_eq!(take(&mut Spool::open(directory.path()).unwrap()).unwrap(), "d");
    }

    #[test]
    fn a_damaged_message_is_never_sent() {
        let directory = tempfile::tempdir().unwrap();
        let mut spool = Spool::open(directory.path()).unwrap();
        append(&mut spool, &["a", "b"]);
        File::options().write(true).open(spool.path(1)).unwrap().write_all_at(b"x", 20).unwrap();
        assert_eq!(spool.offer_first(|_| panic!("it was sent")), 2);
        assert_eq!((spool.len(), spool.bytes()), (0, 0));
    }
}
