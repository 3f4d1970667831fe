//! One round of eviction, over all the shards.

use std::time::{Duration, Instant};

use keyspace::Urgency;

use super::Worker;
use crate::{Held, ShardSet};

/// How long a shard evicts before it goes back to its clients.
const SLICE: Duration = Duration::from_millis(1);

impl Worker {
    pub async fn review_giants(&self) {
        if self.shards.giant_bytes() > 0 {
            self.ask_each(self.shards.all(), |_, held| held.keyspaces[0].review_giant(held.now))
                .await;
        }
    }

    /// Has the shards evict about `bytes` between them, in parallel, each in proportion to its part
    /// of the coldest keys. So the limit is for the server, and one shard can fill all of it.
    /// With a disk tier the keys live on, and `urgency` says which clean ones may go.
    ///
    /// Returns the bytes freed, which are fewer if time ran out; or `None` if no key may go.
    pub async fn evict(&self, bytes: usize, urgency: Urgency) -> Option<usize> {
        let all = self.shards.all();
        if all.len() == 1 {
            let freed = self.hold(all, move |held| evict_slice(held, bytes, urgency)).await;
            return Some(freed).filter(|&freed| freed > 0);
        }
        let surveys = self.ask_each(all, |_, held| held.keyspaces[0].survey(held.now)).await;
        let shares = keyspace::shares(&surveys);
        let givers: ShardSet = all.iter().filter(|&shard| shares[shard] > 0.0).collect();
        if givers.is_empty() {
            return None;
        }
        let give = move |shard: usize, held: &mut Held<'_>| {
            evict_slice(held, (bytes as f64 * shares[shard]).ceil() as usize, urgency)
        };
        let mut freed = self.ask_each(givers, give).await.into_iter().sum();
        if freed == 0 && urgency == Urgency::Now && self.shards.tier().is_some() {
            // The coldest keys are all dirty, and the clean ones may be anywhere.
            let give =
                move |_, held: &mut Held<'_>| evict_slice(held, bytes.div_ceil(all.len()), urgency);
            freed = self.ask_each(all, give).await.into_iter().sum();
        }
        Some(freed).filter(|&freed| freed > 0 || self.shards.tier().is_none())
    }
}

fn evict_slice(held: &mut Held<'_>, bytes: usize, urgency: Urgency) -> usize {
    let end = Instant::now() + SLICE;
    let is_out_of_time = || Instant::now() >= end;
    let Some(tier) = held.all.tier() else {
        return held.keyspaces[0].evict(bytes, held.now, is_out_of_time);
    };
    let spilled = held.keyspaces[0].spill(bytes, urgency, held.now, is_out_of_time);
    if spilled.needs_flush && held.keyspaces[0].tier_usage().dirty_keys > 0 {
        tier.request_flush();
    }
    spilled.bytes
}
