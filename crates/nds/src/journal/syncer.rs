//! Makes the journal durable. A thread of its own does so after every frame, so that appending does
//! not wait for the disk; whoever cannot go on without it calls [`Syncer::sync_through`].

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::error::{At, Result};
use crate::status::{Activity, Board};
use crate::sync_directory;

const RETRY_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Syncer {
    directory: PathBuf,
    board: Arc<Board>,
    unsynced: Mutex<Unsynced>,
    has_work: Condvar,
    /// Held while syncing, with the file whose name is durable.
    named: Mutex<PathBuf>,
    position: AtomicU64,
}

#[derive(Clone, Default)]
struct Unsynced {
    /// Oldest first, and one for each file.
    tails: Vec<Tail>,
    cut: u64,
    is_wanted: bool,
}

/// Frames at the end of a file.
#[derive(Clone)]
pub(crate) struct Tail {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub bytes: Range<u64>,
    /// Of the last frame.
    pub position: u64,
}

impl Tail {
    fn sync(&self) -> io::Result<()> {
        self.file.sync_data().inspect_err(|_| {
            // Linux forgets the pages that it failed to write, and the next sync would succeed
            // without them. If this fails too, the flush that reads them finds out.
            _ = self.write_again();
        })
    }

    fn write_again(&self) -> io::Result<()> {
        const BLOCK_BYTES: u64 = 1 << 20;
        self.bytes.clone().step_by(BLOCK_BYTES as usize).try_for_each(|start| {
            let mut block = vec![0; BLOCK_BYTES.min(self.bytes.end - start) as usize];
            self.file.read_exact_at(&mut block, start)?;
            self.file.write_all_at(&block, start)
        })
    }
}

impl Syncer {
    /// The journal is durable up to `position`.
    pub fn new(directory: PathBuf, board: Arc<Board>, position: u64) -> Self {
        let (unsynced, has_work, named) = Default::default();
        Self { directory, board, unsynced, has_work, named, position: position.into() }
    }

    /// The last frame that is durable.
    pub fn position(&self) -> u64 {
        self.position.load(Acquire)
    }

    /// A cut is over. It has a frame unless it was empty.
    pub fn note(&self, cut: u64, frame: Option<Tail>) {
        let mut unsynced = self.unsynced.lock();
        unsynced.cut = cut;
        if let Some(mut frame) = frame {
            let earlier = unsynced.tails.pop_if(|tail| Arc::ptr_eq(&tail.file, &frame.file));
            frame.bytes.start = earlier.map_or(frame.bytes.start, |tail| tail.bytes.start);
            unsynced.tails.push(frame);
        }
    }

    /// Has the thread sync what was noted, or end if the store is stopping.
    pub fn wake(&self) {
        self.unsynced.lock().is_wanted = true;
        self.has_work.notify_one();
    }

    pub fn run(&self) {
        while !self.board.is_stopping() {
            let mut unsynced = self.unsynced.lock();
            self.has_work.wait_while(&mut unsynced, |it| !std::mem::take(&mut it.is_wanted));
            drop(unsynced);
            while !self.board.is_stopping() && self.sync_through(u64::MAX).is_err() {
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }

    pub fn sync_through(&self, position: u64) -> Result<()> {
        if self.position() >= position {
            return Ok(());
        }
        let mut named = self.named.lock();
        let Unsynced { tails, cut, .. } = self.unsynced.lock().clone();
        let outcome =
            tails.iter().take_while(|_| self.position() < position).try_for_each(|tail| {
                tail.sync().at(&tail.path)?;
                if *named != tail.path {
                    sync_directory(&self.directory).at(&self.directory)?;
                    named.clone_from(&tail.path);
                }
                self.position.store(tail.position, Release);
                self.forget(tail);
                Ok(())
            });
        self.board.report(Activity::Syncing, &outcome);
        if tails.last().is_none_or(|tail| self.position() >= tail.position) {
            self.board.update(|status| status.synced = status.synced.max(cut));
        }
        outcome
    }

    /// More may have been appended to the file since.
    fn forget(&self, synced: &Tail) {
        let tails = &mut self.unsynced.lock().tails;
        tails.retain(|tail| tail.position > synced.position);
        if let Some(tail) = tails.first_mut().filter(|it| Arc::ptr_eq(&it.file, &synced.file)) {
            tail.bytes.start = synced.bytes.end;
        }
    }
}
