//! The expiry cycle for keys that are on disk. It follows the stored deadlines, and has each due key
//! looked up on its shard, which expires it as any command would.
//!
//! A cursor moves forward with the clock. A key with a deadline behind it was in memory when the cursor passed,
//! and a due key is expired rather than moved to disk.

use std::collections::BTreeMap;
use std::time::Duration;

use keyspace::stored::Space;
use keyspace::{ColdKey, Fetched, Mode, UnixMillis};
use nds::{Due, DueCursor, Lease};

use super::Worker;
use super::expiry::time_until_due;
use crate::{Demand, Held, ShardSet, Tier};

/// How many keys are read, and then expired, together.
const BATCH_KEYS: usize = 256;

/// While a space has no cold keys, its deadlines are skipped this far apart.
const ALL_HOT_PAUSE_MILLIS: i64 = 10;

/// How soon what could not be read is tried again.
const RETRY_PAUSE_MILLIS: i64 = 5000;

#[derive(Clone, Copy, Default)]
struct Progress {
    cursor: DueCursor,
    /// Nothing falls due before this, unless there is a flush.
    next: UnixMillis,
    /// Where to go back to for keys that could not be read, and when.
    retry: Option<(DueCursor, UnixMillis)>,
}

impl Progress {
    fn wakes_at(&self) -> UnixMillis {
        self.retry.map_or(self.next, |(_, time)| time.min(self.next))
    }
}

impl Worker {
    pub(super) async fn run_cold_expiry(&self, tier: &Tier) {
        let (store, mut expires) = (tier.store(), tier.expires.subscribe());
        let (mut spaces, mut seen_flush) = (BTreeMap::<Space, Progress>::new(), None);
        loop {
            if !*expires.borrow_and_update() {
                (spaces, seen_flush) = (BTreeMap::new(), None);
                _ = expires.changed().await;
                continue;
            }
            // Expiring is writing.
            let is_ready = |it: &nds::Status| !it.is_recovering && it.failure().is_none();
            let flush = store.wait_for(|status| is_ready(status).then_some(status.applied)).await;
            if seen_flush.replace(flush) != Some(flush) {
                let fresh = |(space, _)| {
                    let old = spaces.get(&space).copied().unwrap_or_default();
                    // The clock may have been set back.
                    let cursor = old.cursor.min(DueCursor::at(UnixMillis::now()));
                    (space, Progress { cursor, next: UnixMillis(0), ..old })
                };
                let all = store.spaces().into_iter();
                spaces = all.filter(|&(_, has_deadlines)| has_deadlines).map(fresh).collect();
            }

            let now = UnixMillis::now();
            let soonest = spaces.iter_mut().min_by_key(|(_, progress)| progress.wakes_at());
            let pause = match soonest.map(|(&space, it)| (space, it.wakes_at(), it)) {
                Some(_) if self.shards.holds_up_expiry() => {
                    self.shards.relief_for_expiry().await;
                    continue;
                }
                Some((space, time, progress)) if time < now => {
                    tier.catch_up(self.shards).await;
                    self.expire_some_cold(tier, space, progress).await;
                    continue;
                }
                Some((_, time, _)) if time.0 < i64::MAX => time_until_due(time, now),
                _ => Duration::MAX,
            };
            tokio::select! {
                () = tokio::time::sleep(pause), if pause < Duration::MAX => {}
                () = store.wait_for(|status| (status.applied != flush).then_some(())) => {}
                _ = expires.changed() => {}
            }
        }
    }

    async fn expire_some_cold(&self, tier: &Tier, space: Space, progress: &mut Progress) {
        let (store, now) = (tier.store(), UnixMillis::now());
        let rewound = progress.retry.take_if(|(_, time)| *time < now);
        progress.cursor = rewound.map_or(progress.cursor, |(cursor, _)| cursor);
        let (cursor, later) = (progress.cursor, UnixMillis(now.0 + RETRY_PAUSE_MILLIS));
        let first = store.read(move |tables| tables.next_deadline(space, cursor)).await;
        progress.next = first.map_or(later, |deadline| deadline.unwrap_or(UnixMillis(i64::MAX)));
        if progress.next >= now {
            return;
        }

        let has_cold_keys = move |_, held: &mut Held<'_>| {
            let keyspace = &held.keyspaces[0];
            keyspace.spaces().db_of(space).is_some_and(|db| keyspace.may_have_cold_keys(db))
        };
        if !self.ask_each(self.shards.all(), has_cold_keys).await.contains(&true) {
            progress.next = UnixMillis(now.0 + ALL_HOT_PAUSE_MILLIS);
            return progress.cursor = DueCursor::at(now);
        }

        let lease = store.lease();
        let due = store.read(move |tables| tables.due(space, cursor, BATCH_KEYS, now)).await;
        let Ok(Due { keys, cursor, unread }) = due else { return progress.next = later };
        progress.cursor = cursor;
        progress.retry = progress.retry.or(unread.map(|cursor| (cursor, later)));
        let mut by_shard = BTreeMap::<usize, Vec<ColdKey>>::new();
        for key in keys {
            by_shard.entry(self.shards.ring().owner_of(&key.0)).or_default().push(key);
        }
        for (shard, keys) in by_shard {
            self.look_up(shard, space, keys, lease.clone()).await;
        }
    }

    async fn look_up(&self, shard: usize, space: Space, keys: Vec<ColdKey>, lease: Lease) {
        let (mut fetched, mut names) = (Fetched::default(), Vec::new());
        for (key, stored) in keys {
            names.push(key.clone());
            fetched.add_answer(space, key, Ok(Some(stored)));
        }
        let mut demand = Demand::carrying(fetched, lease);
        names.iter().for_each(|key| demand.claim(key, Mode::Write));
        let expire = move |held: &mut Held<'_>| {
            if let Some(db) = held.keyspaces[0].spaces().db_of(space) {
                // A value that cannot be read has been logged, and its key stays as it is.
                held.with_db(db, |db| names.iter().for_each(|key| _ = db.expire_if_due(key)));
            }
        };
        self.hold_for(ShardSet::only(shard), Some(demand), expire).await;
    }
}
