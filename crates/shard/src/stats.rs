//! Statistics. Each counter has one writer and its own thread's cache line, so counting is a plain
//! add; whoever wants totals reads them all.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use commands::{CommandError, CommandId};
use keyspace::{Counters, Keyspace, TierUsage, Usage};
use parking_lot::Mutex;
use quanta::Clock;

/// Scripts choose the codes of their errors. Past this many, or this long, they count as `ERR`.
const ERROR_CODES_MAX: usize = 128;
const ERROR_CODE_BYTES_MAX: usize = 32;

/// A number that one thread at a time writes and any thread reads.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Times consecutive pieces of work, with one read of the cycle counter for each.
pub struct Stopwatch<'a> {
    clock: &'a Clock,
    last: u64,
}

impl<'a> Stopwatch<'a> {
    #[inline]
    pub(crate) fn start(clock: &'a Clock) -> Self {
        Self { clock, last: clock.raw() }
    }

    /// Nanoseconds since the start or the last lap.
    #[inline]
    pub fn lap(&mut self) -> u64 {
        let start = std::mem::replace(&mut self.last, self.clock.raw());
        self.clock.delta_as_nanos(start, self.last)
    }
}

/// Durations, in buckets whose upper bounds double from 128 ns to 8.6 s. The last has no bound.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Histogram {
    pub buckets: [u64; Self::BUCKETS],
    pub nanos: u64,
}

impl Histogram {
    pub const BUCKETS: usize = 28;
    const FIRST_BOUND_BITS: u32 = 7;

    pub fn upper_bound_nanos(bucket: usize) -> u64 {
        1 << (bucket as u32 + Self::FIRST_BOUND_BITS)
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// The upper bound of the bucket in which `fraction` of the durations is reached.
    pub fn percentile_nanos(&self, fraction: f64) -> u64 {
        let (wanted, mut seen) = (self.count() as f64 * fraction, 0);
        let reached = |count: &u64| {
            seen += count;
            seen as f64 >= wanted
        };
        Self::upper_bound_nanos(self.buckets.iter().position(reached).unwrap_or(Self::BUCKETS - 1))
    }

    /// What was added after `earlier`.
    pub fn since(&self, earlier: &Self) -> Self {
        let buckets = std::array::from_fn(|bucket| self.buckets[bucket] - earlier.buckets[bucket]);
        Self { buckets, nanos: self.nanos - earlier.nanos }
    }
}

/// A [`Histogram`] that one thread writes and any thread reads.
#[derive(Default)]
pub struct LiveHistogram {
    nanos: Counter,
    buckets: [Counter; Histogram::BUCKETS],
}

impl LiveHistogram {
    #[inline]
    pub fn record(&self, nanos: u64) {
        let bucket = (u64::BITS - (nanos >> Histogram::FIRST_BOUND_BITS).leading_zeros()) as usize;
        self.buckets[bucket.min(Histogram::BUCKETS - 1)].add(1);
        self.nanos.add(nanos);
    }

    pub fn add_to(&self, total: &mut Histogram) {
        total.nanos += self.nanos.get();
        total.buckets.iter_mut().zip(&self.buckets).for_each(|(total, live)| *total += live.get());
    }
}

#[derive(Default)]
#[repr(align(64))]
struct LiveCommand {
    latency: LiveHistogram,
    failed: Counter,
    rejected: Counter,
}

/// One command's figures, over all workers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CommandTotals {
    /// Its count is the number of calls.
    pub latency: Histogram,
    /// Calls that ran and answered with an error.
    pub failed: u64,
    /// Requests that were refused before they ran.
    pub rejected: u64,
}

/// What one worker thread has counted.
#[repr(align(128))]
pub struct CommandStats {
    commands: Box<[LiveCommand]>,
    errors_by_code: Mutex<BTreeMap<Vec<u8>, u64>>,
    clock: Clock,
    /// Whoever holds every shard may set this.
    pub(crate) slow_nanos: Counter,
    pub traffic: InboxTraffic,
}

/// What a worker has spent on the inboxes, which are all that workers share.
#[derive(Default)]
pub struct InboxTraffic {
    pub submits: Counter,
    /// From asking for the first lock of a submit to releasing the last.
    pub submit_nanos: Counter,
    /// Of other workers, for jobs in either direction.
    pub wakeups: Counter,
}

impl CommandStats {
    pub(crate) fn new(commands: usize, clock: Clock) -> Self {
        let commands = (0..commands).map(|_| LiveCommand::default()).collect();
        Self {
            commands,
            errors_by_code: Mutex::default(),
            clock,
            slow_nanos: Counter(u64::MAX.into()),
            traffic: InboxTraffic::default(),
        }
    }

    /// Whether a call that took this long is to be reported.
    #[inline]
    pub fn is_slow(&self, nanos: u64) -> bool {
        nanos >= self.slow_nanos.get()
    }

    #[inline]
    pub fn stopwatch(&self) -> Stopwatch<'_> {
        Stopwatch::start(&self.clock)
    }

    #[inline]
    pub fn record_call(&self, command: CommandId, nanos: u64) {
        self.commands[command].latency.record(nanos);
    }

    /// Adds time to a call that is counted elsewhere.
    #[inline]
    pub(crate) fn record_time(&self, command: CommandId, nanos: u64) {
        self.commands[command].latency.nanos.add(nanos);
    }

    /// Without an error, it is one that has been counted already.
    pub fn record_failure(&self, command: CommandId, error: Option<&CommandError>) {
        self.commands[command].failed.add(1);
        error.inspect(|error| self.record_rejection(None, error));
    }

    /// Counts an error that no handler gave.
    pub fn record_rejection(&self, command: Option<CommandId>, error: &CommandError) {
        if let Some(command) = command {
            self.commands[command].rejected.add(1);
        }
        let mut errors = self.errors_by_code.lock();
        if let Some(count) = errors.get_mut(error.code()) {
            return *count += 1;
        }
        let is_plain = |code: &&[u8]| {
            (1..=ERROR_CODE_BYTES_MAX).contains(&code.len())
                && code.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(byte))
        };
        let code = Some(error.code()).filter(is_plain).filter(|_| errors.len() < ERROR_CODES_MAX);
        *errors.entry(code.unwrap_or(b"ERR").to_vec()).or_default() += 1;
    }

    pub(crate) fn add_to(
        &self,
        commands: &mut [CommandTotals],
        errors: &mut BTreeMap<String, u64>,
    ) {
        for (total, live) in commands.iter_mut().zip(&self.commands) {
            live.latency.add_to(&mut total.latency);
            total.failed += live.failed.get();
            total.rejected += live.rejected.get();
        }
        for (code, count) in &*self.errors_by_code.lock() {
            *errors.entry(String::from_utf8_lossy(code).into_owned()).or_default() += count;
        }
    }
}

/// A shard as of the last job that it finished.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardReport {
    pub usage: Usage,
    pub counters: Counters,
    /// Jobs that are waiting or running.
    pub inbox_depth: usize,
}

/// Written by whoever holds the shard, so that a report never has to wait for it.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct ShardGauges {
    usage: [Counter; 3],
    counters: [Counter; 5],
    tier_usage: [Counter; 6],
    tier_counters: [Counter; 3],
    lateness: LiveHistogram,
    /// The keys that wait for the expiry stream, and their memory.
    pub(crate) lapses: [Counter; 2],
}

impl ShardGauges {
    #[inline]
    pub(crate) fn publish(&self, keyspace: &mut Keyspace) {
        let Usage { keys, keys_with_deadline, bytes } = keyspace.usage();
        let Counters { hits, misses, expired, evicted, changes, .. } = keyspace.counters();
        let usage = self.usage.iter().zip([keys, keys_with_deadline, bytes].map(|it| it as u64));
        let counters = self.counters.iter().zip([hits, misses, expired, evicted, changes]);
        usage.chain(counters).for_each(|(gauge, value)| gauge.set(value));
        let (lapses, lapse_bytes) = keyspace.waiting_lapses();
        self.lapses[0].set(lapses as u64);
        self.lapses[1].set(lapse_bytes as u64);
        if keyspace.has_tier() {
            self.publish_tier(keyspace);
        }
        for millis in keyspace.take_lateness() {
            // A deadline may have been decades ago when it was set, which would swamp the sum.
            self.lateness.record(millis.min(3_600_000) * 1_000_000);
        }
    }

    #[inline]
    fn publish_tier(&self, keyspace: &Keyspace) {
        let TierUsage {
            cold_keys,
            dirty_keys,
            flushing_keys,
            log_bytes,
            keycache_bytes,
            giant_bytes,
        } = keyspace.tier_usage();
        let Counters { memory_lookups, disk_lookups, spilled, .. } = keyspace.counters();
        let usage =
            [log_bytes, giant_bytes, cold_keys as usize, dirty_keys, flushing_keys, keycache_bytes];
        let usage = self.tier_usage.iter().zip(usage.map(|it| it as u64));
        let counters = self.tier_counters.iter().zip([memory_lookups, disk_lookups, spilled]);
        usage.chain(counters).for_each(|(gauge, value)| gauge.set(value));
    }

    #[inline]
    pub(crate) fn log_bytes(&self) -> usize {
        self.tier_usage[0].get() as usize
    }

    #[inline]
    pub(crate) fn giant_bytes(&self) -> usize {
        self.tier_usage[1].get() as usize
    }

    pub(crate) fn add_tier_usage_to(&self, total: &mut TierUsage) {
        let [log_bytes, giant_bytes, cold_keys, dirty_keys, flushing_keys, keycache_bytes] =
            self.tier_usage.each_ref().map(|it| it.get() as usize);
        total.log_bytes += log_bytes;
        total.giant_bytes += giant_bytes;
        total.cold_keys += cold_keys as i64;
        total.dirty_keys += dirty_keys;
        total.flushing_keys += flushing_keys;
        total.keycache_bytes += keycache_bytes;
    }

    #[inline]
    pub(crate) fn usage(&self) -> Usage {
        let [keys, keys_with_deadline, bytes] = self.usage.each_ref().map(|it| it.get() as usize);
        Usage { keys, keys_with_deadline, bytes }
    }

    pub(crate) fn report(&self, inbox_depth: usize) -> ShardReport {
        let [hits, misses, expired, evicted, changes] = self.counters.each_ref().map(Counter::get);
        let [memory_lookups, disk_lookups, spilled] =
            self.tier_counters.each_ref().map(Counter::get);
        let counters = Counters {
            hits,
            misses,
            expired,
            evicted,
            changes,
            memory_lookups,
            disk_lookups,
            spilled,
        };
        ShardReport { usage: self.usage(), counters, inbox_depth }
    }

    pub(crate) fn add_lateness_to(&self, total: &mut Histogram) {
        self.lateness.add_to(total);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_the_bound_of_its_bucket() {
        let (live, mut total) = (LiveHistogram::default(), Histogram::default());
        (0..98).for_each(|_| live.record(100));
        live.record(1000);
        live.record(u64::MAX / 2);
        live.add_to(&mut total);
        assert_eq!(total.count(), 100);
        assert_eq!([0.5, 0.99].map(|fraction| total.percentile_nanos(fraction)), [128, 1024]);
        assert_eq!(total.buckets[Histogram::BUCKETS - 1], 1);
    }
}
