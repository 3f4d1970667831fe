//! The fields of `INFO NDS`. Prometheus has the same ones, from the same rows.

use std::sync::atomic::Ordering::Relaxed;

use crate::Server;

pub struct NdsField {
    pub name: &'static str,
    pub help: &'static str,
    pub figure: Figure,
}

#[derive(Clone, Copy)]
pub enum Figure {
    Gauge(i64),
    /// All that there has been, and how much of it was before `NDS CLEARSTATS`.
    Counter {
        total: u64,
        cleared: u64,
    },
    /// From 0 to 1, or `None` if there is nothing to divide.
    Ratio(Option<f64>),
}

impl Server {
    /// In the order of `INFO`. Without NDS they say so, and are otherwise idle.
    pub fn nds_fields(&self) -> Vec<NdsField> {
        let (tier, config, persistence) = (self.shards.tier(), self.config(), &self.persistence);
        let status = tier.map(|tier| tier.store().status()).unwrap_or_default();
        let (usage, preload) = (self.shards.tier_usage(), *persistence.preload.lock());
        let cleared = persistence.cleared.each_ref().map(|count| count.load(Relaxed));
        let [hits, misses, nanos] = self.nds_counts();
        let (new_hits, new_misses) =
            (hits.saturating_sub(cleared[0]), misses.saturating_sub(cleared[1]));
        let hit_rate =
            (new_hits + new_misses > 0).then(|| new_hits as f64 / (new_hits + new_misses) as f64);
        let spilled = self.shards.reports().map(|shard| shard.counters.spilled).sum();

        let flag = |is_set: bool| Figure::Gauge(is_set.into());
        let size = |size: usize| Figure::Gauge(size as i64);
        let count = |total| Figure::Counter { total, cleared: 0 };
        let since = |total, cleared| Figure::Counter { total, cleared };
        #[rustfmt::skip]
        let rows = [
            ("nds_enabled", flag(tier.is_some()), "Whether NDS is on."),
            ("nds_preload", flag(preload.is_triggered), "Whether a preload has been asked for."),
            ("nds_keycache", flag(tier.is_some() && config.nds_keycache), "Whether the names of cold keys are kept in memory."),
            ("nds_cache_hits", since(hits, cleared[0]), "Keys of commands that memory could answer for."),
            ("nds_cache_misses", since(misses, cleared[1]), "Keys of commands that were looked up on disk."),
            ("nds_cache_hit_rate", Figure::Ratio(hit_rate), "The share of hits since NDS CLEARSTATS."),
            ("nds_usec", since(nanos / 1000, cleared[2] / 1000), "Microseconds that commands have waited for the disk, added up."),
            ("nds_dirty_keys", size(usage.dirty_keys), "Keys changed since the last flush began."),
            ("nds_flushing_keys", size(usage.flushing_keys), "Keys in the flush that is running."),
            ("nds_flush_success", count(tier.map_or(0, |tier| tier.flushes().finished)), "Flushes that have finished."),
            ("nds_flush_failure", count(status.failed_flushes), "Attempts at a flush that failed."),
            ("nds_preload_in_progress", flag(preload.is_running), "Whether a preload is running."),
            ("nds_preload_complete", flag(preload.is_complete), "Whether the last preload brought in every key."),
            ("nds_snapshot_pending", flag(persistence.snapshots_pending.load(Relaxed) > 0), "Whether a snapshot waits for a flush or for another copy."),
            ("nds_snapshot_in_progress", flag(persistence.is_snapshot_running.load(Relaxed)), "Whether a snapshot is being written."),
            ("nds_child_pid", Figure::Gauge(-1), "Always -1: nothing forks."),
            ("nds_sync", flag(tier.is_some() && config.nds_sync), "Whether writes are answered only once they are durable."),
            ("nds_cold_keys", Figure::Gauge(usage.cold_keys), "Keys that are on disk and not in memory."),
            ("nds_spilled_keys", count(spilled), "Keys that left memory to make room."),
            ("nds_keycache_bytes", size(usage.keycache_bytes), "Memory held by the names of cold keys."),
            ("nds_backlog_bytes", size(usage.log_bytes + tier.map_or(0, |tier| tier.store().queued_bytes())), "Writes that are not in the journal yet."),
            ("nds_journal_bytes", size(status.journal_bytes as usize), "Size of the journal."),
            ("nds_table_bytes", size(status.table_bytes as usize), "Size of sled and the value files."),
            ("nds_recovering", flag(status.is_recovering), "Whether the journal of the last run is still being flushed."),
            ("nds_writes_refused", flag(status.failure().is_some()), "Whether the disk is full or failing."),
            ("nds_read_failures", count(tier.map_or(0, |tier| tier.store().failed_reads())), "Reads of the disk that failed or met damage."),
        ];
        rows.into_iter().map(|(name, figure, help)| NdsField { name, help, figure }).collect()
    }

    pub(crate) fn clear_nds_stats(&self) {
        let counts = self.persistence.cleared.iter().zip(self.nds_counts());
        counts.for_each(|(cleared, count)| cleared.store(count, Relaxed));
    }

    /// Hits, misses and nanoseconds.
    fn nds_counts(&self) -> [u64; 3] {
        let counters = || self.shards.reports().map(|shard| shard.counters);
        [
            counters().map(|it| it.memory_lookups).sum(),
            counters().map(|it| it.disk_lookups).sum(),
            self.shards.tier().map_or(0, shard::Tier::waited_nanos),
        ]
    }
}
