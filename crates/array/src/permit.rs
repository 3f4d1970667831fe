//! Whether a proxy that shares its ring may route by it.
//!
//! The others change the ring without it once its lease has ended. So it counts that time itself, from before it asked
//! for the lease, and stops earlier.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};
use tracing::{info, warn};

use crate::{Array, Fault};

/// The part of a lease that is used. The rest is for requests on their way to a node, and for clocks that run apart.
const USED: f64 = 0.75;

pub(crate) struct Permit {
    origin: Instant,
    /// In nanoseconds since `origin`.
    end: AtomicU64,
    changed: watch::Sender<()>,
    /// The end of the permit has been noticed, and nothing may be routed.
    pub(crate) halted: watch::Sender<()>,
    /// The latest thing that went wrong.
    trouble: Mutex<String>,
}

impl Default for Permit {
    fn default() -> Self {
        let (end, changed, halted) = Default::default();
        let trouble = Mutex::new("etcd has not answered yet".into());
        Self { origin: Instant::now(), end, changed, halted, trouble }
    }
}

impl Permit {
    pub(crate) fn end_of(asked_at: Instant, lease: Duration) -> Instant {
        asked_at + lease.mul_f64(USED)
    }

    #[inline]
    fn end(&self) -> Instant {
        self.origin + Duration::from_nanos(self.end.load(Relaxed))
    }

    #[inline]
    pub(crate) fn is_held(&self) -> bool {
        Instant::now() < self.end()
    }

    pub(crate) fn hold_until(&self, end: Instant) {
        self.end.store((end - self.origin).as_nanos() as u64, Relaxed);
        self.changed.send_replace(());
    }

    pub(crate) fn give_up(&self, cause: impl ToString) {
        self.note_trouble(cause);
        self.hold_until(self.origin);
    }

    pub(crate) fn note_trouble(&self, cause: impl ToString) {
        *self.trouble.lock() = cause.to_string();
    }

    pub(crate) fn fault(&self) -> Fault {
        Fault::unleased(&*self.trouble.lock())
    }

    pub(crate) async fn held(&self) {
        let mut changed = self.changed.subscribe();
        while !self.is_held() {
            _ = changed.changed().await;
        }
    }

    pub(crate) async fn lapsed(&self) {
        let mut changed = self.changed.subscribe();
        while self.is_held() {
            _ = timeout_at(self.end(), changed.changed()).await;
        }
    }

    /// For a change of `array-serve-without-lease`.
    pub(crate) fn review(&self) {
        self.changed.send_replace(());
    }
}

impl Array {
    /// Fails if a key may no longer be where this proxy would look for it.
    #[inline]
    pub fn check_permit(&self) -> Result<(), Fault> {
        match &self.sharing {
            Some(it) if !(it.permit.is_held() || self.config().serve_without_lease) => {
                Err(it.permit.fault())
            }
            _ => Ok(()),
        }
    }

    /// Ends when [`Self::check_permit`] next begins to fail.
    pub(crate) async fn halted(&self) -> Fault {
        let Some(sharing) = &self.sharing else { return std::future::pending().await };
        _ = sharing.permit.halted.subscribe().changed().await;
        sharing.permit.fault()
    }

    /// Ends once the lease is not held, whatever the operator allows.
    pub(crate) async fn unleased(&self) -> Fault {
        let Some(sharing) = &self.sharing else { return std::future::pending().await };
        sharing.permit.lapsed().await;
        sharing.permit.fault()
    }

    /// Stops what is under way whenever the permit ends.
    pub(crate) async fn enforce(&self, permit: &Permit) {
        let (label, mut changed) = (self.config().label().to_owned(), permit.changed.subscribe());
        let (mut was_held, mut was_routing) = (false, false);
        loop {
            let (is_held, is_routing) = (permit.is_held(), self.check_permit().is_ok());
            match (was_held, is_held) {
                (false, true) => info!(array = label, "this proxy holds a lease on the ring"),
                (true, false) => {
                    self.rehash.lead(false);
                    warn!(
                        array = label,
                        cause = permit.fault().cause(),
                        "this proxy has lost its lease on the ring"
                    );
                }
                _ => {}
            }
            if was_routing && !is_routing {
                permit.halted.send_replace(());
            }
            (was_held, was_routing) = (is_held, is_routing);
            tokio::select! {
                () = permit.lapsed(), if is_held => {}
                _ = changed.changed() => {}
            }
        }
    }
}
