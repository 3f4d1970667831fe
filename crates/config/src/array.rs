//! The settings of a proxy's arrays.

use std::fmt;
use std::net::Ipv6Addr;
use std::time::Duration;

use ring::{Algorithm, Scheme, Subject};

use crate::syntax::MB;
use crate::{Address, EtcdUrl};

/// A `SCAN` cursor has eight bits for the node.
pub const NODES_MAX: usize = 256;

pub(crate) const SCHEMES: [(&str, Scheme); 3] =
    [("ketama", Scheme::Ketama), ("range", Scheme::Range), ("twemproxy", Scheme::Twemproxy)];

const WEIGHT_MAX: u32 = 10_000;
const DEFAULT_PORT: u16 = 6379;

/// twemproxy leaves memcached's port out of a node's name.
const UNSPOKEN_PORT: &str = ":11211";

/// Each field but the first three is the `array-` directive of the same name.
#[derive(Clone, PartialEq)]
pub struct ArrayConfig {
    /// Empty, and zero, for the array that has no `array` line.
    pub name: String,
    pub port: u16,
    pub is_port_tls: bool,
    pub nodes: Vec<NodeLine>,
    pub previous_nodes: Vec<NodeLine>,
    pub placement: Scheme,
    pub algorithm: Algorithm,
    pub function: KeyFunction,
    pub distributor: Distributor,
    pub index: bool,
    /// Nothing, a password, or a user and a password.
    pub auth: Vec<Vec<u8>>,
    pub tls: bool,
    pub trust_scripts: bool,
    pub lazy_connect: bool,
    pub connect_timeout: Duration,
    /// Zero means none.
    pub read_timeout: Duration,
    pub retry_interval: Duration,
    pub autorehash: bool,
    /// Zero means no limit.
    pub rehash_rate: u64,
    pub rehash_max_memory: usize,
    pub sentinels: Vec<Address>,
    /// Like `auth`.
    pub sentinel_auth: Vec<Vec<u8>>,
    pub etcd: Vec<EtcdUrl>,
    /// Nothing, or a user and a password.
    pub etcd_auth: Vec<Vec<u8>>,
    pub etcd_prefix: Option<Vec<u8>>,
    pub etcd_lease: Duration,
    pub serve_without_lease: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum KeyFunction {
    Part(Subject),
    Lua(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Distributor {
    None,
    /// RedisArray's `[n, level]`.
    Halving {
        nodes: usize,
        level: u32,
    },
    Lua(Vec<u8>),
}

impl Default for ArrayConfig {
    fn default() -> Self {
        Self {
            name: String::new(),
            port: 0,
            is_port_tls: false,
            nodes: Vec::new(),
            previous_nodes: Vec::new(),
            placement: Scheme::Ketama,
            algorithm: Algorithm::Default,
            function: KeyFunction::Part(Subject::BRACES),
            distributor: Distributor::None,
            index: false,
            auth: Vec::new(),
            tls: false,
            trust_scripts: false,
            lazy_connect: false,
            connect_timeout: Duration::from_secs(1),
            read_timeout: Duration::from_secs(5),
            retry_interval: Duration::from_millis(100),
            autorehash: false,
            rehash_rate: 20_000,
            rehash_max_memory: 256 * MB,
            sentinels: Vec::new(),
            sentinel_auth: Vec::new(),
            etcd: Vec::new(),
            etcd_auth: Vec::new(),
            etcd_prefix: Some(b"/ringkeep".into()),
            etcd_lease: Duration::from_secs(10),
            serve_without_lease: false,
        }
    }
}

impl ArrayConfig {
    pub fn label(&self) -> &str {
        if self.name.is_empty() { "default" } else { &self.name }
    }

    /// Whether it makes TLS connections.
    pub fn needs_tls(&self) -> bool {
        self.tls || self.etcd.iter().any(|url| url.is_tls)
    }

    /// The settings that decide where a key goes on a given ring, as lines of text. Proxies that share a ring compare
    /// them, so they must read the same in every release.
    pub fn placement_lines(&self) -> String {
        let hash = Algorithm::NAMES.iter().find(|it| it.1 == self.algorithm).map_or("", |it| it.0);
        let scheme = SCHEMES.iter().find(|it| it.1 == self.placement).map_or("", |it| it.0);
        let part = match &self.function {
            KeyFunction::Part(Subject::Tag(bytes)) => format!("tag {}", bytes.escape_ascii()),
            KeyFunction::Part(Subject::Prefix(length)) => format!("prefix {length}"),
            KeyFunction::Part(Subject::Key) => "key".into(),
            KeyFunction::Lua(source) => format!("lua {}", source.escape_ascii()),
        };
        // The level follows from the number of nodes.
        let distributor = match &self.distributor {
            Distributor::None => "none".into(),
            Distributor::Halving { nodes, .. } => nodes.to_string(),
            Distributor::Lua(source) => format!("lua {}", source.escape_ascii()),
        };
        format!(
            "array-placement {scheme}\narray-algorithm {hash}\narray-function {part}\narray-distributor {distributor}\n"
        )
    }

    /// Why these nodes cannot be a ring of this array.
    pub fn ring_problem(&self, nodes: &[NodeLine]) -> Option<String> {
        let is_ranged = self.placement == Scheme::Range || self.distributor != Distributor::None;
        let weights: u32 = nodes.iter().map(|node| node.weight).sum();
        let halved = |first: usize| (0..usize::BITS / 2).any(|level| first << level == nodes.len());
        Some(match self.distributor {
            _ if nodes.is_empty() => "an array needs a node".into(),
            _ if nodes.len() > NODES_MAX => format!("an array has at most {NODES_MAX} nodes"),
            _ if let Some(node) = self.repeated(nodes) => format!("{node} is there twice"),
            _ if let Some(node) =
                nodes.iter().find(|it| it.is_watched() && self.sentinels.is_empty()) =>
            {
                format!("{} needs an 'array-sentinel' line", node.address)
            }
            _ if is_ranged && weights as usize > nodes.len() => {
                "only the rings of 'ketama' and 'twemproxy' have weights".into()
            }
            _ if self.placement == Scheme::Ketama && weights > WEIGHT_MAX => {
                format!("the weights of 'ketama' add up to more than {WEIGHT_MAX}")
            }
            Distributor::Halving { nodes: first, .. } if !halved(first) => {
                format!("'array-distributor' needs {first} nodes times a power of two")
            }
            _ => return None,
        })
    }

    fn repeated<'a>(&self, nodes: &'a [NodeLine]) -> Option<&'a str> {
        let mut pairs = (1..nodes.len()).flat_map(|at| nodes[..at].iter().map(move |it| (it, at)));
        pairs.find_map(|(earlier, at)| match nodes[at].name(self.placement) {
            name if name == earlier.name(self.placement) => Some(name),
            _ => nodes[at].is_same_server(earlier).then_some(&nodes[at].address),
        })
    }

    /// Why the settings do not go together, and the directives that could put it right.
    pub(crate) fn problem(&self) -> Option<(&'static [&'static str], String)> {
        const RING: &[&str] = &["array", "array-node", "array-placement", "array-distributor"];
        let previous = Some(&self.previous_nodes).filter(|nodes| !nodes.is_empty());
        Some(match self.distributor {
            _ if self.nodes.is_empty() && self.name.is_empty() => {
                let problem = "there are 'array-' lines without an 'array-node' of their own";
                return (*self != Self::default()).then(|| (&[][..], problem.into()));
            }
            _ if let Some(problem) = self.ring_problem(&self.nodes) => (RING, problem),
            _ if let Some(problem) = previous.and_then(|nodes| self.ring_problem(nodes)) => {
                (&["array-previous-node"], problem)
            }
            _ if self.etcd_auth.len() == 1 => {
                (&["array-etcd-auth"], "etcd needs a user and a password".into())
            }
            _ if !self.algorithm.suits(self.placement) => (
                &["array-algorithm", "array-placement"],
                "'twemproxy' hashes with fnv1a_64 or md5, and only it has fnv1a_64".into(),
            ),
            Distributor::Halving { nodes, level } if nodes << level != self.nodes.len() => {
                (RING, format!("this 'array-distributor' is for {} nodes", nodes << level))
            }
            _ => return None,
        })
    }
}

/// `host[:port[:weight]] [name]`, or `sentinel:primary[:weight] [name]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeLine {
    /// As it was written, without the weight.
    pub address: String,
    /// If Sentinel watches it, the name that it has there, and no port.
    pub host: String,
    pub port: u16,
    pub weight: u32,
    given_name: Option<String>,
}

impl NodeLine {
    pub fn parse(words: &[impl AsRef<[u8]>]) -> Result<Self, &'static str> {
        const FORM: &str = "a node is host:port[:weight] [name] or sentinel:primary[:weight] [name], with an IPv6 address in brackets";
        let text = |word: &[u8]| {
            let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=\"'\\#;".contains(byte);
            let is_plain = (1..=255).contains(&word.len()) && word.iter().all(is_plain);
            is_plain.then(|| String::from_utf8_lossy(word).into_owned()).ok_or(FORM)
        };
        let (place, given_name) = match words {
            [place] => (text(place.as_ref())?, None),
            [place, name] => (text(place.as_ref())?, Some(text(name.as_ref())?)),
            _ => return Err(FORM),
        };
        let (host, rest) = match place.strip_prefix('[').and_then(|it| it.split_once(']')) {
            Some((host, rest)) if host.parse::<Ipv6Addr>().is_ok() => (host, rest),
            _ => place.split_at(place.find(':').unwrap_or(place.len())),
        };
        let (port, weight, address) = match *rest.split(':').collect::<Vec<_>>() {
            _ if host.is_empty() || host.contains(['[', ']', '/']) => return Err(FORM),
            [""] => (None, "1", &*place),
            ["", port] => (Some(port), "1", &*place),
            ["", port, weight] => (Some(port), weight, &place[..place.len() - weight.len() - 1]),
            _ => return Err(FORM),
        };
        // With a number after it, it is a host that happens to be called that.
        let is_name = |text: &&str| !text.bytes().all(|byte| byte.is_ascii_digit());
        let (host, port) =
            match port.filter(is_name).filter(|_| host.eq_ignore_ascii_case("sentinel")) {
                Some(primary) => (primary, Some(0)),
                None => (
                    host,
                    port.map_or(Some(DEFAULT_PORT), |it| it.parse().ok().filter(|&it| it != 0)),
                ),
            };
        let weight = weight.parse().ok().filter(|it| (1..=WEIGHT_MAX).contains(it));
        Ok(Self {
            address: address.into(),
            host: host.into(),
            port: port.ok_or("a node's port is from 1 to 65535")?,
            weight: weight.ok_or("a node's weight is from 1 to 10000")?,
            given_name,
        })
    }

    /// Whether Sentinel says where it is.
    pub fn is_watched(&self) -> bool {
        self.port == 0
    }

    /// What decides its place on a ring.
    pub fn name(&self, scheme: Scheme) -> &str {
        let short =
            self.address.strip_suffix(UNSPOKEN_PORT).filter(|_| scheme == Scheme::Twemproxy);
        self.given_name
            .as_deref()
            .or(self.is_watched().then_some(&*self.host))
            .or(short)
            .unwrap_or(&self.address)
    }

    pub fn is_same_server(&self, other: &Self) -> bool {
        let is_same_host = self.host == other.host
            || !self.is_watched() && self.host.eq_ignore_ascii_case(&other.host);
        is_same_host && self.port == other.port
    }
}

impl fmt::Display for NodeLine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)?;
        if self.weight != 1 {
            write!(f, ":{}", self.weight)?;
        }
        self.given_name.iter().try_for_each(|name| write!(f, " {name}"))
    }
}
