//! The tasks that cut the shards' logs into frames, and that flush.
//!
//! A cut is a job on every shard, so it falls between whole commands and transactions. A flush is a
//! cut that also turns the dirty keys into flushing ones, and marks them as clean when the tables
//! have caught up with it.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use keyspace::{Fault, UnixMillis};
use nds::{Cut, Export, Seal};
use notify::Outbox;
use tokio::sync::oneshot;

use super::Worker;
use crate::job::Errand;
use crate::tier::URGENT_LOG_BYTES;
use crate::{Batch, Held, Tier};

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
            let cut = self.cut(tier, Seal::No, false).await;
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
            let cut = self.cut(tier, Seal::Flush, true).await;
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
    pub async fn export(
        &self,
        tier: &'static Tier,
    ) -> impl Future<Output = Result<Export, Fault>> + use<> {
        let (sender, receiver) = oneshot::channel();
        self.cut(tier, Seal::Export(sender), false).await;
        async {
            tokio::select! {
                biased;
                export = receiver => export.unwrap_or(Err(nds::Error::Stopping)).map_err(|it| it.fault()),
                fault = tier.store().wait_for(|status| status.failure().cloned()) => Err(fault),
            }
        }
    }

    async fn cut(&self, tier: &Tier, seal: Seal, begins_flush: bool) -> u64 {
        let _turn = tier.cut_turn.lock().await;
        let (number, mut batch) =
            (tier.cuts_begun.fetch_add(1, SeqCst) + 1, Box::<Batch>::default());
        for (shard, bytes) in self.shards.log_bytes().enumerate() {
            let log = if bytes > 0 { tier.store().buffer() } else { Vec::new() };
            batch.push_errand(shard, Errand::Cut { log, begins_flush });
        }
        self.submit(&mut batch).await;
        let log = |errand| if let Errand::Cut { log, .. } = errand { Some(log) } else { None };
        let logs = batch.jobs.drain(..).filter_map(|job| log(*job.errand?)).collect();
        let is_awaited = tier.awaited_cut.load(SeqCst) >= number;
        tier.store().append(Cut { number, time: UnixMillis::now(), logs, is_awaited, seal });
        number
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
