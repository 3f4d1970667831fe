//! `ARRAY REHASH`: walks the nodes of the previous rings, and moves what commands have not.
//!
//! One pass without a fault is enough, since no source gets new keys. After a fault or a restart it
//! starts over, which is quick where the keys have moved.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use crate::moves::KEYS_MAX;
use crate::walk::Walk;
use crate::{Array, Fault, Pool, Topology};

const PAGE_KEYS: usize = 1000;
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// A step aims at this much, so that large values hold up a node for no longer than small ones.
const STEP_BYTES: u64 = 1 << 20;

/// How many steps a second's worth of `array-rehash-rate` is cut into, at least.
const STEPS_PER_SECOND: u64 = 20;

pub(crate) struct Rehash {
    wanted: watch::Sender<bool>,
    /// Of the proxies that share a ring, one does the work.
    leads: watch::Sender<bool>,
    pass: Mutex<RehashReport>,
    pub(crate) moved_keys: AtomicU64,
    pub(crate) moved_bytes: AtomicU64,
}

#[derive(Clone, Default)]
pub struct RehashReport {
    pub is_running: bool,
    /// What the nodes of the previous rings had when the latest pass began.
    pub total_keys: u64,
    pub scanned_keys: u64,
    /// Those that no ring puts on their node. They are left there.
    pub stray_keys: u64,
    /// Since the proxy started, also for commands.
    pub moved_keys: u64,
    pub moved_bytes: u64,
    /// What kept the last pass from finishing.
    pub fault: Option<Fault>,
}

impl Rehash {
    pub(crate) fn new(is_wanted: bool, leads: bool) -> Self {
        let (pass, moved_keys, moved_bytes) = Default::default();
        Self {
            wanted: watch::Sender::new(is_wanted),
            leads: watch::Sender::new(leads),
            pass,
            moved_keys,
            moved_bytes,
        }
    }

    pub(crate) fn is_wanted(&self) -> bool {
        *self.wanted.borrow()
    }

    pub(crate) fn leads(&self) -> bool {
        *self.leads.borrow()
    }

    pub(crate) fn lead(&self, leads: bool) {
        if !self.leads.send_replace(leads) && leads && self.is_wanted() {
            info!("this proxy leads the rehash");
        }
    }

    /// What the leader tells the others.
    pub(crate) fn progress(&self) -> String {
        let RehashReport { total_keys, scanned_keys, stray_keys, fault, .. } = &*self.pass.lock();
        let fault = fault.as_ref().map(Fault::to_string).unwrap_or_default();
        format!("{total_keys} {scanned_keys} {stray_keys} {}", fault.trim_start_matches("ERR "))
    }

    pub(crate) fn take_progress(&self, text: &[u8]) {
        let (text, pass) = (String::from_utf8_lossy(text), &mut *self.pass.lock());
        let mut words = text.splitn(4, ' ');
        [pass.total_keys, pass.scanned_keys, pass.stray_keys] =
            [(); 3].map(|()| words.next().and_then(|it| it.parse().ok()).unwrap_or(0));
        pass.fault = words.next().filter(|it| !it.is_empty()).map(Fault::other);
    }

    pub(crate) fn want(&self, is_wanted: bool) {
        if !self.wanted.send_replace(is_wanted) && is_wanted {
            *self.pass.lock() = RehashReport::default();
        }
    }
}

impl Array {
    pub fn rehash_report(&self) -> RehashReport {
        let Rehash { pass, moved_keys, moved_bytes, .. } = &self.rehash;
        let (moved_keys, moved_bytes) = (moved_keys.load(Relaxed), moved_bytes.load(Relaxed));
        RehashReport {
            is_running: self.rehash.is_wanted(),
            moved_keys,
            moved_bytes,
            ..pass.lock().clone()
        }
    }
}

impl Pool {
    pub(crate) async fn rehash(&self) {
        let rehash = &self.array.rehash;
        loop {
            _ = rehash.wanted.subscribe().wait_for(|is_wanted| *is_wanted).await;
            _ = rehash.leads.subscribe().wait_for(|leads| *leads).await;
            if !rehash.is_wanted() {
                continue;
            }
            let topology = self.array.topology.load_full();
            let (epoch, passed) = (topology.epoch(), self.pass(&topology).await);
            drop(topology);
            let outcome = match passed {
                Ok(true) => {
                    let RehashReport { scanned_keys, stray_keys, .. } = *rehash.pass.lock();
                    rehash.pass.lock().fault = None;
                    info!(scanned_keys, stray_keys, "every key is on its node");
                    self.finish_resharding(epoch).await
                }
                interrupted => interrupted.map(drop),
            };
            if let Err(fault) = outcome {
                let last = rehash.pass.lock().fault.replace(fault.clone());
                if last.is_none_or(|last| last.cause() != fault.cause()) {
                    warn!(%fault, "the rehash cannot finish, and will keep trying");
                }
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Returns whether it was not interrupted. A key or a node that fails does not keep the others.
    async fn pass(&self, topology: &Topology) -> Result<bool, Fault> {
        if let Err(fault) = topology.open(self.array).await {
            return if topology.is_replaced() { Ok(false) } else { Err(fault) };
        }
        let (mut walks, mut outcome) = (Vec::new(), Ok(true));
        for node in topology.previous() {
            match Walk::begin(self, &topology.nodes()[node]).await {
                Ok(walk) => walks.push((node, walk)),
                Err(fault) => outcome = Err(fault.beforehand()),
            }
        }
        {
            let mut pass = self.array.rehash.pass.lock();
            pass.total_keys =
                walks.iter().flat_map(|(_, walk)| &walk.databases).map(|it| it.1).sum();
            (pass.scanned_keys, pass.stray_keys) = (0, 0);
        }
        for (node, walk) in walks {
            match self.drain(topology, node, walk).await {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                Err(fault) => outcome = Err(fault.beforehand()),
            }
        }
        outcome
    }

    async fn drain(&self, topology: &Topology, node: usize, mut walk: Walk) -> Result<bool, Fault> {
        let (locator, rehash) = (&self.array.locator, &self.array.rehash);
        let (mut step_keys, mut outcome) = (1, Ok(true));
        let is_interrupted = || topology.is_replaced() || !(rehash.is_wanted() && rehash.leads());
        while let Some((db, keys)) = walk.next(b"*", PAGE_KEYS).await? {
            let (leaving, staying): (Vec<_>, Vec<_>) =
                keys.into_iter().partition(|key| topology.is_leaving(locator, key, node));
            let is_stray = |key: &[u8]| {
                topology.owner_of(locator, key).ok() != Some(node)
                    && !topology.nodes()[node].keeps_to_itself(key)
            };
            rehash.pass.lock().stray_keys +=
                staying.iter().filter(|key| is_stray(key)).count() as u64;
            rehash.pass.lock().scanned_keys += staying.len() as u64;
            let mut leaving = &leaving[..];
            while !(leaving.is_empty() || is_interrupted()) {
                let rate = self.array.config().rehash_rate;
                let allowed =
                    if rate == 0 { KEYS_MAX as u64 } else { rate.div_ceil(STEPS_PER_SECOND) };
                let step = leaving
                    .split_off(..leaving.len().min(step_keys.min(allowed) as usize))
                    .unwrap_or_default();
                let (start, before, count) =
                    (Instant::now(), rehash.moved_bytes.load(Relaxed), step.len() as u64);
                if let Err(fault) =
                    self.move_keys(topology, step.iter().map(|key| (db, &**key))).await
                {
                    rehash.pass.lock().fault.get_or_insert_with(|| fault.clone());
                    outcome = Err(fault);
                }
                rehash.pass.lock().scanned_keys += count;
                let bytes_each = (rehash.moved_bytes.load(Relaxed) - before) / count;
                step_keys =
                    (STEP_BYTES / bytes_each.max(1)).clamp(1, (2 * step_keys).min(KEYS_MAX as u64));
                if let Some(micros) = (1_000_000 * count).checked_div(rate) {
                    let pause = tokio::time::sleep_until(start + Duration::from_micros(micros));
                    topology.replaced.run_until_cancelled(pause).await;
                }
            }
            if is_interrupted() {
                return Ok(false);
            }
        }
        outcome
    }
}
