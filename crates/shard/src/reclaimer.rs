//! The thread that frees large values and gives free pages back, so that no shard has to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use keyspace::Garbage;

/// When this much garbage is waiting, a shard frees its own. That slows down whoever makes garbage
/// faster than one thread can free it.
const QUEUE_LEN_MAX: usize = 4096;

/// Left alone, the allocator would do it after a second, in the middle of some command; and on an idle
/// server never.
const PURGE_PERIOD: Duration = Duration::from_millis(800);

pub(crate) struct Reclaimer {
    queue: SyncSender<Garbage>,
    keys: Arc<KeyCounts>,
}

#[derive(Default)]
struct KeyCounts {
    pending: AtomicU64,
    freed: AtomicU64,
}

impl Reclaimer {
    pub(crate) fn spawn() -> io::Result<Self> {
        let (queue, incoming) = sync_channel::<Garbage>(QUEUE_LEN_MAX);
        let keys = Arc::<KeyCounts>::default();
        let counts = keys.clone();
        std::thread::Builder::new()
            .name("lazyfree".into())
            .spawn(move || reclaim(&incoming, &counts))?;
        Ok(Self { queue, keys })
    }

    pub(crate) fn free(&self, garbage: Garbage) {
        let keys = garbage.keys as u64;
        self.keys.pending.fetch_add(keys, Relaxed);
        if self.queue.try_send(garbage).is_err() {
            self.keys.pending.fetch_sub(keys, Relaxed);
        }
    }

    pub(crate) fn keys_pending(&self) -> u64 {
        self.keys.pending.load(Relaxed)
    }

    pub(crate) fn keys_freed(&self) -> u64 {
        self.keys.freed.load(Relaxed)
    }
}

fn reclaim(incoming: &Receiver<Garbage>, counts: &KeyCounts) {
    let mut purged = Instant::now();
    loop {
        match incoming.recv_timeout(PURGE_PERIOD.saturating_sub(purged.elapsed())) {
            Ok(garbage) => {
                let keys = garbage.keys as u64;
                drop(garbage);
                counts.freed.fetch_add(keys, Relaxed);
                counts.pending.fetch_sub(keys, Relaxed);
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if purged.elapsed() >= PURGE_PERIOD {
            allocator::purge();
            purged = Instant::now();
        }
    }
}
