//! The commands about the connection and the server. Their rows join those of the data commands in
//! the one table.

mod array;
mod client;
mod command;
mod configuration;
mod connection;
mod info;
mod migrate;
mod persistence;
mod pubsub;
mod replication;
mod server;

use std::pin::Pin;
use std::sync::LazyLock;

use commands::{Action, Categories, CommandError, Family, Group, Outcome, Row, Table};
pub(crate) use info::REDIS_VERSION;
pub(crate) use pubsub::changes_subscriptions;
use resp::{Args, Reply};
use shard::{CommandStats, Held, conclude};

use crate::Server;
use crate::session::Session;
use crate::worker::Worker;

pub(crate) type Entry = commands::Entry<FrontHandler>;
type FrontCommand = Row<FrontHandler>;

type PlainHandler = fn(&mut Context<'_>, Args<'_>, &mut Reply) -> Outcome;

/// Gives the status to answer with, or `None` to close the connection without one.
pub(crate) type Awaited<'a> =
    Pin<Box<dyn Future<Output = Result<Option<&'static str>, CommandError>> + 'a>>;

#[derive(Clone, Copy)]
pub(crate) enum FrontHandler {
    /// Runs at once, on the connection's thread.
    Plain(PlainHandler),
    /// Its client waits for it, and no other does. In a transaction, the second runs in its place.
    Waiting(for<'a> fn(&'static Worker, Args<'a>) -> Awaited<'a>, Option<PlainHandler>),
    /// Works on its declared keys as a data command does, but never in a batch.
    OnKeys(commands::Handler),
    /// Runs while it holds every shard.
    Holding(fn(&mut Context<'_>, &mut Held<'_>, Args<'_>, &mut Reply) -> Outcome),
    /// Steers a transaction, or ends one.
    Control(Control),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Control {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
    Reset,
    Quit,
}

pub(crate) struct Context<'a> {
    pub(crate) server: &'static Server,
    pub(crate) session: &'a mut Session,
}

pub(crate) fn table() -> &'static Table<FrontHandler> {
    static TABLE: LazyLock<Table<FrontHandler>> = LazyLock::new(|| {
        let family = |group, categories, rows| Family { group, categories, rows };
        Table::new(&[
            family(Group::PubSub, Categories::empty(), pubsub::COMMANDS),
            family(Group::Transactions, Categories::TRANSACTION, connection::TRANSACTION_COMMANDS),
            family(Group::Connection, Categories::CONNECTION, connection::COMMANDS),
            family(Group::Connection, Categories::CONNECTION, client::COMMANDS),
            family(Group::Server, Categories::CONNECTION, command::COMMANDS),
            family(Group::Server, Categories::empty(), configuration::COMMANDS),
            family(Group::Server, Categories::empty(), server::COMMANDS),
            family(Group::Server, Categories::empty(), persistence::COMMANDS),
            family(Group::Server, Categories::empty(), replication::COMMANDS),
            family(Group::Generic, Categories::KEYSPACE, migrate::COMMANDS),
            family(Group::Server, Categories::empty(), array::COMMANDS),
        ])
    });
    &TABLE
}

/// The handler of a command that works on keys.
pub(crate) fn key_handler(command: &Entry) -> Option<commands::Handler> {
    match command.action {
        Action::Data(handler) | Action::Front(FrontHandler::OnKeys(handler)) => Some(handler),
        _ => None,
    }
}

/// Runs a command that needs no shard.
pub(crate) fn run_plain(
    command: &Entry,
    context: &mut Context<'_>,
    args: Args<'_>,
    out: &mut Reply,
    stats: &CommandStats,
) {
    let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
    let outcome = match command.action {
        Action::Front(FrontHandler::Plain(handler) | FrontHandler::Waiting(_, Some(handler))) => {
            handler(context, args, out)
        }
        Action::Help(container) => command::help(&context.server.table.entries()[container], out),
        // `EXEC` has ended the watch before it runs anything.
        Action::Front(FrontHandler::Control(Control::Unwatch)) => ok(out),
        _ => unreachable!("{} cannot run without its shards", command.spec.name),
    };
    conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
}

fn ok(out: &mut Reply) -> Outcome {
    out.ok();
    Ok(())
}

/// The value for whichever of `choices` the argument at `position` names.
fn choose<T: Copy>(
    args: Args<'_>,
    position: usize,
    choices: &[(&str, T)],
) -> Result<T, CommandError> {
    let chosen = choices.iter().find(|(word, _)| args.is(position, word));
    chosen.map(|&(_, value)| value).ok_or(CommandError::SYNTAX)
}

/// What a module of handlers needs in order to write its rows.
mod prelude {
    pub(super) use commands::Arity::{AtLeast, Exactly};
    pub(super) use commands::{ArgsExt, CommandError, Flags, Outcome};
    pub(super) use resp::{Args, Reply};

    pub(super) use super::FrontHandler::{Holding, OnKeys, Plain, Waiting};
    pub(super) use super::{Awaited, Context, FrontCommand, choose, ok};

    /// The command works in any state of the server.
    pub(super) const ANY_STATE: Flags = Flags::LOADING.union(Flags::STALE);
    pub(super) const ADMIN: Flags = Flags::ADMIN;
    pub(super) const ALLOW_BUSY: Flags = Flags::ALLOW_BUSY;
    pub(super) const FAST: Flags = Flags::FAST;
    pub(super) const NOSCRIPT: Flags = Flags::NOSCRIPT;
}
