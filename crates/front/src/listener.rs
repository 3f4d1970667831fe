//! Listening sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{self, Path, PathBuf};
use std::task::{Context, Poll};

use config::{ArrayConfig, BindAddress, Config};
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tracing::info;

#[derive(Debug, thiserror::Error)]
pub enum BindError {
    #[error("cannot listen on {address}: {source}{}", hint(source, directive))]
    Failed { address: String, directive: &'static str, source: io::Error },
    #[error("there is nothing to listen on; set 'port' and 'bind', or 'unixsocket'")]
    Nothing,
}

fn hint(error: &io::Error, directive: &str) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => format!("; stop what is using it, or change '{directive}'"),
        ErrorKind::AddrNotAvailable => "; bind only addresses that this machine has".into(),
        _ => String::new(),
    }
}

/// What a port is for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Entrance {
    pub(crate) is_tls: bool,
    /// In a proxy, the index of its array.
    pub(crate) array: usize,
}

/// The RESP listeners. Dropping them removes the Unix socket's file.
pub struct Listeners {
    tcp: Vec<(TcpListener, Entrance)>,
    unix: Option<UnixListener>,
    socket_file: Option<PathBuf>,
}

impl Listeners {
    /// Call this on a runtime.
    pub fn bind(config: &Config) -> Result<Self, BindError> {
        let mut listeners = Self { tcp: Vec::new(), unix: None, socket_file: None };
        let own = [(config.port, "port", false), (config.tls_port, "tls-port", true)];
        let mut ports =
            Vec::from(own.map(|(port, name, is_tls)| (port, name, Entrance { is_tls, array: 0 })));
        for (array, ArrayConfig { port, is_port_tls: is_tls, .. }) in
            config.arrays().iter().enumerate()
        {
            // The first array has the server's own ports anyway.
            if array > 0 || *port != own[usize::from(*is_tls)].0 {
                ports.push((*port, "array", Entrance { is_tls: *is_tls, array }));
            }
        }
        for (port, directive, entrance) in ports {
            let sockets = bind_tcp(&config.bind, port, directive, config.tcp_backlog)?;
            listeners.tcp.extend(sockets.into_iter().map(|socket| (socket, entrance)));
        }
        if let Some(path) = &config.unixsocket {
            let address = path.display().to_string();
            let failed = |source| BindError::Failed { address, directive: "unixsocket", source };
            listeners.bind_unix(path, config).map_err(failed)?;
        }
        if listeners.tcp.is_empty() && listeners.unix.is_none() {
            return Err(BindError::Nothing);
        }
        Ok(listeners)
    }

    /// The socket is not registered with this thread's runtime, so a worker can take it.
    pub(crate) fn poll_accept(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<(Socket, Entrance)>> {
        if let Some(Poll::Ready(accepted)) = self.unix.as_ref().map(|it| it.poll_accept(context)) {
            return Poll::Ready(Ok((accepted?.0.into_std()?.into(), Entrance::default())));
        }
        for index in 0..self.tcp.len() {
            let (ref listener, entrance) = self.tcp[index];
            if let Poll::Ready(accepted) = listener.poll_accept(context) {
                // A flood on one address does not starve the others.
                self.tcp.rotate_left(index + 1);
                return Poll::Ready(Ok((accepted?.0.into_std()?.into(), entrance)));
            }
        }
        Poll::Pending
    }

    fn bind_unix(&mut self, path: &Path, config: &Config) -> io::Result<()> {
        // A crash leaves the file behind. One that still answers belongs to another server.
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        if is_socket
            && UnixStream::connect(path)
                .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.bind(&SockAddr::unix(path)?)?;
        self.socket_file = Some(path::absolute(path)?);
        if config.unixsocketperm != 0 {
            fs::set_permissions(path, Permissions::from_mode(config.unixsocketperm))?;
        }
        socket.listen(backlog(config.tcp_backlog))?;
        info!(address = %path.display(), directive = "unixsocket", "listening");
        self.unix = Some(UnixListener::from_std(socket.into())?);
        Ok(())
    }
}

impl Drop for Listeners {
    fn drop(&mut self) {
        if let Some(path) = &self.socket_file {
            _ = fs::remove_file(path);
        }
    }
}

/// Listens on `port`, which `directive` set, at each address. Port 0 means nowhere.
pub fn bind_tcp(
    addresses: &[BindAddress],
    port: u16,
    directive: &'static str,
    tcp_backlog: u32,
) -> Result<Vec<TcpListener>, BindError> {
    let mut sockets = Vec::new();
    for bind in addresses.iter().filter(|_| port != 0) {
        let address = SocketAddr::new(bind.ip, port);
        match listen(address, tcp_backlog) {
            Ok(socket) => {
                info!(%address, directive, "listening");
                sockets.push(socket);
            }
            Err(error) if bind.optional && is_absent(&error) => {
                info!(%address, %error, "skipping an optional address");
            }
            Err(source) => {
                return Err(BindError::Failed { address: address.to_string(), directive, source });
            }
        }
    }
    Ok(sockets)
}

/// `SO_REUSEPORT` stays off: it would let a second server share the port in silence.
fn listen(address: SocketAddr, tcp_backlog: u32) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog(tcp_backlog))?;
    TcpListener::from_std(socket.into())
}

fn backlog(tcp_backlog: u32) -> i32 {
    tcp_backlog.try_into().unwrap_or(i32::MAX)
}

/// Whether the machine lacks the address, or its whole family.
fn is_absent(error: &io::Error) -> bool {
    let absent = [Errno::ADDRNOTAVAIL, Errno::AFNOSUPPORT, Errno::PROTONOSUPPORT];
    Errno::from_io_error(error).is_some_and(|errno| absent.contains(&errno))
}
