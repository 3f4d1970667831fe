//! The Prometheus metrics, built at each scrape from the counters that the workers keep anyway.
//! No label carries text from a client.

mod arrays;
mod replication;

use front::{Figure, NdsField, ProcessUsage, Server, Totals};
use notify::Topic;
use prometheus::TextEncoder;
use prometheus::proto::{self, Bucket, LabelPair, Metric, MetricFamily, MetricType};
use shard::{CommandTotals, Histogram, ShardReport};

type Labels = Vec<(&'static str, String)>;

/// Which bounds of a [`Histogram`] are shown: the first, and the step to the next.
type Buckets = (usize, usize);

/// From 256 ns, each four times the last, because every command has its own series.
const LATENCY_BUCKETS: Buckets = (1, 2);

/// From 1 ms, each twice the last.
const LATENESS_BUCKETS: Buckets = (13, 1);

pub fn render(server: &Server) -> String {
    let (mut page, totals) = (Page::default(), server.totals());
    process(&mut page, server);
    clients(&mut page, server, &totals);
    commands(&mut page, server, &totals);
    pubsub(&mut page, server, &totals);
    if server.arrays().is_empty() {
        keys(&mut page, server, &totals);
        zeromq(&mut page, server);
        nds(&mut page, server);
        replication::add(&mut page, server, &totals);
    }
    arrays::add(&mut page, server.arrays());
    TextEncoder::new().encode_to_string(&page.0).expect("every family has a name and a metric")
}

fn process(page: &mut Page, server: &Server) {
    let (usage, version) =
        (ProcessUsage::read(), vec![("version", env!("CARGO_PKG_VERSION").into())]);
    page.gauges("build_info", "Always 1; the label is the release.", [(version, 1.0)]);
    page.gauge("uptime_seconds", "Time since the server started.", server.uptime().as_secs_f64());
    let times = [("user", usage.user_time), ("system", usage.system_time)];
    let times = times.map(|(mode, time)| (vec![("mode", mode.into())], time.as_secs_f64()));
    page.counters("cpu_seconds_total", "Processor time used.", times);
    page.gauge(
        "memory_resident_bytes",
        "Resident size of the process.",
        usage.resident_bytes as f64,
    );
    page.gauge(
        "memory_used_bytes",
        "Memory held by keys, clients and unsent ZeroMQ messages.",
        server.memory().used() as f64,
    );
    page.gauge(
        "memory_max_bytes",
        "The maxmemory setting; 0 is no limit.",
        server.config().maxmemory as f64,
    );
}

fn clients(page: &mut Page, server: &Server, totals: &Totals) {
    let by_worker = || server.clients_by_worker().map(|clients| clients as f64);
    page.gauge("connected_clients", "Open client connections.", by_worker().sum());
    page.gauges(
        "worker_clients",
        "Open client connections on each worker.",
        numbered("worker", by_worker()),
    );
    page.gauge(
        "blocked_clients",
        "Clients whose command is waiting.",
        server.blocked_clients() as f64,
    );
    page.gauge("max_clients", "The maxclients setting.", server.config().maxclients as f64);
    page.counter(
        "connections_received_total",
        "Connections admitted.",
        totals.connections_accepted,
    );
    page.counter(
        "connections_rejected_total",
        "Connections refused by maxclients or protected mode.",
        totals.connections_rejected,
    );
    let closures =
        [("query", totals.query_limit_closures), ("output", totals.output_limit_closures)];
    let closures = closures.map(|(buffer, count)| (vec![("buffer", buffer.into())], count as f64));
    page.counters(
        "client_limit_disconnections_total",
        "Clients closed for exceeding a buffer limit.",
        closures,
    );
    page.counter("net_input_bytes_total", "Bytes read from clients.", totals.input_bytes);
    page.counter("net_output_bytes_total", "Bytes written to clients.", totals.output_bytes);
}

fn commands(page: &mut Page, server: &Server, totals: &Totals) {
    let used = || {
        let all = totals.commands.iter().enumerate();
        let used = all.filter(|(_, command)| command.latency.count() + command.rejected > 0);
        used.map(|(id, command)| (vec![("command", server.command_name(id).to_owned())], command))
    };
    let each = |value: fn(&CommandTotals) -> u64| {
        used().map(move |(labels, it)| (labels, value(it) as f64))
    };
    page.counters("commands_total", "Calls that ran.", each(|it| it.latency.count()));
    page.counters(
        "command_errors_total",
        "Calls that ran and answered with an error.",
        each(|it| it.failed),
    );
    page.counters(
        "command_rejections_total",
        "Requests refused before they ran.",
        each(|it| it.rejected),
    );
    let latencies = used().map(|(labels, command)| (labels, &command.latency));
    page.histograms(
        "command_duration_seconds",
        "Time spent running a call. Only EXEC, WATCH and their kin include a wait for shards.",
        LATENCY_BUCKETS,
        latencies,
    );
    let errors =
        totals.errors.iter().map(|(code, count)| (vec![("code", code.clone())], *count as f64));
    page.counters("error_replies_total", "Error replies, by their first word.", errors);
}

fn keys(page: &mut Page, server: &Server, totals: &Totals) {
    let reports: Vec<ShardReport> = server.shards().reports().collect();
    let each = |value: fn(&ShardReport) -> usize| {
        numbered("shard", reports.iter().map(move |it| value(it) as f64))
    };
    page.counter(
        "expiry_stream_appended_total",
        "Expired keys added to expiry-stream.",
        totals.expiry_stream_appended,
    );
    page.counter(
        "expiry_stream_dropped_total",
        "Expired keys that expiry-stream could not take.",
        totals.expiry_stream_dropped,
    );
    page.gauge(
        "expiry_stream_waiting",
        "Expired keys on their way to expiry-stream.",
        server.expiry_stream_backlog() as f64,
    );
    page.gauges("shard_keys", "Keys in the memory of each shard.", each(|it| it.usage.keys));
    page.gauges(
        "shard_expiring_keys",
        "Keys with a deadline in the memory of each shard.",
        each(|it| it.usage.keys_with_deadline),
    );
    page.gauges(
        "shard_memory_bytes",
        "Memory held by the keys of each shard.",
        each(|it| it.usage.bytes),
    );
    page.gauges(
        "shard_inbox_depth",
        "Jobs waiting for each shard, or running on it.",
        each(|it| it.inbox_depth),
    );
    page.counter("keyspace_hits_total", "Reads that found their key.", totals.keyspace_hits);
    page.counter(
        "keyspace_misses_total",
        "Reads that did not find their key.",
        totals.keyspace_misses,
    );
    page.counter("expired_keys_total", "Keys removed at their deadline.", totals.expired_keys);
    let lateness = [(Labels::new(), &server.shards().expiry_lateness())];
    let help = "Time from a key's deadline to its removal, in whole milliseconds.";
    page.histograms("expiry_lateness_seconds", help, LATENESS_BUCKETS, lateness);
    page.counter(
        "evicted_keys_total",
        "Keys removed to stay within maxmemory.",
        totals.evicted_keys,
    );
    let pending = server.shards().lazy_free_pending() as f64;
    page.gauge("lazyfree_pending_keys", "Removed keys that have yet to be freed.", pending);
    page.counter(
        "lazyfree_freed_keys_total",
        "Removed keys that were freed off the workers.",
        totals.lazily_freed_keys,
    );
}

fn pubsub(page: &mut Page, server: &Server, totals: &Totals) {
    let topics = [
        ("channel", Topic::Channel),
        ("pattern", Topic::Pattern),
        ("shard_channel", Topic::ShardChannel),
    ];
    let active = topics.map(|(kind, topic)| {
        (
            vec![("kind", kind.into())],
            server.hubs().map(|hub| hub.active_count(topic)).sum::<usize>() as f64,
        )
    });
    page.gauges("pubsub_topics", "Channels and patterns that have a subscriber.", active);
    page.counter(
        "pubsub_messages_delivered_total",
        "Messages queued for a subscriber.",
        totals.messages_delivered,
    );
}

fn zeromq(page: &mut Page, server: &Server) {
    let outbox = server.outbox_report();
    page.gauge("zmq_connections", "Connections to the ZeroMQ socket.", outbox.connections as f64);
    page.gauge(
        "zmq_queued_messages",
        "Unsent ZeroMQ messages.",
        (outbox.queued + outbox.spooled) as f64,
    );
    page.gauge("zmq_queued_bytes", "Memory held by unsent messages.", outbox.queued_bytes as f64);
    page.counter("zmq_sent_messages_total", "Messages passed to a connection.", outbox.sent);
    page.counter("zmq_dropped_messages_total", "Messages that did not fit.", outbox.dropped);
    page.gauge("zmq_disk_messages", "Unsent messages that are on disk.", outbox.spooled as f64);
    page.gauge(
        "zmq_disk_bytes",
        "Disk space held by unsent messages.",
        outbox.spooled_bytes as f64,
    );
}

fn nds(page: &mut Page, server: &Server) {
    for NdsField { name, help, figure } in server.nds_fields() {
        match figure {
            Figure::Gauge(value) => page.gauge(name, help, value as f64),
            Figure::Counter { total, .. } if name == "nds_usec" => {
                let help = "Time that commands have waited for the disk, added up.";
                page.counters(
                    "nds_wait_seconds_total",
                    help,
                    [(Labels::new(), total as f64 / 1e6)],
                );
            }
            Figure::Counter { total, .. } => page.counter(&format!("{name}_total"), help, total),
            Figure::Ratio(ratio) => page.gauge(name, help, ratio.unwrap_or(-1.0)),
        }
    }
}

fn numbered(
    label: &'static str,
    values: impl Iterator<Item = f64>,
) -> impl Iterator<Item = (Labels, f64)> {
    values.enumerate().map(move |(number, value)| (vec![(label, number.to_string())], value))
}

#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.gauges(name, help, [(Labels::new(), value)]);
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.counters(name, help, [(Labels::new(), value as f64)]);
    }

    fn gauges(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = (Labels, f64)>) {
        self.add(name, help, MetricType::GAUGE, series, |metric, value| {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
        });
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels, f64)>,
    ) {
        self.add(name, help, MetricType::COUNTER, series, |metric, value| {
            let mut counter = proto::Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
        });
    }

    fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        (first, step): Buckets,
        series: impl IntoIterator<Item = (Labels, &'a Histogram)>,
    ) {
        self.add(name, help, MetricType::HISTOGRAM, series, |metric, durations| {
            // The encoder adds the bucket for infinity.
            let buckets = (first..Histogram::BUCKETS - 1).step_by(step).map(|last| {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(Histogram::upper_bound_nanos(last) as f64 / 1e9);
                bucket.set_cumulative_count(durations.buckets[..=last].iter().sum());
                bucket
            });
            let mut histogram = proto::Histogram::default();
            histogram.set_bucket(buckets.collect());
            histogram.set_sample_count(durations.count());
            histogram.set_sample_sum(durations.nanos as f64 / 1e9);
            metric.set_histogram(histogram);
        });
    }

    fn add<V>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        series: impl IntoIterator<Item = (Labels, V)>,
        fill: impl Fn(&mut Metric, V),
    ) {
        let mut family = MetricFamily::default();
        family.set_name(format!("ringkeep_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        for (labels, value) in series {
            let pairs = labels.into_iter().map(|(name, value)| {
                let mut pair = LabelPair::default();
                pair.set_name(name.into());
                pair.set_value(value);
                pair
            });
            let mut metric = Metric::from_label(pairs.collect());
            fill(&mut metric, value);
            family.mut_metric().push(metric);
        }
        if !family.get_metric().is_empty() {
            self.0.push(family);
        }
    }
}
