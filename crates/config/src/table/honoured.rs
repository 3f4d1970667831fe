//! The directives that the server acts on. Their defaults are in `Config::default`.

use keyspace::{Among, Order, Policy};

use crate::directive::{Directive, Field, Role, Scope};
use crate::syntax::{
    Addresses, Choice, ClassLimits, Directory, Endpoints, EventLetters, ExtraTypes, FileName,
    INT_MAX, LONG_MAX, MB, Number, OptionalPath, PrimaryAddress, SaveRules, Text, TlsProtocols,
    UINT_MAX, ULONG_MAX, Users, YesNo,
};
use crate::{Access, ClientCertificates, LogLevel, ScriptKeys, Supervisor, THREADS_MAX};

macro_rules! row {
    ($name:literal, $field:ident, $syntax:expr, $about:literal) => {{
        let field = Field {
            syntax: $syntax,
            get: |config| &config.$field,
            get_mut: |config| &mut config.$field,
        };
        Directive::new($name, Role::Honoured(Box::new(field)), $about)
    }};
}

fn supervisor() -> Choice<Supervisor> {
    Choice(vec![
        ("systemd", Supervisor::Systemd),
        ("auto", Supervisor::Auto),
        ("no", Supervisor::None),
    ])
}

fn access() -> Choice<Access> {
    Choice(vec![("no", Access::No), ("yes", Access::Yes), ("local", Access::Local)])
}

fn log_level() -> Choice<LogLevel> {
    Choice(vec![
        ("debug", LogLevel::Debug),
        ("verbose", LogLevel::Verbose),
        ("notice", LogLevel::Notice),
        ("warning", LogLevel::Warning),
    ])
}

fn client_certificates() -> Choice<ClientCertificates> {
    use ClientCertificates::{NotAsked, Optional, Required};
    Choice(vec![("no", NotAsked), ("yes", Required), ("optional", Optional)])
}

fn eviction_policy() -> Choice<Option<Policy>> {
    let volatile = |order| Some(Policy { among: Among::Volatile, order });
    let all_keys = |order| Some(Policy { among: Among::AllKeys, order });
    Choice(vec![
        ("volatile-lru", volatile(Order::LeastRecent)),
        ("volatile-lfu", volatile(Order::LeastFrequent)),
        ("volatile-random", volatile(Order::Random)),
        ("volatile-ttl", volatile(Order::SoonestDeadline)),
        ("allkeys-lru", all_keys(Order::LeastRecent)),
        ("allkeys-lfu", all_keys(Order::LeastFrequent)),
        ("allkeys-random", all_keys(Order::Random)),
        ("noeviction", None),
    ])
}

pub fn rows() -> Vec<Directive> {
    front_rows().into_iter().map(|row| row.of(Scope::Front)).chain(store_rows()).collect()
}

#[rustfmt::skip]
fn front_rows() -> Vec<Directive> {
    vec![
        row!("threads", threads, Number::integer(1, THREADS_MAX as i128),
            "Worker threads. Each owns one shard of the keys.").immutable(),
        row!("databases", databases, Number::integer(1, 16384),
            "How many databases `SELECT` can choose from.").immutable(),

        row!("bind", bind, Addresses,
            "Where to listen. `*` is every IPv4 address and `::*` every IPv6 one. \
             An address with a leading `-` is skipped if the machine lacks it.").immutable(),
        row!("port", port, Number::integer(0, 65535),
            "The TCP port; 0 turns TCP off.").immutable(),
        row!("tcp-backlog", tcp_backlog, Number::integer(0, INT_MAX),
            "How many connections may wait to be accepted.").immutable(),
        row!("tcp-keepalive", tcp_keepalive, Number::seconds(),
            "Silence after which TCP checks that a client is still there; 0 turns that off."),
        row!("unixsocket", unixsocket, OptionalPath,
            "A Unix socket to listen on.").immutable(),
        row!("unixsocketperm", unixsocketperm, Number::file_mode(),
            "The Unix socket's permissions; 0 leaves them to the umask.").immutable(),

        row!("protected-mode", protected_mode, YesNo,
            "While there is no password, serve only clients on loopback or the Unix socket."),
        row!("requirepass", requirepass, Text,
            "The password of the user `default`; empty for none.").secret(),
        row!("user", users, Users,
            "One [ACL user](security.md). A later line for the same name replaces an earlier one.").secret().file_only(),
        row!("aclfile", aclfile, OptionalPath,
            "A file of users, for `ACL LOAD` and `ACL SAVE`, in the place of `user` lines.").immutable(),
        row!("acllog-max-len", acllog_max_len, Number::integer(0, LONG_MAX),
            "How many refusals `ACL LOG` keeps."),
        row!("acl-pubsub-default", acl_pubsub_default, Choice(vec![("allchannels", true), ("resetchannels", false)]),
            "The channels of a new user."),
        row!("enable-protected-configs", enable_protected_configs, access(),
            "Which clients may set protected directives. \
             `local` means those on loopback or the Unix socket.").immutable(),

        row!("tls-port", tls_port, Number::integer(0, 65535),
            "The TCP port for [TLS](security.md#tls); 0 turns it off.").immutable(),
        row!("tls-cert-file", tls_cert_file, OptionalPath,
            "The server's certificate and its chain, in PEM. Setting any `tls-` directive reads all the files again."),
        row!("tls-key-file", tls_key_file, OptionalPath,
            "Its private key, in PEM and not encrypted."),
        row!("tls-client-cert-file", tls_client_cert_file, OptionalPath,
            "The certificate to show to a primary; empty for the server's."),
        row!("tls-client-key-file", tls_client_key_file, OptionalPath,
            "Its private key."),
        row!("tls-ca-cert-file", tls_ca_cert_file, OptionalPath,
            "The authorities that sign the certificates of clients and of a primary."),
        row!("tls-ca-cert-dir", tls_ca_cert_dir, OptionalPath,
            "A directory of more of them."),
        row!("tls-auth-clients", tls_auth_clients, client_certificates(),
            "Whether a client must show a certificate."),
        row!("tls-protocols", tls_protocols, TlsProtocols,
            "The versions to offer; empty for both."),
        row!("tls-ciphersuites", tls_ciphersuites, Text,
            "The cipher suites of TLS 1.3, with colons between them; empty for all three."),
        row!("tls-prefer-server-ciphers", tls_prefer_server_ciphers, YesNo,
            "Choose a cipher suite in the server's order, not the client's."),
        row!("tls-session-caching", tls_session_caching, YesNo,
            "Let clients resume their sessions."),
        row!("tls-session-cache-size", tls_session_cache_size, Number::integer(0, INT_MAX),
            "How many sessions are kept, up to 1,048,576, which 0 also means."),
        row!("tls-replication", tls_replication, YesNo,
            "Use TLS on the link to the primary."),

        row!("maxclients", maxclients, Number::integer(1, UINT_MAX),
            "How many clients may be connected; one more gets an error and is closed."),
        row!("timeout", timeout, Number::seconds(),
            "Idle time after which a client is closed; 0 for never."),
        row!("proto-max-bulk-len", proto_max_bulk_len, Number::size(MB, UINT_MAX),
            "The longest argument or string value."),
        row!("client-query-buffer-limit", client_query_buffer_limit, Number::size(MB, LONG_MAX),
            "How much unprocessed input a client may have before it is closed."),
        row!("client-output-buffer-limit", client_output_buffer_limit, ClassLimits,
            "Closes a client whose unsent replies reach the hard size, or stay at the soft size \
             for that long. A size of 0 is no limit."),

        row!("dir", dir, Directory,
            "The working directory, where other relative paths start. It must exist.").protected(),
        row!("loglevel", loglevel, log_level(),
            "The least severe messages to log."),
        row!("logfile", logfile, OptionalPath,
            "The file to append the log to; empty for the console.").immutable(),
        row!("daemonize", daemonize, YesNo,
            "Goes into the background once it is ready, unless it is supervised. \
             Without a `logfile` the log is then lost.").immutable(),
        row!("supervised", supervised, supervisor(),
            "Tells systemd when it is ready, for `Type=notify`. `auto` does if systemd has asked.").immutable(),
        row!("pidfile", pidfile, OptionalPath,
            "A file to hold the process id while the server runs.").immutable(),
        row!("shutdown-timeout", shutdown_timeout, Number::seconds(),
            "How long SIGTERM and `SHUTDOWN` wait for clients to take their replies, \
             and ZeroMQ consumers their messages."),
        row!("metrics-port", metrics_port, Number::integer(0, 65535),
            "The HTTP port for `/metrics` and `/health`; 0 turns them off.").immutable(),
        row!("metrics-bind", metrics_bind, Addresses,
            "Where `metrics-port` listens; empty for the same addresses as `bind`.").immutable(),

        row!("disable-thp", disable_thp, YesNo,
            "Do without transparent huge pages, which cost a few megabytes and speed up lookups.").immutable(),
        row!("slowlog-log-slower-than", slowlog_log_slower_than, Number::integer(-1, LONG_MAX),
            "The microseconds from which a command enters `SLOWLOG`; -1 for never."),
        row!("slowlog-max-len", slowlog_max_len, Number::integer(0, LONG_MAX),
            "How many commands `SLOWLOG` keeps."),
        row!("latency-monitor-threshold", latency_monitor_threshold, Number::integer(0, LONG_MAX),
            "The milliseconds from which a command enters `LATENCY`; 0 for never."),
    ]
}

#[rustfmt::skip]
fn store_rows() -> Vec<Directive> {
    vec![
        row!("tracking-table-max-keys", tracking_table_max_keys, Number::integer(0, LONG_MAX),
            "How many keys `CLIENT TRACKING` remembers. One more invalidates another; 0 for no limit."),

        row!("dbfilename", dbfilename, FileName("dbfilename can't be a path, just a filename"),
            "The RDB file that `SAVE` writes, and that is loaded at start-up without NDS.").protected(),
        row!("nds", nds, YesNo,
            "Keep every key on disk, in `dir`/nds, and only the hot ones in memory. See [nds.md](nds.md).").immutable(),
        row!("nds-sync", nds_sync, YesNo,
            "Answer a write only once it is durable."),
        row!("nds-watermark", nds_watermark, Number::size(0, ULONG_MAX),
            "The memory above which keys move to disk; 0 for `maxmemory`, which it must not exceed."),
        row!("nds-preload", nds_preload, YesNo,
            "After start-up, load keys into memory in the background, as many as fit.").immutable(),
        row!("nds-keycache", nds_keycache, YesNo,
            "Keep the names of cold keys in memory, so that a key which does not exist costs no read.").immutable(),
        row!("nds-journal-size", nds_journal_size, Number::size(MB, LONG_MAX),
            "The size at which the journal is flushed, whatever `save` says. A start after a crash reads it all."),
        row!("save", save, SaveRules,
            "Write the RDB file, or with NDS flush, after so many seconds with so many changes. \
             The lines of a file add up; empty for never.").accumulating(),
        row!("rdbcompression", rdbcompression, YesNo,
            "Compress the strings in RDB files."),
        row!("stop-writes-on-bgsave-error", stop_writes_on_bgsave_error, YesNo,
            "Without NDS, refuse writes while there are `save` rules and the last background save has failed."),

        row!("replicaof", replicaof, PrimaryAddress,
            "The Ringkeep or Redis to [copy and follow](replication.md). `REPLICAOF` changes it.").alias("slaveof").immutable(),
        row!("masteruser", masteruser, Text,
            "The user to log in to the primary as; empty for the default one.").secret(),
        row!("masterauth", masterauth, Text,
            "The primary's password; empty for none.").secret(),
        row!("repl-timeout", repl_timeout, Number::integer(1, INT_MAX),
            "The seconds of silence after which a link to a primary or a replica counts as broken."),
        row!("replica-serve-stale-data", replica_serve_stale_data, YesNo,
            "Go on answering reads while the link to the primary is down.").alias("slave-serve-stale-data"),
        row!("replica-priority", replica_priority, Number::integer(0, INT_MAX),
            "Sentinel promotes the replica with the lowest, and none with 0.").alias("slave-priority"),
        row!("replica-announced", replica_announced, YesNo,
            "Let Sentinel name this replica to its clients."),
        row!("replica-announce-ip", replica_announce_ip, Text,
            "The host that the primary lists this replica under; empty for the one that it sees.").alias("slave-announce-ip"),
        row!("replica-announce-port", replica_announce_port, Number::integer(0, 65535),
            "The port that it is listed under; 0 for its own.").alias("slave-announce-port"),
        row!("repl-backlog-size", repl_backlog_size, Number::size(1, LONG_MAX),
            "How much of its latest writes a server keeps, for replicas that come back."),
        row!("repl-backlog-ttl", repl_backlog_ttl, Number::integer(0, LONG_MAX),
            "The seconds without a replica after which a primary stops keeping them; 0 for never."),
        row!("repl-diskless-sync", repl_diskless_sync, YesNo,
            "Send a full copy as it is made. With `no` it goes to a file first, so a slow replica holds up no save."),
        row!("repl-ping-replica-period", repl_ping_replica_period, Number::integer(1, INT_MAX),
            "The seconds between a primary's signs of life.").alias("repl-ping-slave-period"),
        row!("min-replicas-to-write", min_replicas_to_write, Number::integer(0, INT_MAX),
            "Refuse writes with fewer replicas than this in touch.").alias("min-slaves-to-write"),
        row!("min-replicas-max-lag", min_replicas_max_lag, Number::integer(0, INT_MAX),
            "The seconds since its last acknowledgement for which a replica is in touch; 0 turns the rule off.").alias("min-slaves-max-lag"),

        row!("maxmemory", maxmemory, Number::size(0, ULONG_MAX),
            "The most memory for keys and clients, over all shards together; 0 for no limit."),
        row!("maxmemory-policy", maxmemory_policy, eviction_policy(),
            "Which keys are evicted at `maxmemory`. With none to evict, writes are refused. \
             With NDS it gives only the order, and no key is destroyed."),
        row!("maxmemory-samples", maxmemory_samples, Number::integer(1, INT_MAX),
            "How many keys are looked at for each one evicted; more than 64 counts as 64."),
        row!("lfu-log-factor", lfu_log_factor, Number::integer(0, INT_MAX),
            "The higher, the more uses it takes to raise a key's LFU counter."),
        row!("lfu-decay-time", lfu_decay_time, Number::integer(0, INT_MAX),
            "The idle minutes that lower a key's LFU counter by one; 0 for never."),
        row!("notify-keyspace-events", notify_keyspace_events, EventLetters,
            "Which keyspace events are published; empty for none."),

        row!("script-keys", script_keys, Choice(vec![("any", ScriptKeys::Any), ("declared", ScriptKeys::Declared)]),
            "With `declared`, a [script](scripting.md) may use only its `KEYS`, and holds only their shards."),
        row!("script-max-memory", script_max_memory, Number::size(MB, LONG_MAX),
            "The most memory for one Lua state. A script that needs more fails."),
        row!("busy-reply-threshold", busy_reply_threshold, Number::integer(0, LONG_MAX),
            "The milliseconds after which a running script makes the server answer `BUSY`.").alias("lua-time-limit"),

        row!("expiry-stream", expiry_stream, Text,
            "The key in database 0 of the [stream of expired keys](expiry-stream.md); empty for none."),
        row!("expiry-stream-maxlen", expiry_stream_maxlen, Number::integer(0, LONG_MAX),
            "How many entries it keeps, read or not; 0 for no limit."),

        row!("expiry-zmq-endpoints", expiry_zmq_endpoints, Endpoints,
            "Where to bind the socket for [ZeroMQ expiry messages](zeromq.md). \
             Each line adds to the earlier ones; empty turns the messages off.").immutable(),
        row!("expiry-zmq-hwm", expiry_zmq_hwm, Number::integer(0, LONG_MAX),
            "How many messages may wait for a consumer; 0 for no limit on their number."),
        row!("expiry-zmq-max-bytes", expiry_zmq_max_bytes, Number::size(1024, LONG_MAX),
            "The most memory for unsent messages. Without NDS, one that does not fit is dropped."),
        row!("expiry-zmq-max-disk-bytes", expiry_zmq_max_disk_bytes, Number::size(0, LONG_MAX),
            "With NDS, the most disk space for unsent messages. One that does not fit is dropped."),
        row!("expiry-zmq-types", expiry_zmq_types, ExtraTypes,
            "The types that are sent besides strings and hashes."),
        row!("expiry-zmq-on-evict", expiry_zmq_on_evict, YesNo,
            "Also send the keys that eviction destroys."),

        row!("lazyfree-lazy-eviction", lazyfree_lazy_eviction, YesNo,
            "Free large evicted values in the background."),
        row!("lazyfree-lazy-expire", lazyfree_lazy_expire, YesNo,
            "Free large expired values in the background."),
        row!("lazyfree-lazy-server-del", lazyfree_lazy_server_del, YesNo,
            "Free large values that a command replaces in the background."),
        row!("lazyfree-lazy-user-del", lazyfree_lazy_user_del, YesNo,
            "Make `DEL` behave as `UNLINK`."),
        row!("lazyfree-lazy-user-flush", lazyfree_lazy_user_flush, YesNo,
            "Make `ASYNC` the default of `FLUSHDB` and `FLUSHALL`."),

        row!("hash-max-listpack-entries", hash_max_listpack_entries, Number::integer(0, LONG_MAX),
            "The most fields in a packed hash.").alias("hash-max-ziplist-entries"),
        row!("hash-max-listpack-value", hash_max_listpack_value, Number::size(0, LONG_MAX),
            "The longest field or value in a packed hash.").alias("hash-max-ziplist-value"),
        row!("set-max-intset-entries", set_max_intset_entries, Number::integer(0, LONG_MAX),
            "The most members in a packed set of integers."),
        row!("zset-max-listpack-entries", zset_max_listpack_entries, Number::integer(0, LONG_MAX),
            "The most members in a packed sorted set.").alias("zset-max-ziplist-entries"),
        row!("zset-max-listpack-value", zset_max_listpack_value, Number::size(0, LONG_MAX),
            "The longest member in a packed sorted set.").alias("zset-max-ziplist-value"),
        row!("hll-sparse-max-bytes", hll_sparse_max_bytes, Number::size(0, LONG_MAX),
            "The longest HyperLogLog in the sparse encoding."),
        row!("stream-node-max-entries", stream_node_max_entries, Number::integer(0, LONG_MAX),
            "The most entries in a node of a stream, which is what `~` trims by; 0 for no limit."),
        row!("stream-node-max-bytes", stream_node_max_bytes, Number::size(0, LONG_MAX),
            "The size at which a node of a stream is full; 0 for no limit."),

        Directive::new("include", Role::Include, "Reads other files at this point.").file_only(),
    ]
}
