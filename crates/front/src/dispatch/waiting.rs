//! A command that waits: blocked on keys, on a node or for replicas, or postponed by a pause or a long script.
//!
//! The connection meanwhile sends the earlier replies, and reads on, so that it sees a client leave.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use commands::{Attempt, CommandError, Flags};
use keyspace::{UnixMillis, Waiter};
use resp::{Args, ProtocolError, Reply, Request, Requests};
use shard::{Blocked, Ending, Held, Peer, conclude};
use tokio::sync::oneshot;
use tokio::time::Sleep;

use super::Dispatcher;
use crate::buffers::Buffers;
use crate::context::Context;
use crate::handlers::Entry;
use crate::restrictions::Restriction;
use crate::{errors, socket_state};

/// A handoff takes microseconds, unless it needs the disk.
const QUICK_RETRIES: usize = 32;
const RETRY_PAUSE: Duration = Duration::from_millis(1);

/// The end of a wait, once it has come.
pub(crate) type Ended = Pin<Box<dyn Future<Output = Ending>>>;

/// How another client wants a wait to end.
pub(crate) type Interrupted = oneshot::Receiver<Ending>;

pub(crate) enum Wait {
    Blocked {
        command: &'static Entry,
        blocked: Arc<Blocked>,
        timer: Option<Pin<Box<Sleep>>>,
        is_muted: bool,
    },
    /// It waits for another server. `ending` is what `ended` has given.
    Forwarded { command: &'static Entry, ended: Ended, ending: Option<Ending>, is_muted: bool },
    /// It is admitted afresh when `change` has come, which leaves `None`.
    Postponed {
        requests: Requests,
        request: Request,
        change: Option<Pin<Box<dyn Future<Output = ()>>>>,
    },
}

pub(super) enum Tried {
    Answered,
    Blocked(Arc<Blocked>),
    /// One of its keys is owed to an earlier waiter.
    TooSoon,
}

impl Dispatcher {
    /// Answers a command that asks to wait, or begins its wait.
    pub(super) async fn run_blocking(
        &mut self,
        command: &'static Entry,
        attempt: Attempt,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        for tries in 0.. {
            let (needs, (requests, request)) =
                (self.needs_of(command, args), Requests::copy_of(args));
            let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
                context.try_blocking(held, (command, attempt), requests.args(request), out)
            };
            match self.hold(needs, out, run).await {
                Err(busy) => return self.send_rejection(Some(command.id), &busy, out),
                Ok(Tried::Answered) => return,
                Ok(Tried::Blocked(blocked)) => {
                    self.footprint.flags = Flags::empty();
                    return self.begin_wait(command, blocked);
                }
                Ok(Tried::TooSoon) if tries < QUICK_RETRIES => tokio::task::yield_now().await,
                Ok(Tried::TooSoon) => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }

    pub(super) fn begin_wait(&mut self, command: &'static Entry, blocked: Arc<Blocked>) {
        // The millisecond of a deadline has to be over.
        let left =
            |deadline: UnixMillis| deadline.0.saturating_sub(UnixMillis::now().0).max(0) as u64 + 1;
        let timer = blocked
            .deadline()
            .map(|it| Box::pin(tokio::time::sleep(Duration::from_millis(left(it)))));
        self.wait = Some(Box::new(Wait::Blocked { command, blocked, timer, is_muted: false }));
    }

    pub(crate) fn begin_remote_wait(&mut self, command: &'static Entry, ended: Ended) {
        self.wait =
            Some(Box::new(Wait::Forwarded { command, ended, ending: None, is_muted: false }));
    }

    /// Runs a command whose `handler` begins a wait, or fails.
    pub(crate) fn block(
        &mut self,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
        handler: impl FnOnce(&mut Self, Interrupted) -> Result<Ended, CommandError>,
    ) {
        let (server, stats) = (self.worker.server, self.worker.shard.stats());
        let (mut stopwatch, (interrupted, _)) =
            (stats.stopwatch(), self.session.client.expect_interrupt());
        let outcome =
            handler(self, interrupted).map(|ended| self.begin_remote_wait(command, ended));
        self.session.client.forwarded.lock().take_if(|_| outcome.is_err());
        let nanos = conclude(command.id, outcome, out.mark(), out, stats, &mut stopwatch);
        Context::new(server, &mut self.session).observe(command, args, nanos, stats);
    }

    /// Returns whether a command with these flags has to wait, and if so begins its wait.
    pub(super) fn postpone(&mut self, flags: Flags, args: Args<'_>) -> bool {
        let Some(change) = self.worker.server.restrictions.postponement(flags) else {
            return false;
        };
        let (requests, request) = Requests::copy_of(args);
        self.wait =
            Some(Box::new(Wait::Postponed { requests, request, change: Some(Box::pin(change)) }));
        true
    }

    /// When this is ready, [`Self::run`] goes on. A client that is closing waits no longer.
    pub(crate) fn poll_wait(&mut self, context: &mut std::task::Context<'_>) -> Poll<()> {
        if self.session.closing {
            self.give_up_waiting();
        }
        match self.wait.as_deref_mut() {
            Some(Wait::Blocked { blocked, timer, .. }) if !blocked.is_gone() => {
                ready!(timer.as_mut().map_or(Poll::Pending, |timer| timer.as_mut().poll(context)));
                blocked.end(Ending::TimedOut);
            }
            Some(Wait::Forwarded { ended, ending: ending @ None, .. }) => {
                *ending = Some(ready!(ended.as_mut().poll(context)));
            }
            Some(Wait::Postponed { change: slot, .. }) => {
                ready!(
                    slot.as_mut().map_or(Poll::Ready(()), |change| change.as_mut().poll(context))
                );
                *slot = None;
            }
            _ => {}
        }
        Poll::Ready(())
    }

    /// A client that has been served already can still be sent its reply.
    pub(crate) fn give_up_waiting(&mut self) {
        self.session.client.unblock(Ending::Closed(None));
        self.wait.take_if(|wait| matches!(**wait, Wait::Postponed { .. }));
    }

    /// Finishes the command that was waiting, if its wait is over. Returns its flags.
    pub(super) async fn resume(&mut self, buffers: &mut Buffers) -> Flags {
        let config = self.worker.server.config();
        self.limit_output(&config, buffers);
        let has_too_much =
            buffers.parser.requests().used_bytes() > config.client_query_buffer_limit;
        drop(config);
        let is_over = |wait: &mut Box<Wait>| match &**wait {
            Wait::Blocked { blocked, .. } => blocked.is_gone(),
            Wait::Forwarded { ending, .. } => ending.is_some(),
            Wait::Postponed { change, .. } => change.is_none(),
        };
        let Buffers { batch, out, .. } = buffers;
        let mut start = out.len();
        match self.wait.take_if(is_over).map(|wait| *wait) {
            Some(Wait::Blocked { command, blocked, is_muted, .. }) => {
                self.answer_blocked(command, blocked.take_ending(), is_muted, out);
            }
            Some(Wait::Forwarded { command, ending, is_muted, .. }) => {
                self.answer_blocked(command, ending, is_muted, out);
            }
            Some(Wait::Postponed { mut requests, request, .. }) => {
                start = Box::pin(self.run_alone(&mut requests, request, batch, out)).await;
            }
            None if has_too_much => self.refuse_malformed(&ProtocolError::RequestTooLarge, out),
            None => {}
        }
        self.end_step(start..out.len(), 1)
    }

    fn answer_blocked(
        &mut self,
        command: &Entry,
        ending: Option<Ending>,
        is_muted: bool,
        out: &mut Reply,
    ) {
        // In this order, so that others never take it for a client that is postponed.
        self.session.status.is_waiting = false;
        self.session.publish();
        *self.session.client.blocked.lock() = None;
        *self.session.client.forwarded.lock() = None;
        let (ending, mark) = (ending.expect("its wait is over"), out.mark());
        self.session.closing |= matches!(ending, Ending::Closed(_));
        match ending {
            Ending::Answered(reply) => {
                self.footprint.flags |= command.spec.flags;
                out.append(&reply);
            }
            Ending::TimedOut => out.null_array(),
            Ending::Failed(error) | Ending::Closed(Some(error)) => {
                self.worker.shard.stats().record_failure(command.id, Some(&error));
                out.error(error.message());
            }
            Ending::Closed(None) => {}
        }
        if is_muted {
            out.rewind(mark);
        }
    }
}

impl Context<'_> {
    pub(super) fn try_blocking(
        &mut self,
        held: &mut Held<'_>,
        (command, attempt): (&Entry, Attempt),
        args: Args<'_>,
        out: &mut Reply,
    ) -> Tried {
        let (db, mut keys, mut block) =
            (self.session.status.db, command.spec.key_positions(args), None);
        if held.with_db(db, |db| keys.any(|position| db.is_handed_off(&args[position]))) {
            return Tried::TooSoon;
        }
        self.count(command, args, out, held.stats(), |this, out| {
            this.on_keys(held, command, args, |db| attempt(db, args, out).map(|it| block = it))
        });
        let (Some(block), client) = (block, &self.session.client) else { return Tried::Answered };
        let peer = Peer {
            waker: client.waker(),
            socket: client.endpoints.fd,
            has_hung_up: socket_state::has_hung_up,
        };
        let blocked =
            held.with_db(db, |db| Blocked::begin(&self.server.shards, db, args, block, out, peer));
        // The server may have become a replica since the command was admitted.
        if command.spec.flags.contains(Flags::WRITE)
            && self.server.restrictions.has(Restriction::Replica)
        {
            blocked.end(Ending::Closed(Some(errors::UNBLOCKED_BY_ROLE)));
        }
        *client.blocked.lock() = Some(blocked.clone());
        Tried::Blocked(blocked)
    }
}
