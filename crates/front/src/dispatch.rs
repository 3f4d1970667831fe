//! Turns the bytes that a connection has read into replies.
//!
//! Consecutive data commands form a batch. Anything else (a command about the connection or the
//! server, a rejected request) ends the batch, and is handled once the batch has run. So a batch
//! has one database and one protocol, and replies are always written in order.

use std::time::Instant;

use commands::{Action, CommandError, CommandId, Flags, Rejection};
use resp::{Limits, Protocol, ProtocolError, Reply, Request, Requests};
use tracing::{debug, warn};

use crate::buffers::Buffers;
use crate::clients::Signal;
use crate::handlers::{Context, Control, Entry, FrontHandler, run_plain};
use crate::plan::Plan;
use crate::session::{Replies, Session};
use crate::transaction::{Transaction, Watched};
use crate::worker::Worker;

/// The most commands in a batch, which bounds how long it keeps a shard from other clients.
const BATCH_COMMANDS_MAX: usize = 1024;

/// Replies that do not count against `client-output-buffer-limit`, as in Redis.
const FREE_OUTPUT_BYTES: usize = 16 * 1024;

pub(crate) struct Dispatcher {
    pub(crate) worker: &'static Worker,
    pub(crate) session: Session,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watched: Option<Box<Watched>>,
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
        Self { worker, session, transaction: None, watched: None }
    }

    /// Runs every whole request in `buffers`.
    pub(crate) async fn run(&mut self, buffers: &mut Buffers) {
        buffers.out.set_protocol(self.session.status.protocol);
        while !(self.session.closing
            || buffers.out.overflowed()
            || self.session.client.is_signalled(Signal::Kill))
        {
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

        let status = &mut self.session.status;
        status.last_active = Instant::now();
        status.input_bytes = buffers.parser.requests().used_bytes();
        self.session.publish();
    }

    /// Adds requests to the plan for as long as they are plain data commands.
    fn gather(&mut self, buffers: &mut Buffers) -> Boundary {
        let server = self.worker.server;
        let limits = self.apply_limits(buffers);
        let is_plain = limits.authenticated
            && self.transaction.is_none()
            && self.session.replies == Replies::On;
        for _ in 0..BATCH_COMMANDS_MAX {
            let request = match buffers.parser.next(limits) {
                Ok(Some(request)) => request,
                Ok(None) => return Boundary::NoMoreInput,
                Err(error) => return Boundary::Malformed(error),
            };
            match server.table.resolve(buffers.parser.requests().args(request)) {
                Ok(command @ Entry { action: Action::Data(handler), .. }) if is_plain => {
                    self.session.status.last_command = Some(command.id);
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

    /// Limits the output, and returns the limits on the input.
    #[inline]
    fn apply_limits(&self, buffers: &mut Buffers) -> Limits {
        let config = self.worker.server.config();
        buffers.limit_unsent(match config.client_output_buffer_limit.normal.hard_bytes {
            0 => usize::MAX,
            bytes => bytes.saturating_add(FREE_OUTPUT_BYTES),
        });
        Limits {
            bulk_bytes_max: config.proto_max_bulk_len,
            request_bytes_max: config.client_query_buffer_limit,
            authenticated: self.session.authenticated || config.requirepass.is_none(),
        }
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
        match self.admit(requests, request) {
            Ok(command) => self.execute(command, requests, request, plan, out).await,
            Err(rejection) => self.reject(rejection, out).await,
        }
        // The command that turns replies back on is the first to be answered again.
        let is_muted = match replies {
            Replies::On => false,
            Replies::Off => self.session.replies == Replies::Off,
            Replies::SkipNext => true,
        };
        if is_muted {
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
        Ok(command)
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
                Box::pin(self.run_holding(command, args, out)).await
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
        out.set_protocol(Protocol::Resp2);
    }
}
