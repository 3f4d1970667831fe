//! The thread that encodes messages, hands them to libzmq, and writes the log.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;
use zmq::{POLLIN, POLLOUT};

use super::frames::Frames;
use super::outbox::{Outbox, Wake};
use super::socket::{Message, PushSocket};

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
    drops_logged: u64,
    quiet_until: Instant,
}

impl Sender {
    pub fn new(outbox: Arc<Outbox>, socket: PushSocket, rings: UnixStream) -> Self {
        Self { outbox, socket, rings, held: None, drops_logged: 0, quiet_until: Instant::now() }
    }

    pub fn run(mut self) {
        let deadline = loop {
            self.send_some();
            let connections = self.socket.count_connections();
            self.outbox.set_connections(connections);
            if Instant::now() >= self.quiet_until {
                self.log_drops();
            }
            let close_by = self.outbox.close_by();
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

    fn send_some(&mut self) {
        for _ in 0..ROUND_LEN {
            let Some(message) = self.held.take().or_else(|| self.encode_next()) else { return };
            self.held = self.socket.send(message);
            if self.held.is_some() {
                return;
            }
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
            message: self.held.is_none(),
            dropped_over: (!owes_log).then_some(self.drops_logged),
            empty: close_by.is_some(),
        });
        // A PUSH socket is never readable, but only while it is polled does libzmq clear away a
        // consumer that has left, and release its messages.
        let events = if self.held.is_some() { POLLOUT } else { POLLIN };
        let until = close_by.into_iter().chain(owes_log.then_some(self.quiet_until)).min();
        self.socket.wait(events, self.rings.as_raw_fd(), until);
        // It may not have rung.
        _ = self.rings.read(&mut [0; 64]);
    }

    fn log_drops(&mut self) {
        let report = self.outbox.report();
        if report.dropped > self.drops_logged {
            warn!(
                dropped = report.dropped - self.drops_logged,
                queued = report.queued,
                queued_bytes = report.queued_bytes,
                connections = report.connections,
                "dropped ZeroMQ messages that did not fit expiry-zmq-hwm or expiry-zmq-max-bytes"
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
