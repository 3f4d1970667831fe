//! Serving the clients that are blocked on keys, between one command and the next.

use std::sync::Arc;

use crate::waiters::{Queue, Ready, Stage};
use crate::{Access, Claim, Db, Depth, Handoff, Keyspace, Mode, Turn, ValueRef, Waiter};

/// Which keys may be opened in order to serve a waiter.
#[derive(Clone, Copy)]
pub struct AtHand<'a> {
    /// Whether a key's shard is in the view.
    pub holds: &'a dyn Fn(&[u8]) -> bool,
    /// With a disk tier, the keys of jobs before this are not.
    pub turn: Turn,
}

impl Db<'_> {
    /// Puts a waiter at the end of a key's queue.
    pub fn wait_on(&mut self, key: &[u8], waiter: Arc<dyn Waiter>) {
        let keyspace = &mut self.keyspaces[self.shard_of(key)];
        keyspace.waiters.add(self.index, keyspace.layout.hasher.hash(key), key, waiter);
    }

    /// Whether what the key holds is owed to a waiter that has yet to get it.
    pub fn is_handed_off(&mut self, key: &[u8]) -> bool {
        self.queue(key).is_some_and(|queue| queue.stage == Stage::HandedOff)
    }

    #[inline]
    pub fn has_work_for_waiters(&self) -> bool {
        self.keyspaces.iter().any(Keyspace::has_work_for_waiters)
    }

    /// Serves the waiters of every key that has changed, in all databases. The keys for which that
    /// takes more than is at hand are returned, and each must be given to [`Self::take_over`].
    pub fn serve_waiters(&mut self, at_hand: AtHand<'_>) -> Vec<Handoff> {
        while let Some(Ready { db, key, .. }) = self.next_ready() {
            let can_open =
                |view: &Db<'_>, other: &[u8]| view.is_free(other, other == &*key, at_hand);
            self.select(db).serve_key(&key, &can_open);
        }
        self.keyspaces.iter_mut().flat_map(|it| std::mem::take(&mut it.waiters.handoffs)).collect()
    }

    /// Goes on with a key of this database that was handed off. If it cannot be read from disk, its
    /// waiters are left until it changes again.
    pub fn take_over(&mut self, handoff: &Handoff) {
        let mut needs: Vec<_> = handoff.keys().map(|key| (self.index, key, Depth::Value)).collect();
        match self.prepare(&mut needs) {
            Ok(()) => self.serve_key(&handoff.key, &|_, key| handoff.keys().any(|it| it == key)),
            Err(_) => self.rest(&handoff.key),
        }
        // The fault has been logged.
        _ = self.conclude();
    }

    fn next_ready(&mut self) -> Option<Ready> {
        let queues = self.keyspaces.iter_mut().map(|keyspace| &mut keyspace.waiters.ready);
        queues.filter(|ready| !ready.is_empty()).min_by_key(|ready| ready[0].order)?.pop_front()
    }

    /// Makes a key of `shard` that changes next come after those that have, on any shard of the view.
    pub(super) fn order_next_ready(&mut self, shard: usize) {
        let last =
            self.keyspaces.iter().filter_map(|it| it.waiters.ready.back()).map(|it| it.order).max();
        self.keyspaces[shard].waiters.order = last.map_or(0, |order| order + 1);
    }

    fn serve_key(&mut self, key: &[u8], can_open: &dyn Fn(&Db<'_>, &[u8]) -> bool) {
        let mut index = 0;
        while let Some(queue) = self.queue(key)
            && let Some(waiter) = queue.waiters.get(index).cloned()
        {
            if waiter.is_gone() {
                queue.waiters.remove(index);
                continue;
            }
            let (anybody_minds_removal, interest) = (queue.minds_removal, waiter.interest());
            if !can_open(self, key) {
                return self.hand_off(key, &*waiter);
            }
            let kind = self.open(key, Access::Silent).view().value().map(ValueRef::kind);
            if kind.is_none() && !anybody_minds_removal {
                break;
            }
            let is_offered = kind == Some(interest.kind) || interest.minds_removal;
            if is_offered && interest.destination.as_ref().is_some_and(|it| !can_open(self, it)) {
                return self.hand_off(key, &*waiter);
            }
            index += usize::from(!(is_offered && waiter.serve(self, key)));
        }
        self.rest(key);
    }

    /// A waiter is served as part of the job that changed its key. Any other key is left alone while
    /// jobs are parked, since some that have passed them may have used it.
    fn is_free(&self, key: &[u8], has_changed: bool, at_hand: AtHand<'_>) -> bool {
        if !(has_changed || (at_hand.holds)(key)) {
            return false;
        }
        let keyspace = &self.keyspaces[self.shard_of(key)];
        let hash = keyspace.layout.hasher.hash(key);
        let is_unclaimed = || match has_changed {
            true => {
                keyspace.claims().obstacle(Claim::Key(hash, Mode::Write), at_hand.turn).is_none()
            }
            false => keyspace.claims().is_empty(),
        };
        !keyspace.has_tier() || (is_unclaimed() && !keyspace.is_unknown(self.index, hash, key))
    }

    fn hand_off(&mut self, key: &[u8], waiter: &dyn Waiter) {
        self.queue(key).into_iter().for_each(|queue| queue.stage = Stage::HandedOff);
        let destination = waiter.interest().destination.clone();
        let handoff = Handoff { db: self.index, key: key.into(), destination };
        self.keyspaces[self.shard_of(key)].waiters.handoffs.push(handoff);
    }

    fn rest(&mut self, key: &[u8]) {
        let keyspace = &mut self.keyspaces[self.shard_of(key)];
        keyspace.waiters.rest(self.index, keyspace.layout.hasher.hash(key), key);
    }

    fn queue(&mut self, key: &[u8]) -> Option<&mut Queue> {
        let keyspace = &mut self.keyspaces[self.shard_of(key)];
        keyspace.waiters.queue(self.index, keyspace.layout.hasher.hash(key), key)
    }
}
