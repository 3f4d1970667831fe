//! The floor with io_uring: one system call for each turn of the loop, however many clients it serves.
#![allow(unsafe_code)]

use std::io;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd};

use io_uring::squeue::{Entry, Flags};
use io_uring::types::Fd;
use io_uring::{IoUring, opcode};

use crate::floor::{READ_BYTES, answer};

const ACCEPTED: u64 = u64::MAX;
const SENT: u64 = u64::MAX - 1;

/// `IORING_RECVSEND_POLL_FIRST`: a client that has just been answered has sent nothing yet.
const POLL_FIRST: u16 = 1;

struct Client {
    stream: TcpStream,
    input: Vec<u8>,
    out: Vec<u8>,
}

pub fn run(port: u16) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    // Never dropped, since the kernel may still be using their buffers when this returns.
    let clients = Box::leak(Box::<Vec<Option<Client>>>::default());
    let mut ring: IoUring =
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(1024)?;
    let mut entries =
        vec![opcode::AcceptMulti::new(Fd(listener.as_raw_fd())).build().user_data(ACCEPTED)];
    loop {
        // SAFETY: the buffers are on the heap. A client's are touched or dropped only once its receive has ended, which
        // is linked behind its send.
        unsafe { ring.submission().push_multiple(&entries) }.map_err(io::Error::other)?;
        entries.clear();
        ring.submit_and_wait(1)?;
        for done in ring.completion() {
            match (done.user_data(), done.result()) {
                (SENT, _) => {}
                (ACCEPTED, fd @ 0..) => {
                    // SAFETY: the kernel has just made this descriptor for us.
                    let stream = unsafe { TcpStream::from_raw_fd(fd) };
                    stream.set_nodelay(true)?;
                    let mut client = Client { stream, input: vec![0; READ_BYTES], out: Vec::new() };
                    entries.push(client.receive(clients.len() as u64));
                    clients.push(Some(client));
                }
                (ACCEPTED, error) => return Err(io::Error::from_raw_os_error(-error)),
                (number, length @ 1..) if let Some(client) = &mut clients[number as usize] => {
                    answer(&client.input[..length as usize], &mut client.out);
                    entries.extend([client.send(), client.receive(number)]);
                }
                (number, _) => clients[number as usize] = None,
            }
        }
    }
}

impl Client {
    fn receive(&mut self, number: u64) -> Entry {
        let receive = opcode::Recv::new(
            Fd(self.stream.as_raw_fd()),
            self.input.as_mut_ptr(),
            READ_BYTES as u32,
        );
        receive.ioprio(POLL_FIRST).build().user_data(number)
    }

    fn send(&self) -> Entry {
        let send = opcode::Send::new(
            Fd(self.stream.as_raw_fd()),
            self.out.as_ptr(),
            self.out.len() as u32,
        );
        send.build().flags(Flags::IO_LINK | Flags::SKIP_SUCCESS).user_data(SENT)
    }
}
