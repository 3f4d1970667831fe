//! The commands about the connection and the server. Their rows join those of the data commands in
//! the one table.

mod acl;
mod array;
mod client;
mod command;
mod configuration;
mod connection;
mod function;
pub(crate) mod info;
mod latency;
mod memory;
mod migrate;
mod persistence;
mod pubsub;
mod replicas;
mod replication;
mod script;
mod server;
mod tracking;
mod waiting;

use std::pin::Pin;
use std::sync::LazyLock;

pub(crate) use client::describe;
pub(crate) use command::help;
use commands::{Action, Categories, CommandError, Family, Group, Outcome, Row, Table};
pub(crate) use configuration::matching_settings;
pub(crate) use function::library_writer;
pub(crate) use info::REDIS_VERSION;
pub(crate) use pubsub::changes_subscriptions;
pub(crate) use replicas::Quorum;
use resp::{Args, Reply};
use shard::Held;

use crate::Server;
use crate::context::Context;
use crate::dispatch::{Ended, Interrupted};
use crate::worker::Worker;

pub(crate) type Entry = commands::Entry<FrontHandler>;
type FrontCommand = Row<FrontHandler>;

type PlainHandler = fn(&mut Context<'_>, Args<'_>, &mut Reply) -> Outcome;

type HoldingHandler = fn(&mut Context<'_>, &mut Held<'_>, Args<'_>, &mut Reply) -> Outcome;

type BlockingHandler = fn(&'static Server, Args<'_>, Interrupted) -> Result<Ended, CommandError>;

/// Gives the status to answer with, or `None` to close the connection without one.
pub(crate) type Awaited<'a> =
    Pin<Box<dyn Future<Output = Result<Option<&'static str>, CommandError>> + 'a>>;

#[derive(Clone, Copy)]
pub(crate) enum FrontHandler {
    /// Runs at once, on the connection's thread.
    Plain(PlainHandler),
    /// Its client waits for it, and no other does. In a transaction, the second runs in its place.
    Waiting(for<'a> fn(&'static Worker, Args<'a>) -> Awaited<'a>, Option<PlainHandler>),
    /// Blocks its client, who can be unblocked. In a transaction, the second runs in its place.
    Blocking(BlockingHandler, PlainHandler),
    /// Works on its declared keys as a data command does, but never in a batch.
    OnKeys(commands::Handler),
    /// Runs while it holds every shard.
    Holding(HoldingHandler),
    /// Runs Lua, so it may take long. It holds every shard, unless `script-keys` narrows that to
    /// the keys that it declares.
    Scripting(HoldingHandler),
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

pub(crate) fn table() -> &'static Table<FrontHandler> {
    static TABLE: LazyLock<Table<FrontHandler>> = LazyLock::new(|| {
        let family = |group, categories, rows| Family { group, categories, rows };
        Table::new(&[
            family(Group::PubSub, Categories::empty(), pubsub::COMMANDS),
            family(Group::Transactions, Categories::TRANSACTION, connection::TRANSACTION_COMMANDS),
            family(Group::Connection, Categories::CONNECTION, connection::COMMANDS),
            family(Group::Connection, Categories::CONNECTION, client::COMMANDS),
            family(Group::Connection, Categories::CONNECTION, tracking::COMMANDS),
            family(Group::Connection, Categories::CONNECTION, waiting::COMMANDS),
            family(Group::Scripting, Categories::SCRIPTING, script::COMMANDS),
            family(Group::Scripting, Categories::SCRIPTING, function::COMMANDS),
            family(Group::Server, Categories::empty(), acl::COMMANDS),
            family(Group::Server, Categories::empty(), latency::COMMANDS),
            family(Group::Server, Categories::empty(), memory::COMMANDS),
            family(Group::Server, Categories::CONNECTION, command::COMMANDS),
            family(Group::Server, Categories::empty(), configuration::COMMANDS),
            family(Group::Server, Categories::empty(), server::COMMANDS),
            family(Group::Server, Categories::empty(), persistence::COMMANDS),
            family(Group::Server, Categories::empty(), replication::COMMANDS),
            family(Group::Generic, Categories::CONNECTION, replicas::WAIT_COMMANDS),
            family(Group::Server, Categories::empty(), replicas::COMMANDS),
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

    pub(super) use super::FrontHandler::{Blocking, Holding, OnKeys, Plain, Scripting, Waiting};
    pub(super) use super::{Awaited, Context, FrontCommand, choose, ok};
    pub(super) use crate::errors;

    /// The command works in any state of the server.
    pub(super) const ANY_STATE: Flags = Flags::LOADING.union(Flags::STALE);
    pub(super) const ADMIN: Flags = Flags::ADMIN;
    pub(super) const ALLOW_BUSY: Flags = Flags::ALLOW_BUSY;
    pub(super) const FAST: Flags = Flags::FAST;
    pub(super) const NOSCRIPT: Flags = Flags::NOSCRIPT;
}
