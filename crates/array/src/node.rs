//! What all threads know of one node.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

use config::{Address, NodeLine};
use parking_lot::Mutex;
use shard::{Counter, Histogram, LiveHistogram};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{Fault, INDEX_KEY};

pub struct Node {
    pub(crate) id: u64,
    line: NodeLine,
    name: Mutex<Arc<str>>,
    tenure: Mutex<Tenure>,
    /// Counts the times that it has become another process, which may lack writes that the last one acknowledged.
    successions: AtomicU64,
    health: watch::Sender<Health>,
    is_down: AtomicBool,
    /// How often it has stopped being up.
    pub(crate) lapses: AtomicU64,
    pub(crate) identity: Mutex<Identity>,
    /// Something has needed it.
    pub(crate) wanted: CancellationToken,
    /// It has left the array.
    pub(crate) retired: CancellationToken,
    pub(crate) traffic: Box<[Traffic]>,
    pub(crate) connections: AtomicU64,
}

/// The time during which a node is at one address.
#[derive(Clone, Default)]
pub(crate) struct Tenure {
    /// Absent until Sentinel has told it.
    pub(crate) address: Option<Address>,
    pub(crate) ended: CancellationToken,
}

#[derive(Clone)]
pub(crate) enum Health {
    /// Its keeper is not connected, and has not failed to. New links wait for the outcome.
    Unknown,
    Up,
    /// Requests fail at once, until its keeper has heard from it.
    Down(Fault),
}

/// What the latest connection learned.
#[derive(Default)]
pub(crate) struct Identity {
    /// Another after each restart. Empty if the node does not tell.
    pub(crate) run_id: String,
    /// The last that it has told at this address.
    known_run_id: String,
    /// The `run_id` that has been given all that there is to replay.
    pub(crate) prepared: Option<String>,
    pub(crate) replayed_at: Option<Instant>,
    /// Counts the changes that it has missed.
    pub(crate) misses: u64,
    pub(crate) expiry_stream: Option<Vec<u8>>,
}

/// What one worker has counted.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Traffic {
    pub(crate) requests: Counter,
    pub(crate) failed: Counter,
    pub(crate) round_trips: LiveHistogram,
}

pub struct NodeReport {
    /// `up`, `down`, or `unknown` before the first connection and between two.
    pub state: &'static str,
    pub fault: Option<Fault>,
    pub address: Option<Address>,
    /// Failovers and restarts.
    pub successions: u64,
    pub requests: u64,
    /// Requests that got no reply.
    pub failed: u64,
    pub connections: u64,
    /// One for each parcel, however many requests it has.
    pub round_trips: Histogram,
}

impl Node {
    pub(crate) fn new(line: NodeLine, workers: usize) -> Self {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let address =
            (!line.is_watched()).then(|| Address { host: line.host.clone(), port: line.port });
        Self {
            tenure: Mutex::new(Tenure { address, ..Tenure::default() }),
            successions: 0.into(),
            id: LAST_ID.fetch_add(1, Relaxed),
            name: Mutex::new(line.address.as_str().into()),
            line,
            health: watch::Sender::new(Health::Unknown),
            is_down: false.into(),
            lapses: 0.into(),
            identity: Mutex::default(),
            wanted: CancellationToken::new(),
            retired: CancellationToken::new(),
            traffic: (0..workers).map(|_| Traffic::default()).collect(),
            connections: 0.into(),
        }
    }

    pub fn name(&self) -> Arc<str> {
        self.name.lock().clone()
    }

    pub(crate) fn set_name(&self, name: &str) {
        *self.name.lock() = name.into();
    }

    /// Only its address is sure to hold on every ring.
    pub fn line(&self) -> &NodeLine {
        &self.line
    }

    pub(crate) fn tenure(&self) -> Tenure {
        self.tenure.lock().clone()
    }

    /// Closes every link to its old address. New ones wait for its keeper.
    pub(crate) fn move_to(&self, address: &Address) {
        let mut tenure = self.tenure.lock();
        if tenure.address.as_ref() == Some(address) {
            return;
        }
        if let Some(old) = &tenure.address {
            warn!(node = &*self.name(), from = %old, to = %address, "a node has a new primary");
            self.identity.lock().known_run_id.clear();
            self.successions.fetch_add(1, SeqCst);
        }
        if !self.is_down() {
            self.set_health(Health::Unknown);
        }
        let new = Tenure { address: Some(address.clone()), ..Tenure::default() };
        std::mem::replace(&mut *tenure, new).ended.cancel();
    }

    pub(crate) fn set_run_id(&self, run_id: &str) {
        let mut identity = self.identity.lock();
        identity.run_id = run_id.into();
        if !run_id.is_empty() {
            let old = std::mem::replace(&mut identity.known_run_id, run_id.into());
            self.successions.fetch_add((!old.is_empty() && old != run_id).into(), SeqCst);
        }
    }

    /// It changes before any request reaches a new process.
    #[inline]
    pub fn successions(&self) -> u64 {
        self.successions.load(SeqCst)
    }

    pub fn has_left(&self) -> bool {
        self.retired.is_cancelled()
    }

    #[inline]
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    #[inline]
    pub fn check(&self) -> Result<(), Fault> {
        match self.is_down().then(|| self.health.borrow().clone()) {
            Some(Health::Down(fault)) => Err(fault),
            _ => Ok(()),
        }
    }

    /// Waits until it is known whether the node is up.
    pub(crate) async fn settled(&self) -> Result<(), Fault> {
        self.wanted.cancel();
        _ = self.health.subscribe().wait_for(|it| !matches!(it, Health::Unknown)).await;
        self.check()
    }

    /// Waits until it is down, and tells why.
    pub async fn failure(&self) -> String {
        let mut health = self.health.subscribe();
        match health.wait_for(|it| matches!(it, Health::Down(_))).await.as_deref() {
            Ok(Health::Down(fault)) => fault.cause().into(),
            _ => unreachable!("the sender is in the node"),
        }
    }

    /// What was sent to it last may not have arrived, so it gets the whole replay when it is back.
    pub(crate) fn set_down(&self, cause: &str) {
        self.miss_change();
        self.set_health(Health::Down(Fault::down(self, cause)));
    }

    pub(crate) fn set_health(&self, new: Health) {
        self.health.send_modify(|health| {
            match (&*health, &new) {
                (Health::Down(_), Health::Up) => info!(node = &*self.name(), "a node is up again"),
                (Health::Up | Health::Unknown, Health::Down(fault))
                    if !self.retired.is_cancelled() =>
                {
                    warn!(node = &*self.name(), cause = fault.cause(), "a node is down");
                }
                _ => {}
            }
            if !matches!(new, Health::Up) && matches!(health, Health::Up) {
                self.lapses.fetch_add(1, Relaxed);
            }
            self.is_down.store(matches!(new, Health::Down(_)), Relaxed);
            *health = new;
        });
    }

    /// Whether these are two addresses of one server.
    pub(crate) fn is_alias_of(&self, other: &Self) -> bool {
        let own = self.identity.lock().run_id.clone();
        !own.is_empty() && own == other.identity.lock().run_id
    }

    /// Whether this is a key that each node has for itself, and that never moves.
    pub(crate) fn keeps_to_itself(&self, key: &[u8]) -> bool {
        key == INDEX_KEY || self.identity.lock().expiry_stream.as_deref() == Some(key)
    }

    pub fn report(&self) -> NodeReport {
        let (state, fault) = match &*self.health.borrow() {
            Health::Unknown => ("unknown", None),
            Health::Up => ("up", None),
            Health::Down(fault) => ("down", Some(fault.clone())),
        };
        let mut round_trips = Histogram::default();
        self.traffic.iter().for_each(|it| it.round_trips.add_to(&mut round_trips));
        NodeReport {
            state,
            fault,
            address: self.tenure().address,
            successions: self.successions(),
            requests: self.traffic.iter().map(|it| it.requests.get()).sum(),
            failed: self.traffic.iter().map(|it| it.failed.get()).sum(),
            connections: self.connections.load(Relaxed),
            round_trips,
        }
    }
}
