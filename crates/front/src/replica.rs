//! Following a primary: Redis's `PSYNC`, from the replica's side.
//!
//! One task on the first worker keeps the link. `handshake` logs in and takes a full copy if it must,
//! and `stream` applies the commands that follow.

mod handshake;
mod link;
mod stream;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use config::Primary;
use link::{Broken, Link};
use parking_lot::Mutex;
use shard::{Ending, Held};
use tokio::sync::watch;
use tracing::{error, info, warn};

use crate::restrictions::Restriction;
use crate::worker::Worker;
use crate::{Server, errors};

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Each attempt costs the primary a fork, and data that we cannot load will still be there.
const RETRY_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Replication {
    /// Counts the changes of primary. Work for an earlier one is dropped.
    term: watch::Sender<u64>,
    pub(crate) state: Mutex<State>,
    /// Of the copy that is being received.
    pub(crate) received_bytes: AtomicU64,
}

#[derive(Clone, Default)]
pub(crate) struct State {
    pub(crate) stage: Stage,
    /// Where our data is in the primary's history, unless a copy is needed.
    pub(crate) place: Option<Place>,
    pub(crate) last_heard: Option<Instant>,
    pub(crate) down_since: Option<Instant>,
    /// Why the link last broke, until it is up again.
    pub(crate) error: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    #[default]
    Waiting,
    Connecting,
    Copying,
    Following,
}

#[derive(Clone)]
pub(crate) struct Place {
    pub(crate) history: String,
    /// How many bytes of it have been applied.
    pub(crate) offset: u64,
    db: usize,
}

impl Stage {
    /// As `ROLE` says it.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Waiting => "connect",
            Self::Connecting => "connecting",
            Self::Copying => "sync",
            Self::Following => "connected",
        }
    }
}

impl Server {
    /// Becomes what `replicaof` says. The caller holds every shard.
    pub(crate) fn take_role(&self, held: &mut Held<'_>) {
        let is_replica = self.config().replicaof.is_some();
        self.restrictions.set(Restriction::Replica, is_replica);
        self.rule_expiry(held);
        for client in self.clients.all().iter().filter(|_| is_replica) {
            client.unblock(Ending::Closed(Some(errors::UNBLOCKED_BY_ROLE)));
        }
        self.restrictions.set(Restriction::LinkDown, is_replica);
        let mut state = self.replication.state.lock();
        // Another primary may share the history, but our own writes will leave it.
        *state = State { place: state.place.take().filter(|_| is_replica), ..State::default() };
        self.replication.term.send_modify(|term| *term += 1);
    }
}

/// The following of one primary.
#[derive(Clone, Copy)]
struct Follower {
    server: &'static Server,
    term: u64,
}

impl Follower {
    /// While shards are held, the answer stays true.
    fn is_current(self) -> bool {
        *self.server.replication.term.borrow() == self.term && !self.server.is_stopping()
    }

    async fn ended(self) {
        let mut term = self.server.replication.term.subscribe();
        tokio::select! {
            _ = term.wait_for(|&term| term != self.term) => {}
            () = self.server.stopping() => {}
        }
    }

    fn update(self, change: impl FnOnce(&mut State)) {
        let mut state = self.server.replication.state.lock();
        if self.is_current() {
            change(&mut state);
            self.server.restrictions.set(Restriction::LinkDown, state.stage != Stage::Following);
        }
    }

    fn place(self) -> Option<Place> {
        self.server.replication.state.lock().place.clone()
    }

    async fn follow(self, worker: &'static Worker, primary: &Primary) {
        let (host, port) = (&primary.host, primary.port);
        info!(host, port, "following a primary");
        while self.is_current() {
            self.update(|state| state.stage = Stage::Connecting);
            self.server.replication.received_bytes.store(0, Relaxed);
            let Err(broken) = self.follow_one_link(worker, primary).await;
            let (reason, pause) = match broken {
                Broken::Ended => return,
                Broken::Link(reason) => (reason, RETRY_PAUSE),
                Broken::Refused(reason) => (reason, RETRY_PAUSE_AFTER_REFUSAL),
            };
            self.update(|state| {
                if state.error.as_ref() != Some(&reason) && pause == RETRY_PAUSE {
                    warn!(host, port, "the link to the primary is down: {reason}");
                } else if state.error.as_ref() != Some(&reason) {
                    error!(host, port, "cannot follow the primary: {reason}");
                }
                if state.stage == Stage::Following {
                    state.down_since = Some(Instant::now());
                }
                (state.stage, state.error) = (Stage::Waiting, Some(reason));
            });
            _ = tokio::time::timeout(pause, self.ended()).await;
        }
    }

    async fn follow_one_link(
        self,
        worker: &'static Worker,
        primary: &Primary,
    ) -> Result<std::convert::Infallible, Broken> {
        let mut link = Link::connect(self, primary).await?;
        let place = self.synchronize(worker, &mut link).await?;
        self.apply_stream(worker, &mut link, place).await
    }
}

impl Worker {
    /// Runs until the server stops.
    pub(crate) async fn follow_primaries(&'static self) {
        let server = self.server;
        while !server.is_stopping() {
            let follower = Follower { server, term: *server.replication.term.borrow() };
            let primary = server.config().replicaof.clone();
            match primary {
                Some(primary) => follower.follow(self, &primary).await,
                None => follower.ended().await,
            }
        }
    }
}
