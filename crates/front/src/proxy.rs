//! The front of a proxy. Its shards are empty, and what would use them goes to the nodes of an array.
//!
//! Connections, users, limits, subscriptions and the commands about them are the same as ever. A data
//! command is routed by what its row says of its keys, and its parts are joined by the merge layer.
//!
//! | Module | Has |
//! |---|---|
//! | `routing` | which node runs a request |
//! | `batch` | consecutive requests, sent to their nodes together |
//! | `transaction`, `blocking`, `waiting` | `MULTI` and `WATCH`, the commands that block, and `WAIT` |
//! | `listing`, `administration`, `info`, `ring` | the commands about all nodes |

mod administration;
mod batch;
mod blocking;
mod info;
mod listing;
mod ring;
mod routing;
mod transaction;
mod waiting;

use std::pin::Pin;
use std::sync::Arc;

use array::{Array, Fault, Mode, Node, Parcel, Pool};
pub(crate) use batch::Forwarding;
use commands::{Action, CommandError, Outcome, Spread, Table};
use config::Config;
pub use info::NodeUsage;
use notify::Topic;
use resp::{Args, Reply, parse_integer};
use shard::conclude;
pub(crate) use transaction::RemoteWatch;
pub(crate) use waiting::Written;

use crate::context::Context;
use crate::dispatch::Dispatcher;
use crate::handlers::{Entry, FrontHandler};
use crate::session::Session;
use crate::tls::Tls;
use crate::worker::Worker;
use crate::{Server, errors};

/// What a proxy does with a command.
#[derive(Clone, Copy)]
pub(crate) enum Route {
    /// What any server does.
    Local,
    /// Sends it to the node of its keys, or its parts to theirs.
    Keys,
    /// Sends it to any node, since the proxy listens to all.
    Publish(Topic),
    /// Has the nodes subscribe first.
    Subscribe(Topic),
    /// Answers only once the node has let go of the client.
    Unblock,
    /// Asks the nodes that the client has written to.
    Wait,
    Own(Handler),
}

type Handler = for<'a> fn(Call<'a>) -> Pin<Box<dyn Future<Output = Outcome> + 'a>>;

/// Makes a [`Route`] of an `async fn`.
macro_rules! own {
    ($handler:path) => {
        $crate::proxy::Route::Own(|call| Box::pin($handler(call)))
    };
}
use own;

type Routes = &'static [(&'static str, Route)];

const ROUTES: Routes = &[
    ("client|unblock", Route::Unblock),
    ("psubscribe", Route::Subscribe(Topic::Pattern)),
    ("publish", Route::Publish(Topic::Channel)),
    ("spublish", Route::Publish(Topic::ShardChannel)),
    ("ssubscribe", Route::Subscribe(Topic::ShardChannel)),
    ("subscribe", Route::Subscribe(Topic::Channel)),
    ("wait", Route::Wait),
];

pub(crate) struct Proxy {
    pub(crate) arrays: Vec<&'static Array>,
    /// By command.
    routes: Vec<Route>,
}

impl Proxy {
    /// It has no arrays unless `config` does.
    pub(crate) fn new(
        config: &Config,
        table: &Table<FrontHandler>,
        tls: &Tls,
    ) -> Result<Self, String> {
        let open = |array: &config::ArrayConfig| {
            let opened = Array::new(array.clone(), &config.dir, config.threads);
            opened.map(|it| &*Box::leak(Box::new(it)))
        };
        let arrays = config.arrays().iter().map(open).collect::<Result<_, _>>()?;
        let proxy = Self { arrays, routes: table.entries().iter().map(route_of).collect() };
        proxy.configure(config, tls);
        Ok(proxy)
    }

    pub(crate) fn configure(&self, config: &Config, tls: &Tls) {
        for (array, config) in self.arrays.iter().zip(config.arrays()) {
            array.configure(config.clone(), tls.for_servers.clone());
        }
    }

    #[inline]
    pub(crate) fn route(&self, command: &Entry) -> Route {
        self.routes[command.id]
    }

    /// Whether a request can be one of a [`Forwarding`].
    #[inline]
    pub(crate) fn can_batch(&self, command: &Entry, args: Args<'_>) -> bool {
        matches!(self.route(command), Route::Keys | Route::Publish(_))
            && command.spec.attempt(args).is_none()
    }
}

fn route_of(command: &Entry) -> Route {
    let own = [ROUTES, listing::ROUTES, administration::ROUTES, info::ROUTES, ring::ROUTES];
    let own = own.into_iter().flatten().find(|(name, _)| *name == command.spec.name);
    own.map_or_else(
        || match command.action {
            Action::Data(_) if matches!(command.spec.spread, Spread::Everywhere(_)) => {
                unreachable!("{} needs a route", command.spec.name)
            }
            Action::Data(_)
            | Action::Front(FrontHandler::OnKeys(_) | FrontHandler::Scripting(_)) => Route::Keys,
            _ => Route::Local,
        },
        |(_, route)| *route,
    )
}

/// A request for one of the proxy's own handlers.
pub(crate) struct Call<'a> {
    worker: &'static Worker,
    pool: &'static Pool,
    session: &'a mut Session,
    args: Args<'a>,
    out: &'a mut Reply,
}

impl Call<'_> {
    fn mode(&self) -> Mode {
        self.session.mode()
    }

    /// The client's request.
    fn parcel(&self) -> Parcel {
        let mut parcel = Parcel::default();
        parcel.push(self.args.iter());
        parcel.limit(self.out.room());
        parcel
    }

    /// Sends the request to every node, or to none if one is known to be down.
    async fn ask_all(&self, nodes: &[Arc<Node>]) -> Result<Vec<Parcel>, CommandError> {
        nodes.iter().try_for_each(|node| node.check()).map_err(error)?;
        Ok(self.pool.ask_each(nodes, self.mode(), |_| self.parcel()).await)
    }

    /// Answers with a node's first reply.
    fn pass_on(&mut self, parcel: &Parcel) -> Outcome {
        if parcel.has_overflowed() {
            self.out.overflow();
        }
        self.out.raw(passed(parcel.reply(0).map_err(error)?)?);
        Ok(())
    }
}

fn error(fault: Fault) -> CommandError {
    CommandError::verbatim(fault.to_string())
}

/// A node's reply, unless it is an error, which then counts as the proxy's.
#[inline]
fn passed(reply: &[u8]) -> Result<&[u8], CommandError> {
    match reply {
        [b'-', text @ .., b'\r', b'\n'] => Err(CommandError::verbatim(text)),
        _ => Ok(reply),
    }
}

impl Session {
    #[inline]
    fn mode(&self) -> Mode {
        Mode { db: self.status.db, protocol: self.status.protocol }
    }
}

impl Server {
    pub fn arrays(&self) -> &[&'static Array] {
        &self.proxy.arrays
    }

    /// A proxy is of use as long as it may route, and any node is up.
    pub(crate) fn proxy_ailment(&self) -> Option<String> {
        if let Some(fault) = self.arrays().iter().find_map(|array| array.check_permit().err()) {
            return Some(fault.to_string());
        }
        let is_cut_off =
            |array: &&&Array| array.topology().current().iter().all(|node| node.is_down());
        let array = self.arrays().iter().find(is_cut_off)?;
        Some(format!("every node of the array '{}' is down", array.config().label()))
    }
}

impl Dispatcher {
    /// Runs a command that is neither local nor part of a batch.
    pub(crate) async fn forward_alone(
        &mut self,
        pool: &'static Pool,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        let (worker, stats) = (self.worker, self.worker.shard.stats());
        match worker.server.proxy.route(command) {
            Route::Subscribe(topic) => {
                let _subscribed = pool.subscribe(topic, args.from(1)).await;
                Context::new(worker.server, &mut self.session).run_plain(command, args, out, stats);
            }
            Route::Unblock => {
                let client =
                    parse_integer(&args[2]).and_then(|id| worker.server.clients.get(id as u64));
                let over =
                    client.as_ref().and_then(|it| Some(it.forwarded.lock().as_ref()?.over.clone()));
                let start = out.len();
                Context::new(worker.server, &mut self.session).run_plain(command, args, out, stats);
                if let Some(over) = over.filter(|_| out.as_bytes()[start..].starts_with(b":1")) {
                    over.cancelled().await;
                }
            }
            Route::Wait => self.block(command, args, out, |this, interrupted| {
                this.written.wait(pool, args, interrupted)
            }),
            Route::Own(handler) => {
                if waiting::may_write(command) {
                    pool.pin().nodes().iter().for_each(|node| _ = self.written.note_if_up(node));
                }
                let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
                let outcome =
                    handler(Call { worker, pool, session: &mut self.session, args, out }).await;
                let nanos = conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
                Context::new(worker.server, &mut self.session).observe(command, args, nanos, stats);
            }
            _ => self.forward_blocking(pool, command, args, out).await,
        }
    }

    /// A script runs on its node as the proxy's user, where the client's rules cannot follow it. So it
    /// is only for a client who could do all that it might.
    #[inline]
    pub(crate) fn may_forward(&self, command: &Entry) -> bool {
        let (server, Some(pool)) = (self.worker.server, self.pool) else { return true };
        let runs_script = routing::is_script(command) && command.spec.key_specs().next().is_some();
        let rules = runs_script.then(|| self.session.user(server).rules_to_check()).flatten();
        rules.is_none_or(|rules| {
            pool.array.config().trust_scripts || rules.covers_any_script(server.table)
        })
    }

    /// Why a proxy cannot make this command a part of a transaction.
    pub(crate) fn refusal_to_queue(&self, command: &Entry) -> Option<CommandError> {
        match (self.pool.map(|_| self.worker.server.proxy.route(command))?, command.action) {
            (Route::Own(_), Action::Data(_)) => Some(errors::CROSS_NODE),
            (Route::Own(_) | Route::Subscribe(_) | Route::Wait, _)
            | (_, Action::Front(FrontHandler::Holding(_))) => Some(CommandError::NOT_IN_MULTI),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handlers::table;

    #[test]
    fn no_command_that_is_about_stored_data_runs_on_the_empty_shards() {
        let local = table().entries().iter().filter(|it| matches!(route_of(it), Route::Local));
        let holds = |it: &&Entry| {
            matches!(
                it.action,
                Action::Front(
                    FrontHandler::Holding(_)
                        | FrontHandler::Waiting(..)
                        | FrontHandler::Blocking(..)
                )
            )
        };
        let mut names: Vec<_> = local.filter(holds).map(|it| it.spec.name).collect();
        names.sort_unstable();
        assert_eq!(
            names,
            ["client|pause", "client|unpause", "memory|purge", "memory|stats", "shutdown"]
        );
        for (name, _) in [listing::ROUTES, administration::ROUTES, ring::ROUTES].concat() {
            assert!(table().get(name.as_bytes()).is_some(), "{name} is no command");
        }
    }
}
