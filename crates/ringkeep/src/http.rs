//! The metrics port: the status page, `/metrics` and `/health`. It reads counters and never waits for a shard.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use config::Config;
use front::{BindError, Server};
use hyper::header::{ALLOW, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;

use crate::{metrics, status};

/// One more closes the oldest, so idle connections can neither take the clients' descriptors nor
/// keep a health check waiting.
pub const CONNECTIONS_MAX: usize = 32;

/// A connection gets one answer, and this long to ask for it and take it.
const CONNECTION_TIME_MAX: Duration = Duration::from_secs(10);

const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

pub fn bind(config: &Config) -> Result<Vec<TcpListener>, BindError> {
    front::bind_tcp(
        config.metrics_addresses(),
        config.metrics_port,
        "metrics-port",
        config.tcp_backlog,
    )
}

pub fn spawn(server: &'static Server, listeners: Vec<TcpListener>) {
    let places = CONNECTIONS_MAX.div_ceil(listeners.len().max(1));
    for listener in listeners {
        tokio::spawn(accept(server, listener, places));
    }
}

async fn accept(server: &'static Server, listener: TcpListener, places: usize) {
    let mut connections = VecDeque::<JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
            continue;
        };
        connections.retain(|connection| !connection.is_finished());
        if connections.len() >= places
            && let Some(oldest) = connections.pop_front()
        {
            oldest.abort();
        }
        let service = service_fn(move |request| respond(server, request));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service);
        connections.push_back(tokio::spawn(tokio::time::timeout(CONNECTION_TIME_MAX, connection)));
        // A request that has already arrived is answered before the next can displace it.
        tokio::task::yield_now().await;
    }
}

async fn respond<B>(server: &Server, request: Request<B>) -> Result<Response<String>, Infallible> {
    const NOTHING_BUT_STYLE: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
    const PLAIN: &str = "text/plain; charset=utf-8";
    let (status, content_type, body) = match request.uri().path() {
        _ if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "only GET and HEAD\n".into())
        }
        "/" => (StatusCode::OK, "text/html; charset=utf-8", status::render(server).await),
        "/metrics" => (StatusCode::OK, prometheus::TEXT_FORMAT, metrics::render(server)),
        "/health" => match server.ailment() {
            Some(ailment) => (StatusCode::SERVICE_UNAVAILABLE, PLAIN, ailment + "\n"),
            None => (StatusCode::OK, PLAIN, "ok\n".into()),
        },
        _ => (StatusCode::NOT_FOUND, PLAIN, "try /, /metrics or /health\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
    response
        .headers_mut()
        .insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(NOTHING_BUT_STYLE));
    Ok(response)
}
