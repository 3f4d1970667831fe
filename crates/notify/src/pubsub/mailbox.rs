//! The messages on their way to one worker, and what happens when there are too many.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::message::Message;

/// A mailbox that holds more is full. It still takes what is posted, since a shard cannot wait, but
/// clients start no new commands, so it grows by no more than those under way.
const BYTES_MAX: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Mailbox {
    contents: Mutex<Contents>,
    doorbell: Notify,
    deliveries: AtomicU64,
}

#[derive(Default)]
struct Contents {
    messages: VecDeque<Arc<Message>>,
    bytes: usize,
    /// How many there have ever been.
    posted: u64,
}

impl Mailbox {
    pub(super) fn post(&self, message: Arc<Message>, congestion: &Congestion) {
        let mut contents = self.contents.lock();
        let had_room = contents.bytes <= BYTES_MAX;
        contents.bytes += message.heap_bytes();
        contents.posted += 1;
        contents.messages.push_back(message);
        if had_room && contents.bytes > BYTES_MAX {
            congestion.full_mailboxes.fetch_add(1, Ordering::AcqRel);
            // The publisher may pause before it would have rung.
            self.ring();
        }
    }

    pub(super) fn ring(&self) {
        self.doorbell.notify_one();
    }

    pub(super) async fn doorbell(&self) {
        self.doorbell.notified().await;
    }

    pub(super) fn posted(&self) -> u64 {
        self.contents.lock().posted
    }

    /// Exchanges the messages for the empty queue `into`.
    pub(super) fn collect(&self, into: &mut VecDeque<Arc<Message>>, congestion: &Congestion) {
        let mut contents = self.contents.lock();
        std::mem::swap(into, &mut contents.messages);
        if std::mem::take(&mut contents.bytes) > BYTES_MAX {
            congestion.full_mailboxes.fetch_sub(1, Ordering::AcqRel);
            congestion.eased.notify_waiters();
        }
    }

    pub(super) fn count_deliveries(&self, count: u64) {
        self.deliveries.fetch_add(count, Ordering::Relaxed);
    }

    pub(super) fn deliveries(&self) -> u64 {
        self.deliveries.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
#[repr(align(128))]
pub(super) struct Congestion {
    full_mailboxes: AtomicUsize,
    eased: Notify,
}

impl Congestion {
    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.full_mailboxes.load(Ordering::Acquire) > 0
    }

    pub(super) async fn end(&self) {
        loop {
            // Made before the check, so that it hears of any change after it.
            let eased = self.eased.notified();
            if !self.is_on() {
                return;
            }
            eased.await;
        }
    }
}
