//! `INFO`, in Redis's shape. A field that Redis has is here if it can be given a true value; one
//! about Redis's own internals is left out.

mod replication;
mod storage;

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use keyspace::Waiter;
use keyspace::stored::Totals as KeyTotals;
use notify::Topic;
use shard::{Blocked, Held, InboxTraffic};

use super::prelude::*;
use crate::clients::Role;
use crate::{ProcessUsage, Server, Totals};

/// The release whose behaviour we match.
pub(crate) const REDIS_VERSION: &str = "7.0.15";

/// Whether a section is shown when none is asked for.
enum Shown {
    ByDefault,
    OnRequest,
}

type Section = (&'static str, Shown, fn(&mut Report<'_, '_>));

const SECTIONS: &[Section] = &[
    ("Server", Shown::ByDefault, server),
    ("Clients", Shown::ByDefault, clients),
    ("Memory", Shown::ByDefault, memory),
    ("Persistence", Shown::ByDefault, storage::persistence),
    ("NDS", Shown::ByDefault, storage::nds),
    ("Stats", Shown::ByDefault, stats),
    ("Replication", Shown::ByDefault, replication::replication),
    ("CPU", Shown::ByDefault, cpu),
    ("Modules", Shown::ByDefault, |_| ()),
    ("Commandstats", Shown::OnRequest, commandstats),
    ("Errorstats", Shown::ByDefault, errorstats),
    ("Latencystats", Shown::OnRequest, latencystats),
    ("Cluster", Shown::ByDefault, |report| report.field("cluster_enabled", 0)),
    ("Shards", Shown::ByDefault, shards),
    ("ZeroMQ", Shown::ByDefault, zeromq),
    ("ExpiryStream", Shown::ByDefault, expiry_stream),
    ("Keyspace", Shown::ByDefault, keyspace),
];

struct Report<'a, 'h> {
    server: &'a Server,
    held: &'a mut Held<'h>,
    totals: &'a Totals,
    text: String,
}

impl Report<'_, '_> {
    fn field(&mut self, name: impl Display, value: impl Display) {
        _ = write!(self.text, "{name}:{value}\r\n");
    }

    /// Fields about things that never happen here.
    fn zeros(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.field(name, 0));
    }

    fn bytes(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        self.field(format_args!("{name}_human"), human_bytes(bytes));
    }

    fn path(&mut self, name: &str, path: Option<&std::path::Path>) {
        self.text(name, &path.map(|path| path.to_string_lossy()).unwrap_or_default());
    }

    /// For text that we did not write, which must stay on its line.
    fn text(&mut self, name: &str, text: &str) {
        self.field(name, text.replace(['\r', '\n'], " "));
    }
}

pub(super) fn info(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    out.verbatim(page(&sections(context.server, held, args)));
    Ok(())
}

/// For a section that is shown by default.
pub(crate) fn is_asked_for(args: Args<'_>, title: &str) -> bool {
    args.len() == 1 || names(args, "default") || is_named(args, title)
}

fn is_named(args: Args<'_>, title: &str) -> bool {
    ["all", "everything", title].iter().any(|name| names(args, name))
}

fn names(args: Args<'_>, name: &str) -> bool {
    (1..args.len()).any(|position| args.is(position, name))
}

/// The title and the fields of each section that a request asks for.
pub(crate) fn sections(
    server: &Server,
    held: &mut Held<'_>,
    args: Args<'_>,
) -> Vec<(&'static str, String)> {
    let totals = &server.totals_since_reset();
    let mut report = Report { server, held, totals, text: String::new() };
    let is_wanted = |(title, shown, _): &&Section| match shown {
        Shown::ByDefault => is_asked_for(args, title),
        Shown::OnRequest => is_named(args, title),
    };
    let fill = |(title, _, write): &Section| {
        write(&mut report);
        (*title, std::mem::take(&mut report.text))
    };
    SECTIONS.iter().filter(is_wanted).map(fill).collect()
}

pub(crate) fn page(sections: &[(&str, String)]) -> String {
    let sections: Vec<_> =
        sections.iter().map(|(title, fields)| format!("# {title}\r\n{fields}")).collect();
    sections.join("\r\n")
}

fn server(report: &mut Report<'_, '_>) {
    let (server, config, system) = (report.server, report.server.config(), rustix::system::uname());
    let os =
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
    report.field("redis_version", REDIS_VERSION);
    report.field("ringkeep_version", env!("CARGO_PKG_VERSION"));
    report.field("redis_mode", "standalone");
    report.field("os", os.join(" "));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", "epoll");
    report.field("process_id", std::process::id());
    let supervisor = report.server.config().supervised.socket().map_or("no", |_| "systemd");
    report.field("process_supervised", supervisor);
    report.field("run_id", &server.run_id);
    report.field("tcp_port", config.port);
    report.field(
        "server_time_usec",
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros(),
    );
    report.field("uptime_in_seconds", server.uptime().as_secs());
    report.field("uptime_in_days", server.uptime().as_secs() / 86_400);
    report.path("executable", std::env::current_exe().ok().as_deref());
    report.path("config_file", config.file());
    report.field("threads", config.threads);
}

fn clients(report: &mut Report<'_, '_>) {
    let clients = report.server.clients.all();
    let statuses: Vec<_> = clients.iter().map(|client| *client.status.lock()).collect();
    report
        .field("connected_clients", statuses.iter().filter(|it| it.role != Role::Replica).count());
    report.field("cluster_connections", 0);
    report.field("maxclients", report.server.config().maxclients);
    report.field(
        "client_recent_max_input_buffer",
        statuses.iter().map(|it| it.input_bytes).max().unwrap_or(0),
    );
    report.field(
        "client_recent_max_output_buffer",
        statuses.iter().map(|it| it.output_bytes).max().unwrap_or(0),
    );
    report.field("blocked_clients", report.server.blocked_clients());
    report.field("tracking_clients", report.server.trackers.counts().0);
    let has_timer = |it: &Arc<Blocked>| !it.is_gone() && it.deadline().is_some();
    let timed =
        clients.iter().filter(|client| client.blocked.lock().as_ref().is_some_and(has_timer));
    report.field("clients_in_timeout_table", timed.count());
}

fn memory(report: &mut Report<'_, '_>) {
    let (memory, resident) = (report.server.memory(), ProcessUsage::read().resident_bytes);
    let (used, system) = (memory.used(), rustix::system::sysinfo());
    let ratio = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    report.bytes("used_memory", used);
    report.bytes("used_memory_rss", resident);
    report.bytes("used_memory_peak", memory.peak);
    report.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(used, memory.peak)));
    report.field("used_memory_overhead", used - memory.dataset);
    report.field("used_memory_dataset", memory.dataset);
    report.field(
        "used_memory_dataset_perc",
        format_args!("{:.2}%", 100.0 * ratio(memory.dataset, used)),
    );
    report.bytes("total_system_memory", system.totalram as usize * system.mem_unit as usize);
    scripts(report);
    let config = report.server.config();
    let policy = config.shown("maxmemory-policy").unwrap_or_default();
    report.bytes("maxmemory", config.maxmemory);
    report.field("maxmemory_policy", policy.escape_ascii());
    report.field("mem_fragmentation_ratio", format_args!("{:.2}", ratio(resident, used)));
    report.field("mem_fragmentation_bytes", resident as i64 - used as i64);
    report.field(
        "mem_not_counted_for_evict",
        memory.subscriber_backlog
            + memory.outbox
            + memory.keycache
            + memory.replication
            + report.server.shards.giant_bytes(),
    );
    report.field("mem_replication_backlog", memory.replication.min(config.repl_backlog_size));
    report.field("mem_total_replication_buffers", memory.replication);
    report.field("mem_clients_normal", memory.clients);
    report.field("mem_allocator", "mimalloc");
    report.field("active_defrag_running", 0);
    report.field("lazyfree_pending_objects", report.server.shards.lazy_free_pending());
    report.field("lazyfreed_objects", report.totals.lazily_freed_keys);
}

fn scripts(report: &mut Report<'_, '_>) {
    let (scripts, libraries) = (&report.server.scripts, report.server.scripts.libraries.load());
    let memory = scripts.memory();
    report.bytes("used_memory_lua", memory.script_state_bytes);
    report.field("used_memory_vm_eval", memory.script_state_bytes);
    report.field("used_memory_scripts_eval", memory.cached_bytes);
    report.field("number_of_cached_scripts", scripts.cache.len());
    report
        .field("number_of_functions", libraries.iter().map(|it| it.functions.len()).sum::<usize>());
    report.field("number_of_libraries", libraries.iter().len());
    report.field("used_memory_vm_functions", memory.function_state_bytes);
    report.bytes("used_memory_vm_total", memory.script_state_bytes + memory.function_state_bytes);
    report.field("used_memory_functions", memory.library_bytes);
    report.bytes("used_memory_scripts", memory.cached_bytes + memory.library_bytes);
}

fn stats(report: &mut Report<'_, '_>) {
    let (totals, [calls, input, output]) = (report.totals, report.server.stats.rates());
    report.field("total_connections_received", totals.connections_accepted);
    report.field("total_commands_processed", totals.calls());
    report.field("instantaneous_ops_per_sec", calls as u64);
    report.field("total_net_input_bytes", totals.input_bytes);
    report.field("total_net_output_bytes", totals.output_bytes);
    report.field("total_net_repl_output_bytes", totals.replica_output_bytes);
    report.field("instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
    report.field("instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
    report.field("rejected_connections", totals.connections_rejected);
    report.field("sync_full", totals.full_syncs);
    report.field("sync_partial_ok", totals.partial_syncs);
    report.field("sync_partial_err", totals.partial_syncs_refused);
    report.field("expired_keys", totals.expired_keys);
    report.field("evicted_keys", totals.evicted_keys);
    report.field("evicted_clients", 0);
    report.field("keyspace_hits", totals.keyspace_hits);
    report.field("keyspace_misses", totals.keyspace_misses);
    let hub = report.server.shards.hub();
    report.field("pubsub_channels", hub.active_count(Topic::Channel));
    report.field("pubsub_patterns", hub.active_count(Topic::Pattern));
    report.field("pubsubshard_channels", hub.active_count(Topic::ShardChannel));
    report.zeros(&["latest_fork_usec", "total_forks", "migrate_cached_sockets"]);
    let tracked = report.held.keyspaces().iter().map(|keyspace| keyspace.tracking.counts());
    let (keys, readers) = tracked.fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
    report.field("tracking_total_keys", keys);
    report.field("tracking_total_items", readers);
    report.field("tracking_total_prefixes", report.server.trackers.counts().1);
    report.field("total_error_replies", totals.errors.values().sum::<u64>());
    report.field("total_reads_processed", totals.reads);
    report.field("total_writes_processed", totals.writes);
    report.field("client_query_buffer_limit_disconnections", totals.query_limit_closures);
    report.field("client_output_buffer_limit_disconnections", totals.output_limit_closures);
}

fn cpu(report: &mut Report<'_, '_>) {
    let usage = ProcessUsage::read();
    report.field("used_cpu_sys", format_args!("{:.6}", usage.system_time.as_secs_f64()));
    report.field("used_cpu_user", format_args!("{:.6}", usage.user_time.as_secs_f64()));
    report.field("used_cpu_sys_children", "0.000000");
    report.field("used_cpu_user_children", "0.000000");
}

fn commandstats(report: &mut Report<'_, '_>) {
    for (id, command) in report.totals.commands.iter().enumerate() {
        let (calls, micros) = (command.latency.count(), command.latency.nanos as f64 / 1e3);
        if calls + command.rejected > 0 {
            let (each, rejected, failed) =
                (micros / calls.max(1) as f64, command.rejected, command.failed);
            report.field(
                format_args!("cmdstat_{}", report.server.command_name(id)),
                format_args!(
                    "calls={calls},usec={micros:.0},usec_per_call={each:.2},\
                     rejected_calls={rejected},failed_calls={failed}"
                ),
            );
        }
    }
}

fn errorstats(report: &mut Report<'_, '_>) {
    for (code, count) in &report.totals.errors {
        report.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

fn latencystats(report: &mut Report<'_, '_>) {
    for (id, command) in
        report.totals.commands.iter().enumerate().filter(|(_, it)| it.latency.count() > 0)
    {
        let [p50, p99, p999] =
            [0.5, 0.99, 0.999].map(|it| command.latency.percentile_nanos(it) as f64 / 1e3);
        report.field(
            format_args!("latency_percentiles_usec_{}", report.server.command_name(id)),
            format_args!("p50={p50:.3},p99={p99:.3},p99.9={p999:.3}"),
        );
    }
}

fn shards(report: &mut Report<'_, '_>) {
    let server = report.server;
    for (index, (shard, clients)) in
        server.shards.reports().zip(server.clients_by_worker()).enumerate()
    {
        let keyspace::Usage { keys, keys_with_deadline, bytes } = shard.usage;
        let InboxTraffic { submits, submit_nanos, wakeups } = server.shards.inbox_traffic(index);
        let (submits, usec, wakeups) = (submits.get(), submit_nanos.get() / 1000, wakeups.get());
        report.field(
            format_args!("shard{index}"),
            format_args!(
                "keys={keys},expires={keys_with_deadline},used_memory={bytes},clients={clients},\
                 submits={submits},submit_usec={usec},wakeups={wakeups}"
            ),
        );
    }
}

fn zeromq(report: &mut Report<'_, '_>) {
    let outbox = report.server.outbox_report();
    report.field("zmq_enabled", u8::from(report.server.shards.outbox().is_some()));
    report.field("zmq_connections", outbox.connections);
    report.field("zmq_queued_messages", outbox.queued + outbox.spooled);
    report.field("zmq_queued_bytes", outbox.queued_bytes);
    report.field("zmq_sent_messages", report.totals.zeromq_sent);
    report.field("zmq_dropped_messages", report.totals.zeromq_dropped);
    report.field("zmq_disk_messages", outbox.spooled);
    report.field("zmq_disk_bytes", outbox.spooled_bytes);
}

fn expiry_stream(report: &mut Report<'_, '_>) {
    let failure = report.server.expiry_stream.failure.lock().clone();
    report.field("expiry_stream_enabled", u8::from(report.server.config().expiry_stream.is_some()));
    report.field("expiry_stream_appended", report.totals.expiry_stream_appended);
    report.field("expiry_stream_waiting", report.server.expiry_stream_backlog());
    report.field("expiry_stream_dropped", report.totals.expiry_stream_dropped);
    report.text(
        "expiry_stream_error",
        &String::from_utf8_lossy(failure.as_ref().map_or(b"", |it| it.message())),
    );
}

fn keyspace(report: &mut Report<'_, '_>) {
    let now = report.held.now();
    let mut databases = vec![KeyTotals::default(); report.server.shards.layout().databases];
    for keyspace in report.held.keyspaces() {
        databases.iter_mut().zip(keyspace.totals()).for_each(|(sum, totals)| *sum += totals);
    }
    for (index, totals) in databases.into_iter().enumerate().filter(|(_, it)| it.keys > 0) {
        let KeyTotals { keys, keys_with_deadline, .. } = totals;
        let mean_ttl = totals.mean_deadline().map_or(0, |it| it.0.saturating_sub(now.0).max(0));
        report.field(
            format_args!("db{index}"),
            format_args!("keys={keys},expires={keys_with_deadline},avg_ttl={mean_ttl}"),
        );
    }
}

pub(crate) fn human_bytes(bytes: usize) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0) {
        0 => format!("{bytes}B"),
        power => {
            let unit = ["K", "M", "G", "T", "P", "E"][power as usize - 1];
            format!("{:.2}{unit}", bytes as f64 / 1024f64.powi(power as i32))
        }
    }
}
