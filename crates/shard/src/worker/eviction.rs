//! One round of eviction, over all the shards.

use std::time::{Duration, Instant};

use super::Worker;
use crate::{Held, ShardSet};

/// How long a shard evicts before it goes back to its clients.
const SLICE: Duration = Duration::from_millis(1);

impl Worker {
    /// Has the shards evict about `bytes` between them, in parallel, each in proportion to its part
    /// of the coldest keys. So the limit is for the server, and one shard can fill all of it.
    ///
    /// Returns the bytes freed, which are fewer if time ran out; or `None` if no key may go.
    pub async fn evict(&self, bytes: usize) -> Option<usize> {
        let all = self.shards.all();
        if all.len() == 1 {
            return Some(self.hold(all, move |held| evict_slice(held, bytes)).await)
                .filter(|&it| it > 0);
        }
        let surveys = self.ask_each(all, |_, held| held.keyspaces[0].survey(held.now)).await;
        let shares = keyspace::shares(&surveys);
        let givers: ShardSet = all.iter().filter(|&shard| shares[shard] > 0.0).collect();
        if givers.is_empty() {
            return None;
        }
        let give = move |shard: usize, held: &mut Held<'_>| {
            evict_slice(held, (bytes as f64 * shares[shard]).ceil() as usize)
        };
        Some(self.ask_each(givers, give).await.into_iter().sum())
    }
}

fn evict_slice(held: &mut Held<'_>, bytes: usize) -> usize {
    let end = Instant::now() + SLICE;
    held.keyspaces[0].evict(bytes, held.now, || Instant::now() >= end)
}
