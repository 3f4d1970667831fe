//! `CLIENT PAUSE`. While it lasts the data stands still: no key expires or is evicted either.

use std::time::Duration;

use keyspace::{Keyspace, Mode, Urgency};
use parking_lot::Mutex;
use shard::{Demand, Held};
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use crate::restrictions::Restriction;
use crate::worker::Worker;

/// A longer pause lasts this long, which an `Instant` can still count.
const LENGTH_MAX: Duration = Duration::from_secs(1 << 32);

#[derive(Clone, Copy)]
struct Period {
    until: Instant,
    stops_reads: bool,
}

#[derive(Default)]
pub(crate) struct Pause {
    /// What has been asked for, and how many times.
    wanted: Mutex<(Option<Period>, u64)>,
    asked: Notify,
    /// How many of those are in force.
    applied: watch::Sender<u64>,
}

impl Pause {
    /// A pause that is under way gets no shorter, and no milder.
    pub(crate) fn begin(&self, length: Duration, stops_reads: bool) {
        let until = Instant::now() + length.min(LENGTH_MAX);
        self.ask(|old| match old.filter(|old| old.until > Instant::now()) {
            Some(old) => Some(Period {
                until: until.max(old.until),
                stops_reads: stops_reads || old.stops_reads,
            }),
            None => Some(Period { until, stops_reads }),
        })
    }

    pub(crate) fn end(&self) {
        self.ask(|_| None)
    }

    /// Waits for the changes that have been asked for so far.
    pub(crate) async fn in_force(&self) {
        let change = self.wanted.lock().1;
        _ = self.applied.subscribe().wait_for(|&applied| applied >= change).await;
    }

    fn ask(&self, change: impl FnOnce(Option<Period>) -> Option<Period>) {
        let mut wanted = self.wanted.lock();
        *wanted = (change(wanted.0), wanted.1 + 1);
        self.asked.notify_one();
    }
}

impl Worker {
    /// One worker runs this.
    pub(crate) async fn keep_pauses(&self) {
        let (pause, mut until) = (&self.server.pause, None);
        loop {
            match until {
                Some(until) => _ = tokio::time::timeout_at(until, pause.asked.notified()).await,
                None => pause.asked.notified().await,
            }
            let (period, change) = *pause.wanted.lock();
            let period = period.filter(|period| period.until > Instant::now());
            self.apply_pause(period).await;
            pause.applied.send_replace(change);
            until = period.map(|period| period.until);
        }
    }

    async fn apply_pause(&self, period: Option<Period>) {
        let (server, all) = (self.server, self.server.shards.all());
        let restrict = move || {
            server.restrictions.set(Restriction::WritesPaused, period.is_some());
            server
                .restrictions
                .set(Restriction::AllPaused, period.is_some_and(|it| it.stops_reads));
        };
        let apply = move |held: &mut Held<'_>| {
            restrict();
            server.rule_expiry(held);
            held.keyspaces().iter().any(Keyspace::has_handed_off)
        };
        if period.is_none() {
            self.shard.hold(all, apply).await;
            return;
        }
        restrict();
        // Once every worker has had a turn, all that was admitted is in an inbox, ahead of us.
        self.shard.ask_each(all, |_, _| ()).await;
        let after_earlier_writes = || {
            let mut demand = Demand::default();
            demand.claim_everything(Mode::Read);
            Some(demand)
        };
        // What those writes have set off runs to its end first: moves, and entries for expired keys.
        while self.shard.hold_for(all, after_earlier_writes(), apply).await {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        self.drain_lapses(Urgency::Now).await;
    }
}
