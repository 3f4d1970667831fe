//! One worker's links.
//!
//! All its clients share one link to each node for each database and protocol in use. A command that
//! leaves something on its connection, as `WATCH` and the blocking ones do, borrows a link of its own.

use std::cell::RefCell;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::HashMap;
use resp::Protocol;
use tokio::task::spawn_local;

use crate::link::{Sharing, refuse};
use crate::{Array, Link, Node, Parcel, Topology, keeper};

/// How many links that are not in use a worker keeps, to all nodes together.
const SPARES_MAX: usize = 128;

/// The state of a link's connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Mode {
    pub db: usize,
    pub protocol: Protocol,
}

impl Mode {
    /// For the proxy's own requests.
    pub const PLAIN: Self = Self::of(0);

    pub const fn of(db: usize) -> Self {
        Self { db, protocol: Protocol::Resp2 }
    }
}

/// While this exists, a later topology moves no key. Counting them costs no atomic operation.
#[derive(Clone)]
#[expect(clippy::redundant_allocation, reason = "all of a thread's pins count as one")]
pub struct Pinned(Rc<Arc<Topology>>);

impl Deref for Pinned {
    type Target = Topology;

    #[inline]
    fn deref(&self) -> &Topology {
        &self.0
    }
}

pub struct Pool {
    pub array: &'static Array,
    worker: usize,
    pinned: RefCell<Pinned>,
    shared: RefCell<HashMap<(u64, usize, i64), Link>>,
    spares: RefCell<Vec<Link>>,
}

impl Pool {
    /// Call this on the worker's thread. The first worker also runs the array's background work.
    pub fn start(array: &'static Array, worker: usize) -> &'static Self {
        let (pinned, (shared, spares)) =
            (Pinned(Rc::new(array.topology.load_full())), Default::default());
        let pool: &Self =
            Box::leak(Box::new(Self { array, worker, pinned: pinned.into(), shared, spares }));
        spawn_local(pool.follow_changes());
        spawn_local(array.hub.deliver(worker));
        if worker == 0 {
            pool.pin().nodes().iter().for_each(|node| keeper::spawn(array, node.clone()));
            spawn_local(array.sweep_subscriptions());
            spawn_local(pool.rehash());
            (0..array.config().sentinels.len())
                .for_each(|it| drop(spawn_local(array.consult_sentinel(it))));
            if let Some(sharing) = &array.sharing {
                spawn_local(array.enforce(&sharing.permit));
                spawn_local(sharing.leaving.run_until_cancelled(pool.share(sharing)));
            }
        }
        pool
    }

    async fn follow_changes(&self) {
        loop {
            let replaced = self.pinned.borrow().replaced.clone();
            replaced.cancelled().await;
            self.pin_latest();
            self.shared.borrow_mut().retain(|_, link| !link.is_closed());
        }
    }

    #[inline]
    pub fn pin(&self) -> Pinned {
        self.pinned.borrow().clone()
    }

    /// For whoever has seen that its topology is replaced, perhaps before this worker has.
    pub fn pin_latest(&self) -> Pinned {
        *self.pinned.borrow_mut() = Pinned(Rc::new(self.array.topology.load_full()));
        self.pin()
    }

    /// Sends a parcel over the shared link.
    #[inline]
    pub fn send(&self, node: &Arc<Node>, mode: Mode, parcel: &mut Parcel) {
        if let Err(fault) = node.check() {
            return refuse(parcel, &node.traffic[self.worker], fault);
        }
        let (mut shared, key) =
            (self.shared.borrow_mut(), (node.id, mode.db, mode.protocol.version()));
        match shared.get(&key).filter(|link| !link.is_closed()) {
            Some(link) => link.send(parcel),
            None => {
                shared.entry(key).insert(self.open(node, mode, Sharing::Shared)).get().send(parcel)
            }
        }
    }

    pub async fn ask(&self, node: &Arc<Node>, mode: Mode, mut parcel: Parcel) -> Parcel {
        self.send(node, mode, &mut parcel);
        parcel.wait().await;
        parcel
    }

    /// Asks all the nodes at the same time.
    pub async fn ask_each(
        &self,
        nodes: &[Arc<Node>],
        mode: Mode,
        parcel_for: impl FnMut(usize) -> Parcel,
    ) -> Vec<Parcel> {
        let mut parcels: Vec<_> = (0..nodes.len()).map(parcel_for).collect();
        for (node, parcel) in nodes.iter().zip(&mut parcels).filter(|it| !it.1.is_empty()) {
            self.send(node, mode, parcel);
        }
        for parcel in &mut parcels {
            parcel.wait().await;
        }
        parcels
    }

    /// A link that nobody else uses.
    pub fn borrow(&self, node: &Arc<Node>, mode: Mode) -> Link {
        let mut spares = self.spares.borrow_mut();
        spares.retain(|link| !link.is_closed());
        match spares.iter().rposition(|link| link.node.id == node.id && link.mode == mode) {
            Some(index) => spares.remove(index),
            None => self.open(node, mode, Sharing::Borrowed),
        }
    }

    /// Only for a link that is, or is about to be, in the state in which it was borrowed.
    pub fn give_back(&self, link: Link) {
        let mut spares = self.spares.borrow_mut();
        if spares.len() == SPARES_MAX {
            spares.remove(0);
        }
        spares.push(link);
    }

    fn open(&self, node: &Arc<Node>, mode: Mode, sharing: Sharing) -> Link {
        Link::open(self.array, self.worker, node.clone(), mode, sharing)
    }
}
