//! Work that needs several shards at once. They are moved to it, so no lock guards their keys.

use keyspace::{Db, Expiry, Fetched, Keyspace, UnixMillis};
use parking_lot::Mutex;

use crate::{Call, CommandStats, ShardSet, Shards};

pub(crate) enum Work {
    Call(Call),
    Task(Box<dyn FnOnce(&mut Held<'_>) + Send>),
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

/// Shards that the current thread holds, and nothing else can touch.
pub struct Held<'a> {
    pub(crate) all: &'a Shards,
    pub(crate) shards: ShardSet,
    pub(crate) keyspaces: &'a mut [Keyspace],
    pub(crate) now: UnixMillis,
    pub(crate) stats: &'a CommandStats,
    /// What the disk has answered for this work.
    pub(crate) fetched: Fetched,
}

impl<'a> Held<'a> {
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
