//! The clients that are blocked on keys, in the order in which they came.
//!
//! A client that waits on several shards is served by whichever has something first. It then stays
//! in the other queues until their keys change or they are swept, which saves a message to each.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashTable;

use crate::{Db, Kind};

/// What a place in a queue costs, besides the name of its key.
const PLACE_BYTES: usize = 256;

/// The queues are swept when they have doubled, and grown by this much.
const SWEEP_BYTES_MIN: usize = 64 * 1024;

pub trait Waiter: Send + Sync {
    fn interest(&self) -> &Interest;

    /// Whether it has been answered, or has given up.
    fn is_gone(&self) -> bool;

    /// Tries to answer it from `key`, and returns whether it is now gone.
    fn serve(&self, db: &mut Db<'_>, key: &[u8]) -> bool;
}

pub struct Interest {
    pub kind: Kind,
    /// It is also offered a key that has been removed, or has become another kind.
    pub minds_removal: bool,
    /// A second key that serving it writes to.
    pub destination: Option<Box<[u8]>>,
}

/// A key whose next waiter needs more than was at hand: another shard, or the disk.
#[derive(Clone)]
pub struct Handoff {
    pub db: usize,
    pub key: Box<[u8]>,
    pub destination: Option<Box<[u8]>>,
}

impl Handoff {
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&*self.key).chain(self.destination.as_deref())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Idle,
    Ready,
    HandedOff,
}

pub(crate) struct Queue {
    hash: u64,
    db: usize,
    key: Arc<[u8]>,
    pub(crate) stage: Stage,
    /// True if any of the waiters does, or did.
    pub(crate) minds_removal: bool,
    pub(crate) waiters: VecDeque<Arc<dyn Waiter>>,
}

pub(crate) struct Ready {
    pub(crate) order: usize,
    pub(crate) db: usize,
    pub(crate) key: Arc<[u8]>,
}

#[derive(Default)]
pub(crate) struct Waiters {
    queues: HashTable<Queue>,
    /// The keys that have changed, oldest first.
    pub(crate) ready: VecDeque<Ready>,
    /// What the next of those gets. It puts the keys of shards that are held together in order.
    pub(crate) order: usize,
    pub(crate) handoffs: Vec<Handoff>,
    /// What the last sweep left, and what has been added since.
    swept_bytes: usize,
    added_bytes: usize,
}

impl Waiters {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    pub(crate) fn add(&mut self, db: usize, hash: u64, key: &[u8], waiter: Arc<dyn Waiter>) {
        if self.added_bytes > self.swept_bytes + SWEEP_BYTES_MIN {
            self.sweep();
        }
        self.added_bytes += PLACE_BYTES + key.len();
        let new = || Queue {
            hash,
            db,
            key: key.into(),
            stage: Stage::Idle,
            minds_removal: false,
            waiters: VecDeque::new(),
        };
        let entry = self.queues.entry(hash, is(db, key), |queue| queue.hash);
        let queue = entry.or_insert_with(new).into_mut();
        queue.minds_removal |= waiter.interest().minds_removal;
        queue.waiters.push_back(waiter);
    }

    pub(crate) fn queue(&mut self, db: usize, hash: u64, key: &[u8]) -> Option<&mut Queue> {
        self.queues.find_mut(hash, is(db, key))
    }

    /// Notes that a key has changed.
    pub(crate) fn signal(&mut self, db: usize, hash: u64, key: &[u8]) {
        if let Some(queue) = self.queues.find_mut(hash, is(db, key)) {
            queue.make_ready(&mut self.ready, self.order);
        }
    }

    /// Notes that any key of a database may have.
    pub(crate) fn signal_all(&mut self, db: usize) {
        let queues = self.queues.iter_mut().filter(|queue| queue.db == db);
        queues.for_each(|queue| queue.make_ready(&mut self.ready, self.order));
    }

    /// Everybody who can be has been served from a key.
    pub(crate) fn rest(&mut self, db: usize, hash: u64, key: &[u8]) {
        if let Ok(mut queue) = self.queues.find_entry(hash, is(db, key)) {
            queue.get_mut().stage = Stage::Idle;
            if queue.get().waiters.is_empty() {
                queue.remove();
            }
        }
    }

    pub(crate) fn has_handed_off(&self) -> bool {
        self.queues.iter().any(|queue| queue.stage == Stage::HandedOff)
    }

    fn sweep(&mut self) {
        self.queues.retain(|queue| {
            queue.waiters.retain(|waiter| !waiter.is_gone());
            !queue.waiters.is_empty() || queue.stage != Stage::Idle
        });
        self.queues.shrink_to(2 * self.queues.len(), |queue| queue.hash);
        let bytes = |queue: &Queue| queue.waiters.len() * (PLACE_BYTES + queue.key.len());
        (self.swept_bytes, self.added_bytes) = (self.queues.iter().map(bytes).sum(), 0);
    }
}

impl Queue {
    fn make_ready(&mut self, ready: &mut VecDeque<Ready>, order: usize) {
        if self.stage == Stage::Idle {
            self.stage = Stage::Ready;
            ready.push_back(Ready { order, db: self.db, key: self.key.clone() });
        }
    }
}

fn is(db: usize, key: &[u8]) -> impl Fn(&Queue) -> bool {
    move |queue| queue.db == db && *queue.key == *key
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Fixed(Interest, bool);

    impl Waiter for Fixed {
        fn interest(&self) -> &Interest {
            &self.0
        }

        fn is_gone(&self) -> bool {
            self.1
        }

        fn serve(&self, _: &mut Db<'_>, _: &[u8]) -> bool {
            unreachable!()
        }
    }

    #[test]
    fn those_who_gave_up_on_keys_that_never_change_are_forgotten() {
        let mut waiters = Waiters::default();
        for number in 0..100_000_u64 {
            let interest = Interest { kind: Kind::List, minds_removal: false, destination: None };
            let waiter = Arc::new(Fixed(interest, number > 0));
            waiters.add(
                0,
                number.wrapping_mul(0x9e37_79b9_7f4a_7c15),
                &number.to_le_bytes(),
                waiter,
            );
        }
        assert!(waiters.queues.len() < 300);
        assert!(waiters.queue(0, 0, &[0; 8]).is_some());
    }
}
