//! The queue between the shards and the sender, and the account of every message in it.
//!
//! A message is *waiting* from when a shard offers it until libzmq takes it, and then *in the
//! socket* until libzmq lets go of it. Its bytes count against the limit throughout.

use std::collections::LinkedList;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Instant;

use keyspace::Departed;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::frames::MESSAGE_BYTES_MAX;

/// What a message costs besides its key and value: a node of the queue.
const OVERHEAD_BYTES: usize = 32;

/// A message has to leave room for another of its size, up to this fraction of the limit. So what
/// a stalled consumer pins never fills the outbox, and smaller messages still reach the others.
const HEADROOM_DIVISOR: usize = 16;

#[derive(Clone, Copy, Debug)]
pub struct OutboxLimits {
    /// Zero means no limit. Messages in the socket do not count, or a stalled consumer could use
    /// up a small limit for good.
    pub waiting: usize,
    pub bytes: usize,
}

impl OutboxLimits {
    fn has_room(self, queued_bytes: usize, bytes: usize) -> bool {
        queued_bytes + bytes + bytes.min(self.bytes / HEADROOM_DIVISOR) <= self.bytes
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutboxReport {
    pub connections: usize,
    /// Messages waiting or in the socket.
    pub queued: usize,
    pub queued_bytes: usize,
    /// Messages that libzmq is done with. It does not say which of them a disconnect took.
    pub sent: u64,
    pub dropped: u64,
}

pub struct Outbox {
    state: Mutex<State>,
    /// Wakes the sender, which has to wait in `zmq_poll`.
    bell: UnixStream,
    closed: Notify,
}

struct State {
    /// A list never copies itself to grow, which would hold up the shards, and it gives its memory
    /// back after a burst.
    queue: LinkedList<Departed>,
    waiting: usize,
    limits: OutboxLimits,
    report: OutboxReport,
    close_by: Option<Instant>,
    /// What the sender has asked to be woken for.
    wake_for: Wake,
}

/// What a sleeping sender wants to hear of, besides the order to close.
#[derive(Clone, Copy, Default)]
pub(super) struct Wake {
    pub message: bool,
    /// Any drop beyond this total.
    pub dropped_over: Option<u64>,
    pub empty: bool,
}

impl State {
    fn should_wake(&self) -> bool {
        let Wake { message, dropped_over, empty } = self.wake_for;
        (message && !self.queue.is_empty())
            || dropped_over.is_some_and(|total| self.report.dropped > total)
            || (empty && self.report.queued == 0)
    }
}

fn cost(departed: &Departed) -> usize {
    departed.heap_bytes() + OVERHEAD_BYTES
}

impl Outbox {
    pub(super) fn new(limits: OutboxLimits, bell: UnixStream) -> Self {
        let state = State {
            queue: LinkedList::new(),
            waiting: 0,
            limits,
            report: OutboxReport::default(),
            close_by: None,
            wake_for: Wake::default(),
        };
        Self { state: Mutex::new(state), bell, closed: Notify::new() }
    }

    /// Queues the keys that fit. The others are counted as dropped, and returned to be freed.
    #[must_use]
    pub fn offer(&self, keys: Vec<Departed>) -> Vec<Departed> {
        // Shards call this after every job, and must not meet on the lock for nothing.
        if keys.is_empty() {
            return keys;
        }
        let (mut state, mut refused) = (self.state.lock(), Vec::new());
        for departed in keys {
            let (limits, bytes) = (state.limits, cost(&departed));
            if (limits.waiting == 0 || state.waiting < limits.waiting)
                && limits.has_room(state.report.queued_bytes, bytes)
            {
                state.queue.push_back(departed);
                state.waiting += 1;
                state.report.queued += 1;
                state.report.queued_bytes += bytes;
            } else {
                refused.push(departed);
            }
        }
        state.report.dropped += refused.len() as u64;
        self.unlock(state);
        refused
    }

    /// Lower limits drop nothing that is already queued.
    pub fn set_limits(&self, limits: OutboxLimits) {
        self.state.lock().limits = limits;
    }

    pub fn report(&self) -> OutboxReport {
        self.state.lock().report
    }

    /// Sends what is queued for as long as a consumer is connected, until `deadline` at the latest,
    /// and closes the socket.
    pub async fn close(&self, deadline: Instant) {
        self.state.lock().close_by = Some(deadline);
        self.ring();
        self.closed.notified().await;
    }

    /// The oldest key, which is still waiting.
    pub(super) fn take(self: &Arc<Self>) -> Option<(Departed, Ticket)> {
        let departed = self.state.lock().queue.pop_front()?;
        let ticket = Ticket { outbox: self.clone(), bytes: cost(&departed), stage: Stage::Waiting };
        Some((departed, ticket))
    }

    /// Has the bell rung once for `wake`; at once, if it has already happened.
    pub(super) fn wake_for(&self, wake: Wake) {
        let mut state = self.state.lock();
        state.wake_for = wake;
        self.unlock(state);
    }

    pub(super) fn close_by(&self) -> Option<Instant> {
        self.state.lock().close_by
    }

    pub(super) fn set_connections(&self, connections: usize) {
        self.state.lock().report.connections = connections;
    }

    pub(super) fn mark_closed(&self) {
        self.closed.notify_one();
    }

    fn unlock(&self, mut state: MutexGuard<'_, State>) {
        if state.should_wake() {
            state.wake_for = Wake::default();
            drop(state);
            self.ring();
        }
    }

    fn ring(&self) {
        // A bell that is full is already ringing, and a broken one has nobody to wake.
        _ = (&self.bell).write(&[0]);
    }
}

/// A message's place in the account once it has left the queue. Dropping it releases the bytes,
/// and counts the message as sent if it reached the socket.
pub(super) struct Ticket {
    outbox: Arc<Outbox>,
    bytes: usize,
    stage: Stage,
}

enum Stage {
    Waiting,
    InSocket,
}

impl Ticket {
    /// Charges for the frames in the place of the key, or returns false if they would be too large
    /// for an empty outbox. Frames that are larger than the key was are not refused for what is
    /// queued behind them: a full outbox would lose its oldest messages as it drained.
    pub fn exchange_for_frames(&mut self, bytes: usize) -> bool {
        let mut state = self.outbox.state.lock();
        let fits =
            bytes <= MESSAGE_BYTES_MAX && (bytes <= self.bytes || state.limits.has_room(0, bytes));
        if fits {
            state.report.queued_bytes = state.report.queued_bytes - self.bytes + bytes;
            self.bytes = bytes;
        }
        fits
    }

    pub fn enter_socket(&mut self) {
        self.outbox.state.lock().waiting -= 1;
        self.stage = Stage::InSocket;
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut state = self.outbox.state.lock();
        state.report.queued -= 1;
        state.report.queued_bytes -= self.bytes;
        match self.stage {
            Stage::InSocket => state.report.sent += 1,
            Stage::Waiting => {
                state.waiting -= 1;
                state.report.dropped += 1;
            }
        }
        self.outbox.unlock(state);
    }
}
