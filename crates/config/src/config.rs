//! The typed settings and their defaults.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, thread};

use keyspace::{Kind, Policy};

use crate::directive::Role;
use crate::syntax::{GB, MB, Word};
use crate::{ArrayConfig, table};

/// The most worker threads, and so shards, that one process runs.
pub const THREADS_MAX: usize = 128;

/// Each public field is the directive of the same name, described in `docs/configuration.md`.
#[derive(Clone, PartialEq)]
pub struct Config {
    pub threads: usize,
    /// Empty means no TCP listener.
    pub bind: Vec<BindAddress>,
    /// Zero means no TCP listener.
    pub port: u16,
    pub tcp_backlog: u32,
    /// Zero means off.
    pub tcp_keepalive: Duration,
    pub unixsocket: Option<PathBuf>,
    /// Zero leaves the mode to the umask.
    pub unixsocketperm: u32,
    pub protected_mode: bool,
    pub requirepass: Option<Vec<u8>>,
    /// Each name, with its rules.
    pub users: BTreeMap<Vec<u8>, Vec<Vec<u8>>>,
    pub aclfile: Option<PathBuf>,
    pub acllog_max_len: usize,
    /// Whether it is `allchannels`.
    pub acl_pubsub_default: bool,
    /// Zero means no TLS listener.
    pub tls_port: u16,
    pub tls_cert_file: Option<PathBuf>,
    pub tls_key_file: Option<PathBuf>,
    pub tls_client_cert_file: Option<PathBuf>,
    pub tls_client_key_file: Option<PathBuf>,
    pub tls_ca_cert_file: Option<PathBuf>,
    pub tls_ca_cert_dir: Option<PathBuf>,
    pub tls_auth_clients: ClientCertificates,
    pub tls_protocols: TlsVersions,
    pub tls_ciphersuites: Option<Vec<u8>>,
    pub tls_prefer_server_ciphers: bool,
    pub tls_session_caching: bool,
    pub tls_session_cache_size: usize,
    pub tls_replication: bool,
    pub script_keys: ScriptKeys,
    pub script_max_memory: usize,
    /// In milliseconds.
    pub busy_reply_threshold: u64,
    /// In microseconds. Negative means off.
    pub slowlog_log_slower_than: i64,
    pub slowlog_max_len: usize,
    /// In milliseconds. Zero means off.
    pub latency_monitor_threshold: u64,
    pub expiry_stream: Option<Vec<u8>>,
    /// Zero means no limit.
    pub expiry_stream_maxlen: usize,
    pub maxclients: usize,
    /// Zero means off.
    pub timeout: Duration,
    pub proto_max_bulk_len: usize,
    pub client_query_buffer_limit: usize,
    pub client_output_buffer_limit: OutputLimits,
    pub databases: usize,
    /// Absolute. The other paths are kept as written, and are relative to this one.
    pub dir: PathBuf,
    pub dbfilename: String,
    pub save: Vec<SaveRule>,
    pub rdbcompression: bool,
    pub stop_writes_on_bgsave_error: bool,
    pub nds: bool,
    pub nds_sync: bool,
    /// Zero means none.
    pub nds_watermark: usize,
    pub nds_preload: bool,
    pub nds_keycache: bool,
    pub nds_journal_size: usize,
    pub replicaof: Option<Primary>,
    pub masteruser: Option<Vec<u8>>,
    pub masterauth: Option<Vec<u8>>,
    pub repl_timeout: Duration,
    pub replica_serve_stale_data: bool,
    pub replica_priority: u64,
    pub replica_announced: bool,
    pub replica_announce_ip: Option<Vec<u8>>,
    /// Zero means the port that the server listens on.
    pub replica_announce_port: u16,
    pub repl_backlog_size: usize,
    /// Zero means for ever.
    pub repl_backlog_ttl: Duration,
    pub repl_diskless_sync: bool,
    pub repl_ping_replica_period: Duration,
    pub min_replicas_to_write: usize,
    pub min_replicas_max_lag: Duration,
    pub enable_protected_configs: Access,
    pub loglevel: LogLevel,
    pub logfile: Option<PathBuf>,
    pub daemonize: bool,
    pub supervised: Supervisor,
    pub pidfile: Option<PathBuf>,
    pub shutdown_timeout: Duration,
    /// Zero means off.
    pub metrics_port: u16,
    /// Empty means the same as `bind`.
    pub metrics_bind: Vec<BindAddress>,
    /// Zero means no limit.
    pub maxmemory: usize,
    /// `None` is `noeviction`.
    pub maxmemory_policy: Option<Policy>,
    pub maxmemory_samples: usize,
    pub disable_thp: bool,
    pub lfu_log_factor: u32,
    /// In minutes.
    pub lfu_decay_time: u32,
    /// Its letters, with `A` spelled out.
    pub notify_keyspace_events: String,
    /// Empty means off.
    pub expiry_zmq_endpoints: BTreeSet<String>,
    /// Zero means no limit.
    pub expiry_zmq_hwm: usize,
    pub expiry_zmq_max_bytes: usize,
    pub expiry_zmq_max_disk_bytes: usize,
    /// Besides strings and hashes.
    pub expiry_zmq_types: Vec<Kind>,
    pub expiry_zmq_on_evict: bool,
    pub lazyfree_lazy_eviction: bool,
    pub lazyfree_lazy_expire: bool,
    pub lazyfree_lazy_server_del: bool,
    pub lazyfree_lazy_user_del: bool,
    pub lazyfree_lazy_user_flush: bool,
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    pub hll_sparse_max_bytes: usize,
    /// Zero means no limit, for these three.
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
    pub tracking_table_max_keys: usize,

    /// The first has no name, and in a server that is no proxy no nodes.
    pub(crate) arrays: Vec<ArrayConfig>,
    /// Which of them the `array-` directives are about.
    pub(crate) section: usize,
    /// Directives without a field, where they differ from their default.
    pub(crate) remembered: BTreeMap<&'static str, Vec<Word>>,
    pub(crate) origin: Option<Origin>,
}

/// What it takes to read the file again as it was read at start-up.
#[derive(Clone, PartialEq)]
pub(crate) struct Origin {
    pub file: PathBuf,
    /// The working directory before the server moved to `dir`.
    pub start_dir: PathBuf,
}

/// A configuration, and what the log should say about directives that had no effect.
#[derive(Debug)]
pub struct Loaded {
    pub config: Config,
    pub notices: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BindAddress {
    pub ip: IpAddr,
    /// Written with a leading `-`: the server starts even if the machine lacks the address.
    pub optional: bool,
}

/// Where this machine reaches a server that listens on `addresses`.
pub fn local_ip(addresses: &[BindAddress]) -> IpAddr {
    match addresses.first().map(|address| address.ip) {
        Some(ip) if !ip.is_unspecified() => ip,
        Some(IpAddr::V6(_)) => Ipv6Addr::LOCALHOST.into(),
        _ => Ipv4Addr::LOCALHOST.into(),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// A client is closed when its unsent replies reach `hard_bytes`, or stay at `soft_bytes` for
/// `soft_time`. A size of zero is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: usize,
    pub soft_bytes: usize,
    pub soft_time: Duration,
}

/// A save, or with NDS a flush, is due this long after the last if there were this many changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub after: Duration,
    pub changes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Primary {
    pub host: String,
    pub port: u16,
}

impl Primary {
    /// `None` if `host` could be neither a name nor an address.
    pub fn new(host: &[u8], port: u16) -> Option<Self> {
        let is_plain = (1..=255).contains(&host.len()) && host.iter().all(u8::is_ascii_graphic);
        is_plain.then(|| Self { host: String::from_utf8_lossy(host).into(), port })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Supervisor {
    None,
    Systemd,
    Auto,
}

impl Supervisor {
    /// Where systemd listens, if it is to be told.
    pub fn socket(self) -> Option<OsString> {
        std::env::var_os("NOTIFY_SOCKET").filter(|_| self != Self::None)
    }
}

/// Which keys a script may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptKeys {
    Any,
    Declared,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    NotAsked,
    Required,
    Optional,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsVersions {
    Both,
    Only12,
    Only13,
}

/// Which clients may do something dangerous.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    No,
    Yes,
    /// Those on loopback or the Unix socket.
    Local,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
}

impl Default for Config {
    fn default() -> Self {
        let limit = |hard_bytes, soft_bytes, seconds| OutputLimit {
            hard_bytes,
            soft_bytes,
            soft_time: Duration::from_secs(seconds),
        };
        Self {
            threads: thread::available_parallelism().map_or(1, usize::from).min(THREADS_MAX),
            bind: vec![
                BindAddress { ip: Ipv4Addr::LOCALHOST.into(), optional: false },
                BindAddress { ip: Ipv6Addr::LOCALHOST.into(), optional: true },
            ],
            port: 6379,
            tcp_backlog: 511,
            tcp_keepalive: Duration::from_secs(300),
            unixsocket: None,
            unixsocketperm: 0,
            protected_mode: true,
            requirepass: None,
            users: BTreeMap::new(),
            aclfile: None,
            acllog_max_len: 128,
            acl_pubsub_default: false,
            tls_port: 0,
            tls_cert_file: None,
            tls_key_file: None,
            tls_client_cert_file: None,
            tls_client_key_file: None,
            tls_ca_cert_file: None,
            tls_ca_cert_dir: None,
            tls_auth_clients: ClientCertificates::Required,
            tls_protocols: TlsVersions::Both,
            tls_ciphersuites: None,
            tls_prefer_server_ciphers: false,
            tls_session_caching: true,
            tls_session_cache_size: 20_480,
            tls_replication: false,
            script_keys: ScriptKeys::Any,
            script_max_memory: GB,
            busy_reply_threshold: 5000,
            slowlog_log_slower_than: 10_000,
            slowlog_max_len: 128,
            latency_monitor_threshold: 0,
            expiry_stream: None,
            expiry_stream_maxlen: 1_000_000,
            maxclients: 10_000,
            timeout: Duration::ZERO,
            proto_max_bulk_len: 512 * MB,
            client_query_buffer_limit: GB,
            client_output_buffer_limit: OutputLimits {
                normal: limit(GB, 0, 0),
                replica: limit(256 * MB, 64 * MB, 60),
                pubsub: limit(32 * MB, 8 * MB, 60),
            },
            databases: 16,
            dir: env::current_dir().unwrap_or_else(|_| ".".into()),
            dbfilename: "dump.rdb".into(),
            save: [(3600, 1), (300, 100), (60, 10_000)]
                .map(|(seconds, changes)| SaveRule { after: Duration::from_secs(seconds), changes })
                .into(),
            rdbcompression: true,
            stop_writes_on_bgsave_error: true,
            nds: false,
            nds_sync: false,
            nds_watermark: 0,
            nds_preload: false,
            nds_keycache: false,
            nds_journal_size: 512 * MB,
            replicaof: None,
            masteruser: None,
            masterauth: None,
            repl_timeout: Duration::from_secs(60),
            replica_serve_stale_data: true,
            replica_priority: 100,
            replica_announced: true,
            replica_announce_ip: None,
            replica_announce_port: 0,
            repl_backlog_size: MB,
            repl_backlog_ttl: Duration::from_secs(3600),
            repl_diskless_sync: true,
            repl_ping_replica_period: Duration::from_secs(10),
            min_replicas_to_write: 0,
            min_replicas_max_lag: Duration::from_secs(10),
            enable_protected_configs: Access::No,
            loglevel: LogLevel::Notice,
            logfile: None,
            daemonize: false,
            supervised: Supervisor::None,
            pidfile: None,
            shutdown_timeout: Duration::from_secs(10),
            metrics_port: 0,
            metrics_bind: Vec::new(),
            maxmemory: 0,
            maxmemory_policy: None,
            maxmemory_samples: 5,
            disable_thp: false,
            lfu_log_factor: 10,
            lfu_decay_time: 1,
            notify_keyspace_events: String::new(),
            expiry_zmq_endpoints: BTreeSet::new(),
            expiry_zmq_hwm: 0,
            expiry_zmq_max_bytes: 64 * MB,
            expiry_zmq_max_disk_bytes: GB,
            expiry_zmq_types: Vec::new(),
            expiry_zmq_on_evict: false,
            lazyfree_lazy_eviction: false,
            lazyfree_lazy_expire: false,
            lazyfree_lazy_server_del: false,
            lazyfree_lazy_user_del: false,
            lazyfree_lazy_user_flush: false,
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            hll_sparse_max_bytes: 3000,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            tracking_table_max_keys: 1_000_000,
            arrays: vec![ArrayConfig::default()],
            section: 0,
            remembered: BTreeMap::new(),
            origin: None,
        }
    }
}

impl Config {
    /// The absolute path of the file that was loaded.
    pub fn file(&self) -> Option<&Path> {
        self.origin.as_ref().map(|origin| origin.file.as_path())
    }

    pub fn metrics_addresses(&self) -> &[BindAddress] {
        if self.metrics_bind.is_empty() { &self.bind } else { &self.metrics_bind }
    }

    /// The arrays of a proxy. The first is also served on the ports of the server itself.
    pub fn arrays(&self) -> &[ArrayConfig] {
        &self.arrays[usize::from(self.arrays[0].nodes.is_empty())..]
    }

    pub fn is_proxy(&self) -> bool {
        !self.arrays().is_empty()
    }

    /// A copy in which the `array-` directives are about this one of [`Self::arrays`].
    pub fn about_array(&self, index: usize) -> Self {
        Self { section: index + self.arrays.len() - self.arrays().len(), ..self.clone() }
    }

    pub(crate) fn array(&self) -> &ArrayConfig {
        &self.arrays[self.section]
    }

    /// The memory above which keys are evicted, or with NDS moved to disk. Zero means none.
    #[inline]
    pub fn memory_target(&self) -> usize {
        if self.nds && self.nds_watermark > 0 { self.nds_watermark } else { self.maxmemory }
    }

    pub(crate) fn watermark_problem(&self) -> Option<&'static str> {
        (1..self.nds_watermark)
            .contains(&self.maxmemory)
            .then_some("nds-watermark must not be above maxmemory")
    }

    /// One directive's value as `CONFIG GET` shows it.
    pub fn shown(&self, name: &str) -> Option<Vec<u8>> {
        table::all().iter().find(|row| row.name == name).map(|row| row.value(self))
    }

    /// Every name and alias that `CONFIG GET` knows, with its value. Passwords are among them.
    pub fn entries(&self) -> Vec<(&'static str, Vec<u8>)> {
        let known = table::all().iter().filter(|directive| directive.is_known_to_clients());
        known.flat_map(|row| row.names().map(|name| (name, row.value(self)))).collect()
    }
}

/// Written from the table, so that a password cannot be shown by oversight.
impl fmt::Debug for Config {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Config");
        for directive in table::all() {
            if matches!(directive.role, Role::Honoured(_))
                || self.remembered.contains_key(directive.name)
            {
                let mut value = directive.value(self);
                if directive.secret && !value.is_empty() {
                    value = b"<hidden>".to_vec();
                }
                fields.field(directive.name, &String::from_utf8_lossy(&value));
            }
        }
        fields.field("file", &self.file()).finish()
    }
}
