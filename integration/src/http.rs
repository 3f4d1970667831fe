//! Just enough HTTP to read the metrics port.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use crate::PATIENCE;

#[derive(Debug)]
pub struct HttpResponse {
    pub status: u16,
    pub body: String,
    head: String,
}

impl HttpResponse {
    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(':'));
        headers.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

/// Fetches `path` from a loopback port.
#[track_caller]
pub fn http_get(port: u16, path: &str) -> HttpResponse {
    match fetch(port, path) {
        Ok(response) => response,
        Err(error) => panic!("GET {path} on port {port}: {error}"),
    }
}

fn fetch(port: u16, path: &str) -> io::Result<HttpResponse> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // HTTP/1.0 rules out chunks and keep-alive, so the body is all that follows the head.
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes())?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;

    let malformed = || io::Error::other(format!("not an HTTP response: {text:?}"));
    let (head, body) = text.split_once("\r\n\r\n").ok_or_else(malformed)?;
    let status = head.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or_else(malformed)?;
    Ok(HttpResponse { status, body: body.to_owned(), head: head.to_owned() })
}
