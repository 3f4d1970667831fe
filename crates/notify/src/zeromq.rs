//! Expired keys, with their values, on a ZeroMQ PUSH socket.
//!
//! ```text
//! shards ─► outbox ─► sender thread (encodes) ─► libzmq's thread ─► consumers
//!              ▲                                        │
//!              └───────── the bytes are released ───────┘
//! ```
//!
//! - `outbox` holds the keys and enforces the limits. It is all that a shard touches.
//! - `spool` is where they wait on disk, with NDS.
//! - `frames` is the wire format.
//! - `sender` is the thread, and `socket` and `tracked` are its use of libzmq.

mod frames;
mod outbox;
mod sender;
mod socket;
mod spool;
mod tracked;

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;

pub use outbox::{Outbox, OutboxLimits, OutboxReport};
use sender::Sender;
use socket::PushSocket;
use spool::Spool;

/// Binds every endpoint, and starts the thread that sends what the outbox is offered. An error
/// names the endpoint. With a `spool` directory, messages wait there, and outlive the process.
pub fn start_zeromq(
    endpoints: impl IntoIterator<Item = impl AsRef<str>>,
    limits: OutboxLimits,
    spool: Option<&Path>,
) -> io::Result<Arc<Outbox>> {
    let open = |path: &Path| {
        let named =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        Spool::open(path).map_err(named)
    };
    let spool = spool.map(open).transpose()?;
    let mut socket = PushSocket::new()?;
    endpoints.into_iter().try_for_each(|endpoint| socket.bind(endpoint.as_ref()))?;
    let (bell, rings) = UnixStream::pair()?;
    bell.set_nonblocking(true)?;
    rings.set_nonblocking(true)?;
    let outbox = Arc::new(Outbox::new(limits, bell, spool));
    let sender = Sender::new(outbox.clone(), socket, rings);
    std::thread::Builder::new().name("zeromq".into()).spawn(|| sender.run())?;
    Ok(outbox)
}
