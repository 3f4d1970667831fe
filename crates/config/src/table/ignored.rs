//! Tuning that means nothing here. The syntax and the default of each row are Redis 7.0's.

use crate::directive::{Directive, Remembered, Role};
use crate::syntax::checked::{FREQUENCY, HOST_NAME, OOM_SCORES, PERCENTILES};
use crate::syntax::{
    FileName, INT_MAX, INT_MIN, LONG_MAX, Number, Syntax, Text, ULONG_MAX, YesNo, one_of,
};

const THREADS: &str = "Every worker does its own I/O; set `threads` instead.";
const TIMERS: &str = "Ringkeep paces its own background work.";
const LAYOUT: &str = "Ringkeep lays out its data differently.";
const ALLOCATOR: &str = "Ringkeep does not tune or defragment its allocator.";
const PROCESS: &str = "Ringkeep has no such process setting.";
const TESTING: &str = "It is for debugging Redis itself.";
const LATENCY: &str = "Latency is always tracked, and reported at the default percentiles.";
const EVICTION: &str =
    "A writer evicts at least as much as it writes, and the rest goes in the background.";
const RDB: &str = "Ringkeep writes RDB files in one way, and always checks what it reads.";
const AOF: &str = "Ringkeep has no append-only file; see `nds` and `nds-sync`.";
const REPLICAS: &str = "Ringkeep makes, sends and loads a copy in one way.";
const CLUSTER: &str = "Ringkeep does not speak Redis Cluster.";
const SYSLOG: &str = "Ringkeep does not write to syslog.";
const REMOVED: &str = "Redis has dropped it; remove the line.";
const NEWER: &str = "It is tuning for a Redis newer than 7.0.";

const FACILITIES: &str = "user local0 local1 local2 local3 local4 local5 local6 local7";

fn row(
    name: &'static str,
    syntax: impl Syntax<Value: Default>,
    default: &str,
    why: &'static str,
) -> Directive {
    Directive::new(name, Role::Ignored(Remembered::boxed(name, syntax, default)), why)
}

fn skipped(name: &'static str, why: &'static str) -> Directive {
    Directive::new(name, Role::Skipped, why).file_only()
}

#[rustfmt::skip]
pub fn rows() -> Vec<Directive> {
    let (int, size) = (Number::<i128>::integer, Number::<i128>::size);
    vec![
        row("io-threads", int(1, 128), "1", THREADS).immutable(),
        row("io-threads-do-reads", YesNo, "no", THREADS).immutable(),

        row("hz", FREQUENCY, "10", TIMERS),
        row("dynamic-hz", YesNo, "yes", TIMERS),
        row("activerehashing", YesNo, "yes", TIMERS),
        row("active-expire-effort", int(1, 10), "1", TIMERS),

        row("list-max-listpack-size", int(INT_MIN, INT_MAX), "-2", LAYOUT)
            .alias("list-max-ziplist-size"),
        row("list-compress-depth", int(0, INT_MAX), "0", LAYOUT),

        row("jemalloc-bg-thread", YesNo, "yes", ALLOCATOR),
        row("activedefrag", YesNo, "no", ALLOCATOR),
        row("active-defrag-cycle-min", int(1, 99), "1", ALLOCATOR),
        row("active-defrag-cycle-max", int(1, 99), "25", ALLOCATOR),
        row("active-defrag-threshold-lower", int(0, 1000), "10", ALLOCATOR),
        row("active-defrag-threshold-upper", int(0, 1000), "100", ALLOCATOR),
        row("active-defrag-max-scan-fields", int(1, LONG_MAX), "1000", ALLOCATOR),
        row("active-defrag-ignore-bytes", size(1, LONG_MAX), "100mb", ALLOCATOR),

        row("always-show-logo", YesNo, "no", PROCESS).immutable(),
        row("set-proc-title", YesNo, "yes", PROCESS).immutable(),
        row("proc-title-template", Text, "{title} {listen-addr} {server-mode}", PROCESS),
        row("ignore-warnings", Text, "", PROCESS),
        row("oom-score-adj-values", OOM_SCORES, "0 200 800", PROCESS),
        row("bio_cpulist", Text, "", PROCESS).immutable(),

        row("crash-log-enabled", YesNo, "yes", TESTING),
        row("crash-memcheck-enabled", YesNo, "yes", TESTING),
        row("use-exit-on-panic", YesNo, "no", TESTING),
        row("watchdog-period", int(0, INT_MAX), "0", TESTING),
        row("rdb-key-save-delay", int(INT_MIN, INT_MAX), "0", TESTING),
        row("key-load-delay", int(INT_MIN, INT_MAX), "0", TESTING),
        row("loading-process-events-interval-bytes", int(1024, INT_MAX), "2097152", TESTING),

        row("latency-tracking", YesNo, "yes", LATENCY),
        row("latency-tracking-info-percentiles", PERCENTILES, "50 99 99.9", LATENCY),

        row("maxmemory-eviction-tenacity", int(0, 100), "10", EVICTION),

        row("rdbchecksum", YesNo, "yes", RDB).immutable(),
        row("rdb-del-sync-files", YesNo, "no", RDB),
        row("rdb-save-incremental-fsync", YesNo, "yes", RDB),
        row("sanitize-dump-payload", one_of("no yes clients"), "no", RDB),
        row("bgsave_cpulist", Text, "", RDB).immutable(),

        row("appendfilename", FileName("appendfilename can't be a path, just a filename"),
            "appendonly.aof", AOF).immutable(),
        row("appenddirname", FileName("appenddirname can't be a path, just a dirname"),
            "appendonlydir", AOF).immutable(),
        row("appendfsync", one_of("everysec always no"), "everysec", AOF),
        row("no-appendfsync-on-rewrite", YesNo, "no", AOF),
        row("auto-aof-rewrite-percentage", int(0, INT_MAX), "100", AOF),
        row("auto-aof-rewrite-min-size", size(0, LONG_MAX), "64mb", AOF),
        row("aof-load-truncated", YesNo, "yes", AOF),
        row("aof-use-rdb-preamble", YesNo, "yes", AOF),
        row("aof-timestamp-enabled", YesNo, "no", AOF),
        row("aof-rewrite-incremental-fsync", YesNo, "yes", AOF),
        row("aof-disable-auto-gc", YesNo, "no", AOF),
        row("aof_rewrite_cpulist", Text, "", AOF).immutable(),

        row("bind-source-addr", Text, "", REPLICAS),
        row("propagation-error-behavior", one_of("ignore panic panic-on-replicas"), "ignore",
            REPLICAS),
        row("repl-disable-tcp-nodelay", YesNo, "no", REPLICAS),
        row("repl-diskless-load", one_of("disabled on-empty-db swapdb"), "disabled", REPLICAS),
        row("repl-diskless-sync-delay", int(0, INT_MAX), "5", REPLICAS),
        row("repl-diskless-sync-max-replicas", int(0, INT_MAX), "0", REPLICAS),
        row("replica-ignore-disk-write-errors", YesNo, "no", REPLICAS),
        row("replica-lazy-flush", YesNo, "no", REPLICAS).alias("slave-lazy-flush"),

        row("cluster-allow-pubsubshard-when-down", YesNo, "yes", CLUSTER),
        row("cluster-allow-reads-when-down", YesNo, "no", CLUSTER),
        row("cluster-allow-replica-migration", YesNo, "yes", CLUSTER),
        row("cluster-announce-bus-port", int(0, 65535), "0", CLUSTER),
        row("cluster-announce-hostname", HOST_NAME, "", CLUSTER),
        row("cluster-announce-ip", Text, "", CLUSTER),
        row("cluster-announce-port", int(0, 65535), "0", CLUSTER),
        row("cluster-announce-tls-port", int(0, 65535), "0", CLUSTER),
        row("cluster-config-file", Text, "nodes.conf", CLUSTER).immutable(),
        row("cluster-link-sendbuf-limit", size(0, ULONG_MAX), "0", CLUSTER),
        row("cluster-migration-barrier", int(0, INT_MAX), "1", CLUSTER),
        row("cluster-node-timeout", int(0, LONG_MAX), "15000", CLUSTER),
        row("cluster-port", int(0, 65535), "0", CLUSTER).immutable(),
        row("cluster-preferred-endpoint-type", one_of("ip hostname unknown-endpoint"), "ip",
            CLUSTER),
        row("cluster-replica-no-failover", YesNo, "no", CLUSTER).alias("cluster-slave-no-failover"),
        row("cluster-replica-validity-factor", int(0, INT_MAX), "10", CLUSTER)
            .alias("cluster-slave-validity-factor"),
        row("cluster-require-full-coverage", YesNo, "yes", CLUSTER),

        row("tls-dh-params-file", Text, "", "Ringkeep exchanges keys only over elliptic curves."),
        row("tls-session-cache-timeout", int(0, INT_MAX), "300", "A TLS session lasts until newer ones push it out."),

        row("syslog-ident", Text, "redis", SYSLOG).immutable(),
        row("syslog-facility", one_of(FACILITIES), "local0", SYSLOG).immutable(),

        skipped("glueoutputbuf", REMOVED),
        skipped("hash-max-zipmap-entries", REMOVED),
        skipped("hash-max-zipmap-value", REMOVED),
        skipped("list-max-ziplist-entries", REMOVED),
        skipped("list-max-ziplist-value", REMOVED),
        skipped("lua-replicate-commands", REMOVED),
        skipped("shareobjects", REMOVED),
        skipped("shareobjectspoolsize", REMOVED),
        skipped("vm-max-memory", REMOVED),
        skipped("vm-max-threads", REMOVED),
        skipped("vm-page-size", REMOVED),
        skipped("vm-pages", REMOVED),
        skipped("vm-swap-file", REMOVED),

        // Active in the file that newer versions ship.
        skipped("locale-collate", NEWER),
        skipped("set-max-listpack-entries", NEWER),
        skipped("set-max-listpack-value", NEWER),
    ]
}
