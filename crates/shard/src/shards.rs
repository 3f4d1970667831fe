//! What all the workers of a server share. None of it is a key.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use keyspace::{Departed, EventClasses, Invalidation, Keyspace, Layout, TierUsage, Usage};
use notify::{Hub, Outbox};
use quanta::Clock;
use ring::Ring;
use tokio::sync::Notify;

use crate::inbox::Inbox;
use crate::reclaimer::Reclaimer;
use crate::stats::ShardGauges;
use crate::{
    CommandStats, CommandTotals, Feeds, Histogram, InboxTraffic, SHARDS_MAX, ShardReport, ShardSet,
    Spanning, Tier,
};

/// With more than this waiting for the expiry stream, keys expire only when they are used.
const LAPSE_BYTES_MAX: usize = 16 << 20;

/// Tells clients of changes to keys that they may have cached.
pub type Invalidate = Box<dyn Fn(Vec<Invalidation>) + Send + Sync>;

pub struct Shards {
    pub(crate) inboxes: Box<[Inbox]>,
    pub(crate) stats: Box<[CommandStats]>,
    gauges: Box<[ShardGauges]>,
    layout: Layout,
    ring: Ring,
    hub: Hub,
    outbox: Option<Arc<Outbox>>,
    tier: Option<Tier>,
    commands: usize,
    reclaimer: Reclaimer,
    invalidate: OnceLock<Invalidate>,
    lapsed: Notify,
    spanning: Spanning,
    feeds: Feeds,
}

impl Shards {
    /// `commands` is the length of the command table. Each shard then needs its
    /// [`Worker`](crate::Worker) running.
    pub fn new(
        layout: Layout,
        commands: usize,
        outbox: Option<Arc<Outbox>>,
        tier: Option<Tier>,
    ) -> io::Result<Self> {
        assert!((1..=SHARDS_MAX).contains(&layout.shards), "unsupported number of shards");
        let (shards, clock) = (0..layout.shards, Clock::new());
        Ok(Self {
            inboxes: shards.clone().map(|_| Inbox::default()).collect(),
            stats: shards.clone().map(|_| CommandStats::new(commands, clock.clone())).collect(),
            gauges: shards.map(|_| ShardGauges::default()).collect(),
            layout,
            ring: Ring::of_shards(layout.shards),
            hub: Hub::new(layout.shards),
            outbox,
            tier,
            commands,
            reclaimer: Reclaimer::spawn()?,
            invalidate: OnceLock::new(),
            lapsed: Notify::new(),
            spanning: Spanning::new(layout.hasher),
            feeds: Feeds::new(layout.shards),
        })
    }

    /// Only the first call counts.
    pub fn on_invalidation(&self, invalidate: Invalidate) {
        self.invalidate.get_or_init(|| invalidate);
    }

    /// From how many nanoseconds on a call [is slow](CommandStats::is_slow).
    pub fn set_slow_nanos(&self, nanos: u64) {
        self.stats.iter().for_each(|stats| stats.slow_nanos.set(nanos));
    }

    /// For each shard, how many expired keys wait for the expiry stream, and their memory.
    pub fn lapses(&self) -> impl Iterator<Item = [usize; 2]> {
        self.gauges.iter().map(|gauges| gauges.lapses.each_ref().map(|it| it.get() as usize))
    }

    /// Returns when there may be some. One task may wait for this.
    pub async fn lapsed(&self) {
        self.lapsed.notified().await;
    }

    fn has_too_many_lapses(&self) -> bool {
        self.lapses().map(|[_, bytes]| bytes).sum::<usize>() > LAPSE_BYTES_MAX
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        self.layout
    }

    #[inline]
    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    #[inline]
    pub fn spanning(&self) -> &Spanning {
        &self.spanning
    }

    #[inline]
    pub fn feeds(&self) -> &Feeds {
        &self.feeds
    }

    #[inline]
    pub fn hub(&self) -> &Hub {
        &self.hub
    }

    /// Where expired keys wait for ZeroMQ consumers, if there are endpoints.
    pub fn outbox(&self) -> Option<&Outbox> {
        self.outbox.as_deref()
    }

    /// Present with `nds yes`.
    #[inline]
    pub fn tier(&self) -> Option<&Tier> {
        self.tier.as_ref()
    }

    /// Over all shards, as of the last job that each has finished.
    pub fn tier_usage(&self) -> TierUsage {
        let mut total = TierUsage::default();
        self.gauges.iter().for_each(|gauges| gauges.add_tier_usage_to(&mut total));
        total
    }

    /// The memory of the giants that are spared, which does not count against the limit.
    #[inline]
    pub fn giant_bytes(&self) -> usize {
        self.tier.iter().flat_map(|_| &self.gauges).map(ShardGauges::giant_bytes).sum()
    }

    /// For each shard, the effects that are waiting for a cut.
    #[inline]
    pub(crate) fn log_bytes(&self) -> impl Iterator<Item = usize> {
        self.gauges.iter().map(ShardGauges::log_bytes)
    }

    pub fn all(&self) -> ShardSet {
        (0..self.layout.shards).collect()
    }

    /// One for each shard. This never waits for a shard, so it also shows one that is stuck.
    pub fn reports(&self) -> impl Iterator<Item = ShardReport> {
        self.gauges.iter().zip(&self.inboxes).map(|(gauges, inbox)| gauges.report(inbox.depth()))
    }

    pub fn inbox_traffic(&self, worker: usize) -> &InboxTraffic {
        &self.stats[worker].traffic
    }

    /// How many writes there have been.
    pub fn changes(&self) -> u64 {
        self.reports().map(|shard| shard.counters.changes).sum()
    }

    /// Whether expiry should pause, so that its events and messages do not outrun those who send them.
    pub(crate) fn holds_up_expiry(&self) -> bool {
        (self.hub.is_congested() && self.hub.wanted_events().contains(EventClasses::EXPIRED))
            || self.outbox().is_some_and(Outbox::is_congested)
            || self.has_too_many_lapses()
    }

    /// It may return before there is any.
    pub(crate) async fn relief_for_expiry(&self) {
        if self.has_too_many_lapses() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        if self.hub.is_congested() {
            self.hub.relief().await;
        }
        if let (Some(outbox), Some(tier)) = (self.outbox(), &self.tier) {
            // Messages go to disk ahead of each frame, unless a consumer takes them first.
            let spilled = tier.store().wait_for(|_| (!outbox.is_congested()).then_some(()));
            _ = tokio::time::timeout(Duration::from_millis(100), spilled).await;
        }
    }

    /// Cheaper than [`Self::reports`].
    #[inline]
    pub fn usages(&self) -> impl Iterator<Item = Usage> {
        self.gauges.iter().map(ShardGauges::usage)
    }

    /// How long after their deadlines keys have been removed.
    pub fn expiry_lateness(&self) -> Histogram {
        let mut total = Histogram::default();
        self.gauges.iter().for_each(|gauges| gauges.add_lateness_to(&mut total));
        total
    }

    /// Every command's figures by its id, and the number of error replies by their code.
    pub fn command_totals(&self) -> (Vec<CommandTotals>, BTreeMap<String, u64>) {
        let (mut commands, mut errors) =
            (vec![CommandTotals::default(); self.commands], BTreeMap::new());
        self.stats.iter().for_each(|stats| stats.add_to(&mut commands, &mut errors));
        (commands, errors)
    }

    /// Keys whose values are waiting to be freed off the workers.
    pub fn lazy_free_pending(&self) -> u64 {
        self.reclaimer.keys_pending()
    }

    pub fn lazy_free_done(&self) -> u64 {
        self.reclaimer.keys_freed()
    }

    /// Whoever has changed keyspaces calls this, before the shards move on or any reply leaves.
    #[inline]
    pub(crate) fn settle(&self, shards: ShardSet, keyspaces: &mut [Keyspace]) {
        if keyspaces.iter().any(Keyspace::has_notifications) {
            let mut events: Vec<_> =
                keyspaces.iter_mut().flat_map(Keyspace::take_notifications).collect();
            if keyspaces.len() > 1 {
                events.sort_by_key(|event| event.order);
            }
            self.hub.announce(events.into_iter());
        }
        for (shard, keyspace) in shards.iter().zip(keyspaces) {
            keyspace.take_garbage().into_iter().for_each(|garbage| self.reclaimer.free(garbage));
            let log_bytes_before = self.gauges[shard].log_bytes();
            self.gauges[shard].publish(keyspace);
            self.feeds.notice(shard, keyspace);
            if keyspace.waiting_lapses().0 > 0 {
                self.lapsed.notify_one();
            }
            if keyspace.tracking.has_invalidations() {
                let mut invalidations = keyspace.tracking.take_invalidations();
                invalidations.retain(|it| shard == 0 || *it != Invalidation::Everything);
                self.invalidate.get().inspect(|invalidate| invalidate(invalidations));
            }
            if let Some(outbox) = &self.outbox {
                let refused = outbox.offer(keyspace.take_departed()).into_iter();
                refused.filter_map(Departed::discard).for_each(|it| self.reclaimer.free(it));
            }
            if let Some(tier) = &self.tier {
                let is_urgent = self.outbox().is_some_and(Outbox::is_congested);
                tier.notice_log(log_bytes_before, self.gauges[shard].log_bytes(), is_urgent);
            }
        }
    }
}
