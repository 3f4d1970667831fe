//! The queue between the shards and the sender, and the account of every message in it.
//!
//! A message is *waiting* from when a shard offers it until libzmq takes it, and then *in the
//! socket* until libzmq lets go of it. Its bytes count against the limit throughout.
//!
//! With a spool, whatever is waiting moves there ahead of each frame of the journal. So a key whose
//! expiry survives a crash has its message survive too, and one that is sent at once costs no write.

use std::collections::LinkedList;
use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use keyspace::Departed;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::frames::{Frames, MESSAGE_BYTES_MAX};
use super::spool::Spool;

/// What a message costs besides its key and value: a node of the queue.
const OVERHEAD_BYTES: usize = 32;

/// A message has to leave room for another of its size, up to this fraction of the limit. So what
/// a stalled consumer pins never fills the outbox, and smaller messages still reach the others.
const HEADROOM_DIVISOR: usize = 16;

/// With a spool, expiry pauses when waiting messages take half the limit, or this if that is more.
/// Commands go on expiring keys, and while the disk fails those are dropped at this many times as much.
const CONGESTED_BYTES_MIN: usize = 1 << 20;
const OVERDRAFT_FACTOR: usize = 4;

/// How much is encoded before it is written to the spool.
const SPOOLED_BYTES_MAX: usize = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct OutboxLimits {
    /// Zero means no limit. Messages in the socket do not count, or a stalled consumer could use
    /// up a small limit for good.
    pub waiting: usize,
    pub bytes: usize,
    pub spool_bytes: u64,
}

impl OutboxLimits {
    fn congested_bytes(self) -> usize {
        CONGESTED_BYTES_MIN.max(self.bytes / 2)
    }

    fn has_room(self, queued_bytes: usize, bytes: usize) -> bool {
        queued_bytes + bytes + bytes.min(self.bytes / HEADROOM_DIVISOR) <= self.bytes
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutboxReport {
    pub connections: usize,
    /// Messages in memory: waiting, or in the socket.
    pub queued: usize,
    pub queued_bytes: usize,
    /// Messages on disk.
    pub spooled: usize,
    pub spooled_bytes: u64,
    /// Messages that libzmq is done with. It does not say which of them a disconnect took.
    pub sent: u64,
    pub dropped: u64,
}

pub struct Outbox {
    state: Mutex<State>,
    /// Its messages are older than those of the queue. Lock it first.
    spool: Option<Mutex<Spool>>,
    is_congested: AtomicBool,
    /// Wakes the sender, which has to wait in `zmq_poll`.
    bell: UnixStream,
    closed: Notify,
}

struct State {
    /// A list never copies itself to grow, which would hold up the shards, and it gives its memory
    /// back after a burst.
    queue: LinkedList<Departed>,
    /// What the keys in it are charged.
    queue_bytes: usize,
    is_disk_failing: bool,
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
        (message && (!self.queue.is_empty() || self.report.spooled > 0))
            || dropped_over.is_some_and(|total| self.report.dropped > total)
            || (empty && self.report.queued == 0)
    }
}

fn cost(departed: &Departed) -> usize {
    departed.heap_bytes() + OVERHEAD_BYTES
}

impl Outbox {
    pub(super) fn new(limits: OutboxLimits, bell: UnixStream, spool: Option<Spool>) -> Self {
        let (spooled, spooled_bytes) = spool.as_ref().map_or((0, 0), |it| (it.len(), it.bytes()));
        let state = State {
            queue: LinkedList::new(),
            queue_bytes: 0,
            is_disk_failing: false,
            waiting: 0,
            limits,
            report: OutboxReport { spooled, spooled_bytes, ..OutboxReport::default() },
            close_by: None,
            wake_for: Wake::default(),
        };
        let (spool, is_congested) = (spool.map(Mutex::new), AtomicBool::new(false));
        Self { state: Mutex::new(state), spool, is_congested, bell, closed: Notify::new() }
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
            let fits = if self.spool.is_some() {
                !state.is_disk_failing
                    || state.queue_bytes < OVERDRAFT_FACTOR * limits.congested_bytes()
            } else {
                (limits.waiting == 0 || state.waiting < limits.waiting)
                    && limits.has_room(state.report.queued_bytes, bytes)
            };
            if fits {
                state.queue.push_back(departed);
                state.queue_bytes += bytes;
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

    /// Whether expiry should pause until [`Self::spill`] has run. Never, without a spool.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.is_congested.load(Relaxed)
    }

    /// Moves the waiting messages to the spool, if there is one, and waits until they are durable.
    /// Those that the disk refuses stay in memory.
    pub fn spill(&self) -> io::Result<()> {
        let Some(spool) = self.spool.as_ref().filter(|_| !self.state.lock().queue.is_empty())
        else {
            return Ok(());
        };
        let spool = &mut *spool.lock();
        let (mut rest, limits) = {
            let mut state = self.state.lock();
            (std::mem::take(&mut state.queue), state.limits)
        };
        while !rest.is_empty() {
            let (mut batch, mut records, mut count) = (LinkedList::new(), Vec::new(), 0);
            while let Some(departed) =
                (records.len() < SPOOLED_BYTES_MAX).then(|| rest.pop_front()).flatten()
            {
                let bytes = Frames::measure(&departed);
                if bytes <= MESSAGE_BYTES_MAX
                    && spool.bytes() + (records.len() + bytes) as u64 <= limits.spool_bytes
                {
                    Spool::encode(&Frames::encode(&departed, bytes), &mut records);
                    count += 1;
                }
                batch.push_back(departed);
            }
            if let Err(error) = if count > 0 { spool.append(&records, count) } else { Ok(()) } {
                let mut state = self.state.lock();
                batch.append(&mut rest);
                batch.append(&mut state.queue);
                (state.queue, state.is_disk_failing) = (batch, true);
                self.unlock(state);
                let message = format!("{}: {error}", spool.directory().display());
                return Err(io::Error::new(error.kind(), message));
            }
            let (bytes, mut state) = (batch.iter().map(cost).sum::<usize>(), self.state.lock());
            (state.queue_bytes, state.waiting) =
                (state.queue_bytes - bytes, state.waiting - batch.len());
            state.is_disk_failing = false;
            let report = &mut state.report;
            (report.queued, report.queued_bytes) =
                (report.queued - batch.len(), report.queued_bytes - bytes);
            (report.spooled, report.spooled_bytes) = (spool.len(), spool.bytes());
            report.dropped += (batch.len() - count) as u64;
            self.unlock(state);
        }
        Ok(())
    }

    /// Lower limits drop nothing that is already queued.
    pub fn set_limits(&self, limits: OutboxLimits) {
        self.state.lock().limits = limits;
    }

    pub fn report(&self) -> OutboxReport {
        self.state.lock().report
    }

    /// Sends what is queued for as long as a consumer is connected, until `deadline` at the latest,
    /// and closes the socket. With a spool, what is waiting goes there instead.
    pub async fn close(&self, deadline: Instant) {
        self.state.lock().close_by = Some(deadline);
        self.ring();
        self.closed.notified().await;
    }

    /// The oldest key, which is still waiting.
    pub(super) fn take(self: &Arc<Self>) -> Option<(Departed, Ticket)> {
        let mut state = self.state.lock();
        let departed = state.queue.pop_front()?;
        state.queue_bytes -= cost(&departed);
        self.unlock(state);
        let ticket = Ticket { outbox: self.clone(), bytes: cost(&departed), stage: Stage::Waiting };
        Some((departed, ticket))
    }

    pub(super) fn spool(&self) -> Option<MutexGuard<'_, Spool>> {
        self.spool.as_ref().map(Mutex::lock)
    }

    /// Counts a message from the spool as being in memory.
    pub(super) fn ticket_for(self: &Arc<Self>, bytes: usize) -> Ticket {
        let mut state = self.state.lock();
        state.waiting += 1;
        state.report.queued += 1;
        state.report.queued_bytes += bytes;
        Ticket { outbox: self.clone(), bytes, stage: Stage::Spooled }
    }

    pub(super) fn report_spool(&self, spool: &Spool, lost: usize) {
        let report = &mut self.state.lock().report;
        (report.spooled, report.spooled_bytes) = (spool.len(), spool.bytes());
        report.dropped += lost as u64;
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
        let is_congested =
            self.spool.is_some() && state.queue_bytes > state.limits.congested_bytes();
        self.is_congested.store(is_congested, Relaxed);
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
    /// The spool has it too.
    Spooled,
    InSocket,
}

impl Ticket {
    /// Charges for the frames in the place of the key, or returns false if they would be too large
    /// for an empty outbox. Frames that are larger than the key was are not refused for what is
    /// queued behind them: a full outbox would lose its oldest messages as it drained.
    pub fn exchange_for_frames(&mut self, bytes: usize) -> bool {
        let mut state = self.outbox.state.lock();
        let is_allowed = bytes <= self.bytes || self.outbox.spool.is_some();
        let fits = bytes <= MESSAGE_BYTES_MAX && (is_allowed || state.limits.has_room(0, bytes));
        if fits {
            state.report.queued_bytes = state.report.queued_bytes - self.bytes + bytes;
            self.bytes = bytes;
        }
        fits
    }

    pub fn enter_spool(&mut self) {
        self.stage = Stage::Spooled;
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
            Stage::Spooled => state.waiting -= 1,
            Stage::Waiting => {
                state.waiting -= 1;
                state.report.dropped += 1;
            }
        }
        self.outbox.unlock(state);
    }
}
