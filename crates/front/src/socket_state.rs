//! What only the kernel knows about a socket. A descriptor that is not open gives a useless answer,
//! and does no harm.
#![allow(unsafe_code)]

use std::os::fd::RawFd;

/// How much of what we wrote a TCP peer has yet to acknowledge. Zero if the kernel cannot tell.
pub(crate) fn unacknowledged_bytes(socket: RawFd) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one `int` or nothing.
    unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// Whether the peer has closed its side, even if we have not read up to that.
pub(crate) fn has_hung_up(socket: RawFd) -> bool {
    let mut entry = libc::pollfd { fd: socket, events: libc::POLLRDHUP, revents: 0 };
    // SAFETY: it reads and writes the one entry, and does not wait.
    unsafe { libc::poll(&raw mut entry, 1, 0) > 0 }
}
