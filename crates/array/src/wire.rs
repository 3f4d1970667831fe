//! A connection to a node, from its address to being ready for clients' requests.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use config::Address;
use resp::{Framer, Protocol, ReplyReader};
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::{Array, Fault, Mode, Node, Parcel};

pub(crate) const READ_BYTES: usize = 64 * 1024;
pub(crate) const SILENT: &str = "it was silent for";
pub(crate) const CLOSED: &str = "it closed the connection";

/// The room offered to a read here, which a link that carries little never outgrows.
const FIRST_READ_BYTES: usize = 4096;

const KEEPALIVE_PERIOD: Duration = Duration::from_secs(5);

pub(crate) type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub(crate) struct Wire {
    pub(crate) stream: Stream,
    input: Vec<u8>,
    /// Where the next reply starts in `input`, and how far the framer has come.
    start: usize,
    framed: usize,
    framer: Framer,
}

pub(crate) fn silence(time: Duration) -> String {
    format!("{SILENT} {time:?}")
}

/// A time of zero is no limit.
async fn within<T>(time: Duration, work: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    let limit = if time.is_zero() { Duration::MAX } else { time };
    timeout(limit, work).await.map_err(|_| silence(time))?.map_err(|error| error.to_string())
}

impl Wire {
    pub(crate) async fn connect(array: &Array, address: &Address) -> Result<Self, String> {
        let patience = array.config().connect_timeout;
        let stream = within(patience, connect(array, address)).await?;
        Ok(Self { stream, input: Vec::new(), start: 0, framed: 0, framer: Framer::default() })
    }

    /// Connects, logs in, and replays what the node lacks. A refusal is about `mode` alone.
    pub(crate) async fn open(array: &Array, node: &Node, mode: Mode) -> Result<Self, Fault> {
        let (config, down) = (array.config().clone(), |cause| Fault::down(node, cause));
        let address = node
            .tenure()
            .address
            .ok_or_else(|| down("Sentinel has not said where it is".into()))?;
        let mut wire = Self::connect(array, &address).await.map_err(down)?;
        node.connections.fetch_add(1, Relaxed);

        let mut greeting = Parcel::default();
        let credentials: Vec<_> = config.auth.iter().map(Vec::as_slice).collect();
        let login = (!credentials.is_empty()).then(|| greeting.add("AUTH", &credentials));
        let (info, stream) =
            (greeting.add("INFO server", &[]), greeting.add("CONFIG GET expiry-stream", &[]));
        let role = node.line().is_watched().then(|| greeting.add("ROLE", &[]));
        wire.exchange(&mut greeting, config.read_timeout).await.map_err(down)?;
        // A user who may not run INFO can still be served.
        let is_shut_out = |reply: &[u8]| {
            [&b"-NOAUTH"[..], b"-DENIED", b"-ERR max number"].iter().any(|it| reply.starts_with(it))
        };
        if let Some(number) = login.or(is_shut_out(greeting.reply(info)?).then_some(info)) {
            greeting.answer(node, number).map_err(|refusal| down(refusal.cause().into()))?;
        }
        if let Some(mut role) = role.and_then(|number| greeting.answer(node, number).ok())
            && role.array().and_then(|_| role.bulk()) != Some(b"master")
        {
            return Err(down(format!(
                "{address} is no primary, and Sentinel has not named another"
            )));
        }
        let text = ReplyReader::new(greeting.reply(info)?).bulk().map(String::from_utf8_lossy);
        let run_id =
            text.iter().flat_map(|it| it.lines()).find_map(|it| it.strip_prefix("run_id:"));
        let setting = ReplyReader::new(greeting.reply(stream)?).bulks();
        // A node that is busy with a script tells neither.
        node.set_run_id(run_id.unwrap_or_default());
        if let Some([_, name]) = setting.as_deref() {
            node.identity.lock().expiry_stream =
                Some(name.to_vec()).filter(|name| !name.is_empty());
        }
        array.replay_to(node, &mut wire).await.map_err(down)?;

        let mut choices = Parcel::default();
        if mode.db != 0 {
            choices.add(&format!("SELECT {}", mode.db), &[]);
        }
        if mode.protocol == Protocol::Resp3 {
            choices.add("HELLO 3", &[]);
        }
        if !choices.is_empty() {
            wire.exchange(&mut choices, config.read_timeout).await.map_err(down)?;
            choices.last_answer(node)?;
        }
        Ok(wire)
    }

    /// Sends a parcel, and reads all its replies.
    pub(crate) async fn exchange(
        &mut self,
        parcel: &mut Parcel,
        patience: Duration,
    ) -> Result<(), String> {
        self.send(&parcel.requests, patience).await?;
        let tray = parcel.lend_tray();
        for _ in 0..parcel.count {
            let reply = within(patience, self.receive()).await?;
            tray.borrow_mut().put(reply, true);
        }
        parcel.wait().await;
        Ok(())
    }

    pub(crate) async fn send(&mut self, requests: &[u8], patience: Duration) -> Result<(), String> {
        within(patience, self.stream.write_all(requests)).await?;
        within(patience, self.stream.flush()).await
    }

    /// Reads one whole reply. It may be cancelled.
    pub(crate) async fn receive(&mut self) -> io::Result<&[u8]> {
        loop {
            let advance = self.framer.advance(&self.input[self.framed..]);
            let (length, is_whole) = advance.map_err(io::Error::other)?;
            self.framed += length;
            if is_whole {
                return Ok(
                    &self.input[std::mem::replace(&mut self.start, self.framed)..self.framed]
                );
            }
            self.input.drain(..self.start);
            self.framed -= std::mem::take(&mut self.start);
            self.input.shrink_to(READ_BYTES.max(4 * self.input.len()));
            self.input.reserve(FIRST_READ_BYTES);
            if self.stream.read_buf(&mut self.input).await? == 0 {
                return Err(io::Error::other(CLOSED));
            }
        }
    }
}

async fn connect(array: &Array, address: &Address) -> io::Result<Stream> {
    let stream = TcpStream::connect((&*address.host, address.port)).await?;
    stream.set_nodelay(true)?;
    // Otherwise the kernel would deliver a request that we have given up on, once the network heals.
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    // A blocked command sends nothing that would show that its peer has forgotten it.
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE_PERIOD).with_interval(KEEPALIVE_PERIOD);
    SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    let Some(tls) = array.tls.load_full() else { return Ok(Either::Left(stream)) };
    let name = ServerName::try_from(address.host.clone()).map_err(io::Error::other)?;
    Ok(Either::Right(Box::new(TlsConnector::from(tls).connect(name, stream).await?)))
}
