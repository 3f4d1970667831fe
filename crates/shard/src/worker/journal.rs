//! The tasks that cut the shards' logs into frames, and that flush.
//!
//! A cut is a job on every shard, so it falls between whole commands and transactions. A flush is a
//! cut that also turns the dirty keys into flushing ones, and marks them as clean when the tables
//! have caught up with it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use keyspace::{Fault, Feed, UnixMillis};
use nds::{Cut, Export, Seal};
use notify::Outbox;
use tokio::sync::oneshot;

use super::Worker;
use crate::job;
use crate::tier::URGENT_LOG_BYTES;
use crate::{Held, Tier};

/// The longest that a write waits to be cut, and so about the most that a kill loses.
const CUT_DELAY: Duration = Duration::from_millis(200);

/// How long a shard marks keys as clean before it goes back to its clients.
const CLEANING_SLICE: Duration = Duration::from_micros(500);

impl Worker {
    pub(super) async fn run_cuts(&self, tier: &Tier) {
        let is_awaited = || tier.awaited_cut.load(SeqCst) > tier.cuts_begun.load(SeqCst);
        let is_urgent = || {
            is_awaited()
                || self.shards.log_bytes().any(|bytes| bytes > URGENT_LOG_BYTES)
                || tier.is_behind(self.shards)
                || self.shards.outbox().is_some_and(Outbox::is_congested)
        };
        loop {
            while !is_awaited() && self.shards.log_bytes().all(|bytes| bytes == 0) {
                tier.log_changed.notified().await;
            }
            let due = tokio::time::Instant::now() + CUT_DELAY;
            while !is_urgent()
                && tokio::time::timeout_at(due, tier.log_changed.notified()).await.is_ok()
            {
            }
            let (cut, _) = self.cut(tier, Seal::No, false).await;
            tier.store().wait_for(|status| (status.written >= cut).then_some(())).await;
        }
    }

    pub(super) async fn run_flushes(&self, tier: &Tier) {
        let store = tier.store();
        loop {
            tokio::select! {
                () = tier.flush_wanted.notified() => {}
                () = store.wait_for(|status| status.wants_flush.then_some(())) => {}
            }
            tier.flushes.send_modify(|flushes| flushes.begun += 1);
            let (time, changes) = (UnixMillis::now(), self.shards.changes());
            let (cut, _) = self.cut(tier, Seal::Flush, false).await;
            store
                .wait_for(|status| (status.applied.min(status.written) >= cut).then_some(()))
                .await;
            let mut left = self.shards.all();
            while !left.is_empty() {
                let has_more = self.ask_each(left, |_, held| clean_for_a_slice(held)).await;
                left =
                    left.iter().zip(has_more).filter_map(|(it, more)| more.then_some(it)).collect();
                tokio::task::yield_now().await;
            }
            tier.flushes.send_modify(|flushes| {
                (flushes.finished, flushes.last_time) = (flushes.begun, Some(time));
                flushes.last_changes = changes;
            });
        }
    }

    /// Fixes a point in time. The future that it returns gives the stored keys as of then, once
    /// they have been flushed. There may be one export at a time.
    ///
    /// It can also be a [cut of the feeds](Self::cut_feeds).
    pub async fn export(
        &self,
        tier: &'static Tier,
        cuts_feeds: bool,
    ) -> (impl Future<Output = Result<Export, Fault>> + use<>, Vec<Feed>) {
        let (sender, receiver) = oneshot::channel();
        let (_, feeds) = self.cut(tier, Seal::Export(sender), cuts_feeds).await;
        let export = async {
            tokio::select! {
                biased;
                export = receiver => export.unwrap_or(Err(nds::Error::Stopping)).map_err(|it| it.fault()),
                fault = tier.store().wait_for(|status| status.failure().cloned()) => Err(fault),
            }
        };
        (export, feeds)
    }

    async fn cut(&self, tier: &Tier, seal: Seal, cuts_feeds: bool) -> (u64, Vec<Feed>) {
        let _turn = tier.cut_turn.lock().await;
        let number = tier.cuts_begun.fetch_add(1, SeqCst) + 1;
        let (bytes, begins_flush) =
            (Vec::from_iter(self.shards.log_bytes()), matches!(seal, Seal::Flush));
        let cut = |shard: usize| {
            let log = Some(if bytes[shard] > 0 { tier.store().buffer() } else { Vec::new() });
            job::Cut { log, feed: cuts_feeds.then(Feed::default), begins_flush }
        };
        let (logs, feeds): (Vec<_>, Vec<_>) =
            self.cut_shards(cut).await.into_iter().map(|cut| (cut.log, cut.feed)).unzip();
        let (logs, is_awaited) =
            (logs.into_iter().flatten().collect(), tier.awaited_cut.load(SeqCst) >= number);
        tier.store().append(Cut { number, time: UnixMillis::now(), logs, is_awaited, seal });
        (number, feeds.into_iter().flatten().collect())
    }
}

/// Returns whether there is more to do.
fn clean_for_a_slice(held: &mut Held<'_>) -> bool {
    let end = Instant::now() + CLEANING_SLICE;
    while held.keyspaces[0].clean_some() {
        if Instant::now() >= end {
            return true;
        }
    }
    false
}
