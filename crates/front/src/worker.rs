//! A worker thread: one shard, some of the connections, and the event loop that they share.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use array::Pool;
use socket2::Socket;
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::spawn_local;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use crate::buffers::BufferPool;
use crate::clients::Client;
use crate::connection::Connection;
use crate::rarely::Rarely;
use crate::session::Session;
use crate::stats::Traffic;
use crate::{Server, settings};

/// A client counts against `maxclients` before its TLS handshake has ended.
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// A client that has been admitted.
pub(crate) struct Arrival {
    pub(crate) socket: Socket,
    pub(crate) client: Arc<Client>,
    pub(crate) authenticated: bool,
}

/// Work about the whole server, which the first worker runs as a task.
pub(crate) type Chore =
    Box<dyn FnOnce(&'static Worker) -> Pin<Box<dyn Future<Output = ()>>> + Send>;

/// What the connections of one thread share.
pub(crate) struct Worker {
    pub(crate) server: &'static Server,
    pub(crate) shard: shard::Worker,
    /// In a proxy, its links to the nodes of each array.
    pub(crate) pools: Vec<&'static Pool>,
    pub(crate) buffers: BufferPool,
    pub(crate) traffic: &'static Traffic,
}

/// Starts a thread that serves for as long as the process runs.
pub(crate) fn spawn(server: &'static Server, index: usize) -> io::Result<UnboundedSender<Arrival>> {
    let (sender, arrivals) = unbounded_channel();
    let (report, started) = std::sync::mpsc::channel();
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(move || {
        match Builder::new_current_thread().enable_all().build_local(LocalOptions::default()) {
            Ok(runtime) => {
                _ = report.send(Ok(()));
                runtime.block_on(run(server, index, arrivals));
            }
            Err(error) => _ = report.send(Err(error)),
        }
    })?;
    started.recv().map_err(io::Error::other)?.map(|()| sender)
}

async fn run(server: &'static Server, index: usize, mut arrivals: UnboundedReceiver<Arrival>) {
    let worker: &Worker = Box::leak(Box::new(Worker {
        server,
        shard: shard::Worker::new(&server.shards, index, settings::for_keyspace(&server.config())),
        pools: server.arrays().iter().map(|array| Pool::start(array, index)).collect(),
        buffers: BufferPool::default(),
        traffic: &server.stats.traffic[index],
    }));
    worker.shard.spawn();
    if let Some(mut chores) = server.take_chores(index) {
        spawn_local(worker.evict_in_background());
        spawn_local(worker.keep_pauses());
        spawn_local(async move {
            while let Some(chore) = chores.recv().await {
                spawn_local(chore(worker));
            }
        });
    }
    while let Some(arrival) = arrivals.recv().await {
        let client = arrival.client.clone();
        if let Err(error) = worker.adopt(arrival) {
            warn!(%error, client = client.endpoints.peer, "cannot serve a new client");
            server.clients.remove(&client);
        }
    }
    // Other workers' clients may still need this shard while they drain.
    std::future::pending().await
}

impl Worker {
    fn adopt(&'static self, Arrival { socket, client, authenticated }: Arrival) -> io::Result<()> {
        let session = Session::new(client, authenticated);
        if session.client.endpoints.is_unix {
            spawn_local(
                Connection::new(self, UnixStream::from_std(socket.into())?, session).serve(),
            );
        } else if session.client.endpoints.is_tls {
            spawn_local(self.serve_tls(TcpStream::from_std(socket.into())?, session));
        } else {
            spawn_local(
                Connection::new(self, TcpStream::from_std(socket.into())?, session).serve(),
            );
        }
        Ok(())
    }

    async fn serve_tls(&'static self, stream: TcpStream, session: Session) {
        let tls = self.server.tls.load().for_clients.clone().expect("there is a tls-port");
        let handshake = tokio::select! {
            handshake = tokio::time::timeout(HANDSHAKE_TIME, TlsAcceptor::from(tls).accept(stream)) => handshake.unwrap_or_else(|late| Err(late.into())),
            () = self.server.stopping() => Err(io::Error::other("the server is stopping")),
        };
        match handshake {
            Ok(stream) => Connection::new(self, stream, session).serve().await,
            Err(error) => {
                static WARNING: Rarely = Rarely::new();
                let peer = &session.client.endpoints.peer;
                match error.kind() == io::ErrorKind::InvalidData && WARNING.is_due() {
                    true => warn!(%error, peer, "a TLS handshake failed"),
                    false => debug!(%error, peer, "a TLS handshake failed"),
                }
                self.server.clients.remove(&session.client);
            }
        }
    }
}
