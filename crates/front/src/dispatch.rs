//! Turns the bytes that a connection has read into replies.
//!
//! Consecutive data commands form a batch. Anything else (a command about the connection or the
//! server, a rejected request) ends the batch, and is handled once the batch has run. So a batch
//! has one database and one protocol, and replies are always written in order.

mod alone;
mod durability;
mod holding;
mod series;
mod waiting;

use std::ops::Range;
use std::time::Instant;

use array::Pool;
use commands::{Action, CommandError, Flags};
use config::Config;
use durability::Answered;
pub(crate) use holding::Needs;
use keyspace::EventClasses;
use notify::Hub;
use resp::{Limits, ProtocolError, Reply, Request, Requests};
pub(crate) use waiting::{Ended, Interrupted, Wait};

use crate::buffers::{Batch, Buffers};
use crate::clients::{ClientMemory, Signal};
use crate::handlers::Entry;
use crate::plan::can_batch;
use crate::proxy::{RemoteWatch, Written};
use crate::session::{Replies, Session};
use crate::transaction::{Transaction, Watched};
use crate::worker::Worker;

/// The most commands in a batch, which bounds how long it keeps a shard from other clients.
const BATCH_COMMANDS_MAX: usize = 1024;

/// With NDS and a memory limit, the most writes in a batch. Each may bring in a large value, which
/// cannot leave again before the batch is over.
pub(crate) const SPILLING_WRITES_MAX: usize = 64;

/// Replies that do not count against `client-output-buffer-limit`, as in Redis.
const FREE_OUTPUT_BYTES: usize = 16 * 1024;

/// The most unsent replies for a client that has not given the password.
const ANONYMOUS_OUTPUT_BYTES_MAX: usize = 1 << 20;

pub(crate) struct Dispatcher {
    pub(crate) worker: &'static Worker,
    /// In a proxy, the way to the nodes.
    pub(crate) pool: Option<&'static Pool>,
    pub(crate) session: Session,
    pub(crate) transaction: Option<Box<Transaction>>,
    pub(crate) watched: Option<Box<Watched>>,
    pub(crate) remote_watch: Option<Box<RemoteWatch>>,
    pub(crate) written: Written,
    /// While a command waits, no later one runs.
    pub(crate) wait: Option<Box<Wait>>,
    pub(crate) footprint: Footprint,
    /// This client's part of its worker's count of memory.
    counted: ClientMemory,
}

/// What the requests of one read did, which decides what their replies must wait for.
#[derive(Default)]
pub(crate) struct Footprint {
    flags: Flags,
    /// An estimate, made only under `maxmemory`.
    stored_bytes: usize,
    pub(crate) may_have_read_disk: bool,
    /// Under `nds-sync`, the replies that must not leave before the journal is synced.
    unsynced: Vec<Answered>,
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
        let (transaction, watched, remote_watch, written, wait, footprint, counted) =
            Default::default();
        let pool = worker.pools.get(session.client.endpoints.array).copied();
        Self {
            worker,
            pool,
            session,
            transaction,
            watched,
            remote_watch,
            written,
            wait,
            footprint,
            counted,
        }
    }

    /// Runs every whole request in `buffers`, up to one that has to wait.
    pub(crate) async fn run(&mut self, buffers: &mut Buffers) {
        let hub = self.hub();
        buffers.out.set_protocol(self.session.status.protocol);
        let mut flags =
            if self.wait.is_some() { self.resume(buffers).await } else { Flags::empty() };
        while !(self.session.closing
            || self.wait.is_some()
            || buffers.out.overflowed()
            || self.session.client.is_signalled(Signal::Kill))
        {
            if self.session.subscriber.is_some() {
                hub.catch_up(self.worker.shard.index()).await;
            }
            if self.may_have_news() {
                self.take_news(buffers);
            }
            let boundary = self.gather(buffers);
            let Buffers { parser, batch, out, .. } = buffers;
            let (start, replies) = (out.len(), batch.shards.len());
            if let Err(busy) = self.run_batch(batch, parser.requests_mut(), out).await {
                (0..replies).for_each(|_| self.send_rejection(None, &busy, out));
            }
            flags |= self.end_step(start..out.len(), replies);
            match boundary {
                Boundary::NoMoreInput => break,
                Boundary::Full => {}
                Boundary::Request(request) => {
                    let mut start = out.len();
                    if let Some(request) = self.run_series(parser, request, out).await {
                        start = self.run_alone(parser.requests_mut(), request, batch, out).await;
                    }
                    flags |= self.end_step(start..out.len(), 1);
                }
                Boundary::Malformed(error) => self.refuse_malformed(&error, out),
            }
        }
        buffers.parser.discard_parsed();
        let has_published = hub.ring(&mut self.session.doorbells);

        let status = &mut self.session.status;
        status.last_active = Instant::now();
        status.is_waiting = self.wait.is_some();
        status.input_bytes = buffers.parser.requests().used_bytes();
        self.publish_status();

        let Footprint { stored_bytes, may_have_read_disk, unsynced, .. } =
            std::mem::take(&mut self.footprint);
        let (all, tier) = (&self.worker.server.shards, self.worker.server.shards.tier());
        if let Some(tier) = tier.filter(|_| !unsynced.is_empty()) {
            Box::pin(durability::sync(tier, &unsynced, &mut buffers.out)).await;
        }
        if stored_bytes > 0
            || (flags.contains(Flags::WRITE) && tier.is_some_and(|it| it.is_behind(all)))
        {
            Box::pin(self.worker.make_room(stored_bytes)).await;
        }
        if may_have_read_disk {
            Box::pin(self.worker.spill_after_reading()).await;
        }
        if hub.is_congested() && (has_published || may_raise_events(flags, hub.wanted_events())) {
            hub.relief().await;
        }
    }

    /// Fails, having written nothing, if a script that takes too long has the shards.
    #[inline]
    pub(crate) async fn run_batch(
        &mut self,
        batch: &mut Batch,
        requests: &mut Requests,
        out: &mut Reply,
    ) -> Result<(), CommandError> {
        if let Some(pool) = self.pool {
            batch
                .nodes
                .run(self.worker, pool, requests, (&mut self.session, &mut self.written), out)
                .await;
            return Ok(());
        }
        let has_read_disk = batch.shards.run(self.worker, requests, &self.session, out).await;
        self.footprint.may_have_read_disk |= has_read_disk.ok_or_else(|| self.turned_away())?;
        Ok(())
    }

    #[inline]
    pub(crate) fn hub(&self) -> &'static Hub {
        self.worker.server.hub_of(&self.session.client)
    }

    #[cold]
    fn turned_away(&mut self) -> CommandError {
        // Nothing may wait for the shards on its behalf.
        let unsynced = std::mem::take(&mut self.footprint.unsynced);
        self.footprint = Footprint { unsynced, ..Footprint::default() };
        self.worker.server.scripts.busy_error()
    }

    /// Notes where the replies of a batch, or of a request on its own, are. Returns its flags.
    #[inline]
    fn end_step(&mut self, bytes: Range<usize>, replies: usize) -> Flags {
        let (flags, server) = (std::mem::take(&mut self.footprint.flags), self.worker.server);
        if flags.contains(Flags::WRITE)
            && server.shards.tier().is_some()
            && server.config().nds_sync
        {
            self.footprint.unsynced.push(Answered { bytes, replies });
        }
        flags
    }

    #[inline]
    pub(crate) fn may_have_news(&self) -> bool {
        self.session.subscriber.is_some() || self.session.client.is_signalled(Signal::Mail)
    }

    /// Moves what the client has not asked for just now to its output: its mail and its messages.
    pub(crate) fn take_news(&mut self, buffers: &mut Buffers) {
        let server = self.worker.server;
        let bytes_max = self.limit_output(&server.config(), buffers);
        if self.session.client.take_signal(Signal::Mail) {
            self.session.read_mail(&mut buffers.out);
        }
        if self.session.client.take_signal(Signal::RulesChanged)
            && !self.session.may_stay_subscribed(server)
        {
            self.stop_listening();
            server.clients.kill(&self.session.client);
        }
        if let Some(subscriber) = self.session.subscriber {
            buffers.out.set_protocol(self.session.status.protocol);
            self.hub().take(subscriber, &mut buffers.out, bytes_max);
        }
    }

    /// Shows the status to other threads, and counts the client's memory against `maxmemory`.
    #[inline]
    pub(crate) fn publish_status(&mut self) {
        self.session.publish();
        self.count_memory(self.session.status.memory());
    }

    /// For a client that is closing, and will be sent no more messages.
    pub(crate) fn stop_listening(&mut self) {
        self.session.stop_listening(self.hub(), &mut Reply::default());
    }

    /// Gives up everything that the client holds outside its connection.
    pub(crate) async fn close(&mut self) {
        self.stop_listening();
        self.session.stop_monitoring(self.worker.server);
        self.session.stop_tracking(self.worker.server);
        self.count_memory(ClientMemory::default());
        self.abandon_transaction().await;
    }

    #[inline]
    fn count_memory(&mut self, memory: ClientMemory) {
        let (before, traffic) = (std::mem::replace(&mut self.counted, memory), self.worker.traffic);
        if memory != before {
            traffic.client_bytes.add(memory.limited.wrapping_sub(before.limited) as u64);
            traffic.backlog_bytes.add(memory.backlog.wrapping_sub(before.backlog) as u64);
        }
    }

    /// Adds requests to the batch for as long as they are plain data commands.
    fn gather(&mut self, buffers: &mut Buffers) -> Boundary {
        let (server, session) = (self.worker.server, &self.session);
        let config = server.config();
        self.limit_output(&config, buffers);
        let limits = self.limits(&config);
        let is_plain = limits.authenticated
            && self.transaction.is_none()
            && session.replies == Replies::On
            && !session.is_only_listening()
            && session.may_batch();
        let rules = session.user(server).rules_to_check();
        let (mut room, barred) = (server.room(&config), server.barred_flags(&config));
        let mut writes_left =
            if config.nds && config.memory_target() > 0 { SPILLING_WRITES_MAX } else { usize::MAX };
        for _ in 0..BATCH_COMMANDS_MAX {
            let request = match buffers.parser.next(limits) {
                Ok(Some(request)) => request,
                Ok(None) => return Boundary::NoMoreInput,
                Err(error) => return Boundary::Malformed(error),
            };
            let args = buffers.parser.requests().args(request);
            let is_free_to_run = |command: &&Entry| {
                is_plain
                    && !command.spec.flags.intersects(barred)
                    && rules
                        .as_ref()
                        .is_none_or(|it| it.check(command.id, &command.spec, args).is_ok())
            };
            match server.table.resolve(args).ok().filter(is_free_to_run) {
                Some(command) if self.pool.is_some() => {
                    if !(server.proxy.can_batch(command, args) && self.may_forward(command)) {
                        return Boundary::Request(request);
                    }
                    self.session.status.last_command = Some(command.id);
                    buffers.batch.nodes.add(command, request);
                }
                Some(command @ Entry { action: Action::Data(handler), spec, .. })
                    if spec.attempt(args).is_none()
                        && can_batch(&server.shards, spec, args)
                        && room.admit(spec, args, &mut self.footprint.stored_bytes) =>
                {
                    self.session.status.last_command = Some(command.id);
                    self.footprint.flags |= spec.flags;
                    let is_last = server.shards.spanning().is_written_by(spec, args);
                    buffers.batch.shards.add(
                        self.worker,
                        command,
                        *handler,
                        buffers.parser.requests_mut(),
                        request,
                    );
                    writes_left -= usize::from(spec.flags.contains(Flags::WRITE));
                    if is_last || writes_left == 0 {
                        break;
                    }
                }
                _ => return Boundary::Request(request),
            }
        }
        Boundary::Full
    }

    #[inline]
    fn limits(&self, config: &Config) -> Limits {
        Limits {
            bulk_bytes_max: config.proto_max_bulk_len,
            request_bytes_max: config.client_query_buffer_limit,
            authenticated: self.session.is_authenticated(self.worker.server),
        }
    }

    /// Returns the most unsent bytes that the client may have.
    #[inline]
    fn limit_output(&self, config: &Config, buffers: &mut Buffers) -> usize {
        let bytes_max = match self.session.status.output_limit(config).hard_bytes {
            _ if !self.session.is_authenticated(self.worker.server) => ANONYMOUS_OUTPUT_BYTES_MAX,
            0 => usize::MAX,
            bytes => bytes.saturating_add(FREE_OUTPUT_BYTES),
        };
        buffers.limit_unsent(bytes_max);
        bytes_max
    }
}

/// Any write can, if only by expiring or evicting a key. A read is held up only for `keymiss`.
fn may_raise_events(flags: Flags, wanted: EventClasses) -> bool {
    (flags.contains(Flags::WRITE) && !wanted.is_empty())
        || (flags.contains(Flags::READONLY) && wanted.contains(EventClasses::KEY_MISS))
}
