//! A connection that has asked for `PSYNC`, and is a replica's from then on.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use resp::{Args, Limits, Parser, parse_integer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Notify, mpsc};
use tokio::time::timeout;
use tracing::{info, warn};

use super::copying::{Order, Piece};
use super::source::{Phase, Replica};
use crate::Server;
use crate::clients::Client;
use crate::worker::Worker;

const SEND_BYTES: usize = 256 * 1024;

/// A replica that waits for its copy is sent an empty line this often.
const KEEPALIVE: Duration = Duration::from_secs(1);

/// It has nothing long to say.
const LIMITS: Limits =
    Limits { bulk_bytes_max: 1024, request_bytes_max: 64 * 1024, authenticated: true };

/// What a replica has said of itself.
#[derive(Clone, Default)]
pub(crate) struct Greeting {
    pub(crate) host: Option<String>,
    pub(crate) port: u16,
    /// It can take a copy that ends with a mark, instead of beginning with its length.
    pub(crate) knows_marks: bool,
    /// It can be told that its history has a new name.
    pub(crate) knows_renaming: bool,
    /// It leaves once it has the copy.
    pub(crate) only_copies: bool,
    pub(crate) wanted: Wanted,
    pub(crate) request: Option<SyncRequest>,
}

/// What a copy is to have.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Wanted {
    #[default]
    Everything,
    Libraries,
    /// For a tool that shows the stream.
    Nothing,
}

#[derive(Clone)]
pub(crate) enum SyncRequest {
    /// From before Redis 2.8: it is told no offsets, and acknowledges nothing.
    Sync,
    /// The name of its history, and the number of the first byte that it lacks.
    PSync(Vec<u8>, i64),
}

struct Session<'a> {
    worker: &'static Worker,
    server: &'static Server,
    client: &'a Arc<Client>,
    greeting: Greeting,
    has_acknowledged: Notify,
}

/// `parser` has whatever came after the request.
pub(crate) async fn serve_replica(
    worker: &'static Worker,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    client: &Arc<Client>,
    (greeting, parser): (Greeting, Parser),
) {
    let (server, has_acknowledged) = (worker.server, Notify::new());
    let session = Session { worker, server, client, greeting, has_acknowledged };
    let outcome = tokio::select! {
        () = client.killed() => Ok(()),
        outcome = session.run(stream, parser) => outcome,
    };
    match outcome {
        Ok(()) => info!(peer = client.endpoints.peer, "a replica has left"),
        Err(error) => warn!(peer = client.endpoints.peer, "lost a replica: {error}"),
    }
    let mut source = server.replication.source.lock();
    source.replicas.retain(|replica| replica.client.id != client.id);
    source.review(server);
    server.replication.acknowledged.send_replace(());
}

impl Session<'_> {
    async fn run(
        &self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        parser: Parser,
    ) -> io::Result<()> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let mut is_marked = false;
        if let Some(history) = self.enlist() {
            let name = if self.greeting.knows_renaming { &history } else { "" };
            self.send(
                &mut writer,
                format!("{}\r\n", format!("+CONTINUE {name}").trim_end()).as_bytes(),
            )
            .await?;
        } else {
            is_marked = self.greeting.knows_marks && self.server.config().repl_diskless_sync;
            self.send_copy(&mut writer, is_marked).await?;
            if self.greeting.only_copies {
                return writer.shutdown().await;
            }
        }
        self.update(|replica| {
            (replica.phase, replica.acknowledged_at) = (Phase::Online, Instant::now())
        })?;
        let stream = async {
            // A replica looks for the mark only at the end of what it has read.
            if is_marked {
                self.has_acknowledged.notified().await;
            }
            self.send_stream(&mut writer).await
        };
        tokio::select! {
            ended = self.listen(&mut reader, parser) => ended,
            ended = stream => ended,
        }
    }

    fn acknowledges(&self) -> bool {
        matches!(self.greeting.request, Some(SyncRequest::PSync(..)))
    }

    /// Returns the name of our history, if the replica can go on from where it is.
    fn enlist(&self) -> Option<String> {
        let (replication, peer) = (&self.server.replication, &self.client.endpoints.peer);
        let mut source = replication.source.lock();
        let (name, offset) = match &self.greeting.request {
            Some(SyncRequest::PSync(name, first)) if name != b"?" => {
                (Some(name), u64::try_from(first.saturating_sub(1)).ok())
            }
            _ => (None, None),
        };
        let next = offset.filter(|&it| name.is_some_and(|name| source.history.continues(name, it)));
        let seen = peer.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']));
        source.replicas.push(Replica {
            client: self.client.clone(),
            host: self.greeting.host.clone().unwrap_or_else(|| seen.into()),
            port: self.greeting.port,
            phase: Phase::AwaitingCopy,
            next,
            acknowledges: self.acknowledges(),
            acknowledged: None,
            acknowledged_at: Instant::now(),
            over_soft_limit_since: None,
        });
        let counts = &replication.counts;
        if let Some(offset) = next {
            info!(peer, offset, "a replica goes on from where it was");
            counts.partial_syncs.fetch_add(1, Relaxed);
        } else {
            info!(peer, "a replica needs a full copy");
            counts.full_syncs.fetch_add(1, Relaxed);
            counts.partial_syncs_refused.fetch_add(name.is_some().into(), Relaxed);
        }
        next.map(|_| source.history.end.history.clone())
    }

    fn update<R>(&self, change: impl FnOnce(&mut Replica) -> R) -> io::Result<R> {
        let mut source = self.server.replication.source.lock();
        let result = source.replica(self.client).map(change).ok_or_else(dismissed)?;
        source.review(self.server);
        Ok(result)
    }

    async fn send(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        mut bytes: &[u8],
    ) -> io::Result<()> {
        self.server.replication.counts.output_bytes.fetch_add(bytes.len() as u64, Relaxed);
        let patience = self.server.config().repl_timeout;
        let stalled = |_| io::Error::other("it took nothing for repl-timeout");
        while !bytes.is_empty() {
            match timeout(patience, writer.write(bytes)).await.map_err(stalled)?? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => bytes = &bytes[count..],
            }
        }
        timeout(patience, writer.flush()).await.map_err(stalled)?
    }

    async fn send_copy(
        &self,
        writer: &mut (impl AsyncWrite + Unpin),
        is_marked: bool,
    ) -> io::Result<()> {
        let (pieces, mut incoming) = mpsc::channel(4);
        let order =
            Order { client: self.client.clone(), wanted: self.greeting.wanted, is_marked, pieces };
        // It must be taken to its end, even if the replica leaves.
        tokio::task::spawn_local(self.worker.make_copy(order));
        let mut has_begun = false;
        loop {
            match timeout(KEEPALIVE, incoming.recv()).await {
                Err(_) if has_begun => {}
                Err(_) => self.send(writer, b"\n").await?,
                Ok(Some(Piece::Place(place))) if self.acknowledges() => {
                    let line = format!("+FULLRESYNC {} {}\r\n", place.history, place.offset);
                    self.send(writer, line.as_bytes()).await?;
                }
                Ok(Some(Piece::Place(_))) => {}
                Ok(Some(Piece::Bytes(bytes))) => {
                    if !std::mem::replace(&mut has_begun, true) {
                        self.update(|replica| replica.phase = Phase::ReceivingCopy)?;
                    }
                    self.send(writer, &bytes).await?;
                }
                Ok(Some(Piece::End(outcome))) => return outcome.map_err(io::Error::other),
                Ok(None) => return Err(dismissed()),
            }
        }
    }

    async fn send_stream(&self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let (replication, mut buffer) = (&self.server.replication, Vec::new());
        let mut grown = replication.grown.subscribe();
        loop {
            buffer.clear();
            {
                let source = &mut *replication.source.lock();
                let replica = source.replicas.iter_mut().find(|it| it.client.id == self.client.id);
                let next = replica.and_then(|replica| replica.next.as_mut());
                let (next, backlog) =
                    next.zip(source.history.backlog.as_ref()).ok_or_else(dismissed)?;
                backlog.read(*next, SEND_BYTES, &mut buffer);
                *next += buffer.len() as u64;
            }
            match buffer.is_empty() {
                true => _ = grown.changed().await,
                false => self.send(writer, &buffer).await?,
            }
        }
    }

    async fn listen(
        &self,
        reader: &mut (impl AsyncRead + Unpin),
        mut parser: Parser,
    ) -> io::Result<()> {
        let mut heard_at = Instant::now();
        loop {
            while let Some(request) =
                parser.next(LIMITS).map_err(|it| io::Error::other(it.to_string()))?
            {
                self.hear(parser.requests().args(request))?;
            }
            parser.discard_parsed();
            // While it loads its copy, it sends empty lines.
            match timeout(KEEPALIVE, reader.read_buf(parser.read_buffer())).await {
                Ok(Ok(0)) => return Ok(()),
                Ok(read) => heard_at = read.map(|_| Instant::now())?,
                Err(_)
                    if self.acknowledges()
                        && heard_at.elapsed() > self.server.config().repl_timeout =>
                {
                    return Err(io::Error::other("it was silent for repl-timeout"));
                }
                Err(_) => {}
            }
        }
    }

    /// Nothing that a replica says is answered.
    fn hear(&self, args: Args<'_>) -> io::Result<()> {
        let offset = args.get(2).and_then(parse_integer).and_then(|it| u64::try_from(it).ok());
        if args.is(0, "replconf") && args.is(1, "ack") && offset.is_some() {
            self.update(|replica| {
                // It cannot have more than it was sent.
                replica.acknowledged = replica.acknowledged.max(offset.min(replica.next));
                replica.acknowledged_at = Instant::now();
            })?;
            self.has_acknowledged.notify_one();
            self.server.replication.acknowledged.send_replace(());
        }
        Ok(())
    }
}

fn dismissed() -> io::Error {
    io::Error::other("it has been dismissed")
}
