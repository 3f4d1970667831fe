//! Expired keys, with their values, on a ZeroMQ PUSH socket.
//!
//! ```text
//! shards ─► outbox ─► sender thread (encodes) ─► libzmq's thread ─► consumers
//!              ▲                                        │
//!              └───────── the bytes are released ───────┘
//! ```
//!
//! - `outbox` holds the keys and enforces the limits. It is all that a shard touches.
//! - `frames` is the wire format.
//! - `sender` is the thread, and `socket` and `tracked` are its use of libzmq.

mod frames;
mod outbox;
mod sender;
mod socket;
mod tracked;

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

pub use outbox::{Outbox, OutboxLimits, OutboxReport};
use sender::Sender;
use socket::PushSocket;

/// Binds every endpoint, and starts the thread that sends what the outbox is offered. An error
/// names the endpoint.
pub fn start_zeromq(
    endpoints: impl IntoIterator<Item = impl AsRef<str>>,
    limits: OutboxLimits,
) -> io::Result<Arc<Outbox>> {
    let mut socket = PushSocket::new()?;
    endpoints.into_iter().try_for_each(|endpoint| socket.bind(endpoint.as_ref()))?;
    let (bell, rings) = UnixStream::pair()?;
    bell.set_nonblocking(true)?;
    rings.set_nonblocking(true)?;
    let outbox = Arc::new(Outbox::new(limits, bell));
    let sender = Sender::new(outbox.clone(), socket, rings);
    std::thread::Builder::new().name("zeromq".into()).spawn(|| sender.run())?;
    Ok(outbox)
}
