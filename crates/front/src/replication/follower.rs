//! Following a primary: Redis's `PSYNC`, from the replica's side.
//!
//! One task on the first worker keeps the link. `handshake` logs in and takes a full copy if it must,
//! and `stream` applies the commands that follow.

mod handshake;
mod link;
mod stream;

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use config::Primary;
use link::{Broken, Link};
use tracing::{error, info, warn};

use super::source::Source;
use crate::Server;
use crate::restrictions::Restriction;
use crate::worker::Worker;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Each attempt costs the primary a fork, and data that we cannot load will still be there.
const RETRY_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
pub(crate) struct State {
    pub(crate) stage: Stage,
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

    fn with_source<R>(self, work: impl FnOnce(&mut Source) -> R) -> Result<R, Broken> {
        let mut source = self.server.replication.source.lock();
        self.is_current().then(|| work(&mut source)).ok_or(Broken::Ended)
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
