//! Running one command that is not part of a batch: on its own, in a transaction or from a script.

use commands::{Action, Flags, Outcome};
use keyspace::Db;
use notify::Hub;
use resp::{Args, Reply};
use shard::{CommandStats, Held, conclude, run_prepared};

use crate::Server;
use crate::handlers::{Control, Entry, FrontHandler, help};
use crate::session::Session;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Caller {
    Client,
    Transaction,
    Script,
}

pub(crate) struct Context<'a> {
    pub(crate) server: &'static Server,
    pub(crate) session: &'a mut Session,
    pub(crate) caller: Caller,
    pub(crate) scripted: Scripted,
    /// The error that the handler returns comes from a command that it called.
    pub(crate) is_passing_error_on: bool,
}

/// What scripts have done, which their own flags and arguments do not tell.
#[derive(Clone, Copy, Default)]
pub(crate) struct Scripted {
    pub(crate) flags: Flags,
    pub(crate) stored_bytes: usize,
}

impl<'a> Context<'a> {
    pub(crate) fn new(server: &'static Server, session: &'a mut Session) -> Self {
        Self {
            server,
            session,
            caller: Caller::Client,
            scripted: Scripted::default(),
            is_passing_error_on: false,
        }
    }

    pub(crate) fn hub(&self) -> &'static Hub {
        self.server.hub_of(&self.session.client)
    }

    /// Runs a command that has been admitted, and returns its nanoseconds.
    pub(crate) fn run(
        &mut self,
        held: &mut Held<'_>,
        command: &Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) -> u64 {
        if let Action::Front(
            FrontHandler::Holding(_) | FrontHandler::Plain(_) | FrontHandler::Blocking(..),
        ) = command.action
        {
            // What came before is to be seen by `INFO`, and heard ahead of a `PUBLISH`.
            held.settle();
        }
        self.count(command, args, out, held.stats(), |this, out| match command.action {
            Action::Data(handler) | Action::Front(FrontHandler::OnKeys(handler)) => {
                this.on_keys(held, command, args, |db| handler(db, args, out))
            }
            Action::Front(FrontHandler::Holding(handler) | FrontHandler::Scripting(handler)) => {
                handler(this, held, args, out)
            }
            _ => this.without_shards(command, args, out),
        })
    }

    /// Like [`Self::run`], for a command that needs no shard.
    pub(crate) fn run_plain(
        &mut self,
        command: &Entry,
        args: Args<'_>,
        out: &mut Reply,
        stats: &CommandStats,
    ) {
        self.count(command, args, out, stats, |this, out| this.without_shards(command, args, out));
    }

    /// Gives `handler` the selected database, with the command's keys ready.
    pub(crate) fn on_keys(
        &self,
        held: &mut Held<'_>,
        command: &Entry,
        args: Args<'_>,
        handler: impl FnOnce(&mut Db<'_>) -> Outcome,
    ) -> Outcome {
        held.with_db(self.session.status.db, |db| {
            db.is_scripted = self.caller == Caller::Script;
            let outcome = run_prepared(&command.spec, args, db, handler);
            if command.spec.flags.contains(Flags::READONLY) && self.session.tracks_reads() {
                let keys = command.spec.key_positions(args);
                keys.for_each(|position| db.track(&args[position], self.session.client.id));
            }
            outcome
        })
    }

    /// Runs `handler` as `command`, for the statistics and the observers. Returns its nanoseconds.
    pub(crate) fn count(
        &mut self,
        command: &Entry,
        args: Args<'_>,
        out: &mut Reply,
        stats: &CommandStats,
        handler: impl FnOnce(&mut Self, &mut Reply) -> Outcome,
    ) -> u64 {
        let (mark, mut stopwatch) = (out.mark(), stats.stopwatch());
        let mut outcome = handler(self, out);
        if let (true, Err(error)) = (std::mem::take(&mut self.is_passing_error_on), &outcome) {
            out.rewind(mark);
            out.error(error.message());
            stats.record_failure(command.id, None);
            outcome = Ok(());
        }
        let nanos = conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
        self.observe(command, args, nanos, stats);
        nanos
    }

    fn without_shards(&mut self, command: &Entry, args: Args<'_>, out: &mut Reply) -> Outcome {
        match command.action {
            Action::Front(
                FrontHandler::Plain(handler)
                | FrontHandler::Waiting(_, Some(handler))
                | FrontHandler::Blocking(_, handler),
            ) => handler(self, args, out),
            Action::Help(container) => help(&self.server.table.entries()[container], out),
            // `EXEC` has ended the watch before it runs anything.
            Action::Front(FrontHandler::Control(Control::Unwatch)) => {
                out.ok();
                Ok(())
            }
            _ => unreachable!("{} cannot run without its shards", command.spec.name),
        }
    }
}
