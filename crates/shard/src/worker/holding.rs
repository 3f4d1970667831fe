//! Running a task while it holds shards.

use std::collections::VecDeque;
use std::sync::Arc;

use keyspace::{Depth, Handoff, Mode, UnixMillis};
use parking_lot::Mutex;

use super::Worker;
use crate::loan::{Work, run_on_fiber};
use crate::{Batch, Demand, Held, ShardSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    Brief,
    /// The task may [breathe](Held::breathe), and has a large stack.
    Long,
}

#[derive(Clone, Copy)]
pub struct Terms {
    pub pace: Pace,
    /// It can be [turned away](Held::turn_clients_away).
    pub is_for_client: bool,
}

impl Terms {
    pub const SERVER: Self = Self { pace: Pace::Brief, is_for_client: false };
}

impl Worker {
    /// Runs `task` while holding `shards`, at least one, at its turn in their order. It runs on
    /// the thread of whichever shard is ready last. It passes parked jobs, so to open keys, use
    /// [`Self::hold_for`].
    pub async fn hold<R: Send + 'static>(
        &self,
        shards: ShardSet,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> R {
        self.hold_for(shards, None, task).await
    }

    /// Like [`Self::hold`], for a task that opens keys. Without a disk tier it is the same, and
    /// there need be no `demand`.
    pub async fn hold_for<R: Send + 'static>(
        &self,
        shards: ShardSet,
        demand: Option<Demand>,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> R {
        self.hold_on(Terms::SERVER, shards, demand.map(Box::new), task)
            .await
            .expect("only clients are turned away")
    }

    /// Gives `None` if the task was turned away. The future must be run to its end.
    pub async fn hold_on<R: Send + 'static>(
        &self,
        terms: Terms,
        shards: ShardSet,
        demand: Option<Box<Demand>>,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> Option<R> {
        let (result, handoffs) = self.meet_demand(terms, shards, demand, task).await;
        if !handoffs.is_empty() {
            Box::pin(self.hand_over(handoffs)).await;
        }
        result
    }

    /// Runs `task` on each of `shards` separately, and returns the results in their order.
    pub async fn ask_each<R: Send + 'static>(
        &self,
        shards: ShardSet,
        task: impl Fn(usize, &mut Held<'_>) -> R + Send + Sync + 'static,
    ) -> Vec<R> {
        let (mut batch, shared) =
            (Box::<Batch>::default(), Arc::new((task, Mutex::new(Vec::new()))));
        for shard in shards.iter() {
            let shared = shared.clone();
            let ask = move |held: &mut Held<'_>| {
                let result = (shared.0(shard, held), held.serve_waiters());
                shared.1.lock().push((shard, result));
            };
            batch.push_loan(ShardSet::only(shard), Work::Task(Pace::Brief, Box::new(ask)));
        }
        self.submit(&mut batch).await;
        let mut results = std::mem::take(&mut *shared.1.lock());
        results.sort_unstable_by_key(|&(shard, _)| shard);
        let (results, handoffs): (_, Vec<_>) = results.into_iter().map(|(_, it)| it).unzip();
        self.hand_over(handoffs.concat()).await;
        results
    }

    /// Serves the blocked clients that some work had to leave, before that work is answered.
    pub async fn hand_over(&self, handoffs: Vec<Handoff>) {
        let mut handoffs = VecDeque::from(handoffs);
        while let Some(handoff) = handoffs.pop_front() {
            handoffs.extend(Box::pin(self.take_over(handoff)).await);
        }
    }

    async fn take_over(&self, handoff: Handoff) -> Vec<Handoff> {
        let shards = handoff.keys().map(|key| self.shards.ring().owner_of(key)).collect();
        let mut demand = Demand::default();
        handoff.keys().for_each(|key| demand.need(handoff.db, key, Depth::Value, Mode::Write));
        let serve =
            move |held: &mut Held<'_>| held.with_db(handoff.db, |db| db.take_over(&handoff));
        self.meet_demand(Terms::SERVER, shards, Some(demand.into()), serve).await.1
    }

    /// One turn on the shards. Afterwards it serves the blocked clients that it can.
    pub(crate) async fn hold_once<R: Send + 'static>(
        &self,
        Terms { pace, is_for_client }: Terms,
        shards: ShardSet,
        task: impl FnOnce(&mut Held<'_>) -> R + Send + 'static,
    ) -> (Option<R>, Vec<Handoff>) {
        let task = move |held: &mut Held<'_>| (Some(task(held)), held.serve_waiters());
        let Some(now) = self.time_if_free(shards) else {
            let result = Arc::new(Mutex::new(None));
            let slot = result.clone();
            let mut batch = Box::<Batch>::default();
            let task = Box::new(move |held: &mut Held<'_>| *slot.lock() = Some(task(held)));
            batch.push_loan(shards, Work::Task(pace, task));
            batch.jobs.iter_mut().for_each(|job| job.is_for_client = is_for_client);
            self.submit(&mut batch).await;
            return result.lock().take().unwrap_or_default();
        };
        let result = match pace {
            Pace::Brief => self.with_own_shard(|keyspace| {
                task(&mut Held::new(
                    self.shards,
                    shards,
                    std::slice::from_mut(keyspace),
                    now,
                    self.stats(),
                ))
            }),
            Pace::Long => self.run_long_in_place(now, task).await,
        };
        if self
            .keyspace
            .borrow()
            .as_ref()
            .is_some_and(|it| it.has_tier() && it.claims().has_released())
        {
            self.wake_pump();
        }
        result
    }

    async fn run_long_in_place<R: 'static>(
        &self,
        now: UnixMillis,
        task: impl FnOnce(&mut Held<'_>) -> R + 'static,
    ) -> R {
        let (shards, keyspaces) =
            (ShardSet::only(self.index), Vec::from_iter(self.keyspace.take()));
        let (result, mut keyspaces) = match run_on_fiber(self, shards, keyspaces, now, task) {
            Ok(finished) => finished,
            Err(paused) => {
                self.is_away.set(true);
                let finished = Box::pin(paused.finish()).await;
                self.is_away.set(false);
                // Jobs and deadlines have been waiting for the shard.
                self.wake_pump();
                self.expiry.look_again();
                finished
            }
        };
        keyspaces.iter().for_each(|keyspace| self.expiry.notice(keyspace));
        self.keyspace.replace(keyspaces.pop());
        result
    }
}
