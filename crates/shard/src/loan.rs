//! Work that needs several shards at once. They are moved to it, so no lock guards their keys.

use keyspace::{AtHand, Db, Expiry, Fetched, Handoff, Keyspace, Turn, UnixMillis};
use parking_lot::Mutex;

use crate::fiber::{Fiber, Yielder};
use crate::inbox::{Delivery, Inbox};
use crate::{Call, CommandStats, Pace, ShardSet, Shards, Worker};

pub(crate) enum Work {
    Call(Call),
    Task(Pace, Box<dyn FnOnce(&mut Held<'_>) + Send>),
}

pub(crate) struct Loan {
    pub(crate) shards: ShardSet,
    state: Mutex<State>,
}

struct State {
    /// In ascending order of shard.
    keyspaces: Vec<Option<Keyspace>>,
    missing: usize,
    work: Option<Work>,
}

impl Loan {
    pub(crate) fn new(shards: ShardSet, work: Work) -> Self {
        let keyspaces = shards.iter().map(|_| None).collect();
        Self {
            shards,
            state: Mutex::new(State { keyspaces, missing: shards.len(), work: Some(work) }),
        }
    }

    /// Hands a shard over. The last to arrive gets the work and all the shards, in ascending order.
    pub(crate) fn arrive(&self, shard: usize, keyspace: Keyspace) -> Option<(Work, Vec<Keyspace>)> {
        let mut state = self.state.lock();
        state.keyspaces[self.shards.rank(shard)] = Some(keyspace);
        state.missing -= 1;
        if state.missing > 0 {
            return None;
        }
        let keyspaces = std::mem::take(&mut state.keyspaces).into_iter().flatten().collect();
        Some((state.work.take()?, keyspaces))
    }
}

/// Runs a long task on the worker's thread. The shards are settled, and come back with its result.
pub(crate) fn run_on_fiber<R: 'static>(
    worker: &Worker,
    shards: ShardSet,
    mut keyspaces: Vec<Keyspace>,
    now: UnixMillis,
    task: impl FnOnce(&mut Held<'_>) -> R + 'static,
) -> Result<Finished<R>, Fiber<Finished<R>>> {
    let (all, stats) = (worker.shards(), worker.stats());
    Fiber::start(move |yielder| {
        let mut held =
            Held { yielder: Some(yielder), ..Held::new(all, shards, &mut keyspaces, now, stats) };
        let result = task(&mut held);
        held.settle();
        (result, keyspaces)
    })
}

type Finished<R> = (R, Vec<Keyspace>);

/// Shards that the current thread holds, and nothing else can touch.
pub struct Held<'a> {
    pub(crate) all: &'a Shards,
    pub(crate) shards: ShardSet,
    pub(crate) keyspaces: &'a mut [Keyspace],
    pub(crate) now: UnixMillis,
    pub(crate) stats: &'a CommandStats,
    /// What the disk has answered for this work.
    pub(crate) fetched: Fetched,
    /// No job that is parked has begun, on any shard.
    pub(crate) claims_everything: bool,
    yielder: Option<&'a Yielder>,
}

impl<'a> Held<'a> {
    pub(crate) fn new(
        all: &'a Shards,
        shards: ShardSet,
        keyspaces: &'a mut [Keyspace],
        now: UnixMillis,
        stats: &'a CommandStats,
    ) -> Self {
        Self {
            all,
            shards,
            keyspaces,
            now,
            stats,
            fetched: Fetched::default(),
            claims_everything: false,
            yielder: None,
        }
    }

    pub fn shards(&self) -> ShardSet {
        self.shards
    }

    /// In a [long](Pace::Long) task, gives the thread's connections a turn. The shards stay held.
    pub fn breathe(&self) {
        self.yielder.inspect(|yielder| yielder.suspend(()));
    }

    /// If every shard is held, sends back the work of clients that is waiting for them, unrun.
    /// All inboxes are locked for it at once, so the shards agree on which work that is.
    pub fn turn_clients_away(&self) {
        if self.shards == self.all.all() {
            let mut locked: Vec<_> = self.all.inboxes.iter().map(Inbox::lock).collect();
            locked.iter_mut().for_each(|inbox| inbox.turn_away(self.claims_everything));
            let doorbells: Vec<_> = locked.into_iter().map(Delivery::unlock).collect();
            doorbells.into_iter().for_each(|doorbell| _ = doorbell.ring());
        }
    }

    /// Serves the clients that are blocked on keys which have changed, and returns those it cannot.
    #[inline]
    pub(crate) fn serve_waiters(&mut self) -> Vec<Handoff> {
        if !self.keyspaces.iter().any(Keyspace::has_work_for_waiters) {
            return Vec::new();
        }
        let (ring, shards) = (self.all.ring(), self.shards);
        let holds = &|key: &[u8]| shards.contains(ring.owner_of(key));
        self.with_db(0, |db| db.serve_waiters(AtHand { holds, turn: Turn::LAST }))
    }

    /// Runs `work` against database `index`. Every key that it opens must be on a held shard.
    pub fn with_db<R>(&mut self, index: usize, work: impl FnOnce(&mut Db<'_>) -> R) -> R {
        // An earlier command of the same transaction may have changed what is wanted.
        self.listen();
        let (ring, shards) = (self.all.ring(), self.shards);
        let route = |key: &[u8]| {
            let shard = ring.owner_of(key);
            assert!(shards.contains(shard), "a command opened a key that its row does not declare");
            shards.rank(shard)
        };
        let db = Db::of_several(self.keyspaces, &route, index, self.now);
        work(&mut if self.all.tier().is_some() { db.carrying(&mut self.fetched) } else { db })
    }

    /// In ascending order of shard.
    pub fn keyspaces(&mut self) -> &mut [Keyspace] {
        self.keyspaces
    }

    /// Returns what it was before.
    pub fn set_expiry(&mut self, expiry: Expiry) -> Expiry {
        self.keyspaces.iter_mut().fold(expiry, |_, keyspace| keyspace.set_expiry(expiry))
    }

    /// Runs `work` under another rule for keys that are due.
    pub fn with_expiry<R>(&mut self, expiry: Expiry, work: impl FnOnce(&mut Self) -> R) -> R {
        let before = self.set_expiry(expiry);
        let result = work(self);
        self.set_expiry(before);
        result
    }

    pub fn now(&self) -> UnixMillis {
        self.now
    }

    /// The current thread's counters.
    pub fn stats(&self) -> &'a CommandStats {
        self.stats
    }

    /// Passes on what the work so far has left in the shards, and brings their reports up to date.
    pub fn settle(&mut self) {
        self.all.settle(self.shards, self.keyspaces);
    }

    pub(crate) fn listen(&mut self) {
        let classes = self.all.hub().wanted_events();
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.listen_to(classes));
    }
}
