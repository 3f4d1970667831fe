//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.
//!
//! A batch is already atomic, so a transaction of data commands runs as one, each shard at its own
//! pace. Only after `WATCH`, with a command about the connection or the server in it, or while its
//! events are listened to, does a transaction hold its shards and run on one thread.

use std::collections::HashSet;

use commands::{Action, CommandError, Flags, Outcome};
use keyspace::Watch;
use resp::{Args, Reply, Request, Requests};
use shard::{Call, Held, Part, ShardSet, conclude};

use crate::dispatch::Dispatcher;
use crate::handlers::{Context, Control, Entry, FrontHandler, run_plain};
use crate::plan::{Plan, events_are_heard, shards_needed};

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

    fn run(&self, context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply) {
        let stats = held.stats();
        for &(command, request) in &self.commands {
            let args = self.requests.args(request);
            if !matches!(command.action, Action::Data(_)) {
                // What came before is to be seen by `INFO`, and heard ahead of a `PUBLISH`.
                held.settle();
            }
            match command.action {
                Action::Data(handler) => {
                    let call = Call {
                        id: command.id,
                        spec: &command.spec,
                        handler,
                        request,
                        part: Part::First,
                    };
                    let run = |db: &mut keyspace::Db<'_>| {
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

    /// Runs a command that needs every shard, as a transaction of one.
    pub(crate) async fn run_holding(
        &mut self,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        let mut transaction = Transaction::default();
        transaction.push(command, args);
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            transaction.run(context, held, out);
        };
        self.hold(self.worker.server.shards.all(), out, run).await;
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
        let is_data = |(command, _): &(&Entry, _)| matches!(command.action, Action::Data(_));
        if self.watched.is_none() && !is_heard && commands.iter().all(is_data) {
            for &(command, request) in &*commands {
                if let Action::Data(handler) = command.action {
                    plan.add(self.worker, command, handler, requests, request);
                }
            }
            out.array(commands.len());
            plan.run(self.worker, requests, self.session.status.db, out).await;
            return Ok(());
        }

        let (all, watched) = (&self.worker.server.shards, self.watched.take());
        let needs = commands.iter().map(|&(command, request)| match command.action {
            Action::Data(_) => shards_needed(all, &command.spec, requests.args(request)),
            Action::Front(FrontHandler::Holding(_)) => all.all(),
            _ => ShardSet::default(),
        });
        let shards = needs
            .chain(watched.as_ref().map(|it| it.shards))
            .fold(ShardSet::default(), ShardSet::union);
        let shards =
            if shards.is_empty() { ShardSet::only(self.worker.shard.index()) } else { shards };
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            if watched.is_none_or(|watched| watched.release(held)) {
                out.array(transaction.commands.len());
                transaction.run(context, held, out);
            } else {
                out.null_array();
            }
        };
        self.hold(shards, out, run).await;
        Ok(())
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
        if !shards.is_empty() {
            let add =
                move |db: &mut keyspace::Db<'_>| new.iter().for_each(|key| db.watch(key, &watch));
            self.worker.shard.hold(shards, move |held| held.with_db(db, add)).await;
        }
        Ok(())
    }

    /// Runs `task` holding `shards`. The session and the output go along to its thread.
    async fn hold(
        &mut self,
        shards: ShardSet,
        out: &mut Reply,
        task: impl FnOnce(&mut Context<'_>, &mut Held<'_>, &mut Reply) + Send + 'static,
    ) {
        let (server, mut session, mut reply) =
            (self.worker.server, self.session.clone(), std::mem::take(out));
        let travelling = move |held: &mut Held<'_>| {
            task(&mut Context { server, session: &mut session }, held, &mut reply);
            (session, reply)
        };
        (self.session, *out) = self.worker.shard.hold(shards, travelling).await;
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
