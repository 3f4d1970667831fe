//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.
//!
//! A batch is already atomic, so a transaction of data commands runs as one, each shard at its own
//! pace. Only after `WATCH`, with a command about the connection or the server in it, or while its
//! events are listened to, does a transaction hold its shards and run on one thread.

use std::collections::HashSet;

use commands::{Action, ArgsExt, CommandError, Flags, Outcome};
use keyspace::{Db, Depth, Mode, Watch};
use resp::{Args, Reply, Request, Requests};
use shard::{Call, Demand, Held, Part, ShardSet, Shards, conclude};

use crate::dispatch::Dispatcher;
use crate::handlers::{Context, Control, Entry, FrontHandler, key_handler, run_plain};
use crate::plan::{Plan, can_batch, events_are_heard, shards_needed};

#[derive(Default)]
pub(crate) struct Transaction {
    requests: Requests,
    commands: Vec<(&'static Entry, Request)>,
    /// Those of all its commands together.
    pub(crate) flags: Flags,
    /// A command was rejected while it was being queued.
    doomed: bool,
}

#[derive(Default)]
pub(crate) struct Watched {
    watch: Watch,
    keys: HashSet<WatchedKey>,
    shards: ShardSet,
    bytes: usize,
    /// A `WATCH` was refused, so a client that pipelined its `EXEC` must not get through.
    is_incomplete: bool,
}

/// A database, and a key in it.
type WatchedKey = (usize, Box<[u8]>);

/// What a watched key costs here and in its shard, besides its name.
const WATCH_OVERHEAD_BYTES: usize = 128;

impl Transaction {
    pub(crate) fn doom(&mut self) {
        *self = Self { doomed: true, flags: self.flags, ..Self::default() };
    }

    pub(crate) fn may_outgrow_request(&self) -> bool {
        self.commands.iter().any(|(command, _)| command.spec.may_outgrow_request())
    }

    fn push(&mut self, command: &'static Entry, args: Args<'_>) {
        self.flags |= command.spec.flags;
        self.commands.push((command, self.requests.push(args.iter())));
    }

    fn bytes(&self) -> usize {
        self.requests.used_bytes() + size_of_val(&*self.commands)
    }

    /// The shards that it must hold in order to run on one thread.
    fn shards(&self, all: &Shards) -> ShardSet {
        let needs = self.commands.iter().map(|&(command, request)| match command.action {
            Action::Front(FrontHandler::Holding(_)) => all.all(),
            _ if key_handler(command).is_none() => ShardSet::default(),
            _ => shards_needed(all, &command.spec, self.requests.args(request)),
        });
        needs.fold(ShardSet::default(), ShardSet::union)
    }

    /// The keys that it will open, if it starts in database `db`.
    fn demand(&self, all: &Shards, mut db: usize) -> Demand {
        let mut demand = Demand::default();
        for &(command, request) in &self.commands {
            let args = self.requests.args(request);
            if key_handler(command).is_some() {
                demand.add(&command.spec, args, db);
            } else if command.spec.name == "select" {
                db = args.database(1, all.layout().databases).unwrap_or(db);
            }
        }
        demand
    }

    fn run(&self, context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply) {
        let stats = held.stats();
        for &(command, request) in &self.commands {
            let args = self.requests.args(request);
            if !matches!(command.action, Action::Data(_)) {
                // What came before is to be seen by `INFO`, and heard ahead of a `PUBLISH`.
                held.settle();
            }
            match command.action {
                Action::Data(handler) | Action::Front(FrontHandler::OnKeys(handler)) => {
                    let call = Call {
                        id: command.id,
                        spec: &command.spec,
                        handler,
                        request,
                        part: Part::First,
                    };
                    let run = |db: &mut Db<'_>| {
                        call.run(&self.requests, db, out, stats, &mut stats.stopwatch())
                    };
                    held.with_db(context.session.status.db, run);
                }
                Action::Front(FrontHandler::Holding(handler)) => {
                    let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
                    let outcome = handler(context, held, args, out);
                    conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
                }
                _ => run_plain(command, context, args, out, stats),
            }
        }
    }
}

impl Watched {
    /// Ends the watch, and returns whether it was intact. `held` includes `self.shards`.
    fn release(&self, held: &mut Held<'_>) -> bool {
        for (db, key) in &self.keys {
            held.with_db(*db, |db| db.unwatch(key, &self.watch));
        }
        !(self.watch.is_broken() || self.is_incomplete)
    }
}

impl Dispatcher {
    /// Runs one of the commands that act at once inside `MULTI`.
    pub(crate) async fn control(
        &mut self,
        command: &'static Entry,
        control: Control,
        args: Args<'_>,
        plan: &mut Plan,
        out: &mut Reply,
    ) {
        let stats = self.worker.shard.stats();
        let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
        let in_multi = self.transaction.is_some();
        let outcome = match control {
            Control::Multi if in_multi => Err(CommandError::NESTED_MULTI),
            Control::Watch if in_multi => Err(CommandError::WATCH_IN_MULTI),
            Control::Discard if !in_multi => Err(CommandError::DISCARD_WITHOUT_MULTI),
            Control::Exec => self.exec(plan, out).await,
            Control::Watch => self.watch(args.from(1)).await.map(|()| out.ok()),
            Control::Multi => {
                self.transaction = Some(Box::default());
                out.ok();
                Ok(())
            }
            Control::Discard | Control::Unwatch => {
                self.abandon_transaction().await;
                out.ok();
                Ok(())
            }
            Control::Reset => {
                self.abandon_transaction().await;
                self.reset(out);
                out.simple("RESET");
                Ok(())
            }
            Control::Quit => {
                self.session.closing = true;
                out.ok();
                Ok(())
            }
        };
        self.update_status();
        conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
    }

    pub(crate) fn queue(&mut self, command: &'static Entry, args: Args<'_>) -> Outcome {
        if let Some(transaction) = self.transaction.as_mut().filter(|it| !it.doomed) {
            transaction.push(command, args);
        }
        self.update_status();
        self.check_room(0)
    }

    /// Runs a command that must hold its shards, as a transaction of one.
    pub(crate) async fn run_holding(
        &mut self,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        let mut transaction = Transaction::default();
        transaction.push(command, args);
        let (shards, demand) = self.needs_of(&transaction, None);
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            transaction.run(context, held, out);
        };
        self.hold(shards, demand, out, run).await;
    }

    pub(crate) async fn abandon_transaction(&mut self) {
        self.transaction = None;
        if let Some(watched) = self.watched.take().filter(|watched| !watched.shards.is_empty()) {
            self.worker.shard.hold(watched.shards, move |held| watched.release(held)).await;
        }
        self.update_status();
    }

    async fn exec(&mut self, plan: &mut Plan, out: &mut Reply) -> Outcome {
        let mut transaction = self.transaction.take().ok_or(CommandError::EXEC_WITHOUT_MULTI)?;
        if transaction.doomed {
            self.abandon_transaction().await;
            return Err(CommandError::EXEC_ABORTED);
        }
        let is_heard = events_are_heard(&self.worker.server.shards, transaction.flags);
        let Transaction { requests, commands, .. } = &mut *transaction;
        let is_data = |&(command, request): &(&Entry, _)| {
            matches!(command.action, Action::Data(_))
                && can_batch(&self.worker.server.shards, &command.spec, requests.args(request))
        };
        if self.watched.is_none() && !is_heard && commands.iter().all(is_data) {
            for &(command, request) in &*commands {
                if let Action::Data(handler) = command.action {
                    plan.add(self.worker, command, handler, requests, request);
                }
            }
            out.array(commands.len());
            self.footprint.may_have_read_disk |=
                plan.run(self.worker, requests, self.session.status.db, out).await;
            return Ok(());
        }

        let watched = self.watched.take();
        let (shards, demand) = self.needs_of(&transaction, watched.as_deref());
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            if watched.is_none_or(|watched| watched.release(held)) {
                out.array(transaction.commands.len());
                transaction.run(context, held, out);
            } else {
                out.null_array();
            }
        };
        self.hold(shards, demand, out, run).await;
        Ok(())
    }

    /// The shards to hold, at least one, and with a disk tier the keys to have ready.
    fn needs_of(
        &mut self,
        transaction: &Transaction,
        watched: Option<&Watched>,
    ) -> (ShardSet, Option<Demand>) {
        let all = &self.worker.server.shards;
        let shards = transaction.shards(all).union(watched.map(|it| it.shards).unwrap_or_default());
        let demand = all.tier().map(|_| {
            let mut demand = transaction.demand(all, self.session.status.db);
            watched
                .iter()
                .flat_map(|it| &it.keys)
                .for_each(|(_, key)| demand.claim(key, Mode::Read));
            demand
        });
        self.footprint.may_have_read_disk |= demand.as_ref().is_some_and(Demand::needs_keys);
        (if shards.is_empty() { ShardSet::only(self.worker.shard.index()) } else { shards }, demand)
    }

    async fn watch(&mut self, keys: Args<'_>) -> Outcome {
        let cost = |key: &[u8]| 2 * key.len() + WATCH_OVERHEAD_BYTES;
        let room = self.check_room(keys.iter().map(cost).sum());
        let (db, ring) = (self.session.status.db, self.worker.server.shards.ring());
        let watched = self.watched.get_or_insert_default();
        watched.is_incomplete |= room.is_err();
        room?;
        let is_new = |key: &&[u8]| watched.keys.insert((db, (*key).into()));
        let new: Vec<Box<[u8]>> = keys.iter().filter(is_new).map(Box::from).collect();
        let shards: ShardSet = new.iter().map(|key| ring.owner_of(key)).collect();
        watched.shards = watched.shards.union(shards);
        watched.bytes += new.iter().map(|key| cost(key)).sum::<usize>();
        let watch = watched.watch.clone();
        if shards.is_empty() {
            return Ok(());
        }
        let demand = self.worker.server.shards.tier().map(|_| {
            let mut demand = Demand::default();
            new.iter().for_each(|key| demand.need(db, key, Depth::Glance, Mode::Read));
            demand
        });
        self.footprint.may_have_read_disk |= demand.is_some();
        let add = move |view: &mut Db<'_>| {
            let mut needs: Vec<_> = new.iter().map(|key| (db, &**key, Depth::Glance)).collect();
            let prepared = if view.is_carrying() { view.prepare(&mut needs) } else { Ok(()) };
            prepared.iter().flat_map(|()| &new).for_each(|key| view.watch(key, &watch));
            view.conclude().and(prepared)
        };
        let added =
            self.worker.shard.hold_for(shards, demand, move |held| held.with_db(db, add)).await;
        watched.is_incomplete |= added.is_err();
        Ok(added?)
    }

    /// Runs `task` holding `shards`. The session and the output go along to its thread.
    async fn hold(
        &mut self,
        shards: ShardSet,
        demand: Option<Demand>,
        out: &mut Reply,
        task: impl FnOnce(&mut Context<'_>, &mut Held<'_>, &mut Reply) + Send + 'static,
    ) {
        let (server, mut session, mut reply) =
            (self.worker.server, self.session.clone(), std::mem::take(out));
        let travelling = move |held: &mut Held<'_>| {
            task(&mut Context { server, session: &mut session }, held, &mut reply);
            (session, reply)
        };
        (self.session, *out) = self.worker.shard.hold_for(shards, demand, travelling).await;
    }

    fn check_room(&self, more_bytes: usize) -> Outcome {
        let limit = self.worker.server.config().client_query_buffer_limit;
        let fits = self.session.status.transaction_bytes + more_bytes <= limit;
        if fits { Ok(()) } else { Err(CommandError::TRANSACTION_TOO_LARGE) }
    }

    fn update_status(&mut self) {
        let (transaction, watched) = (self.transaction.as_deref(), self.watched.as_deref());
        self.session.status.queued = transaction.map(|transaction| transaction.commands.len());
        self.session.status.transaction_bytes =
            transaction.map_or(0, Transaction::bytes) + watched.map_or(0, |watched| watched.bytes);
    }
}
