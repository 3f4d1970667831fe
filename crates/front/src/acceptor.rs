//! Admits new clients and deals them out to the workers. Runs on the main thread.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::time::Duration;

use commands::CommandError;
use resp::Reply;
use socket2::{Socket, TcpKeepalive};
use tokio::sync::mpsc::UnboundedSender;
use tracing::{debug, warn};

use crate::clients::Endpoints;
use crate::listener::Entrance;
use crate::worker::Arrival;
use crate::{Listeners, Server};

/// How long to leave new clients in the backlog when the process is out of descriptors or memory.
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
        let mut failing = false;
        loop {
            let accepted = poll_fn(|context| listeners.poll_accept(context)).await;
            let was_failing = std::mem::take(&mut failing);
            match accepted.map(|(socket, entrance)| self.admit(socket, entrance)) {
                Ok(Ok(())) => {}
                Ok(Err(error)) => debug!(%error, "a client left while it was being accepted"),
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !was_failing {
                        warn!(%error, "cannot accept clients; will keep trying");
                    }
                    failing = true;
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
            }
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
            return self.refuse(&socket, &endpoints, &CommandError::TOO_MANY_CLIENTS);
        }
        if config.protected_mode
            && !endpoints.is_local
            && server.users.default.rules().takes_any_password()
        {
            return self.refuse(&socket, &endpoints, &CommandError::PROTECTED_MODE);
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

    fn refuse(
        &self,
        socket: &Socket,
        endpoints: &Endpoints,
        error: &CommandError,
    ) -> io::Result<()> {
        self.server.stats.connections_rejected.add(1);
        if endpoints.is_tls {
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
