//! The active expiry cycle: sleeps until the shard's earliest deadline, then removes due keys in
//! slices, between which clients are served.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use keyspace::{Counters, Db, Keyspace, UnixMillis};
use tokio::sync::Notify;

use super::Worker;
use crate::ShardSet;
use crate::notes::Notes;

/// The length of a slice on a quiet worker, and so the most that expiry adds to a request's wait.
const SLICE_MIN: Duration = Duration::from_micros(500);

/// While keys are overdue, a slice goes on until it has removed a key for each write since the last
/// one, so that writers cannot outrun the cycle; but never for longer than this.
const SLICE_MAX: Duration = Duration::from_millis(25);

/// Timers run on the monotonic clock and deadlines on the wall clock. This bounds how late a key
/// is when the wall clock jumps forward.
const SLEEP_MAX_MILLIS: i64 = 1000;

/// How soon the cycle looks again when all the due keys were held by parked jobs.
const CLAIMED_PAUSE_MILLIS: i64 = 2;

#[derive(Default)]
pub(super) struct ExpiryTimer {
    /// The deadline that the cycle will wake up for.
    armed_for: Cell<Option<UnixMillis>>,
    rearm: Notify,
    /// The timer went off while the shard had jobs to finish.
    overdue: Cell<bool>,
    /// The shard's count of changes when the last slice ended, if it left due keys behind.
    behind_since: Cell<Option<u64>>,
    /// For the readers of streams that have expired.
    notes: RefCell<Notes>,
}

impl ExpiryTimer {
    /// For a shard that has come back without a job.
    pub(super) fn look_again(&self) {
        self.overdue.set(false);
        self.rearm.notify_one();
    }

    /// Wakes the cycle if the keyspace now has a deadline before the one that it sleeps for.
    #[inline]
    pub(super) fn notice(&self, keyspace: &Keyspace) {
        if let Some(deadline) = keyspace.next_deadline()
            && self.armed_for.get().is_none_or(|armed| deadline < armed)
        {
            self.armed_for.set(Some(deadline));
            self.rearm.notify_one();
        }
    }
}

impl Worker {
    pub(super) async fn run_expiry(&self) {
        let timer = &self.expiry;
        loop {
            self.hand_over(timer.notes.take().handoffs).await;
            let now = UnixMillis::now();
            match timer.armed_for.get().filter(|_| !timer.overdue.get()) {
                None => timer.rearm.notified().await,
                Some(deadline) if deadline >= now => tokio::select! {
                    () = tokio::time::sleep(time_until_due(deadline, now)) => {}
                    () = timer.rearm.notified() => {}
                },
                Some(_) if self.shards.holds_up_expiry() => self.shards.relief_for_expiry().await,
                Some(_) => {
                    match self.time_if_free(ShardSet::only(self.index)) {
                        Some(now) => self.expire_for_a_slice(now),
                        None => timer.overdue.set(true),
                    }
                    tokio::task::yield_now().await;
                }
            }
        }
    }

    /// A busy shard might never be free when the cycle looks, so the pump offers it after a job,
    /// with that job's time.
    #[inline]
    pub(super) fn expire_if_overdue(&self, now: UnixMillis) {
        if self.expiry.overdue.take() {
            if !self.shards.holds_up_expiry() {
                self.expire_for_a_slice(now);
            }
            self.expiry.rearm.notify_one();
        }
    }

    fn expire_for_a_slice(&self, now: UnixMillis) {
        let (timer, start) = (&self.expiry, Instant::now());
        self.with_own_shard(|keyspace| {
            let Counters { changes, expired, .. } = keyspace.counters();
            let owed = timer.behind_since.take().map_or(0, |since| changes - since);
            while keyspace.expire_some(now) {
                let is_paid = keyspace.counters().expired - expired >= owed;
                if start.elapsed() >= if is_paid { SLICE_MIN } else { SLICE_MAX } {
                    timer.behind_since.set(Some(keyspace.counters().changes));
                    break;
                }
            }
            timer.notes.borrow_mut().after_last_call(self, &mut Db::of_one(keyspace, 0, now));
            let is_stuck = keyspace.has_tier()
                && !keyspace.claims().is_empty()
                && keyspace.counters().expired == expired;
            let soonest =
                UnixMillis(if is_stuck { now.0 + CLAIMED_PAUSE_MILLIS } else { i64::MIN });
            timer.armed_for.set(keyspace.next_deadline().map(|deadline| deadline.max(soonest)));
        });
    }
}

/// A key is due once the millisecond of its deadline is over. The timer rounds up, which supplies
/// that last millisecond.
pub(super) fn time_until_due(deadline: UnixMillis, now: UnixMillis) -> Duration {
    let millis = deadline.0.saturating_sub(now.0).min(SLEEP_MAX_MILLIS);
    Duration::from_millis(millis as u64) + Duration::from_micros(500)
}
