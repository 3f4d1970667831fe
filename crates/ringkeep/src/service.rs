//! Tells whoever started the server that it is ready: systemd, or under `daemonize` a parent that then exits.
#![allow(unsafe_code)]

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use config::{Config, Supervisor};
use rustix::process::{Pid, WaitOptions, setsid, waitpid};
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use tracing::warn;

pub enum Starter {
    Nobody,
    Systemd(OsString),
    Parent(PipeWriter),
}

impl Starter {
    /// Under `daemonize`, this returns in a child. Call it before any thread is started.
    pub fn new(config: &Config) -> io::Result<Self> {
        match config.supervised.socket() {
            Some(socket) => Ok(Self::Systemd(socket)),
            None if config.supervised == Supervisor::Systemd => {
                warn!("'supervised' is systemd, but there is no NOTIFY_SOCKET; use Type=notify");
                Ok(Self::Nobody)
            }
            None if config.daemonize => detach().map(Self::Parent),
            None => Ok(Self::Nobody),
        }
    }

    pub fn tell_ready(self) {
        let told = match self {
            Self::Nobody => Ok(()),
            Self::Systemd(socket) => notify(&socket),
            Self::Parent(mut parent) => leave_console().and_then(|()| parent.write_all(b"!")),
        };
        if let Err(error) = told {
            warn!(%error, "cannot report that the server is ready");
        }
    }
}

/// The parent stays until the child is ready, so that a start that fails has a message and a status.
fn detach() -> io::Result<PipeWriter> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that is held.
    let child = match unsafe { libc::fork() } {
        ..0 => return Err(io::Error::last_os_error()),
        0 => return Ok(setsid().map(|_| writer)?),
        child => Pid::from_raw(child),
    };
    drop(writer);
    if reader.read_exact(&mut [0]).is_ok() {
        std::process::exit(0);
    }
    let status = waitpid(child, WaitOptions::empty())?.and_then(|(_, status)| status.exit_status());
    std::process::exit(status.unwrap_or(1))
}

fn leave_console() -> io::Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    Ok(dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?)
}

fn notify(socket: &OsStr) -> io::Result<()> {
    let address = match socket.as_encoded_bytes() {
        [b'@', name @ ..] => SocketAddr::from_abstract_name(name)?,
        _ => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address).map(drop)
}
