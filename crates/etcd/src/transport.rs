//! One request to one member of the cluster. Each has a connection of its own, so none waits on a link that has
//! died unnoticed.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use config::EtcdUrl;
use http_body_util::BodyExt;
use hyper::Request;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use serde_json::{Value, json};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

/// etcd stores no value of over 1.5 MB.
const REPLY_BYTES_MAX: usize = 16 << 20;

/// Only logging in gets this. etcd's own client then goes on without a token, and so do we.
const AUTHENTICATION_IS_OFF: &str = "authentication is not enabled";

type Stream = Either<TcpStream, Box<TlsStream<TcpStream>>>;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn shape() -> Self {
        Self("etcd answered with a reply of an unknown shape".into())
    }
}

pub struct Client {
    urls: Vec<EtcdUrl>,
    /// The one to try first. A failure moves it on.
    preferred: AtomicUsize,
    /// A user and a password.
    credentials: Option<[String; 2]>,
    token: Mutex<Option<String>>,
    tls: Mutex<Option<Arc<ClientConfig>>>,
    /// For connecting, and then for a reply.
    patience: Duration,
}

impl Client {
    pub fn new(urls: Vec<EtcdUrl>, credentials: Option<[String; 2]>, patience: Duration) -> Self {
        let (preferred, token, tls) = Default::default();
        Self { urls, preferred, credentials, token, tls, patience }
    }

    /// For the URLs with `https`.
    pub fn set_tls(&self, tls: Option<Arc<ClientConfig>>) {
        *self.tls.lock() = tls;
    }

    /// After an error it may or may not have been carried out. It is never sent twice.
    pub(crate) async fn call(&self, method: &str, request: &Value) -> Result<Value, Error> {
        let token = self.log_in().await?;
        self.send(method, request, token, self.patience, |_| true).await
    }

    /// Returns the first of its replies that `is_wanted`.
    pub(crate) async fn stream(
        &self,
        method: &str,
        request: &Value,
        is_wanted: impl Fn(&Value) -> bool,
    ) -> Result<Value, Error> {
        let token = self.log_in().await?;
        self.send(method, request, token, Duration::MAX, is_wanted).await
    }

    async fn log_in(&self) -> Result<Option<String>, Error> {
        let known = self.token.lock().clone();
        let (Some([name, password]), None) = (&self.credentials, &known) else { return Ok(known) };
        let request = json!({ "name": name, "password": password });
        let reply = self.send("auth/authenticate", &request, None, self.patience, |_| true).await?;
        if refusal_in(&reply).is_some() {
            return Ok(None);
        }
        let token = reply["token"].as_str().ok_or_else(Error::shape)?;
        Ok(Some(self.token.lock().insert(token.into()).clone()))
    }

    async fn send(
        &self,
        method: &str,
        request: &Value,
        token: Option<String>,
        patience: Duration,
        is_wanted: impl Fn(&Value) -> bool,
    ) -> Result<Value, Error> {
        let (first, count) = (self.preferred.load(Relaxed), self.urls.len());
        let mut failure = Error("etcd has no URL".into());
        for index in (first..first + count).map(|index| index % count) {
            let url = &self.urls[index];
            let failed = |cause: String| {
                _ = self.preferred.compare_exchange(index, (index + 1) % count, Relaxed, Relaxed);
                Error(format!("etcd at {url}: {cause}"))
            };
            let stream = match within(self.patience, self.connect(url)).await {
                Ok(stream) => stream,
                Err(cause) => {
                    failure = failed(cause);
                    continue;
                }
            };
            // A member that is cut off from the others then says so, instead of keeping us waiting.
            let head = Request::post(format!("/v3/{method}"))
                .header("Host", url.address.to_string())
                .header("Grpc-Metadata-Hasleader", "true");
            let head = token.iter().fold(head, |head, token| head.header("Authorization", token));
            let request = head.body(request.to_string()).map_err(|it| failed(it.to_string()))?;
            let reply =
                within(patience, exchange(stream, request, is_wanted)).await.map_err(failed)?;
            let refusal = refusal_in(&reply).filter(|it| !it.contains(AUTHENTICATION_IS_OFF));
            let Some(refusal) = refusal else { return Ok(reply) };
            // It may have expired.
            *self.token.lock() = None;
            return Err(failed(refusal));
        }
        Err(failure)
    }

    async fn connect(&self, EtcdUrl { address, is_tls }: &EtcdUrl) -> Result<Stream, Cause> {
        let stream = TcpStream::connect((&*address.host, address.port)).await?;
        stream.set_nodelay(true)?;
        if !is_tls {
            return Ok(Either::Left(stream));
        }
        let (tls, name) = (self.tls.lock().clone(), ServerName::try_from(address.host.clone())?);
        let handshake = TlsConnector::from(tls.ok_or("TLS is not set up")?).connect(name, stream);
        Ok(Either::Right(Box::new(handshake.await?)))
    }
}

type Cause = Box<dyn std::error::Error + Send + Sync>;

async fn within<T>(
    time: Duration,
    work: impl Future<Output = Result<T, Cause>>,
) -> Result<T, String> {
    let outcome = timeout(time, work).await.map_err(|_| format!("it was silent for {time:?}"))?;
    outcome.map_err(|cause| cause.to_string())
}

/// A body is one JSON value, or a stream of them.
async fn exchange(
    stream: Stream,
    request: Request<String>,
    is_wanted: impl Fn(&Value) -> bool,
) -> Result<Value, Cause> {
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    let read = async {
        let (head, mut body) = sender.send_request(request).await?.into_parts();
        let not_etcd = |bytes: &[u8]| {
            let start = bytes[..bytes.len().min(200)].trim_ascii().escape_ascii();
            format!("its JSON gateway is off, or refuses us: {}, '{start}'", head.status)
        };
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await.filter(|_| bytes.len() < REPLY_BYTES_MAX) {
            bytes.extend(frame?.into_data().unwrap_or_default());
            let mut values = serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>();
            loop {
                match values.next() {
                    Some(Ok(value)) if refusal_in(&value).is_some() => return Ok(value),
                    Some(Ok(value)) if value.is_object() && head.status.is_success() => {
                        if is_wanted(&value) {
                            return Ok(value);
                        }
                    }
                    Some(Err(error)) if error.is_eof() => break,
                    None => break,
                    Some(_) => return Err(not_etcd(&bytes).into()),
                }
            }
            bytes.drain(..values.byte_offset());
        }
        Err(not_etcd(&bytes).into())
    };
    tokio::select! {
        biased;
        reply = read => reply,
        Err(error) = connection => Err(error.into()),
    }
}

/// The text is made fit for one line of a log or of a reply.
fn refusal_in(reply: &Value) -> Option<String> {
    let text = [&reply["error"]["message"], &reply["message"], &reply["error"]]
        .into_iter()
        .find_map(Value::as_str)?;
    Some(text.chars().take(256).map(|it| if it.is_control() { ' ' } else { it }).collect())
}
