//! A blocking client whose every read and write has a time limit.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr};
use std::path::Path;

use rustix::net::RecvFlags;
use socket2::{SockAddr, Socket, Type};

use crate::{Command, Expected, PATIENCE, Value};

pub struct Client {
    stream: BufReader<Socket>,
}

impl Client {
    /// Connects over TCP, to an IPv4 or IPv6 address.
    #[track_caller]
    pub fn connect(address: impl Into<SocketAddr>) -> Self {
        let address = address.into();
        must(Self::try_connect(address), format_args!("connecting to {address}"))
    }

    #[track_caller]
    pub fn connect_unix(path: &Path) -> Self {
        must(Self::try_connect_unix(path), format_args!("connecting to {}", path.display()))
    }

    pub fn try_connect(address: impl Into<SocketAddr>) -> io::Result<Self> {
        let client = Self::open(&address.into().into())?;
        client.socket().set_tcp_nodelay(true)?;
        Ok(client)
    }

    pub fn try_connect_unix(path: &Path) -> io::Result<Self> {
        Self::open(&SockAddr::unix(path)?)
    }

    fn open(address: &SockAddr) -> io::Result<Self> {
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        socket.connect(address)?;
        Ok(Self { stream: BufReader::with_capacity(64 * 1024, socket) })
    }

    /// For socket options, and for a clone that another thread writes to.
    pub fn socket(&self) -> &Socket {
        self.stream.get_ref()
    }

    /// Switches the connection to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        let reply = self.call("HELLO 3");
        assert!(matches!(reply, Value::Map(_)), "HELLO 3 gave {reply}");
        self
    }

    /// Sends a command and checks its reply.
    #[track_caller]
    pub fn expect(&mut self, command: impl Into<Command>, expected: impl Into<Expected>) {
        let command = command.into();
        let (reply, expected) = (self.call(&command), expected.into());
        assert!(
            expected.matches(&reply),
            "{command:.500}\n expected: {expected:?}\n      got: {reply:.2000}"
        );
    }

    /// Sends a command and returns its reply, which may be an error.
    #[track_caller]
    pub fn call(&mut self, command: impl Into<Command>) -> Value {
        let command = command.into();
        must(self.try_call(&command), format_args!("{command:.500}"))
    }

    pub fn try_call(&mut self, command: impl Into<Command>) -> io::Result<Value> {
        self.try_send_all([command])?;
        self.try_read()
    }

    /// Sends all the commands in one write, and only then reads their replies.
    #[track_caller]
    pub fn pipeline(
        &mut self,
        commands: impl IntoIterator<Item = impl Into<Command>>,
    ) -> Vec<Value> {
        let count = self.send_all(commands);
        must((0..count).map(|_| self.try_read()).collect(), "reading a pipeline's replies")
    }

    /// Sends a command and leaves its reply unread.
    #[track_caller]
    pub fn send(&mut self, command: impl Into<Command>) {
        self.send_all([command]);
    }

    /// Sends all the commands in one write, and returns how many they were.
    #[track_caller]
    pub fn send_all(&mut self, commands: impl IntoIterator<Item = impl Into<Command>>) -> usize {
        must(self.try_send_all(commands), "sending")
    }

    pub fn try_send_all(
        &mut self,
        commands: impl IntoIterator<Item = impl Into<Command>>,
    ) -> io::Result<usize> {
        let (mut bytes, mut count) = (Vec::new(), 0);
        for command in commands {
            command.into().encode(&mut bytes);
            count += 1;
        }
        self.try_send_raw(bytes).map(|()| count)
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        must(self.try_send_raw(bytes), "sending");
    }

    pub fn try_send_raw(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes.as_ref()).map_err(name_timeout)
    }

    /// Tells the server that no more requests will come. Replies can still be read.
    #[track_caller]
    pub fn finish_sending(&mut self) {
        must(self.socket().shutdown(Shutdown::Write), "closing the sending half");
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        must(self.try_read(), "reading a reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream).map_err(name_timeout)
    }

    /// Whether any of a reply has arrived.
    pub fn has_reply(&self) -> bool {
        let flags = (RecvFlags::PEEK | RecvFlags::DONTWAIT).bits().cast_signed();
        !self.stream.buffer().is_empty()
            || self.socket().recv_with_flags(&mut [MaybeUninit::uninit()], flags).is_ok()
    }

    /// Reads the next reply and checks it.
    #[track_caller]
    pub fn expect_reply(&mut self, expected: impl Into<Expected>) {
        let (reply, expected) = (self.read(), expected.into());
        assert!(expected.matches(&reply), "\n expected: {expected:?}\n      got: {reply:.2000}");
    }

    /// Checks that exactly these bytes come next.
    #[track_caller]
    pub fn expect_raw(&mut self, expected: impl AsRef<[u8]>) {
        let (expected, mut got) = (expected.as_ref(), Vec::new());
        let outcome = (&mut self.stream).take(expected.len() as u64).read_to_end(&mut got);
        let (expected, got) = (expected.escape_ascii().to_string(), got.escape_ascii().to_string());
        assert_eq!(got, expected, "the read ended with {:?}", outcome.map_err(name_timeout));
    }

    /// Checks that the server closes the connection without sending anything more.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        match self.stream.fill_buf() {
            Ok([]) => {}
            // What a close looks like when the server had not read all that we sent.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
            Ok(bytes) => panic!("expected a close, got \"{}\"", bytes.escape_ascii()),
            Err(error) => panic!("expected a close: {}", name_timeout(error)),
        }
    }

    /// One field of `INFO everything`.
    #[track_caller]
    pub fn info_field(&mut self, name: &str) -> String {
        let info = self.call("INFO everything").text();
        let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        let Some(value) = value else { panic!("INFO has no field {name}:\n{info}") };
        value.to_owned()
    }

    #[track_caller]
    pub fn info_number(&mut self, name: &str) -> u64 {
        let value = self.info_field(name);
        let Ok(number) = value.parse() else { panic!("{name} is not a number: {value}") };
        number
    }
}

/// The system reports a socket's timeout as "Resource temporarily unavailable".
fn name_timeout(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "timed out on the server"),
        _ => error,
    }
}

#[track_caller]
fn must<T>(result: io::Result<T>, action: impl std::fmt::Display) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{action}: {error}"),
    }
}
