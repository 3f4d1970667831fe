//! Where Sentinel and etcd are.

use std::fmt;
use std::net::Ipv6Addr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EtcdUrl {
    pub address: Address,
    pub is_tls: bool,
}

impl Address {
    /// `None` unless the host is a name or an IP address, which can stand in any line of text.
    pub fn new(host: &str, port: u16) -> Option<Self> {
        let is_in_name = |it: char| it.is_ascii_alphanumeric() || ".-_".contains(it);
        let is_name = (1..=255).contains(&host.len()) && host.chars().all(is_in_name);
        (port > 0 && (is_name || host.parse::<Ipv6Addr>().is_ok()))
            .then(|| Self { host: host.into(), port })
    }

    /// `host[:port]`, with an IPv6 address in brackets.
    pub(crate) fn parse(text: &str, default_port: u16) -> Option<Self> {
        let (host, rest) = match text.strip_prefix('[') {
            Some(rest) => rest.split_once(']')?,
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        Self::new(
            host,
            if rest.is_empty() { default_port } else { rest.strip_prefix(':')?.parse().ok()? },
        )
    }
}

impl EtcdUrl {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
        let is_tls = scheme.eq_ignore_ascii_case("https");
        let address = Address::parse(rest.strip_suffix('/').unwrap_or(rest), 2379)?;
        (is_tls || scheme.eq_ignore_ascii_case("http")).then_some(Self { address, is_tls })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

impl fmt::Display for EtcdUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", if self.is_tls { "https" } else { "http" }, self.address)
    }
}
