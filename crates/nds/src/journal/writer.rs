//! The thread that appends a frame for each cut. A frame that cannot be written is tried again and
//! again, with later ones waiting behind it, so the journal never has a gap.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use keyspace::{Fault, KeyHasher};
use parking_lot::Mutex;

use super::syncer::Tail;
use super::{Cut, Header, Seal, Syncer, file_path};
use crate::error::{At, Error, Result};
use crate::files::require_space;
use crate::keeper::Order;
use crate::manifest::Catalog;
use crate::run::Run;
use crate::status::{Activity, Board};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// With less free space than this, writes are refused. What is left is for those already made.
const RESERVE_BYTES: u64 = 4 << 20;

/// Zeros are written this far ahead of the frames that clients wait for. A sync that does not make
/// the file longer needs no commit of the file system's own journal.
const BLANK_BYTES: usize = 512 << 10;

/// A frame up to this size is copied together and written with one call.
const GATHERED_BYTES_MAX: u64 = 64 << 10;

/// The most memory in buffers that wait to be used again.
const SPARE_BYTES_MAX: usize = 16 << 20;

/// Makes durable whatever must not be lost if the next frame is not. An error names its file.
pub type BeforeFrame = Box<dyn FnMut() -> std::io::Result<()> + Send>;

/// What the writer shares with those that give it cuts.
#[derive(Default)]
pub(crate) struct Shared {
    pub spare_buffers: Mutex<Vec<Vec<u8>>>,
    /// The size at which a file should be flushed.
    pub file_bytes_max: AtomicU64,
    pub before_frame: Mutex<Option<BeforeFrame>>,
}

pub(crate) struct Writer {
    pub directory: PathBuf,
    pub seed: u64,
    pub hasher: KeyHasher,
    pub board: Arc<Board>,
    pub shared: Arc<Shared>,
    pub syncer: Arc<Syncer>,
    pub keeper: Sender<Order>,
    /// Of the last frame.
    pub position: u64,
    /// As of the last sealed file.
    pub catalog: Catalog,
}

/// The file that is being appended to.
struct Open {
    run: Run,
    /// How far it has zeros.
    blank_end: u64,
}

impl Writer {
    /// Ends when the cuts do.
    pub fn run(mut self, cuts: Receiver<Cut>) {
        let (mut open, mut is_short_of_space) = (None, self.review(None, 0));
        loop {
            let cut = if is_short_of_space {
                cuts.recv_timeout(RETRY_PAUSE)
            } else {
                cuts.recv().map_err(RecvTimeoutError::from)
            };
            let number = match cut {
                Ok(cut) => match self.take(cut, &mut open) {
                    Some(number) => number,
                    None => return,
                },
                Err(RecvTimeoutError::Timeout) => 0,
                Err(RecvTimeoutError::Disconnected) => return,
            };
            is_short_of_space = self.review(open.as_ref().map(|open| &open.run), number);
        }
    }

    /// Returns the cut's number, or `None` if the store stopped before it could be written.
    fn take(&mut self, cut: Cut, open: &mut Option<Open>) -> Option<u64> {
        let bytes: usize = cut.logs.iter().map(Vec::len).sum();
        if bytes > 0 {
            loop {
                let outcome = self.append(&cut, open);
                self.board.report(Activity::Appending, &outcome);
                if outcome.is_ok() {
                    break;
                } else if self.board.is_stopping() {
                    return None;
                }
                std::thread::sleep(RETRY_PAUSE);
            }
        }
        let run = open.as_ref().map(|open| &open.run).filter(|_| bytes > 0);
        let frame = run.map(|run| Tail {
            file: run.file.clone(),
            path: run.path.clone(),
            bytes: run.bytes - (Header::LEN + bytes) as u64..run.bytes,
            position: run.end,
        });
        self.syncer.note(cut.number, frame);
        if !cut.is_awaited || self.syncer.sync_through(u64::MAX).is_err() {
            self.syncer.wake();
        }
        self.board.queued_bytes.fetch_sub(bytes, Relaxed);
        self.recycle(cut.logs);

        let export = match cut.seal {
            Seal::No => return Some(cut.number),
            Seal::Flush => None,
            Seal::Export(export) => Some(export),
        };
        let run = open.take().map(|Open { mut run, .. }| {
            run.catalog.forget_flushed();
            self.catalog = run.catalog.clone();
            Arc::new(run)
        });
        // The keeper is gone only once the store has stopped.
        _ = self.keeper.send(Order::Flush { run, cut: cut.number, export });
        Some(cut.number)
    }

    fn append(&mut self, cut: &Cut, open: &mut Option<Open>) -> Result<()> {
        let before = self.shared.before_frame.lock().as_mut().map_or(Ok(()), |hook| hook());
        before.map_err(|error| Error::Failed(Fault(error.to_string().into())))?;
        let header = Header::new(self.position + 1, self.syncer.position(), cut.time, &cut.logs);
        let open = match open {
            Some(open) => open,
            None => open.insert(self.create(header.position)?),
        };
        let (start, run) = (open.run.bytes, &mut open.run);
        let end = start + Header::LEN as u64 + header.body_len;
        let mut head = header.encode(self.seed);
        let is_gathered = header.body_len <= GATHERED_BYTES_MAX;
        if is_gathered {
            cut.logs.iter().for_each(|log| head.extend_from_slice(log));
        }
        let blank_end = open.blank_end.max(end);
        let blanks = is_gathered && cut.is_awaited && blank_end == end;
        head.resize(head.len() + if blanks { BLANK_BYTES } else { 0 }, 0);

        let mut parts = std::iter::once(&head).chain(cut.logs.iter().filter(|_| !is_gathered));
        let written = parts.try_fold(start, |at, part| {
            run.file.write_all_at(part, at).map(|()| at + part.len() as u64)
        });
        match written {
            Ok(at) => open.blank_end = blank_end.max(at),
            Err(error) => {
                // Gives back the space that half a frame took. If that fails too, the next attempt
                // writes over it.
                _ = run.file.set_len(start);
                open.blank_end = start;
                return Err(error).at(&run.path);
            }
        }
        let mut offset = start + Header::LEN as u64;
        for log in &cut.logs {
            run.add(log, offset, cut.time).expect("a shard's log is well formed");
            offset += log.len() as u64;
        }
        (run.bytes, run.end, self.position) = (end, header.position, header.position);
        self.board.update(|status| status.journal_bytes += end - start);
        Ok(())
    }

    fn create(&self, position: u64) -> Result<Open> {
        let path = file_path(&self.directory, position);
        let file = File::options().read(true).write(true).create(true).truncate(true).open(&path);
        let run = Run::new(
            path.clone(),
            file.at(&path)?,
            position - 1,
            self.catalog.clone(),
            self.hasher,
        );
        Ok(Open { run, blank_end: 0 })
    }

    /// Reports that cuts up to `written` are done, and what the journal needs. Returns whether the
    /// disk is short of space.
    fn review(&self, run: Option<&Run>, written: u64) -> bool {
        let space = require_space(&self.directory, RESERVE_BYTES);
        self.board.report(Activity::KeepingRoom, &space);
        // A flush may need as much again before the file can go.
        let room = space.as_ref().map_or(u64::MAX, |free| free / 4);
        let bytes_max = self.shared.file_bytes_max.load(Relaxed).min(room);
        let fullness =
            run.map_or(0.0, |run| run.fullness().max(run.bytes as f64 / bytes_max as f64));
        self.board.update(|status| {
            status.written = status.written.max(written);
            status.wants_flush = fullness >= 1.0 || run.is_some_and(|run| run.has_dropped_a_space);
            status.is_overgrown = fullness >= 2.0;
        });
        space.is_err()
    }

    fn recycle(&self, logs: Vec<Vec<u8>>) {
        let mut spare = self.shared.spare_buffers.lock();
        let mut bytes: usize = spare.iter().map(Vec::capacity).sum();
        // One that was mostly empty goes, so an idle server ends up with none.
        for log in logs.into_iter().filter(|log| log.len() > log.capacity() / 8) {
            bytes += log.capacity();
            if bytes <= SPARE_BYTES_MAX {
                spare.push(log);
            }
        }
    }
}
