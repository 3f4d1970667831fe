//! The PUSH socket: its endpoints, its connections, and sending without waiting.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{self, PathBuf};
use std::time::{Duration, Instant};

use tracing::{debug, info};
use zmq::{DONTWAIT, POLLIN, POLLOUT, PollEvents, PollItem, SNDMORE, SocketEvent};

use super::frames::Frames;
use super::outbox::Ticket;
use super::tracked;

/// How many messages libzmq queues for a consumer, besides the one that it is writing. A stalled
/// consumer pins these and a disconnect loses them, but with fewer, each costs a thread switch.
const PEER_QUEUE_LEN: i32 = 4;

/// Left alone, the kernel lets a TCP send buffer grow to megabytes, all lost in a disconnect.
const KERNEL_BUFFER_BYTES: i32 = 64 * 1024;

/// A consumer sends only its handshake and heartbeats.
const INCOMING_BYTES_MAX: i64 = 4096;

const MONITOR: &str = "inproc://monitor";

pub(super) struct Message {
    pub frames: Frames,
    pub ticket: Ticket,
}

pub(super) struct PushSocket {
    push: zmq::Socket,
    monitor: zmq::Socket,
    /// libzmq owns these descriptors.
    connections: HashSet<RawFd>,
    ipc_files: Vec<PathBuf>,
}

impl PushSocket {
    pub fn new() -> zmq::Result<Self> {
        let context = zmq::Context::new();
        let (push, monitor) = (context.socket(zmq::PUSH)?, context.socket(zmq::PAIR)?);
        push.set_sndhwm(PEER_QUEUE_LEN)?;
        push.set_sndbuf(KERNEL_BUFFER_BYTES)?;
        push.set_maxmsgsize(INCOMING_BYTES_MAX)?;
        // Otherwise any client that sends a byte, such as a health check over HTTP, passes for a consumer
        // of ZMTP 1. No handler is needed.
        push.set_zap_domain("ringkeep")?;
        // The sender does the lingering, because it can count what is left.
        push.set_linger(0)?;
        let events = SocketEvent::ACCEPTED.to_raw() | SocketEvent::DISCONNECTED.to_raw();
        push.monitor(MONITOR, events.into())?;
        monitor.connect(MONITOR)?;
        Ok(Self { push, monitor, connections: HashSet::new(), ipc_files: Vec::new() })
    }

    pub fn bind(&mut self, endpoint: &str) -> io::Result<()> {
        self.try_bind(endpoint).map_err(|error| {
            let message = format!("cannot bind {endpoint} of 'expiry-zmq-endpoints': {error}");
            io::Error::new(error.kind(), message)
        })?;
        info!(address = %endpoint, directive = "expiry-zmq-endpoints", "listening");
        Ok(())
    }

    fn try_bind(&mut self, endpoint: &str) -> io::Result<()> {
        let ipc_name = endpoint.strip_prefix("ipc://");
        // A name that starts with `@` is in Linux's abstract namespace.
        let file = ipc_name.filter(|name| !name.starts_with('@'));
        ipc_name.map_or(Ok(()), check_vacant)?;
        file.map_or(Ok(()), check_possible)?;
        self.push.set_ipv6(endpoint.starts_with("tcp://["))?;
        self.push.bind(endpoint)?;
        if let Some(file) = file {
            self.ipc_files.push(path::absolute(file)?);
        }
        Ok(())
    }

    /// Whether some consumer has room for a message.
    pub fn has_room(&self) -> bool {
        uninterrupted(|| self.push.get_events()).is_ok_and(|events| events.contains(POLLOUT))
    }

    /// Gives the message back if no consumer has room for it.
    pub fn send(&mut self, message: Message) -> Option<Message> {
        let send_more = |frame: &[u8]| uninterrupted(|| self.push.send(frame, SNDMORE | DONTWAIT));
        if send_more(&message.frames.header).is_err() {
            return Some(message);
        }
        let Message { frames, mut ticket } = message;
        ticket.enter_socket();
        // Only a disconnect fails a later frame. libzmq then discards up to the message's last
        // frame, so that one has to follow regardless.
        let key_sent = send_more(&frames.key);
        let value_sent = tracked::send_last(&mut self.push, frames.value, ticket);
        if let Err(error) = key_sent.and(value_sent) {
            debug!(%error, "a ZeroMQ consumer left in the middle of a message");
        }
        None
    }

    /// Sleeps until the socket has one of `events`, a connection comes or goes, `bell` is readable
    /// or `until` has come.
    pub fn wait(&self, events: PollEvents, bell: RawFd, until: Option<Instant>) {
        let mut items = [
            self.push.as_poll_item(events),
            self.monitor.as_poll_item(POLLIN),
            PollItem::from_fd(bell, POLLIN),
        ];
        poll(&mut items, until);
    }

    pub fn count_connections(&mut self) -> usize {
        while let Ok(event) = uninterrupted(|| self.monitor.recv_multipart(DONTWAIT)) {
            let [a, b, c, d, e, f] = event[0][..] else { continue };
            let descriptor = RawFd::from_ne_bytes([c, d, e, f]);
            if u16::from_ne_bytes([a, b]) == SocketEvent::ACCEPTED.to_raw() {
                self.connections.insert(descriptor);
            } else {
                self.connections.remove(&descriptor);
            }
        }
        self.connections.len()
    }

    /// libzmq lets go of a small message on copying it to an 8 KB buffer, which closing discards.
    /// That buffer is written as soon as the kernel has room. Returns false if `deadline` came first.
    pub fn wait_for_last_writes(&self, deadline: Instant) -> bool {
        /// Closing a descriptor does not wake a thread that polls it.
        const RECHECK: Duration = Duration::from_millis(100);
        self.connections.iter().all(|&descriptor| {
            loop {
                let until = deadline.min(Instant::now() + RECHECK);
                let is_ready = poll(&mut [PollItem::from_fd(descriptor, POLLOUT)], Some(until));
                if is_ready || until == deadline {
                    break is_ready;
                }
            }
        })
    }
}

impl Drop for PushSocket {
    fn drop(&mut self) {
        self.ipc_files.iter().for_each(|file| _ = fs::remove_file(file));
    }
}

/// libzmq removes whatever is at the path. That is right only for a socket that a crash left.
fn check_vacant(file: &str) -> io::Result<()> {
    match fs::symlink_metadata(file) {
        Err(_) => Ok(()),
        Ok(found) if !found.file_type().is_socket() => {
            Err(io::Error::new(ErrorKind::AlreadyExists, "the file exists and is not a socket"))
        }
        Ok(_) => match UnixStream::connect(file) {
            Ok(_) => Err(zmq::Error::EADDRINUSE.into()),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(()),
            Err(error) => Err(error),
        },
    }
}

/// The `zmq` crate panics at errors that it does not know, such as that of a read-only file system.
fn check_possible(file: &str) -> io::Result<()> {
    _ = fs::remove_file(file);
    UnixListener::bind(file).and_then(|_| fs::remove_file(file))
}

/// Returns whether any item is ready.
fn poll(items: &mut [PollItem<'_>], until: Option<Instant>) -> bool {
    let millis_left = |until: Instant| {
        let left = until.saturating_duration_since(Instant::now());
        left.as_micros().div_ceil(1000).min(i32::MAX as u128) as i64
    };
    let ready = uninterrupted(|| zmq::poll(items, until.map_or(-1, millis_left)));
    ready.expect("the sockets and their context are open") > 0
}

/// A signal can land on any thread.
pub(super) fn uninterrupted<T>(mut call: impl FnMut() -> zmq::Result<T>) -> zmq::Result<T> {
    loop {
        match call() {
            Err(zmq::Error::EINTR) => {}
            outcome => return outcome,
        }
    }
}
