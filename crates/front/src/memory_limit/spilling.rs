//! The memory limit with NDS: keys move to disk, and writers wait instead of being refused.
//!
//! Above the target, clean keys leave memory, and dirty ones start a flush. Above the ceiling, writers
//! wait for it. A reader never waits for a flush, and one that found its keys in memory does nothing.

use std::time::Instant;

use config::Config;
use keyspace::{EventClasses, Urgency};
use shard::Tier;

use crate::worker::Worker;

/// The least that memory may pass a watermark by, and that readers may pass the ceiling by.
const SLACK_BYTES_MIN: usize = 8 << 20;

/// `maxmemory`, or some way above a watermark that stands alone.
#[inline]
pub(super) fn ceiling(config: &Config) -> usize {
    match config.maxmemory {
        0 => with_slack(config.memory_target(), 2),
        maxmemory => maxmemory,
    }
}

fn with_slack(bytes: usize, divisor: usize) -> usize {
    bytes.saturating_add(SLACK_BYTES_MIN.max(bytes / divisor))
}

impl Worker {
    /// For a writer. Returns when the disk has caught up, or has failed.
    pub(super) async fn wait_for_disk(&self, tier: &Tier) {
        let (server, all) = (self.server, &self.server.shards);
        if tier.is_behind(all) {
            tier.catch_up(all).await;
        }
        while !self.spill(Urgency::CanWait).await
            && server.limited_bytes() > ceiling(&server.config())
        {
            let (usage, start) = (all.tier_usage(), Instant::now());
            // The rest is held by clients, or by jobs that are running.
            if usage.dirty_keys + usage.flushing_keys == 0 || tier.any_flush().await.is_err() {
                return;
            }
            tier.count_wait(start);
        }
    }

    /// For a reader that has brought keys into memory.
    pub(crate) async fn spill_after_reading(&self) {
        let is_far_over =
            || self.server.limited_bytes() > with_slack(ceiling(&self.server.config()), 8);
        if !self.spill(Urgency::CanWait).await && is_far_over() {
            self.spill(Urgency::Now).await;
        }
    }

    /// Moves keys out until memory is within its target. Returns false if too few can go.
    pub(crate) async fn spill(&self, urgency: Urgency) -> bool {
        let (server, hub) = (self.server, self.server.shards.hub());
        if server.excess_bytes() == 0 {
            return true;
        }
        // Two rounds at once would each move the whole excess.
        let _turn = server.eviction_turn.lock().await;
        while let excess @ 1.. = server.excess_bytes() {
            if hub.wanted_events().contains(EventClasses::EXPIRED) {
                hub.relief().await;
            }
            if self.shard.evict(excess + server.margin_bytes(), urgency).await.is_none() {
                let tier =
                    server.shards.tier().filter(|_| server.shards.tier_usage().dirty_keys > 0);
                tier.inspect(|tier| tier.request_flush());
                return false;
            }
            if server.excess_bytes() > 0 {
                tokio::task::yield_now().await;
            }
        }
        true
    }
}
