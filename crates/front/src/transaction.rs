//! `MULTI`, `EXEC`, `DISCARD` and `WATCH`.
//!
//! A batch is already atomic, so a transaction of data commands runs as one, each shard at its own
//! pace. Only after `WATCH`, with a script or a command about the server in it, or while somebody
//! follows its events or its commands, does a transaction hold its shards and run on one thread.

use std::collections::HashSet;
use std::sync::Arc;

use commands::{Action, ArgsExt, CommandError, Flags, Outcome};
use keyspace::{Db, Depth, Mode, Watch};
use resp::{Args, Reply, Request, Requests};
use shard::{Demand, Held, ShardSet, Terms, conclude};
use tokio::task::spawn_local;

use crate::buffers::Batch;
use crate::context::{Caller, Context};
use crate::dispatch::{Dispatcher, Needs};
use crate::handlers::{Control, Entry};
use crate::plan::{can_batch, events_are_heard};
use crate::restrictions::Restriction;
use crate::{Server, users};

#[derive(Default)]
pub(crate) struct Transaction {
    requests: Requests,
    commands: Vec<(&'static Entry, Request)>,
    /// Those that any of its commands has, and those that any lacks.
    flags: Flags,
    lacking: Flags,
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
        *self = Self { doomed: true, flags: self.flags, lacking: self.lacking, ..Self::default() };
    }

    pub(crate) fn may_outgrow_request(&self) -> bool {
        self.commands.iter().any(|(command, _)| command.spec.may_outgrow_request())
    }

    /// The flags that `exec` counts as having.
    pub(crate) fn flags_of(&self, exec: &Entry) -> Flags {
        let inherited =
            self.flags & (Flags::WRITE | Flags::READONLY | Flags::DENYOOM | Flags::MAY_REPLICATE);
        (exec.spec.flags - (self.lacking & (Flags::STALE | Flags::LOADING))) | inherited
    }

    fn push(&mut self, command: &'static Entry, flags: Flags, args: Args<'_>) {
        (self.flags, self.lacking) = (self.flags | flags, self.lacking | !flags);
        self.commands.push((command, self.requests.push(args.iter())));
    }

    fn bytes(&self) -> usize {
        self.requests.used_bytes() + size_of_val(&*self.commands)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'static Entry, Args<'_>)> {
        self.commands.iter().map(|&(command, request)| (command, self.requests.args(request)))
    }

    /// If it starts in database `db`.
    fn needs(&self, server: &Server, mut db: usize, watched: Option<&Watched>) -> Needs {
        let mut needs = Needs::new(server);
        for (command, args) in self.iter() {
            needs.add(server, command, args, db);
            if command.spec.name == "select" {
                db = args.database(1, server.shards.layout().databases).unwrap_or(db);
            }
        }
        if let Some(watched) = watched {
            needs.shards = needs.shards.union(watched.shards);
            for demand in needs.demand.iter_mut() {
                watched.keys.iter().for_each(|(_, key)| demand.claim(key, Mode::Read));
            }
        }
        needs
    }

    fn run(&self, context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply) {
        context.caller = Caller::Transaction;
        out.array(self.commands.len());
        for (command, args) in self.iter() {
            // The user's rules may have changed since it was queued.
            match context.session.authorize(context.server, command, args, Caller::Transaction) {
                Ok(()) => _ = context.run(held, command, args, out),
                Err(denial) => {
                    let error = users::refusal(denial, command, args, Caller::Transaction);
                    held.stats().record_rejection(Some(command.id), &error);
                    out.error(error.message());
                }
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
        batch: &mut Batch,
        out: &mut Reply,
    ) {
        let stats = self.worker.shard.stats();
        let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
        let in_multi = self.transaction.is_some();
        let outcome = match control {
            Control::Multi if in_multi => Err(CommandError::NESTED_MULTI),
            Control::Watch if in_multi => Err(CommandError::WATCH_IN_MULTI),
            Control::Discard if !in_multi => Err(CommandError::DISCARD_WITHOUT_MULTI),
            Control::Exec => self.exec(batch, out).await,
            Control::Watch if let Some(pool) = self.pool => {
                self.watch_on_node(pool, args.from(1)).await.map(|()| out.ok())
            }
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
        let nanos = conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
        Context::new(self.worker.server, &mut self.session).observe(command, args, nanos, stats);
    }

    pub(crate) fn queue(&mut self, command: &'static Entry, args: Args<'_>) -> Outcome {
        if let Some(transaction) = self.transaction.as_mut().filter(|it| !it.doomed) {
            transaction.push(command, self.worker.server.flags_of(command, args), args);
        }
        self.update_status();
        self.check_room(0)
    }

    pub(crate) async fn abandon_transaction(&mut self) {
        self.transaction = None;
        self.remote_watch
            .take()
            .zip(self.pool)
            .into_iter()
            .for_each(|(watch, pool)| watch.end(pool));
        if let Some(watched) = self.watched.take() {
            self.forget(watched.into()).await;
        }
        self.update_status();
    }

    /// Ends a watch whose outcome nobody needs.
    async fn forget(&self, watched: Arc<Watched>) {
        let (worker, shards) = (self.worker, watched.shards);
        let release = worker.shard.hold(shards, move |held| watched.release(held));
        match shards.is_empty() {
            true => {}
            false if worker.server.restrictions.has(Restriction::Busy) => {
                drop(spawn_local(release))
            }
            false => _ = release.await,
        }
    }

    async fn exec(&mut self, batch: &mut Batch, out: &mut Reply) -> Outcome {
        let mut transaction = self.transaction.take().ok_or(CommandError::EXEC_WITHOUT_MULTI)?;
        if transaction.doomed {
            self.abandon_transaction().await;
            return Err(CommandError::EXEC_ABORTED);
        }
        if let Some(pool) = self.pool {
            return self.exec_on_node(pool, &transaction, out).await;
        }
        if self.watched.is_none() && self.may_batch() && self.is_one_batch(&transaction) {
            let Transaction { requests, commands, .. } = &mut *transaction;
            for &(command, request) in &*commands {
                if let Action::Data(handler) = command.action {
                    batch.shards.add(self.worker, command, handler, requests, request);
                }
            }
            batch.shards.make_transaction();
            out.array(commands.len());
            return self.run_batch(batch, requests, out).await.map_err(|busy| busy.aborting_exec());
        }

        let watched = self.watched.take().map(Arc::<Watched>::from);
        let needs =
            transaction.needs(self.worker.server, self.session.status.db, watched.as_deref());
        let (travelling, may_pause) = (watched.clone(), transaction.flags.contains(Flags::ADMIN));
        let run =
            move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| match travelling
                .is_none_or(|watched| watched.release(held))
            {
                true => transaction.run(context, held, out),
                false => out.null_array(),
            };
        let Err(busy) = self.hold(needs, out, run).await else {
            if may_pause {
                self.worker.server.pause.in_force().await;
            }
            return Ok(());
        };
        if let Some(watched) = watched {
            self.forget(watched).await;
        }
        Err(busy.aborting_exec())
    }

    fn is_one_batch(&self, transaction: &Transaction) -> bool {
        let server = self.worker.server;
        let rules = self.session.user(server).rules_to_check();
        let can_join = |(command, args): (&Entry, _)| {
            matches!(command.action, Action::Data(_))
                && can_batch(&server.shards, &command.spec, args)
                && !server.shards.spanning().is_written_by(&command.spec, args)
                && rules.as_ref().is_none_or(|it| it.check(command.id, &command.spec, args).is_ok())
        };
        !events_are_heard(&server.shards, transaction.flags) && transaction.iter().all(can_join)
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
            let mut demand = Box::<Demand>::default();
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
        // While a script is busy the keys cannot be reached. It may be changing them, so `EXEC` fails.
        let (worker, terms) = (self.worker, Terms { is_for_client: true, ..Terms::SERVER });
        let added = match worker.server.restrictions.has(Restriction::Busy) {
            true => None,
            false => {
                worker.shard.hold_on(terms, shards, demand, move |held| held.with_db(db, add)).await
            }
        };
        watched.is_incomplete |= added != Some(Ok(()));
        Ok(added.unwrap_or(Ok(()))?)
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
