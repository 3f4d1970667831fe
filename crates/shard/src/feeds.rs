//! What the shards have for replicas, and the cut that collects it.

use std::sync::atomic::{AtomicUsize, Ordering};

use keyspace::{Feed, Keyspace};
use tokio::sync::Notify;

use crate::job::{Cut, Errand};
use crate::{Batch, Held, Worker};

/// A feed this long is cut at once, while it is still in the cache.
const URGENT_BYTES: usize = 128 * 1024;

#[derive(Default)]
#[repr(align(128))]
struct Gauge(AtomicUsize);

pub struct Feeds {
    bytes: Box<[Gauge]>,
    /// For the one task that cuts. It is told when a feed gets its first command, or becomes urgent.
    pub changed: Notify,
}

impl Feeds {
    pub(crate) fn new(shards: usize) -> Self {
        Self { bytes: (0..shards).map(|_| Gauge::default()).collect(), changed: Notify::new() }
    }

    /// As of the last job that each shard has finished.
    pub fn are_empty(&self) -> bool {
        self.bytes.iter().all(|bytes| bytes.0.load(Ordering::Acquire) == 0)
    }

    pub fn are_urgent(&self) -> bool {
        self.bytes.iter().any(|bytes| bytes.0.load(Ordering::Relaxed) >= URGENT_BYTES)
    }

    #[inline]
    pub(crate) fn notice(&self, shard: usize, keyspace: &Keyspace) {
        let (gauge, now) = (&self.bytes[shard].0, keyspace.feed_bytes().unwrap_or(0));
        let before = gauge.load(Ordering::Relaxed);
        if now != before {
            gauge.store(now, Ordering::Release);
            if before == 0 || (before..=now).contains(&URGENT_BYTES) {
                self.changed.notify_one();
            }
        }
    }
}

impl Worker {
    /// Takes every shard's feed at one point between whole commands and transactions. There may be one such cut
    /// at a time.
    pub async fn cut_feeds(&self) -> Vec<Feed> {
        let all = self.shards().all();
        let take = |held: &mut Held<'_>| held.keyspaces[0].take_feed();
        match self.shards().tier() {
            Some(_) => {
                let cut = |_| Cut { feed: Some(Feed::default()), ..Cut::default() };
                self.cut_shards(cut).await.into_iter().filter_map(|cut| cut.feed).collect()
            }
            None if all.len() == 1 => vec![self.hold(all, take).await],
            None => self.ask_each(all, move |_, held| take(held)).await,
        }
    }

    /// With a disk tier: gives each shard its cut, and returns them filled.
    pub(crate) async fn cut_shards(&self, cut: impl Fn(usize) -> Cut) -> Vec<Cut> {
        let mut batch = Box::<Batch>::default();
        self.shards().all().iter().for_each(|it| batch.push_errand(it, Errand::Cut(cut(it))));
        self.submit(&mut batch).await;
        let filled = |errand| if let Errand::Cut(cut) = errand { Some(cut) } else { None };
        batch.jobs.drain(..).filter_map(|job| filled(*job.errand?)).collect()
    }
}
