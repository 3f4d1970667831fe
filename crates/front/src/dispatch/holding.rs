//! Running a client's work while it holds shards.

use commands::{Action, CommandError, Flags};
use config::ScriptKeys;
use keyspace::{Depth, Mode};
use resp::{Args, Reply, Requests};
use shard::{Demand, Held, Pace, ShardSet, Terms};

use super::Dispatcher;
use crate::Server;
use crate::context::{Context, Scripted};
use crate::handlers::{Entry, FrontHandler, key_handler};
use crate::plan::shards_needed;
use crate::session::Session;

/// What some commands must hold in order to run on one thread.
pub(crate) struct Needs {
    pub(crate) shards: ShardSet,
    /// Present with a disk tier.
    pub(crate) demand: Option<Box<Demand>>,
    pace: Pace,
}

impl Needs {
    pub(crate) fn new(server: &Server) -> Self {
        let demand = server.shards.tier().map(|_| Box::default());
        Self { shards: ShardSet::default(), demand, pace: Pace::Brief }
    }

    /// Adds a command that runs in database `db`.
    pub(crate) fn add(&mut self, server: &Server, command: &Entry, args: Args<'_>, db: usize) {
        let (all, spec) = (&server.shards, &command.spec);
        let is_script = matches!(command.action, Action::Front(FrontHandler::Scripting(_)));
        let holds_all = match command.action {
            Action::Front(FrontHandler::Holding(_)) => true,
            _ if is_script => {
                spec.key_specs().next().is_none() || server.config().script_keys == ScriptKeys::Any
            }
            _ if key_handler(command).is_some() => false,
            _ => return,
        };
        self.shards =
            self.shards.union(if holds_all { all.all() } else { shards_needed(all, spec, args) });
        if is_script {
            self.pace = Pace::Long;
        }
        match &mut self.demand {
            Some(demand) if is_script => {
                // Even a script that only reads may expire a key, or count a HyperLogLog.
                spec.key_positions(args)
                    .for_each(|key| demand.need(db, &args[key], Depth::Value, Mode::Write));
                if holds_all {
                    demand.claim_everything(Mode::Write);
                }
            }
            Some(demand) if !holds_all => demand.add(spec, args, db),
            _ => {}
        }
    }
}

/// What goes to a task's thread and comes back. It is boxed, because it passes through many hands.
struct Luggage {
    session: Session,
    reply: Reply,
    scripted: Scripted,
}

impl Dispatcher {
    /// Runs one command that must hold its shards.
    pub(super) async fn run_holding(
        &mut self,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        let (needs, (requests, request)) = (self.needs_of(command, args), Requests::copy_of(args));
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            context.run(held, command, requests.args(request), out);
        };
        if let Err(busy) = self.hold(needs, out, run).await {
            self.send_rejection(Some(command.id), &busy, out);
        }
    }

    pub(super) fn needs_of(&self, command: &Entry, args: Args<'_>) -> Needs {
        let mut needs = Needs::new(self.worker.server);
        needs.add(self.worker.server, command, args, self.session.status.db);
        needs
    }

    /// The session goes along to the task's thread. If a script that takes too long has the shards,
    /// this fails and the task is dropped.
    pub(crate) async fn hold<R: Send + 'static>(
        &mut self,
        Needs { shards, demand, pace }: Needs,
        out: &mut Reply,
        task: impl FnOnce(&mut Context<'_>, &mut Held<'_>, &mut Reply) -> R + Send + 'static,
    ) -> Result<R, CommandError> {
        let (worker, server) = (self.worker, self.worker.server);
        let shards = if shards.is_empty() { ShardSet::only(worker.shard.index()) } else { shards };
        self.footprint.may_have_read_disk |=
            demand.as_ref().is_some_and(|it| it.needs_keys() || pace == Pace::Long);
        let (session, reply) = (self.session.clone(), worker.buffers.take_reply(out));
        let mut luggage = Box::new(Luggage { session, reply, scripted: Scripted::default() });
        let travelling = move |held: &mut Held<'_>| {
            let Luggage { session, reply, scripted } = &mut *luggage;
            let writer =
                session.status.tracking.filter(|it| it.skips_own_writes).map(|_| session.client.id);
            held.keyspaces().iter_mut().for_each(|keyspace| keyspace.tracking.writer = writer);
            let mut context = Context::new(server, session);
            let result = task(&mut context, held, reply);
            *scripted = context.scripted;
            held.keyspaces().iter_mut().for_each(|keyspace| keyspace.tracking.writer = None);
            (result, luggage)
        };
        let returned = worker
            .shard
            .hold_on(Terms { pace, is_for_client: true }, shards, demand, travelling)
            .await;
        let (result, luggage) = returned.ok_or_else(|| self.turned_away())?;
        let Luggage { session, reply, scripted } = *luggage;
        self.session = session;
        self.footprint.flags |= scripted.flags & (Flags::WRITE | Flags::READONLY);
        self.footprint.stored_bytes =
            self.footprint.stored_bytes.saturating_add(scripted.stored_bytes);
        worker.buffers.join_reply(reply, out);
        Ok(result)
    }
}
