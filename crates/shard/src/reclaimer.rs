//! The thread that frees large values, so that no shard has to.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, sync_channel};

use keyspace::Garbage;

/// When this much garbage is waiting, a shard frees its own. That slows down whoever makes garbage
/// faster than one thread can free it.
const QUEUE_LEN_MAX: usize = 4096;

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
        std::thread::Builder::new().name("lazyfree".into()).spawn(move || {
            for garbage in incoming {
                let keys = garbage.keys as u64;
                drop(garbage);
                counts.freed.fetch_add(keys, Relaxed);
                counts.pending.fetch_sub(keys, Relaxed);
            }
        })?;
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
