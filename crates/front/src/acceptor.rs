//! Admits new clients and deals them out to the workers. Runs on the main thread.

use std::cell::Cell;
use std::fs::File;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::task::Poll;
use std::time::Duration;

use commands::CommandError;
use resp::Reply;
use rustix::io::Errno;
use socket2::{Socket, TcpKeepalive};
use tokio::sync::mpsc::UnboundedSender;
use tracing::{debug, warn};

use crate::clients::Endpoints;
use crate::listener::Entrance;
use crate::rarely::Rarely;
use crate::worker::Arrival;
use crate::{Listeners, Server};

/// How long to leave new clients in the backlog when the process cannot even refuse them.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Acceptor {
    server: &'static Server,
    /// Every arrival has been admitted, so `maxclients` bounds these queues.
    workers: Vec<UnboundedSender<Arrival>>,
    last_worker: Cell<usize>,
}

impl Acceptor {
    pub(crate) fn new(server: &'static Server, workers: Vec<UnboundedSender<Arrival>>) -> Self {
        Self { server, last_worker: Cell::new(workers.len() - 1), workers }
    }

    pub(crate) async fn run(&self, mut listeners: Listeners) {
        static WARNING: Rarely = Rarely::new();
        // Given up for a moment when there is no other descriptor, so that a client can be told.
        let mut spare = None;
        loop {
            spare = spare.or_else(|| File::open("/").ok());
            let accepted = poll_fn(|context| listeners.poll_accept(context)).await;
            match accepted.map(|(socket, entrance)| self.admit(socket, entrance)) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => debug!(%error, "a client left while it was being accepted"),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if WARNING.is_due() {
                        warn!(%error, "cannot accept clients; will keep trying");
                    }
                    let errno = Errno::from_io_error(&error);
                    let has_room = matches!(errno, Some(Errno::MFILE | Errno::NFILE))
                        && spare.take().is_some();
                    if !(has_room && self.refuse_next(&mut listeners).await) {
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                }
            }
        }
    }

    /// Returns false if even that is not possible.
    async fn refuse_next(&self, listeners: &mut Listeners) -> bool {
        match poll_fn(|context| Poll::Ready(listeners.poll_accept(context))).await {
            Poll::Ready(Ok((socket, entrance))) => {
                _ = self.refuse(&socket, entrance, &CommandError::TOO_MANY_CLIENTS);
                true
            }
            Poll::Ready(Err(_)) => false,
            Poll::Pending => true,
        }
    }

    fn admit(&self, socket: Socket, entrance: Entrance) -> io::Result<()> {
        let (server, config) = (self.server, self.server.config());
        let endpoints = Endpoints::new(
            &socket.peer_addr()?,
            &socket.local_addr()?,
            socket.as_raw_fd(),
            entrance,
        );
        if server.clients.len() >= config.maxclients {
            return self.refuse(&socket, entrance, &CommandError::TOO_MANY_CLIENTS);
        }
        if config.protected_mode
            && !endpoints.is_local
            && server.users.default.rules().takes_any_password()
        {
            return self.refuse(&socket, entrance, &CommandError::PROTECTED_MODE);
        }
        if !endpoints.is_unix {
            socket.set_tcp_nodelay(true)?;
            if !config.tcp_keepalive.is_zero() {
                socket.set_tcp_keepalive(&keepalive(config.tcp_keepalive))?;
            }
        }
        let worker = self.pick_worker();
        server.stats.connections_accepted.add(1);
        let client = server.clients.register(endpoints, worker);
        let arrival = Arrival { socket, client, authenticated: server.users.is_open() };
        self.workers[worker].send(arrival).map_err(|_| io::Error::other("a worker has stopped"))
    }

    fn refuse(&self, socket: &Socket, entrance: Entrance, error: &CommandError) -> io::Result<()> {
        self.server.stats.connections_rejected.add(1);
        if entrance.is_tls {
            debug!(reason = %error.message().escape_ascii(), "refusing a TLS client before its handshake");
            return Ok(());
        }
        let mut reply = Reply::default();
        reply.error(error.message());
        socket.send(reply.as_bytes()).map(drop)
    }

    /// The worker with the fewest clients. Equals take turns.
    fn pick_worker(&self) -> usize {
        let (count, last) = (self.workers.len(), self.last_worker.get());
        let turn = |worker: usize| (worker + count - last - 1) % count;
        let loads = self.server.clients.by_worker().enumerate();
        let lightest = loads.min_by_key(|&(worker, clients)| (clients, turn(worker)));
        self.last_worker.set(lightest.map_or(0, |(worker, _)| worker));
        self.last_worker.get()
    }
}

/// As in Redis, a dead peer is noticed after twice the idle time.
fn keepalive(idle: Duration) -> TcpKeepalive {
    // Linux refuses more than this.
    let idle = idle.min(Duration::from_secs(i16::MAX as u64));
    TcpKeepalive::new()
        .with_time(idle)
        .with_interval((idle / 3).max(Duration::from_secs(1)))
        .with_retries(3)
}
