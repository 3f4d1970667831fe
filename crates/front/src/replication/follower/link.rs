//! The socket to a primary. Every wait on it ends at `repl-timeout`, or when the primary is changed.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Instant;

use config::Primary;
use resp::Reply;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use super::Follower;
use crate::clients::{Client, Endpoints, Role};
use crate::listener::Entrance;

const LINE_BYTES_MAX: u64 = 1024;

pub(super) enum Broken {
    /// We no longer follow this primary.
    Ended,
    Link(String),
    /// The primary has something that we cannot take.
    Refused(String),
}

pub(super) struct Link {
    follower: Follower,
    /// So that `CLIENT LIST` shows it, and `CLIENT KILL` can end it.
    client: Arc<Client>,
    stream: BufReader<Either<TcpStream, Box<TlsStream<TcpStream>>>>,
}

impl Link {
    pub async fn connect(follower: Follower, primary: &Primary) -> Result<Self, Broken> {
        let stream =
            within_limits(follower, TcpStream::connect((&*primary.host, primary.port))).await?;
        stream.set_nodelay(true).map_err(|error| Broken::Link(error.to_string()))?;
        let tls = follower.server.tls.load().for_servers.clone();
        let ends =
            stream.peer_addr().and_then(|peer| Ok((peer.into(), stream.local_addr()?.into())));
        let (peer, local) = ends.map_err(|error| Broken::Link(error.to_string()))?;
        let entrance = Entrance { is_tls: tls.is_some(), array: 0 };
        let endpoints = Endpoints::new(&peer, &local, stream.as_raw_fd(), entrance);
        let stream = match tls {
            None => Either::Left(stream),
            Some(tls) => {
                let name = ServerName::try_from(primary.host.clone());
                let name = name.map_err(|_| Broken::Link("its host is no name for TLS".into()))?;
                let handshake = TlsConnector::from(tls).connect(name, stream);
                Either::Right(Box::new(within_limits(follower, handshake).await?))
            }
        };
        let client = follower.server.clients.register(endpoints, 0);
        client.status.lock().role = Role::Primary;
        client.wake_this_task().await;
        Ok(Self { follower, client, stream: BufReader::new(stream) })
    }

    pub async fn send(&mut self, words: &[&[u8]]) -> Result<(), Broken> {
        let mut request = Reply::default();
        request.bulks(words.iter());
        self.send_bytes(request.as_bytes()).await
    }

    pub async fn send_bytes(&mut self, bytes: &[u8]) -> Result<(), Broken> {
        within_limits(self.follower, self.stream.write_all(bytes)).await?;
        within_limits(self.follower, self.stream.flush()).await
    }

    /// Sends a command whose reply is one line.
    pub async fn call(&mut self, words: &[&[u8]]) -> Result<String, Broken> {
        self.send(words).await?;
        self.line().await
    }

    /// The next line that is not empty: a primary sends those while it prepares a copy. Its bytes
    /// are escaped, so that it can be logged.
    pub async fn line(&mut self) -> Result<String, Broken> {
        loop {
            let (mut line, mut limited) = (Vec::new(), (&mut self.stream).take(LINE_BYTES_MAX));
            let len = within_limits(self.follower, limited.read_until(b'\n', &mut line)).await?;
            self.heard(len)?;
            if !line.trim_ascii().is_empty() {
                let printable =
                    |byte: &u8| if (b' '..=b'~').contains(byte) { char::from(*byte) } else { '?' };
                return Ok(line.trim_ascii().iter().map(printable).collect());
            }
        }
    }

    /// Appends up to `bytes_max` bytes to `buffer`, which has room for some. It can be cancelled.
    pub async fn read(&mut self, buffer: &mut Vec<u8>, bytes_max: u64) -> Result<usize, Broken> {
        let mut limited = (&mut self.stream).take(bytes_max);
        let len = tokio::select! {
            biased;
            () = self.client.killed() => Err(Broken::Link("it was ended by CLIENT KILL".into())),
            read = within_limits(self.follower, limited.read_buf(buffer)) => read,
        }?;
        self.heard(len).map(|()| len)
    }

    fn heard(&self, bytes: usize) -> Result<(), Broken> {
        let now = Instant::now();
        self.follower.update(|state| state.last_heard = Some(now));
        self.client.status.lock().last_active = now;
        if bytes == 0 {
            Err(Broken::Link("the primary closed the connection".into()))
        } else {
            Ok(())
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.follower.server.clients.remove(&self.client);
    }
}

async fn within_limits<R>(
    follower: Follower,
    io: impl Future<Output = io::Result<R>>,
) -> Result<R, Broken> {
    let timeout = follower.server.config().repl_timeout;
    tokio::select! {
        biased;
        () = follower.ended() => Err(Broken::Ended),
        outcome = tokio::time::timeout(timeout, io) => match outcome {
            Ok(outcome) => outcome.map_err(|error| Broken::Link(error.to_string())),
            Err(_) => Err(silence()),
        },
    }
}

pub(super) fn silence() -> Broken {
    Broken::Link("the primary was silent for repl-timeout".into())
}
