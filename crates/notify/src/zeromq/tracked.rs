//! A frame that tells us when libzmq is done with it, which the `zmq` crate has no way to do.
#![allow(unsafe_code)]

use std::ffi::c_void;

use zmq_sys::{zmq_errno, zmq_msg_close, zmq_msg_init_data, zmq_msg_send, zmq_msg_t};

/// Sends `frame` as the last of a message, without copying it or waiting. `companion` is dropped
/// with it, on any thread, once it has been written or discarded.
pub(super) fn send_last<T: Send + 'static>(
    socket: &mut zmq::Socket,
    frame: Vec<u8>,
    companion: T,
) -> zmq::Result<()> {
    unsafe extern "C" fn release<T>(_data: *mut c_void, owner: *mut c_void) {
        // SAFETY: `owner` came from `Box::into_raw` below, and libzmq calls this once.
        drop(unsafe { Box::from_raw(owner.cast::<(Vec<u8>, T)>()) });
    }

    let owner = Box::into_raw(Box::new((frame, companion)));
    let mut message = zmq_msg_t::default();
    // SAFETY: `owner` is valid, and keeps the bytes alive and untouched until `release`.
    let status = unsafe {
        let frame = &mut (*owner).0;
        let (data, len) = (frame.as_mut_ptr().cast(), frame.len());
        zmq_msg_init_data(&mut message, data, len, Some(release::<T>), owner.cast())
    };
    assert_eq!(status, 0, "libzmq is out of memory");

    let outcome = super::socket::uninterrupted(|| {
        // SAFETY: the socket is open and ours alone. The message is initialised, and a send that
        // fails leaves it so.
        unsafe {
            match zmq_msg_send(&mut message, socket.as_mut_ptr(), zmq::DONTWAIT) {
                -1 => Err(zmq::Error::from_raw(zmq_errno())),
                _ => Ok(()),
            }
        }
    });
    // SAFETY: the message is initialised and not used again. If it was sent, it is now empty.
    unsafe { zmq_msg_close(&mut message) };
    outcome
}
