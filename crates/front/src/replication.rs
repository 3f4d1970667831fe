//! Redis's replication, from both sides. Either side may be Redis.
//!
//! ```text
//! shards ─ feeds ─┐                     ┌─► replica
//!                 ├─► history: backlog ─┤
//! primary ────────┘                     └─► replica
//! ```
//!
//! A *history* is a stream of commands with a name, and the data is always the result of some length of it.
//! A primary writes its own, and a replica repeats its primary's byte for byte.
//!
//! | Module | Has |
//! |---|---|
//! | `history`, `backlog` | the stream, its names, and what is kept of it |
//! | `source` | the history with the replicas that read it |
//! | `feeding` | the task that adds the shards' writes to it |
//! | `serving`, `copying` | a replica's connection, and its full copy |
//! | `follower` | the link to a primary |
//! | `bookmark` | the place in a history that NDS keeps across a restart |

mod backlog;
mod bookmark;
mod copying;
mod feeding;
mod follower;
mod history;
mod serving;
mod source;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use feeding::Cuts;
pub(crate) use follower::{Stage, State};
use keyspace::ValueRef;
use parking_lot::Mutex;
use rdb::Compression;
pub(crate) use serving::{Greeting, SyncRequest, Wanted, serve_replica};
use shard::{Ending, Held};
use source::Source;
pub use source::{ReplicaReport, ReplicationReport};
use tokio::sync::watch;
use tracing::warn;

use crate::restrictions::Restriction;
use crate::{Server, errors};

#[derive(Default)]
pub(crate) struct Replication {
    pub(crate) source: Mutex<Source>,
    /// The history has grown, or a replica has acknowledged some of it.
    grown: watch::Sender<()>,
    acknowledged: watch::Sender<()>,
    /// Held from a cut of the feeds until they are in the history, and while a primary's commands are applied.
    /// So whoever has it can tell which offset the data is at.
    turn: tokio::sync::Mutex<()>,
    cuts: Cuts,
    is_bookmarked: AtomicBool,
    /// Its old data has been deleted for a copy that it has not loaded to the end.
    pub(crate) is_incomplete: AtomicBool,
    pub(crate) counts: Counts,

    /// Counts the changes of primary. Work for an earlier one is dropped.
    term: watch::Sender<u64>,
    pub(crate) state: Mutex<State>,
    /// Of the copy that is being received.
    pub(crate) received_bytes: AtomicU64,
}

#[derive(Default)]
pub(crate) struct Counts {
    pub(crate) full_syncs: AtomicU64,
    pub(crate) partial_syncs: AtomicU64,
    pub(crate) partial_syncs_refused: AtomicU64,
    pub(crate) output_bytes: AtomicU64,
}

impl Server {
    /// Becomes what `replicaof` says. The caller holds every shard.
    pub(crate) fn take_role(&self, held: &mut Held<'_>) {
        let (replication, is_replica) = (&self.replication, self.config().replicaof.is_some());
        self.restrictions.set(Restriction::Replica, is_replica);
        self.rule_expiry(held);
        for client in self.clients.all().iter().filter(|_| is_replica) {
            client.unblock(Ending::Closed(Some(errors::UNBLOCKED_BY_ROLE)));
        }
        {
            let mut state = replication.state.lock();
            replication.term.send_modify(|term| *term += 1);
            *state = State::default();
            self.restrictions.set(Restriction::LinkDown, is_replica);
        }
        let mut source = replication.source.lock();
        if !is_replica {
            // Our own writes will leave the history that we shared.
            source.history.branch();
            source.dismiss_all(self);
            source.restart();
            if replication.is_incomplete.load(Relaxed) {
                warn!(
                    "this server is a primary now, though it has only a part of its former primary's data"
                );
            }
            self.erase_bookmark(held);
        }
        // On a replica the feeds stay empty, unless something is wrong.
        self.set_feeding(held, is_replica || source.history.is_kept());
        source.review(self);
    }

    fn set_feeding(&self, held: &mut Held<'_>, is_on: bool) {
        let dump: keyspace::Dump = |value: ValueRef<'_>| rdb::dump(value, Compression::None);
        held.keyspaces().iter_mut().for_each(|it| it.set_feeding(is_on.then_some(dump)));
        self.replication.cuts.set_feeding(is_on);
    }
}

/// The name of a history, the mark that ends a copy, or the id of a process.
pub(crate) fn random_id() -> String {
    (0..40).map(|_| fastrand::digit(16)).collect()
}
