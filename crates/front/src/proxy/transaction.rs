//! `MULTI` and `WATCH` through a proxy. A transaction is queued here, and sent whole to its one node.

use array::{Link, Mode, Need, Parcel, Pool, Wanted};
use commands::{ArgsExt, CommandError, Outcome};
use resp::{Args, Item, Reply, ReplyReader};

use super::routing::{
    Databases, Router, keys_of, keys_or_default, pack, share_script, write_receivers,
};
use super::waiting::may_write;
use super::{Route, error, passed};
use crate::context::{Caller, Context};
use crate::dispatch::Dispatcher;
use crate::handlers::Entry;
use crate::transaction::Transaction;
use crate::{errors, users};

/// The keys that a client watches are watched by a link that it has to itself.
pub(crate) struct RemoteWatch {
    link: Link,
    node: usize,
    epoch: u64,
    /// The state that the link is in, and whether it was ever in another.
    mode: Mode,
    has_switched: bool,
    /// Why `EXEC` must not get through.
    doom: Option<Doom>,
}

#[derive(Clone, Copy)]
enum Doom {
    /// As if a key had changed, since one may have.
    Broken,
    CrossNode,
}

/// What becomes of a queued command.
enum Step {
    Local,
    /// With the number of its reply in the parcel.
    Forwarded(usize),
    Publish(usize, i64),
    /// It runs in both places.
    Select(usize),
    Denied(CommandError),
}

impl RemoteWatch {
    fn switch_to(&mut self, mode: Mode, parcel: &mut Parcel) {
        if mode != self.mode {
            parcel.add(&format!("SELECT {}", mode.db), &[]);
            parcel.add(&format!("HELLO {}", mode.protocol.version()), &[]);
            (self.mode, self.has_switched) = (mode, true);
        }
    }

    pub(crate) fn end(self, pool: &Pool) {
        if !(self.has_switched || self.link.is_closed()) {
            self.link.send(&mut Parcel::of("UNWATCH", &[]));
            pool.give_back(self.link);
        }
    }
}

impl Dispatcher {
    pub(crate) async fn watch_on_node(&mut self, pool: &'static Pool, keys: Args<'_>) -> Outcome {
        if let Some(RemoteWatch { doom: Some(doom), .. }) = self.remote_watch.as_deref_mut() {
            // Some clients start over without `UNWATCH`. They get to an `EXEC` that fails, and clears this.
            *doom = Doom::Broken;
            return Ok(());
        }
        let mode = self.session.mode();
        let wanted = || keys.iter().map(|key| Wanted { db: mode.db, key, need: Need::Move });
        let router = Router::new(pool, wanted()).await;
        let (node, topology) = (router.common_node(wanted()), &router.topology);
        let watch = self.remote_watch.get_or_insert_with(|| {
            let node = node.as_ref().map_or(0, |node| node.unwrap_or(0));
            let (link, epoch) = (pool.borrow(&topology.nodes()[node], mode), topology.epoch());
            Box::new(RemoteWatch { link, node, epoch, mode, has_switched: false, doom: None })
        });
        let outcome = match node {
            Ok(_) if watch.epoch != topology.epoch() => return Ok(()),
            Ok(node) if node != Some(watch.node) => Err(errors::CROSS_NODE),
            Ok(_) => {
                let mut parcel = Parcel::default();
                watch.switch_to(mode, &mut parcel);
                parcel.add("WATCH", &keys.iter().collect::<Vec<_>>());
                let parcel = watch.link.ask(parcel).await;
                parcel
                    .last_answer(&topology.nodes()[watch.node])
                    .map(drop)
                    .map_err(|it| error(it.beforehand()))
            }
            Err(error) => Err(error),
        };
        // A client that has pipelined its `EXEC` must not get through.
        outcome.inspect_err(|error| {
            watch.doom =
                Some(if *error == errors::CROSS_NODE { Doom::CrossNode } else { Doom::Broken });
        })
    }

    pub(crate) async fn exec_on_node(
        &mut self,
        pool: &'static Pool,
        transaction: &Transaction,
        out: &mut Reply,
    ) -> Outcome {
        let mut watch = self.remote_watch.take();
        let outcome = self.try_exec(pool, transaction, watch.as_deref_mut(), out).await;
        watch.into_iter().for_each(|watch| watch.end(pool));
        outcome
    }

    async fn try_exec(
        &mut self,
        pool: &'static Pool,
        transaction: &Transaction,
        mut watch: Option<&mut RemoteWatch>,
        out: &mut Reply,
    ) -> Outcome {
        let wanted = self.keys_of_transaction(transaction, watch.is_some());
        let router = Router::new(pool, wanted.iter().copied()).await;
        let (topology, mode) = (&router.topology, self.session.mode());
        match watch
            .as_ref()
            .map(|it| (it.doom, it.epoch == topology.epoch() && !it.link.is_closed()))
        {
            Some((Some(Doom::CrossNode), _)) => return Err(errors::CROSS_NODE),
            Some((Some(Doom::Broken), _) | (_, false)) => {
                out.null_array();
                return Ok(());
            }
            _ => {}
        }
        transaction.iter().try_for_each(|(command, args)| router.check_patterns(command, args))?;
        let node = match (router.common_node(wanted.iter().copied())?, &watch) {
            (Some(node), Some(watch)) if node != watch.node => return Err(errors::CROSS_NODE),
            (_, Some(watch)) => &topology.nodes()[watch.node],
            (node, None) => &topology.nodes()[node.unwrap_or_else(|| topology.any_node_from(0))],
        };

        let mut parcel = Parcel::default();
        if let Some(watch) = watch.as_mut().filter(|watch| watch.mode != mode) {
            watch.switch_to(mode, &mut parcel);
            watch
                .link
                .ask(std::mem::take(&mut parcel))
                .await
                .last_answer(node)
                .map_err(|it| error(it.beforehand()))?;
        }
        if transaction.iter().any(|(command, _)| may_write(command)) {
            self.written.note_if_up(node)?;
        }
        parcel.limit(out.room());
        parcel.add("MULTI", &[]);
        let steps: Vec<_> = transaction
            .iter()
            .map(|(command, args)| self.step(pool, command, args, &mut parcel))
            .collect();
        let (exec, selects) =
            (parcel.add("EXEC", &[]), steps.iter().any(|it| matches!(it, Step::Select(_))));
        let parcel = match watch {
            Some(watch) => {
                watch.has_switched |= selects;
                watch.link.ask(parcel).await
            }
            // It is left in another database, so it is not given back.
            None if selects => pool.borrow(node, mode).ask(parcel).await,
            None => pool.ask(node, mode, parcel).await,
        };
        if parcel.has_overflowed() {
            out.overflow();
            return Ok(());
        }

        // A node may refuse to queue what the proxy has, as when it is full. That is the real cause.
        let refusal = (0..exec).find_map(|number| passed(parcel.reply(number).ok()?).err());
        let reply = parcel.reply(exec).map_err(error)?;
        let mut reader = ReplyReader::new(
            passed(reply).map_err(|it| refusal.map_or(it, |it| it.aborting_exec()))?,
        );
        let results: Option<Vec<_>> = match reader.item() {
            Some(Item::Null) => {
                out.raw(reply);
                return Ok(());
            }
            Some(Item::Array(count)) if count + 1 == exec => {
                (0..count).map(|_| reader.encoded()).collect()
            }
            _ => None,
        };
        self.write_results(transaction, steps, &results.ok_or(errors::NODE_REPLY)?, out);
        Ok(())
    }

    /// A script without keys follows the other commands, if any has some.
    fn keys_of_transaction<'a>(
        &self,
        transaction: &'a Transaction,
        is_watching: bool,
    ) -> Vec<Wanted<'a>> {
        let server = self.worker.server;
        let mut databases = Databases::of(server, self.session.status.db);
        let (mut wanted, mut fallback) = (Vec::new(), Vec::new());
        for (command, args) in transaction.iter() {
            if command.spec.name == "select" {
                databases.selected =
                    args.database(1, databases.count).unwrap_or(databases.selected);
            } else if matches!(server.proxy.route(command), Route::Keys) {
                wanted.extend(
                    keys_of(command, args, databases)
                        .map(|it| Wanted { need: it.need.max(Need::Move), ..it }),
                );
                fallback.extend(
                    keys_or_default(command, args, databases).filter(|it| it.key.is_empty()),
                );
            }
        }
        if wanted.is_empty() && !is_watching { fallback } else { wanted }
    }

    fn step(&self, pool: &Pool, command: &Entry, args: Args<'_>, parcel: &mut Parcel) -> Step {
        let server = self.worker.server;
        // The user's rules may have changed since it was queued.
        if let Err(denial) = self.session.authorize(server, command, args, Caller::Transaction) {
            return Step::Denied(users::refusal(denial, command, args, Caller::Transaction));
        }
        match server.proxy.route(command) {
            Route::Keys if !self.may_forward(command) => {
                Step::Denied(errors::SCRIPT_OUTGROWS_RULES)
            }
            Route::Keys => {
                share_script(pool, self.session.mode(), command, args);
                Step::Forwarded(pack(pool.array.config().index, command, args, parcel))
            }
            Route::Publish(topic) => Step::Publish(
                parcel.push(args.iter()),
                pool.array.uncounted_receivers(topic, &args[1]),
            ),
            _ if command.spec.name == "select"
                && args.database(1, server.shards.layout().databases).is_ok() =>
            {
                Step::Select(parcel.push(args.iter()))
            }
            _ => Step::Local,
        }
    }

    /// The proxy's own commands run now, after the node's.
    fn write_results(
        &mut self,
        transaction: &Transaction,
        steps: Vec<Step>,
        results: &[&[u8]],
        out: &mut Reply,
    ) {
        let (stats, mut context) =
            (self.worker.shard.stats(), Context::new(self.worker.server, &mut self.session));
        context.caller = Caller::Transaction;
        out.array(steps.len());
        for (step, (command, args)) in steps.into_iter().zip(transaction.iter()) {
            match step {
                Step::Local => context.run_plain(command, args, out, stats),
                Step::Select(number) if passed(results[number - 1]).is_ok() => {
                    context.run_plain(command, args, out, stats);
                }
                Step::Select(number) | Step::Forwarded(number) => {
                    context.count(command, args, out, stats, |_, out| {
                        passed(results[number - 1]).map(|it| out.raw(it))
                    });
                }
                Step::Publish(number, uncounted) => {
                    context.count(command, args, out, stats, |_, out| {
                        write_receivers(results[number - 1], uncounted, out)
                    });
                }
                Step::Denied(error) => {
                    stats.record_rejection(Some(command.id), &error);
                    out.error(error.message());
                }
            }
        }
    }
}
