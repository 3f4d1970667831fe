//! Asks the kernel how much of what we wrote a TCP peer has yet to acknowledge.
#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

/// Zero if the kernel cannot tell.
pub(super) fn unacknowledged_bytes(socket: BorrowedFd<'_>) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: the descriptor is open, and this request writes one `int` or nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}
