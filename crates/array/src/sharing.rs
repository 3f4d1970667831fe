//! Several proxies with one ring, which etcd holds. `docs/cluster.md` lists the keys.
//!
//! A proxy enters itself under a lease, and only then reads the ring. In its entry it says which *epoch* it has drained
//! to: no command that it routed by an earlier ring is under way. Keys may move once every entry has the ring's epoch. A
//! proxy whose entry has gone has stopped routing before that, by its own clock; see [`permit`](crate::permit).
//!
//! The proxy that has been entered longest leads the rehash.

use std::cell::Cell;
use std::convert::Infallible;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use config::ArrayConfig;
use etcd::{Client, Lease, Listing, Revision};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use crate::permit::Permit;
use crate::state::State;
use crate::topology::Rings;
use crate::{Array, Fault, Pool};

const STATE: &str = "state";
const PLACEMENT: &str = "placement";
const PROXIES: &str = "proxies/";
const PROGRESS: &str = "progress";

const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// Each attempt holds up the changes of the other proxies for a moment.
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

const PROGRESS_PERIOD: Duration = Duration::from_millis(500);

/// A lease is renewed this often in its time. So a few attempts can fail, each on another member of etcd.
const RENEWALS: u32 = 6;

pub(crate) struct Sharing {
    pub(crate) client: Client,
    pub(crate) permit: Permit,
    prefix: String,
    /// Of the state that this proxy has, or 0 before it has had any from etcd.
    revision: AtomicI64,
    /// When etcd was last seen to have it.
    confirmed_at: Mutex<Option<Instant>>,
    /// Of the state file, at the start.
    saved_epoch: u64,
    lease: Mutex<Option<Lease>>,
    proxies: AtomicUsize,
    pub(crate) leaving: tokio_util::sync::CancellationToken,
}

pub struct SharingReport {
    /// Why there is no lease.
    pub fault: Option<Fault>,
    /// Those that had a lease when etcd last answered.
    pub proxies: usize,
    pub is_leader: bool,
}

enum Trouble {
    Passing(String),
    /// The lease must be given up.
    Final(String),
}

impl From<etcd::Error> for Trouble {
    fn from(error: etcd::Error) -> Self {
        Self::Passing(error.to_string())
    }
}

impl Sharing {
    pub(crate) fn new(config: &ArrayConfig, saved_epoch: u64) -> Option<Self> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let credentials = config
            .etcd_auth
            .first_chunk()
            .map(|words: &[_; 2]| words.each_ref().map(|it| text(it)));
        let patience = (config.etcd_lease / RENEWALS)
            .clamp(Duration::from_millis(500), Duration::from_secs(5));
        let stem = text(config.etcd_prefix.as_deref().unwrap_or_default());
        let (permit, revision, confirmed_at, lease, proxies, leaving) = Default::default();
        (!config.etcd.is_empty()).then(|| Self {
            client: Client::new(config.etcd.clone(), credentials, patience),
            prefix: format!("{}/{}/", stem.trim_end_matches('/'), config.label()),
            permit,
            revision,
            confirmed_at,
            saved_epoch,
            lease,
            proxies,
            leaving,
        })
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Replaces the state that this proxy has. The caller holds [`Array::changing`].
    pub(crate) async fn publish(&self, state: &str) -> Result<(), Fault> {
        match self
            .client
            .put_if_unchanged(&[(&self.key(STATE), state)], self.revision.load(Relaxed))
            .await
        {
            Ok(Some(revision)) => {
                self.revision.store(revision, Relaxed);
                Ok(())
            }
            Ok(None) => {
                Err(Fault::other("another proxy has changed the array at the same time; try again"))
            }
            Err(error) => Err(Fault::other(format_args!(
                "the change may or may not have been stored: {error}"
            ))),
        }
    }
}

impl Array {
    /// Whether other proxies may be moving keys.
    pub fn is_shared(&self) -> bool {
        self.sharing.is_some()
    }

    pub fn sharing_report(&self) -> Option<SharingReport> {
        self.sharing.as_ref().map(|Sharing { permit, proxies, .. }| SharingReport {
            fault: (!permit.is_held()).then(|| permit.fault()),
            proxies: proxies.load(Relaxed),
            is_leader: self.rehash.leads(),
        })
    }

    /// Waits until the proxy has a ring to route by.
    pub async fn joined(&self) {
        if let Some(sharing) = &self.sharing {
            sharing.permit.held().await;
        }
    }

    /// Stops routing, and spares the other proxies the wait for our lease to end.
    pub async fn leave(&self) {
        let Some(sharing) = &self.sharing else { return };
        sharing.leaving.cancel();
        sharing.permit.give_up("it is stopping");
        let lease = sharing.lease.lock().take();
        if let Some(lease) = lease {
            // Otherwise it ends by itself.
            _ = timeout(Duration::from_secs(1), sharing.client.revoke(lease)).await;
        }
    }
}

impl Pool {
    /// Holds one lease after another.
    pub(crate) async fn share(&self, sharing: &Sharing) {
        let (label, mut last_cause) = (self.array.config().label().to_owned(), String::new());
        loop {
            let Err(trouble) = self.hold_lease(sharing).await;
            let (cause, pause) = match trouble {
                Trouble::Passing(cause) => (cause, RETRY_PAUSE),
                Trouble::Final(cause) => (cause, REFUSED_PAUSE),
            };
            sharing.permit.give_up(&cause);
            if cause != std::mem::replace(&mut last_cause, cause.clone()) {
                warn!(array = label, cause, "cannot share the ring, and will keep trying");
            }
            let lease = sharing.lease.lock().take();
            if let Some(lease) = lease {
                _ = sharing.client.revoke(lease).await;
            }
            sleep(pause).await;
        }
    }

    async fn hold_lease(&self, sharing: &Sharing) -> Result<Infallible, Trouble> {
        let (asked_at, wanted) = (Instant::now(), self.array.config().etcd_lease);
        let (lease, time) = sharing.client.grant(wanted).await?;
        *sharing.lease.lock() = Some(lease);
        let (end, has_joined) = (Cell::new(Permit::end_of(asked_at, time)), Cell::new(false));
        let member = Member { pool: self, sharing, lease, time, end, has_joined };
        tokio::select! {
            ended = member.renew() => ended,
            ended = member.attend() => ended,
        }
    }

    /// Brings the state up to date. The caller holds [`Array::changing`].
    pub(crate) async fn refresh(&self, sharing: &Sharing) -> Result<(), Fault> {
        if !sharing.permit.is_held() {
            return Err(sharing.permit.fault());
        }
        let refreshed =
            async { self.adopt(sharing, &sharing.client.list(&sharing.prefix).await?).await };
        refreshed
            .await
            .map_err(|(Trouble::Passing(cause) | Trouble::Final(cause))| Fault::other(cause))
    }

    /// Takes the state from a listing, or gives etcd ours if it has none. The caller holds [`Array::changing`].
    async fn adopt(&self, sharing: &Sharing, listing: &Listing) -> Result<(), Trouble> {
        let (array, config) = (self.array, self.array.config().clone());
        let unusable = |problem: String| {
            Trouble::Final(format!("cannot use {}: {problem}", sharing.key(STATE)))
        };
        let Some(entry) = listing.get(STATE) else { return self.seed(sharing, 0).await };
        let (ours, theirs) = (
            config.placement_lines(),
            listing.get(PLACEMENT).map(|it| String::from_utf8_lossy(&it.value)),
        );
        let lines = theirs.iter().flat_map(|it| it.lines()).zip(ours.lines());
        if let Some((theirs, _)) = lines.into_iter().find(|(theirs, ours)| theirs != ours) {
            let theirs = theirs.escape_debug();
            return Err(Trouble::Final(format!(
                "the other proxies place keys in another way, with '{theirs}'"
            )));
        }
        let known = sharing.revision.load(Relaxed);
        let state = State::parse(&entry.value).map_err(unusable)?;
        if let Some(problem) = state.rings.lines.iter().find_map(|ring| config.ring_problem(ring)) {
            return Err(unusable(format!("its rings do not suit the configuration: {problem}")));
        }
        let (rings, nodes) = self.rings_and_nodes();
        if known != 0 && age(&state.rings) < age(&rings) {
            warn!(
                array = config.label(),
                "etcd has gone back to an earlier ring; restoring the later one"
            );
            return self.seed(sharing, entry.changed).await;
        }
        if known == 0 && state.rings.epoch < sharing.saved_epoch {
            let (ours, theirs) = (sharing.saved_epoch, state.rings.epoch);
            return Err(Trouble::Final(format!(
                "its state file has epoch {ours}, and etcd only {theirs}; delete whichever is wrong, and restart"
            )));
        }
        let confirmed_at = sharing.confirmed_at.lock().replace(Instant::now());
        if entry.changed != known || state.rings != rings {
            array.take_replay(state.replay, confirmed_at.map(Instant::into_std));
            array.keep_copy(&state.rings, state.is_rehashing).await;
            sharing.revision.store(entry.changed, Relaxed);
            match state.rings == rings {
                true => array.rehash.want(state.is_rehashing),
                false => drop(self.switch(state.rings, &nodes, state.is_rehashing)),
            }
        }
        Ok(())
    }

    async fn seed(&self, sharing: &Sharing, seen: Revision) -> Result<(), Trouble> {
        let (array, (rings, _)) = (self.array, self.rings_and_nodes());
        let (state, placement) =
            (array.spell(&rings, array.rehash.is_wanted()), array.config().placement_lines());
        let puts = [(&*sharing.key(STATE), &*state), (&sharing.key(PLACEMENT), &placement)];
        let revision = sharing.client.put_if_unchanged(&puts, seen).await?;
        sharing
            .revision
            .store(revision.ok_or(Trouble::Passing("another proxy was first".into()))?, Relaxed);
        info!(array = array.config().label(), "gave etcd this proxy's ring");
        Ok(())
    }
}

/// The end of a rehash drops the previous rings, and keeps the epoch.
fn age(rings: &Rings) -> (u64, bool) {
    (rings.epoch, rings.lines.len() == 1)
}

/// A proxy, for as long as one lease lasts.
struct Member<'a> {
    pool: &'a Pool,
    sharing: &'a Sharing,
    lease: Lease,
    time: Duration,
    /// Of the permit, once it `has_joined`.
    end: Cell<Instant>,
    has_joined: Cell<bool>,
}

impl Member<'_> {
    /// A lease that has lasted makes the permit good again, however long etcd was out of reach: no key has moved without us.
    async fn renew(&self) -> Result<Infallible, Trouble> {
        let (Sharing { client, permit, .. }, mut pause) = (self.sharing, self.time / RENEWALS);
        loop {
            sleep(pause).await;
            let asked_at = Instant::now();
            pause = match client.renew(self.lease).await {
                Ok(Some(time)) => {
                    self.end.set(Permit::end_of(asked_at, time));
                    self.grant_permit();
                    self.time / RENEWALS
                }
                Ok(None) => return Err(Trouble::Passing("its lease has expired".into())),
                Err(error) => {
                    permit.note_trouble(error);
                    RETRY_PAUSE
                }
            };
        }
    }

    fn grant_permit(&self) {
        if self.has_joined.get() && !self.sharing.leaving.is_cancelled() {
            self.sharing.permit.note_trouble("etcd has not renewed its lease in time");
            self.sharing.permit.hold_until(self.end.get());
        }
    }

    async fn attend(&self) -> Result<Infallible, Trouble> {
        let name = format!("{PROXIES}{:x}", self.lease.id());
        self.sharing.client.put(&self.sharing.key(&name), "", self.lease).await?;
        loop {
            match self.take_turn(&name).await {
                Ok(()) => {}
                Err(Trouble::Passing(cause)) => {
                    self.sharing.permit.note_trouble(cause);
                    sleep(RETRY_PAUSE).await;
                }
                Err(trouble) => return Err(trouble),
            }
        }
    }

    /// Acts on what etcd has now, and waits until there may be more to do.
    async fn take_turn(&self, name: &str) -> Result<(), Trouble> {
        let (array, sharing @ Sharing { client, prefix, .. }) = (self.pool.array, self.sharing);
        let turn = array.changing.lock().await;
        let listing = client.list(prefix).await?;
        let own =
            listing.get(name).ok_or_else(|| Trouble::Final("its entry in etcd has gone".into()))?;
        self.pool.adopt(sharing, &listing).await?;
        let (epoch, drained, opened) = {
            let topology = array.topology();
            (topology.epoch(), topology.drained.clone(), topology.opened.clone())
        };
        drop(turn);

        let proxies = || listing.entries.iter().filter(|entry| entry.name.starts_with(PROXIES));
        let has_drained = |entry: &etcd::Entry| entry.value == epoch.to_string().as_bytes();
        let was_drained = drained.is_cancelled();
        if was_drained && !has_drained(own) {
            client.put(&sharing.key(name), &epoch.to_string(), self.lease).await?;
        }
        if was_drained && proxies().all(|entry| entry.name == name || has_drained(entry)) {
            opened.cancel();
        }
        if was_drained && !self.has_joined.replace(true) {
            self.grant_permit();
        }
        sharing.proxies.store(proxies().count(), Relaxed);
        let leads = sharing.permit.is_held() && proxies().all(|entry| entry.created >= own.created);
        array.rehash.lead(leads);
        if !leads && let Some(progress) = listing.get(PROGRESS) {
            array.rehash.take_progress(&progress.value);
        }

        let report = async {
            let told = listing.get(PROGRESS).map(|entry| &entry.value[..]);
            loop {
                sleep(PROGRESS_PERIOD).await;
                let progress = array.rehash.progress();
                if told != Some(progress.as_bytes()) {
                    return client.put(&sharing.key(PROGRESS), &progress, self.lease).await;
                }
            }
        };
        // A member of etcd may stall without a word.
        tokio::select! {
            changed = timeout(self.time / 2, client.await_change(prefix, listing.revision)) => changed.unwrap_or(Ok(()))?,
            () = drained.cancelled(), if !was_drained => {}
            () = sharing.permit.held(), if !sharing.permit.is_held() => {}
            reported = report, if leads => reported?,
        }
        Ok(())
    }
}
