//! Turns the bytes that a connection has read into replies.
//!
//! Consecutive data commands form a batch. Anything else (a command about the connection or the
//! server, a rejected request) ends the batch, and is handled once the batch has run. So a batch
//! has one database and one protocol, and replies are always written in order.

use std::time::Instant;

use commands::{Action, CommandError, CommandId, Flags, Rejection};
use config::Config;
use keyspace::EventClasses;
use resp::{Args, Limits, Protocol, ProtocolError, Reply, Request, Requests};
use tracing::{debug, warn};

use crate::buffers::Buffers;
use crate::clients::Signal;
use crate::handlers::{Context, Control, Entry, FrontHandler, changes_subscriptions, run_plain};
use crate::memory_limit::estimate;
use crate::plan::Plan;
use crate::session::{Replies, Session};
use crate::transaction::{Transaction, Watched};
use crate::worker::Worker;

/// The most commands in a batch, which bounds how long it keeps a shard from other clients.
const BATCH_COMMANDS_MAX: usize = 1024;

/// Replies that do not count against `client-output-buffer-limit`, as in Redis.
const FREE_OUTPUT_BYTES: usize = 16 * 1024;

/// A limit that is lowered by less than this is met by the time `CONFIG SET` answers.
const EVICTED_AT_ONCE_BYTES: usize = 16 << 20;

pub(crate) struct Dispatcher {
    pub(crate) worker: &'static Worker,
    pub(crate) session: Session,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watched: Option<Box<Watched>>,
    footprint: Footprint,
    /// This client's part of its worker's count of memory.
    counted_bytes: usize,
}

/// What the requests of one read did, which decides what their replies must wait for.
#[derive(Default)]
struct Footprint {
    flags: Flags,
    /// An estimate, made only under `maxmemory`.
    stored_bytes: usize,
}

/// Why a batch ended.
enum Boundary {
    NoMoreInput,
    Full,
    /// A request that cannot join it.
    Request(Request),
    Malformed(ProtocolError),
}

impl Dispatcher {
    pub(crate) fn new(worker: &'static Worker, session: Session) -> Self {
        let (footprint, counted_bytes) = Default::default();
        Self { worker, session, transaction: None, watched: None, footprint, counted_bytes }
    }

    /// Runs every whole request in `buffers`.
    pub(crate) async fn run(&mut self, buffers: &mut Buffers) {
        let hub = self.worker.server.shards.hub();
        buffers.out.set_protocol(self.session.status.protocol);
        while !(self.session.closing
            || buffers.out.overflowed()
            || self.session.client.is_signalled(Signal::Kill))
        {
            if self.session.subscriber.is_some() {
                hub.catch_up(self.worker.shard.index()).await;
                self.take_messages(buffers);
            }
            let boundary = self.gather(buffers);
            let Buffers { parser, plan, out, .. } = buffers;
            plan.run(self.worker, parser.requests_mut(), self.session.status.db, out).await;
            match boundary {
                Boundary::NoMoreInput => break,
                Boundary::Full => {}
                Boundary::Request(request) => {
                    self.run_alone(parser.requests_mut(), request, plan, out).await
                }
                Boundary::Malformed(error) => self.refuse_malformed(&error, out),
            }
        }
        buffers.parser.discard_parsed();
        hub.ring(&mut self.session.doorbells);

        let status = &mut self.session.status;
        status.last_active = Instant::now();
        status.input_bytes = buffers.parser.requests().used_bytes();
        self.publish_status();

        let Footprint { flags, stored_bytes } = std::mem::take(&mut self.footprint);
        if stored_bytes > 0 {
            Box::pin(self.worker.make_room(stored_bytes)).await;
        }
        let wanted = hub.wanted_events();
        let may_have_published = flags.contains(Flags::PUBSUB | Flags::FAST)
            || wanted.contains(EventClasses::KEY_MISS)
            || (flags.contains(Flags::WRITE) && !wanted.is_empty());
        if may_have_published && hub.is_congested() {
            hub.relief().await;
        }
    }

    /// Moves a subscriber's messages to its output.
    pub(crate) fn take_messages(&self, buffers: &mut Buffers) {
        let (server, session) = (self.worker.server, &self.session);
        if let Some(subscriber) = session.subscriber {
            let bytes_max = self.limit_output(&server.config(), buffers);
            buffers.out.set_protocol(session.status.protocol);
            server.shards.hub().take(subscriber, &mut buffers.out, bytes_max);
        }
    }

    /// Shows the status to other threads, and counts the client's memory against `maxmemory`.
    #[inline]
    pub(crate) fn publish_status(&mut self) {
        self.session.publish();
        self.count_memory(self.session.status.memory_bytes());
    }

    /// Gives up everything that the client holds outside its connection.
    pub(crate) async fn close(&mut self) {
        self.session.stop_listening(self.worker.server.shards.hub());
        self.count_memory(0);
        self.abandon_transaction().await;
    }

    #[inline]
    fn count_memory(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.counted_bytes, bytes);
        if bytes != before {
            self.worker.traffic.client_bytes.add(bytes.wrapping_sub(before) as u64);
        }
    }

    /// Adds requests to the plan for as long as they are plain data commands.
    fn gather(&mut self, buffers: &mut Buffers) -> Boundary {
        let (server, session) = (self.worker.server, &self.session);
        let config = server.config();
        self.limit_output(&config, buffers);
        let limits = Limits {
            bulk_bytes_max: config.proto_max_bulk_len,
            request_bytes_max: config.client_query_buffer_limit,
            authenticated: session.authenticated || config.requirepass.is_none(),
        };
        let is_plain = limits.authenticated
            && self.transaction.is_none()
            && session.replies == Replies::On
            && !session.is_only_listening();
        let mut room = server.room(config.maxmemory);
        for _ in 0..BATCH_COMMANDS_MAX {
            let request = match buffers.parser.next(limits) {
                Ok(Some(request)) => request,
                Ok(None) => return Boundary::NoMoreInput,
                Err(error) => return Boundary::Malformed(error),
            };
            let args = buffers.parser.requests().args(request);
            match server.table.resolve(args) {
                Ok(command @ Entry { action: Action::Data(handler), spec, .. })
                    if is_plain && room.admit(spec, args, &mut self.footprint.stored_bytes) =>
                {
                    self.session.status.last_command = Some(command.id);
                    self.footprint.flags |= spec.flags;
                    buffers.plan.add(
                        self.worker,
                        command,
                        *handler,
                        buffers.parser.requests_mut(),
                        request,
                    );
                }
                _ => return Boundary::Request(request),
            }
        }
        Boundary::Full
    }

    /// Returns the most unsent bytes that the client may have.
    #[inline]
    fn limit_output(&self, config: &Config, buffers: &mut Buffers) -> usize {
        let bytes_max = match self.session.status.output_limit(config).hard_bytes {
            0 => usize::MAX,
            bytes => bytes.saturating_add(FREE_OUTPUT_BYTES),
        };
        buffers.limit_unsent(bytes_max);
        bytes_max
    }

    async fn run_alone(
        &mut self,
        requests: &mut Requests,
        request: Request,
        plan: &mut Plan,
        out: &mut Reply,
    ) {
        let (mark, replies) = (out.mark(), self.session.replies);
        if replies == Replies::SkipNext {
            self.session.replies = Replies::On;
        }
        let admitted = match self.admit(requests, request) {
            Ok(command) => {
                self.find_memory(command, requests.args(request)).await.map(|()| command)
            }
            rejected => rejected,
        };
        // Confirmations of subscriptions are messages, not replies, so they are never muted.
        let is_confirmation = admitted.as_ref().is_ok_and(|command| {
            changes_subscriptions(command.spec.flags) && self.transaction.is_none()
        });
        if is_confirmation && self.session.subscriber.is_none() {
            // A new subscriber is not to hear what was published before it came.
            self.worker.server.shards.hub().catch_up(self.worker.shard.index()).await;
        }
        match admitted {
            Ok(command) => self.execute(command, requests, request, plan, out).await,
            Err(rejection) => self.reject(rejection, out).await,
        }
        // The command that turns replies back on is the first to be answered again.
        let is_muted = match replies {
            Replies::On => false,
            Replies::Off => self.session.replies == Replies::Off,
            Replies::SkipNext => true,
        };
        if is_muted && !is_confirmation {
            out.rewind(mark);
        }
    }

    /// The checks that come before any command, in Redis's order.
    fn admit(
        &mut self,
        requests: &Requests,
        request: Request,
    ) -> Result<&'static Entry, Rejection> {
        let (server, args) = (self.worker.server, requests.args(request));
        let resolved = server.table.resolve(args);
        self.session.status.last_command =
            resolved.as_ref().map_or_else(|it| it.command, |it| Some(it.id));
        // A web page can make a browser send commands in the body of a request to a local port.
        if args.is(0, "post") || args.is(0, "host:") {
            warn!(
                peer = self.session.client.endpoints.peer,
                "closing a client that sent an HTTP request"
            );
            self.session.client.signal(Signal::Kill);
        }
        let command = resolved?;
        let refuse = |error| Err(Rejection { command: Some(command.id), error });
        let flags = command.spec.flags;
        if !(self.session.authenticated
            || flags.contains(Flags::NO_AUTH)
            || server.config().requirepass.is_none())
        {
            return refuse(CommandError::NO_AUTH);
        }
        if self.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
            return refuse(CommandError::NOT_IN_MULTI);
        }
        let is_for_listeners = || {
            changes_subscriptions(flags) || ["ping", "quit", "reset"].contains(&command.spec.name)
        };
        if self.session.is_only_listening() && !is_for_listeners() {
            return refuse(CommandError::not_while_subscribed(command.spec.name));
        }
        Ok(command)
    }

    /// Waits for eviction if the command stores anything, and refuses it if that does not help.
    /// Queueing any command takes memory, and `EXEC` stands for all that it runs.
    async fn find_memory(&mut self, command: &Entry, args: Args<'_>) -> Result<(), Rejection> {
        let (flags, bytes) = match (command.action, &self.transaction) {
            (Action::Front(FrontHandler::Control(Control::Exec)), Some(transaction)) => {
                (transaction.flags(), self.session.status.transaction_bytes)
            }
            (
                Action::Front(FrontHandler::Control(
                    Control::Discard | Control::Quit | Control::Reset,
                )),
                _,
            ) => return Ok(()),
            (_, Some(_)) => (Flags::DENYOOM, estimate(args)),
            (_, None) => (command.spec.flags, estimate(args)),
        };
        self.footprint.flags |= flags;
        if flags.contains(Flags::DENYOOM) && self.worker.server.config().maxmemory > 0 {
            self.footprint.stored_bytes += bytes;
            if !Box::pin(self.worker.make_room(bytes)).await {
                return Err(Rejection {
                    command: Some(command.id),
                    error: CommandError::OUT_OF_MEMORY,
                });
            }
        }
        Ok(())
    }

    async fn execute(
        &mut self,
        command: &'static Entry,
        requests: &mut Requests,
        request: Request,
        plan: &mut Plan,
        out: &mut Reply,
    ) {
        let args = requests.args(request);
        match command.action {
            Action::Front(FrontHandler::Control(control))
                if control != Control::Unwatch || self.transaction.is_none() =>
            {
                // Boxed, so that an idle connection does not carry the room for it.
                Box::pin(self.control(command, control, args, plan, out)).await;
            }
            _ if self.transaction.is_some() => match self.queue(command, args) {
                Ok(()) => out.simple("QUEUED"),
                Err(error) => {
                    self.reject(Rejection { command: Some(command.id), error }, out).await
                }
            },
            Action::Data(handler) => {
                plan.add(self.worker, command, handler, requests, request);
                plan.run(self.worker, requests, self.session.status.db, out).await;
            }
            Action::Front(FrontHandler::Holding(_)) => {
                Box::pin(self.run_holding(command, args, out)).await;
                // It may have lowered `maxmemory`.
                Box::pin(self.worker.make_room(EVICTED_AT_ONCE_BYTES)).await;
            }
            _ => {
                let mut context =
                    Context { server: self.worker.server, session: &mut self.session };
                run_plain(command, &mut context, args, out, self.worker.shard.stats());
            }
        }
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

    fn refuse_malformed(&mut self, error: &ProtocolError, out: &mut Reply) {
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

    fn send_rejection(&self, command: Option<CommandId>, error: &CommandError, out: &mut Reply) {
        self.worker.shard.stats().record_rejection(command, error);
        out.error(error.message());
    }

    /// What `RESET` does, besides ending a transaction.
    pub(crate) fn reset(&mut self, out: &mut Reply) {
        let session = &mut self.session;
        (session.status.db, session.status.protocol) = (0, Protocol::Resp2);
        (session.status.no_evict, session.replies) = (false, Replies::On);
        session.authenticated = self.worker.server.config().requirepass.is_none();
        session.client.labels.lock().name.clear();
        session.stop_listening(self.worker.server.shards.hub());
        out.set_protocol(Protocol::Resp2);
    }
}
