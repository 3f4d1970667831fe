//! The thread that encodes messages, hands them to libzmq, and writes the log.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tracing::warn;
use zmq::{POLLIN, POLLOUT};

use super::frames::Frames;
use super::outbox::{Outbox, Wake};
use super::socket::{Message, PushSocket};
use super::spool::Spool;

/// How many messages are sent between looks at the connections, the log and the clock.
const ROUND_LEN: usize = 256;

/// The least time between two log lines about drops.
const LOG_PERIOD: Duration = Duration::from_secs(10);

pub(super) struct Sender {
    outbox: Arc<Outbox>,
    socket: PushSocket,
    /// The other end of the outbox's bell.
    rings: UnixStream,
    /// Encoded, but no consumer had room for it.
    held: Option<Message>,
    /// No consumer had room the last time.
    is_blocked: bool,
    drops_logged: u64,
    quiet_until: Instant,
}

impl Sender {
    pub fn new(outbox: Arc<Outbox>, socket: PushSocket, rings: UnixStream) -> Self {
        let quiet_until = Instant::now();
        Self { outbox, socket, rings, held: None, is_blocked: false, drops_logged: 0, quiet_until }
    }

    pub fn run(mut self) {
        let deadline = loop {
            let close_by = self.outbox.close_by();
            self.is_blocked = match self.outbox.clone().spool() {
                None => !self.send_some(),
                Some(spool) if close_by.is_some() => {
                    self.leave_to(spool);
                    true
                }
                Some(mut spool) => !self.send_some_through(&mut spool),
            };
            let connections = self.socket.count_connections();
            self.outbox.set_connections(connections);
            if Instant::now() >= self.quiet_until {
                self.log_drops();
            }
            if let Some(deadline) = close_by
                && (self.outbox.report().queued == 0
                    || connections == 0
                    || Instant::now() >= deadline)
            {
                break deadline;
            }
            self.sleep(close_by);
        };
        self.finish(deadline);
    }

    /// Returns false if no consumer had room.
    fn send_some(&mut self) -> bool {
        (0..ROUND_LEN).map_while(|_| self.send_next()).all(|is_sent| is_sent)
    }

    /// `None` if the queue is empty.
    fn send_next(&mut self) -> Option<bool> {
        let message = self.held.take().or_else(|| self.encode_next())?;
        self.held = self.socket.send(message);
        Some(self.held.is_none())
    }

    /// Like [`Self::send_some`]. A message leaves the queue only for a consumer that has room, so
    /// that the spool gets all the others.
    fn send_some_through(&mut self, spool: &mut Spool) -> bool {
        let (mut lost, mut has_room) = (0, true);
        for _ in 0..ROUND_LEN {
            has_room = self.socket.has_room();
            if !has_room {
                break;
            } else if spool.len() > 0 && self.held.is_none() {
                lost += spool.offer_first(|frames| {
                    let ticket = self.outbox.ticket_for(frames.key.len() + frames.value.len());
                    self.socket.send(Message { frames, ticket }).is_none()
                });
            } else if self.send_next().is_none() {
                break;
            }
        }
        self.spool_held(spool);
        spool.save_cursor();
        self.outbox.report_spool(spool, lost);
        has_room
    }

    /// Its consumer left at the last moment.
    fn spool_held(&mut self, spool: &mut Spool) {
        let mut record = Vec::new();
        self.held.iter().for_each(|message| Spool::encode(&message.frames, &mut record));
        if let Some(mut message) = self.held.take_if(|_| spool.append(&record, 1).is_ok()) {
            message.ticket.enter_spool();
        }
    }

    /// Sends no more, and leaves the rest for the next start.
    fn leave_to(&mut self, mut spool: MutexGuard<'_, Spool>) {
        self.spool_held(&mut spool);
        drop(spool);
        if let Err(error) = self.outbox.spill() {
            warn!(%error, "cannot save the waiting ZeroMQ messages");
        }
    }

    fn encode_next(&self) -> Option<Message> {
        loop {
            let (departed, mut ticket) = self.outbox.take()?;
            let bytes = Frames::measure(&departed);
            if ticket.exchange_for_frames(bytes) {
                return Some(Message { frames: Frames::encode(&departed, bytes), ticket });
            }
        }
    }

    /// Only drops that have yet to be logged, or a shutdown, set a timer.
    fn sleep(&mut self, close_by: Option<Instant>) {
        let owes_log = self.outbox.report().dropped > self.drops_logged;
        self.outbox.wake_for(Wake {
            message: !self.is_blocked,
            dropped_over: (!owes_log).then_some(self.drops_logged),
            empty: close_by.is_some(),
        });
        // A PUSH socket is never readable, but only while it is polled does libzmq clear away a
        // consumer that has left, and release its messages.
        let is_leaving = close_by.is_some() && self.outbox.spool().is_some();
        let events = if self.is_blocked && !is_leaving { POLLOUT } else { POLLIN };
        let until = close_by.into_iter().chain(owes_log.then_some(self.quiet_until)).min();
        self.socket.wait(events, self.rings.as_raw_fd(), until);
        // It may not have rung.
        _ = self.rings.read(&mut [0; 64]);
    }

    fn log_drops(&mut self) {
        let report = self.outbox.report();
        if report.dropped > self.drops_logged {
            let limits = match self.outbox.spool() {
                Some(_) => "expiry-zmq-max-disk-bytes, or that the disk failed to keep",
                None => "expiry-zmq-hwm or expiry-zmq-max-bytes",
            };
            warn!(
                dropped = report.dropped - self.drops_logged,
                queued = report.queued,
                queued_bytes = report.queued_bytes,
                connections = report.connections,
                "dropped ZeroMQ messages that did not fit {limits}"
            );
            self.drops_logged = report.dropped;
            self.quiet_until = Instant::now() + LOG_PERIOD;
        }
    }

    fn finish(mut self, deadline: Instant) {
        if !self.socket.wait_for_last_writes(deadline) {
            warn!("shutdown-timeout has passed; closing a ZeroMQ consumer that is not reading");
        }
        self.log_drops();
        let left = self.outbox.report();
        if left.queued > 0 {
            warn!(
                messages = left.queued,
                bytes = left.queued_bytes,
                "discarding ZeroMQ messages that no consumer took"
            );
        }
        drop(self.socket);
        self.outbox.mark_closed();
    }
}
