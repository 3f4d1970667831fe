//! Moves the shards' writes into the history, and waits for replicas to have them.
//!
//! Each cut of the feeds becomes one transaction. So a replica is only ever in a state that the primary has been
//! in, whatever the number of shards on either side.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use keyspace::Feed;
use parking_lot::Mutex;
use resp::Args;
use shard::{Held, ShardSet};
use tokio::sync::watch;
use tracing::{info, warn};

use super::source::{Phase, Source};
use crate::Server;
use crate::restrictions::Restriction;
use crate::worker::Worker;

/// A lone write is cut at once. Those that follow it wait this long for company, unless a client waits for them.
const CUT_PAUSE: Duration = Duration::from_micros(500);

/// With more than this waiting for a cut that cannot be made, replicas miss messages.
const MESSAGE_BYTES_MAX: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Cuts {
    is_feeding: AtomicBool,
    begun: AtomicU64,
    finished: watch::Sender<u64>,
    /// The last that anybody waits for.
    awaited: AtomicU64,
    /// `PUBLISH` commands, which belong to no shard.
    messages: Mutex<Vec<u8>>,
}

/// A cut that has begun. Its maker has the replication's turn.
pub(super) struct Cut {
    number: u64,
    /// Taken before the feeds, so that no message overtakes an earlier write of its client.
    messages: Vec<u8>,
}

impl Cuts {
    pub(super) fn set_feeding(&self, is_on: bool) {
        self.is_feeding.store(is_on, SeqCst);
    }

    pub(super) fn begin(&self) -> Cut {
        let number = self.begun.fetch_add(1, SeqCst) + 1;
        Cut { number, messages: std::mem::take(&mut self.messages.lock()) }
    }

    fn is_awaited(&self) -> bool {
        self.awaited.load(SeqCst) > self.begun.load(SeqCst)
    }
}

impl Cut {
    /// Returns false if the data has left a history that is not ours.
    pub(super) fn finish(self, server: &Server, source: &mut Source, feeds: &[Feed]) -> bool {
        let (history, has_writes) = (&mut source.history, !feeds.iter().all(Feed::is_empty));
        let has_strayed = history.is_lent && has_writes;
        if !history.is_lent && (has_writes || !self.messages.is_empty()) {
            if has_writes {
                history.push(b"*1\r\n$5\r\nMULTI\r\n");
                Feed::join(feeds, |bytes| history.push(bytes));
                history.push(b"*1\r\n$4\r\nEXEC\r\n");
            }
            history.push(&self.messages);
            source.written = history.end.offset;
            source.publish(server);
        }
        server.replication.cuts.finished.send_replace(self.number);
        !has_strayed
    }
}

impl Worker {
    /// One worker runs this.
    pub(crate) async fn feed_replicas(&self) {
        let (server, feeds) = (self.server, self.server.shards.feeds());
        let (replication, cuts) = (&server.replication, &server.replication.cuts);
        loop {
            while !(cuts.is_awaited() || server.has_uncut_writes()) {
                feeds.changed.notified().await;
            }
            let turn = replication.turn.lock().await;
            let (cut, taken) = (cuts.begin(), self.shard.cut_feeds().await);
            let is_in_step = cut.finish(server, &mut replication.source.lock(), &taken);
            drop((turn, taken));
            if !is_in_step {
                self.start_over().await;
            }
            let due = tokio::time::Instant::now() + CUT_PAUSE;
            while !(cuts.is_awaited() || feeds.are_urgent())
                && tokio::time::timeout_at(due, feeds.changed.notified()).await.is_ok()
            {
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    /// A write that was admitted before the server became a replica has run after it did.
    pub(super) async fn start_over(&self) {
        warn!(
            "a late write has made this replica differ from its primary, so it needs a full copy"
        );
        let server = self.server;
        let forget = move |held: &mut Held<'_>| {
            server.replication.term.send_modify(|term| *term += 1);
            server.forget_history(held);
        };
        self.shard.hold(ShardSet::only(0), forget).await;
    }

    /// A primary without replicas does not pay for them.
    pub(super) async fn stop_feeding(&self) {
        let (server, _turn) = (self.server, self.server.replication.turn.lock().await);
        let stop = move |held: &mut Held<'_>| {
            let mut source = server.replication.source.lock();
            if source.is_unneeded(&server.config()) {
                info!("dropping the backlog, after repl-backlog-ttl without a replica");
                source.history.forget();
                server.set_feeding(held, false);
            }
        };
        self.shard.hold(server.shards.all(), stop).await;
    }
}

impl Server {
    /// The caller holds the first shard.
    pub(super) fn forget_history(&self, held: &mut Held<'_>) {
        let mut source = self.replication.source.lock();
        source.history.forget();
        source.dismiss_all(self);
        self.erase_bookmark(held);
    }

    /// Passes `PUBLISH` or `SPUBLISH` on to the replicas. On a replica it stays local, as in Redis.
    #[inline]
    pub(crate) fn feed_message(&self, args: Args<'_>) {
        let cuts = &self.replication.cuts;
        if cuts.is_feeding.load(Relaxed) && !self.restrictions.has(Restriction::Replica) {
            let mut messages = cuts.messages.lock();
            if messages.is_empty() {
                self.shards.feeds().changed.notify_one();
            }
            if messages.len() < MESSAGE_BYTES_MAX {
                resp::write_request(&mut messages, args.iter());
            }
        }
    }

    fn has_uncut_writes(&self) -> bool {
        !(self.shards.feeds().are_empty() && self.replication.cuts.messages.lock().is_empty())
    }

    /// Whether the history lacks some write that has been made.
    pub(crate) fn is_history_behind(&self) -> bool {
        let cuts = &self.replication.cuts;
        // In this order: a cut begins before it empties the feeds.
        self.has_uncut_writes() || cuts.begun.load(SeqCst) > *cuts.finished.borrow()
    }

    /// Waits until it has them. It can be cancelled.
    pub(crate) async fn complete_history(&self) {
        if self.is_history_behind() {
            self.await_cut().await;
        }
    }

    /// This also waits for the jobs that are running. One of them may have served a blocked client already.
    async fn await_cut(&self) {
        let cuts = &self.replication.cuts;
        let number = cuts.begun.load(SeqCst) + 1;
        cuts.awaited.fetch_max(number, SeqCst);
        self.shards.feeds().changed.notify_one();
        _ = cuts.finished.subscribe().wait_for(|&finished| finished >= number).await;
    }

    /// How many replicas are known to have every write that has been made.
    pub(crate) fn replicas_in_step(&self) -> usize {
        let is_behind = self.is_history_behind();
        let source = self.replication.source.lock();
        if is_behind { 0 } else { source.holders_of(source.written) }
    }

    /// Waits until `wanted` replicas have every write that has been made. If it is cancelled, `count` is how many do.
    pub(crate) async fn wait_for_replicas(&self, wanted: usize, count: &mut usize) {
        let replication = &self.replication;
        if replication.cuts.is_feeding.load(SeqCst) {
            self.await_cut().await;
        }
        let (mut acknowledged, offset) =
            (replication.acknowledged.subscribe(), replication.source.lock().written);
        loop {
            {
                let mut source = replication.source.lock();
                *count = source.holders_of(offset);
                if *count >= wanted {
                    return;
                }
                source.ask(self, offset);
            }
            _ = acknowledged.changed().await;
        }
    }

    /// Before a shutdown: waits until those that are still connected have every write.
    pub(crate) async fn let_replicas_catch_up(&self) {
        self.complete_history().await;
        let mut acknowledged = self.replication.acknowledged.subscribe();
        loop {
            {
                let mut source = self.replication.source.lock();
                let online = source
                    .replicas
                    .iter()
                    .filter(|it| it.phase == Phase::Online && it.acknowledges);
                let written = source.written;
                if online.clone().all(|it| it.acknowledged >= Some(written)) {
                    return;
                }
                source.ask(self, written);
            }
            _ = acknowledged.changed().await;
        }
    }
}
