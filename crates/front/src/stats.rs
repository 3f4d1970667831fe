//! The front's counters, and the totals that `INFO` and Prometheus both report.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use notify::{Outbox, OutboxReport};
use parking_lot::Mutex;
use shard::{CommandTotals, Counter};

use crate::Server;

/// One worker's sockets.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Traffic {
    pub(crate) reads: Counter,
    pub(crate) writes: Counter,
    pub(crate) input_bytes: Counter,
    pub(crate) output_bytes: Counter,
    /// The memory that its clients hold now, in the two parts of a `ClientMemory`.
    pub(crate) client_bytes: Counter,
    pub(crate) backlog_bytes: Counter,
}

#[derive(Default)]
pub(crate) struct Stats {
    pub(crate) traffic: Box<[Traffic]>,
    pub(crate) connections_accepted: Counter,
    pub(crate) connections_rejected: Counter,
    query_limit_closures: AtomicU64,
    output_limit_closures: AtomicU64,
    peak_bytes: AtomicUsize,
    /// The totals at the last `CONFIG RESETSTAT`. The counters themselves never go back, because
    /// each has one writer, and Prometheus wants them that way.
    baseline: Mutex<Totals>,
    last_sample: Mutex<Option<Sample>>,
}

struct Sample {
    at: Instant,
    counts: [u64; 3],
    per_second: [f64; 3],
}

impl Stats {
    pub(crate) fn new(workers: usize) -> Self {
        Self { traffic: (0..workers).map(|_| Traffic::default()).collect(), ..Self::default() }
    }

    /// One counter, over all workers.
    fn sum(&self, counter: impl Fn(&Traffic) -> &Counter) -> u64 {
        self.traffic.iter().map(|worker| counter(worker).get()).sum()
    }

    pub(crate) fn count_query_limit_closure(&self) {
        self.query_limit_closures.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_output_limit_closure(&self) {
        self.output_limit_closures.fetch_add(1, Relaxed);
    }

    /// Commands, input bytes and output bytes per second, between the last two samples.
    pub(crate) fn rates(&self) -> [f64; 3] {
        self.last_sample.lock().as_ref().map_or([0.0; 3], |sample| sample.per_second)
    }
}

macro_rules! totals {
    ($($counter:ident),+ $(,)?) => {
        /// Everything that only ever goes up.
        #[derive(Clone, Debug, Default)]
        pub struct Totals {
            /// By command id.
            pub commands: Vec<CommandTotals>,
            /// Error replies, by their first word.
            pub errors: BTreeMap<String, u64>,
            $(pub $counter: u64,)+
        }

        impl Totals {
            fn subtract_counters(&mut self, earlier: &Self) {
                $(self.$counter -= earlier.$counter;)+
            }
        }
    };
}

totals! {
    connections_accepted, connections_rejected, query_limit_closures, output_limit_closures,
    reads, writes, input_bytes, output_bytes,
    keyspace_hits, keyspace_misses, expired_keys, evicted_keys, messages_delivered, lazily_freed_keys,
    zeromq_sent, zeromq_dropped, expiry_stream_appended, expiry_stream_dropped,
    full_syncs, partial_syncs, partial_syncs_refused, replica_output_bytes,
}

impl Totals {
    pub fn calls(&self) -> u64 {
        self.commands.iter().map(|command| command.latency.count()).sum()
    }

    fn since(mut self, earlier: &Self) -> Self {
        self.subtract_counters(earlier);
        for (command, earlier) in self.commands.iter_mut().zip(&earlier.commands) {
            command.latency = command.latency.since(&earlier.latency);
            command.failed -= earlier.failed;
            command.rejected -= earlier.rejected;
        }
        self.errors.retain(|code, count| {
            *count -= earlier.errors.get(code).unwrap_or(&0);
            *count > 0
        });
        self
    }
}

/// In bytes, rounded as the allocator rounds them.
#[derive(Clone, Copy, Debug)]
pub struct Memory {
    /// Keys, values, and their tables and indexes.
    pub dataset: usize,
    pub clients: usize,
    /// The part of `clients` that is messages for subscribers, which `maxmemory` leaves out.
    pub subscriber_backlog: usize,
    /// Unsent ZeroMQ messages. Evicting cannot free them, so `maxmemory` leaves them out.
    pub outbox: usize,
    /// The names of cold keys, which it leaves out for the same reason.
    pub keycache: usize,
    /// The writes that are kept for replicas, likewise.
    pub replication: usize,
    /// The most that was ever seen in use.
    pub peak: usize,
}

impl Memory {
    pub fn used(self) -> usize {
        self.dataset + self.clients + self.outbox + self.keycache + self.replication
    }
}

impl Server {
    /// The totals since the server started.
    pub fn totals(&self) -> Totals {
        let stats = &self.stats;
        let (commands, errors) = self.shards.command_totals();
        let shards = |counter: fn(keyspace::Counters) -> u64| {
            self.shards.reports().map(|it| counter(it.counters)).sum()
        };
        let (outbox, syncs) = (self.outbox_report(), &self.replication.counts);
        Totals {
            commands,
            errors,
            connections_accepted: stats.connections_accepted.get(),
            connections_rejected: stats.connections_rejected.get(),
            query_limit_closures: stats.query_limit_closures.load(Relaxed),
            output_limit_closures: stats.output_limit_closures.load(Relaxed),
            reads: stats.sum(|it| &it.reads),
            writes: stats.sum(|it| &it.writes),
            input_bytes: stats.sum(|it| &it.input_bytes),
            output_bytes: stats.sum(|it| &it.output_bytes),
            keyspace_hits: shards(|it| it.hits),
            keyspace_misses: shards(|it| it.misses),
            expired_keys: shards(|it| it.expired),
            evicted_keys: shards(|it| it.evicted),
            messages_delivered: self.hubs().map(notify::Hub::delivered).sum(),
            lazily_freed_keys: self.shards.lazy_free_done(),
            zeromq_sent: outbox.sent,
            zeromq_dropped: outbox.dropped,
            expiry_stream_appended: self.expiry_stream.appended.load(Relaxed),
            expiry_stream_dropped: self.expiry_stream.dropped.load(Relaxed),
            full_syncs: syncs.full_syncs.load(Relaxed),
            partial_syncs: syncs.partial_syncs.load(Relaxed),
            partial_syncs_refused: syncs.partial_syncs_refused.load(Relaxed),
            replica_output_bytes: syncs.output_bytes.load(Relaxed),
        }
    }

    /// Those that wait for a key, for a pause to end or for a script.
    pub fn blocked_clients(&self) -> usize {
        self.clients.all().iter().filter(|client| client.is_blocked()).count()
    }

    /// The expired keys that have yet to reach `expiry-stream`.
    pub fn expiry_stream_backlog(&self) -> usize {
        self.shards.lapses().map(|[keys, _]| keys).sum()
    }

    /// All zeros when ZeroMQ messages are off.
    pub fn outbox_report(&self) -> OutboxReport {
        self.shards.outbox().map(Outbox::report).unwrap_or_default()
    }

    /// The memory that counts against `maxmemory`.
    #[inline]
    pub(crate) fn limited_bytes(&self) -> usize {
        (self.dataset_bytes() + self.client_bytes()).saturating_sub(self.shards.giant_bytes())
    }

    fn dataset_bytes(&self) -> usize {
        self.shards.usages().map(|usage| usage.bytes).sum()
    }

    fn client_bytes(&self) -> usize {
        self.stats.sum(|it| &it.client_bytes) as usize
    }

    pub fn memory(&self) -> Memory {
        let subscriber_backlog = self.stats.sum(|it| &it.backlog_bytes) as usize;
        let (dataset, clients) = (self.dataset_bytes(), self.client_bytes() + subscriber_backlog);
        let outbox = self.outbox_report().queued_bytes;
        let keycache = self.shards.tier_usage().keycache_bytes;
        let replication = self.replication_report().backlog_bytes;
        let now =
            Memory { dataset, clients, subscriber_backlog, outbox, keycache, replication, peak: 0 };
        Memory { peak: self.stats.peak_bytes.fetch_max(now.used(), Relaxed).max(now.used()), ..now }
    }

    pub(crate) fn totals_since_reset(&self) -> Totals {
        let baseline = self.stats.baseline.lock();
        self.totals().since(&baseline)
    }

    pub(crate) fn reset_totals(&self) {
        let mut baseline = self.stats.baseline.lock();
        *baseline = self.totals();
        self.stats.peak_bytes.store(0, Relaxed);
    }

    /// Updates the rates and the peak of memory.
    pub(crate) fn sample(&self) {
        self.memory();
        let (totals, at) = (self.totals(), Instant::now());
        let counts = [totals.calls(), totals.input_bytes, totals.output_bytes];
        let mut sample = self.stats.last_sample.lock();
        let per_second = sample.as_ref().map_or([0.0; 3], |last| {
            std::array::from_fn(|it| {
                (counts[it] - last.counts[it]) as f64 / (at - last.at).as_secs_f64()
            })
        });
        *sample = Some(Sample { at, counts, per_second });
    }
}
