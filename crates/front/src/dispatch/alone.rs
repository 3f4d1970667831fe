//! The requests that cannot join a batch: checked, and then run, queued or refused, one at a time.

use std::time::Duration;

use commands::{Action, CommandError, CommandId, Flags, Rejection};
use resp::{Args, Protocol, ProtocolError, Reply, Request, Requests};
use shard::conclude;
use tokio::sync::MutexGuard;
use tracing::{debug, warn};

use super::{Dispatcher, Wait};
use crate::buffers::Batch;
use crate::clients::Signal;
use crate::context::{Caller, Context};
use crate::handlers::{Control, Entry, FrontHandler, changes_subscriptions};
use crate::memory_limit::{estimate, storing_flag};
use crate::plan::can_batch;
use crate::proxy::Route;
use crate::rarely::Rarely;
use crate::restrictions::Restriction;
use crate::session::Replies;
use crate::{errors, users};

/// The offset that `INFO` and `ROLE` report counts every earlier write, unless a stalled disk delays it for this long.
const OFFSET_PATIENCE: Duration = Duration::from_millis(100);

impl Dispatcher {
    /// Returns where its reply starts in `out`.
    pub(super) async fn run_alone(
        &mut self,
        requests: &mut Requests,
        request: Request,
        batch: &mut Batch,
        out: &mut Reply,
    ) -> usize {
        let (hub, args) = (self.hub(), requests.args(request));
        self.session.flush_messages(hub, out);
        let (start, mark, was_muted) = (out.len(), out.mark(), self.session.replies != Replies::On);
        let admitted = match self.admit(args) {
            Ok((_, flags)) if self.postpone(flags, args) => return start,
            Ok((command, flags)) => match self.find_memory(command, flags, args).await {
                // A pause may have begun meanwhile.
                Ok(_) if self.postpone(flags, args) => return start,
                found => found.map(|turn| (command, turn)),
            },
            Err(rejection) => Err(rejection),
        };
        if self.session.replies == Replies::SkipNext {
            self.session.replies = Replies::Skipping;
        }
        let name = admitted.as_ref().map_or("", |(command, _)| command.spec.name);
        // Confirmations of subscriptions are messages, not replies, so they are never muted.
        let is_confirmation = admitted.as_ref().is_ok_and(|(command, _)| {
            changes_subscriptions(command.spec.flags) && self.transaction.is_none()
        });
        if is_confirmation {
            hub.catch_up(self.worker.shard.index()).await;
        }
        match admitted {
            Ok((command, _turn)) => self.execute(command, requests, request, batch, out).await,
            Err(rejection) => self.reject(rejection, out).await,
        }
        if let Some(tracking) = &mut self.session.status.tracking {
            tracking.is_caching_given &= self.transaction.is_some() || name.starts_with("client|");
        }
        // The command that turns replies back on is the first to be answered again.
        let is_muted = was_muted && self.session.replies != Replies::On;
        if self.session.replies == Replies::Skipping {
            self.session.replies = Replies::On;
        }
        if is_muted && !is_confirmation {
            out.rewind(mark);
        }
        if let Some(
            Wait::Blocked { is_muted: later, .. } | Wait::Forwarded { is_muted: later, .. },
        ) = self.wait.as_deref_mut()
        {
            *later = is_muted;
        }
        start
    }

    /// The checks that come before any command, in Redis's order. Gives the flags that it counts
    /// as having: a script has those that it declares, and `EXEC` those of all that it runs.
    fn admit(&mut self, args: Args<'_>) -> Result<(&'static Entry, Flags), Rejection> {
        let server = self.worker.server;
        let resolved = server.table.resolve(args);
        self.session.status.last_command =
            resolved.as_ref().map_or_else(|it| it.command, |it| Some(it.id));
        // A web page can make a browser send commands in the body of a request to a local port.
        if args.is(0, "post") || args.is(0, "host:") {
            static WARNING: Rarely = Rarely::new();
            if WARNING.is_due() {
                warn!(
                    peer = self.session.client.endpoints.peer,
                    "closing a client that sent an HTTP request"
                );
            }
            self.session.client.signal(Signal::Kill);
        }
        let command = resolved?;
        let refuse = |error| Err(Rejection { command: Some(command.id), error });
        let flags = match (command.action, &self.transaction) {
            (Action::Front(FrontHandler::Control(Control::Exec)), Some(queued)) => {
                queued.flags_of(command)
            }
            _ => server.flags_of(command, args),
        };
        if !(flags.contains(Flags::NO_AUTH) || self.session.is_authenticated(server)) {
            return refuse(CommandError::NO_AUTH);
        }
        if self.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
            return refuse(CommandError::NOT_IN_MULTI);
        }
        if let Some(error) = self.transaction.as_ref().and_then(|_| self.refusal_to_queue(command))
        {
            return refuse(error);
        }
        let caller = if self.transaction.is_some() { Caller::Transaction } else { Caller::Client };
        if let Err(denial) = self.session.authorize(server, command, args, caller) {
            return refuse(users::refusal(denial, command, args, Caller::Client));
        }
        if !self.may_forward(command) {
            return refuse(errors::SCRIPT_OUTGROWS_RULES);
        }
        let is_for_listeners = || {
            changes_subscriptions(flags) || ["ping", "quit", "reset"].contains(&command.spec.name)
        };
        if self.session.is_only_listening() && !is_for_listeners() {
            return refuse(CommandError::not_while_subscribed(command.spec.name));
        }
        if self.session.status.is_monitor
            && flags.intersects(Flags::WRITE | Flags::READONLY | Flags::MAY_REPLICATE)
        {
            return refuse(errors::MONITOR_USES_KEYS);
        }
        self.check_restrictions(command, flags).map(|()| (command, flags))
    }

    fn check_restrictions(&self, command: &Entry, flags: Flags) -> Result<(), Rejection> {
        let refusal = self.worker.server.refusal(flags, &self.worker.server.config());
        refusal.map_or(Ok(()), |error| Err(Rejection { command: Some(command.id), error }))
    }

    /// Waits for eviction if the command stores anything, and refuses it if that does not help.
    /// Queueing any command takes memory, and `EXEC` stands for all that it runs.
    ///
    /// A command that must not run beside others of its kind gets their turn, to hold until it has.
    async fn find_memory(
        &mut self,
        command: &Entry,
        own_flags: Flags,
        args: Args<'_>,
    ) -> Result<Option<MutexGuard<'static, ()>>, Rejection> {
        use Control::{Discard, Exec, Quit, Reset};
        let (flags, bytes, is_unbounded) = match (command.action, &self.transaction) {
            (Action::Front(FrontHandler::Control(Exec)), Some(queued)) => {
                (own_flags, self.session.status.transaction_bytes, queued.may_outgrow_request())
            }
            (Action::Front(FrontHandler::Control(Discard | Quit | Reset)), _) => return Ok(None),
            (_, Some(_)) => (Flags::DENYOOM, estimate(args), false),
            (_, None) => (own_flags, estimate(args), command.spec.may_outgrow_request()),
        };
        let (worker, config) = (self.worker, self.worker.server.config());
        // A script that declares nothing gets room made for it, and is refused only when it writes.
        let must_fit = flags.contains(storing_flag(&config));
        let may_store =
            must_fit || flags.contains(Flags::MAY_REPLICATE) && !flags.contains(Flags::PUBSUB);
        // Nothing can be evicted from shards that a script holds.
        if !may_store
            || self.pool.is_some()
            || config.memory_target() == 0
            || worker.server.restrictions.has(Restriction::Busy)
        {
            self.footprint.flags |= flags;
            return Ok(None);
        }
        drop(config);
        // Owing everything makes it wait until the server is within its limit.
        let debt = if is_unbounded { usize::MAX } else { bytes };
        self.footprint.stored_bytes = self.footprint.stored_bytes.saturating_add(bytes);
        let waited = Box::pin(async {
            let turn = if is_unbounded {
                Some(worker.server.unbounded_write_turn.lock().await)
            } else {
                None
            };
            (worker.make_room(debt).await || !must_fit).then_some(turn)
        });
        let full = Rejection { command: Some(command.id), error: CommandError::OUT_OF_MEMORY };
        let turn = waited.await.ok_or(full)?;
        // A wait for the disk also ends when the disk fails.
        self.check_restrictions(command, own_flags)?;
        self.footprint.flags |= flags;
        Ok(turn)
    }

    async fn execute(
        &mut self,
        command: &'static Entry,
        requests: &mut Requests,
        request: Request,
        batch: &mut Batch,
        out: &mut Reply,
    ) {
        let (server, args, stats) =
            (self.worker.server, requests.args(request), self.worker.shard.stats());
        if ["info", "role"].contains(&command.spec.name) && server.is_history_behind() {
            _ = Box::pin(tokio::time::timeout(OFFSET_PATIENCE, server.complete_history())).await;
        }
        // The futures are boxed, so that an idle connection does not carry the room for them.
        match command.action {
            Action::Front(FrontHandler::Control(control))
                if control != Control::Unwatch || self.transaction.is_none() =>
            {
                Box::pin(self.control(command, control, args, batch, out)).await;
            }
            _ if self.transaction.is_some() => match self.queue(command, args) {
                Ok(()) => out.simple("QUEUED"),
                Err(error) => {
                    self.reject(Rejection { command: Some(command.id), error }, out).await
                }
            },
            _ if self.pool.is_some() && server.proxy.can_batch(command, args) => {
                batch.nodes.add(command, request);
                _ = Box::pin(self.run_batch(batch, requests, out)).await;
            }
            _ if let Some(pool) = self.pool
                && !matches!(server.proxy.route(command), Route::Local) =>
            {
                Box::pin(self.forward_alone(pool, command, args, out)).await;
            }
            Action::Data(_) if let Some(attempt) = command.spec.attempt(args) => {
                Box::pin(self.run_blocking(command, attempt, args, out)).await;
            }
            Action::Data(handler)
                if self.may_batch() && can_batch(&server.shards, &command.spec, args) =>
            {
                batch.shards.add(self.worker, command, handler, requests, request);
                if let Err(busy) = self.run_batch(batch, requests, out).await {
                    self.send_rejection(Some(command.id), &busy, out);
                }
            }
            Action::Data(_)
            | Action::Front(FrontHandler::OnKeys(_) | FrontHandler::Scripting(_)) => {
                Box::pin(self.run_holding(command, args, out)).await;
            }
            Action::Front(FrontHandler::Waiting(handler, _)) => {
                let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
                let outcome = handler(self.worker, args).await.map(|status| match status {
                    Some(status) => out.simple(status),
                    None => self.session.closing = true,
                });
                let nanos = conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
                Context::new(server, &mut self.session).observe(command, args, nanos, stats);
            }
            Action::Front(FrontHandler::Blocking(handler, _)) => {
                self.block(command, args, out, |_, interrupted| handler(server, args, interrupted))
            }
            Action::Front(FrontHandler::Holding(_)) => {
                Box::pin(self.run_holding(command, args, out)).await;
                if command.spec.flags.contains(Flags::ADMIN)
                    && !server.restrictions.has(Restriction::Busy)
                {
                    // It may have lowered `maxmemory`.
                    Box::pin(self.worker.meet_new_limit()).await;
                }
            }
            _ => Context::new(server, &mut self.session).run_plain(command, args, out, stats),
        }
    }

    /// Whether nobody needs to know whose commands these are.
    pub(crate) fn may_batch(&self) -> bool {
        self.session.may_batch() && !self.worker.server.restrictions.has(Restriction::Monitored)
    }

    /// A rejection dooms a transaction, and ends it if it was `EXEC` that was rejected.
    async fn reject(&mut self, Rejection { command, mut error }: Rejection, out: &mut Reply) {
        let action = command.map(|id| self.worker.server.table.entries()[id].action);
        if let Some(Action::Front(FrontHandler::Control(Control::Exec))) = action {
            error = error.aborting_exec();
            Box::pin(self.abandon_transaction()).await;
        } else if let Some(transaction) = &mut self.transaction {
            transaction.doom();
        }
        self.send_rejection(command, &error, out);
    }

    pub(super) fn refuse_malformed(&mut self, error: &ProtocolError, out: &mut Reply) {
        let client = &self.session.client;
        if *error == ProtocolError::RequestTooLarge {
            warn!(
                id = client.id,
                peer = client.endpoints.peer,
                "closing a client over its client-query-buffer-limit"
            );
            self.worker.server.stats.count_query_limit_closure();
        } else {
            debug!(id = client.id, error = ?error.to_string(), "protocol error");
        }
        self.send_rejection(None, &CommandError::protocol(error), out);
        self.session.closing = true;
    }

    pub(super) fn send_rejection(
        &self,
        command: Option<CommandId>,
        error: &CommandError,
        out: &mut Reply,
    ) {
        self.worker.shard.stats().record_rejection(command, error);
        out.error(error.message());
    }

    /// What `RESET` does, besides ending a transaction.
    pub(crate) fn reset(&mut self, out: &mut Reply) {
        let (server, session) = (self.worker.server, &mut self.session);
        (session.status.db, session.status.protocol) = (0, Protocol::Resp2);
        (session.status.no_evict, session.replies) = (false, Replies::On);
        session.authenticated = server.users.is_open();
        session.set_user(None);
        session.stop_monitoring(server);
        session.stop_tracking(server);
        session.client.labels.lock().name.clear();
        session.stop_listening(server.hub_of(&session.client), out);
        out.set_protocol(Protocol::Resp2);
    }
}
