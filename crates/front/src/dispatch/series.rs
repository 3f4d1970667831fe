//! Consecutive scripts, or blocking commands, in one turn on their shards.
//!
//! They cannot be a batch, since any of them may block or take long, and what follows must then be
//! admitted afresh. So the parser goes along to the shards, and gives the next request only once the last
//! is done. This is only for a server in its usual state; anything else is left to [`alone`](super::alone).

use std::sync::Arc;

use commands::{Action, Flags};
use keyspace::Keyspace;
use parking_lot::Mutex;
use resp::{Args, Limits, Parser, Reply, Request};
use shard::{Blocked, Held};

use super::waiting::Tried;
use super::{Dispatcher, Needs};
use crate::Server;
use crate::context::Context;
use crate::handlers::{Entry, FrontHandler};
use crate::session::{Replies, Session};

/// The commands of a series share a clock, and keep other clients from the shards.
const NANOS_MAX: u64 = 500_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Script,
    Blocking,
}

enum Stop {
    Done,
    Blocked(&'static Entry, Arc<Blocked>),
    /// It has not run.
    Before(Request),
}

fn kind_of(command: &Entry, args: Args<'_>) -> Option<Kind> {
    match command.action {
        Action::Front(FrontHandler::Scripting(_)) => {
            command.spec.key_specs().next().map(|_| Kind::Script)
        }
        _ => command.spec.attempt(args).map(|_| Kind::Blocking),
    }
}

impl Dispatcher {
    /// Runs `first` and those of its kind that follow, if it can. Returns a request that it has taken from
    /// the parser and could not run.
    #[inline]
    pub(super) async fn run_series(
        &mut self,
        parser: &mut Parser,
        first: Request,
        out: &mut Reply,
    ) -> Option<Request> {
        let (server, session, args) =
            (self.worker.server, &self.session, parser.requests().args(first));
        let is_usual = self.pool.is_none()
            && self.transaction.is_none()
            && session.replies == Replies::On
            && session.subscriber.is_none()
            && session.status.tracking.is_none()
            && server.shards.tier().is_none()
            && may_skip_admission(server, session);
        let command = is_usual.then(|| server.table.resolve(args).ok()).flatten();
        let Some((command, kind)) = command.and_then(|it| Some((it, kind_of(it, args)?))) else {
            return Some(first);
        };

        let (needs, limits) = (self.needs_of(command, args), self.limits(&server.config()));
        // Shared, since work that is turned away is dropped.
        let lent = Arc::new(Mutex::new(std::mem::take(parser)));
        let travelling = lent.clone();
        let run = move |context: &mut Context<'_>, held: &mut Held<'_>, out: &mut Reply| {
            context.run_series(held, (&mut travelling.lock(), limits), (kind, first), out)
        };
        let stop = self.hold(needs, out, run).await;
        *parser = std::mem::take(&mut lent.lock());
        self.footprint.flags |=
            if kind == Kind::Blocking { Flags::WRITE | Flags::READONLY } else { Flags::empty() };
        match stop.unwrap_or(Stop::Before(first)) {
            Stop::Done => None,
            Stop::Blocked(command, blocked) => {
                self.begin_wait(command, blocked);
                None
            }
            Stop::Before(request) => Some(request),
        }
    }
}

/// Whether nothing but the user's rules can refuse or delay a command.
#[inline]
fn may_skip_admission(server: &Server, session: &Session) -> bool {
    server.restrictions.is_empty()
        && server.config().memory_target() == 0
        && session.is_authenticated(server)
}

impl Context<'_> {
    fn run_series(
        &mut self,
        held: &mut Held<'_>,
        (parser, limits): (&mut Parser, Limits),
        (kind, first): (Kind, Request),
        out: &mut Reply,
    ) -> Stop {
        let (mut request, mut stopwatch, mut nanos) = (first, held.stats().stopwatch(), 0);
        loop {
            let args = parser.requests().args(request);
            let Some(command) = self.admit_to_series(held, kind, args) else {
                if request == first {
                    return Stop::Before(request);
                }
                parser.put_back(Ok(request));
                return Stop::Done;
            };
            self.session.status.last_command = Some(command.id);
            match command
                .spec
                .attempt(args)
                .map(|it| self.try_blocking(held, (command, it), args, out))
            {
                None => _ = self.run(held, command, args, out),
                Some(Tried::Answered) => {}
                Some(Tried::Blocked(blocked)) => return Stop::Blocked(command, blocked),
                Some(Tried::TooSoon) => return Stop::Before(request),
            }
            request = match parser.next(limits) {
                Ok(Some(next)) => next,
                Ok(None) => return Stop::Done,
                Err(error) => {
                    parser.put_back(Err(error));
                    return Stop::Done;
                }
            };
            nanos += stopwatch.lap();
            if nanos > NANOS_MAX
                || out.overflowed()
                || held.keyspaces().iter().any(Keyspace::has_work_for_waiters)
            {
                parser.put_back(Ok(request));
                return Stop::Done;
            }
        }
    }

    #[inline]
    fn admit_to_series(
        &self,
        held: &Held<'_>,
        kind: Kind,
        args: Args<'_>,
    ) -> Option<&'static Entry> {
        let (server, session) = (self.server, &*self.session);
        let command =
            server.table.resolve(args).ok().filter(|it| kind_of(it, args) == Some(kind))?;
        let mut needs = Needs::new(server);
        needs.add(server, command, args, session.status.db);
        let rules = session.user(server).rules_to_check();
        let is_admitted = needs.shards == held.shards()
            && may_skip_admission(server, session)
            && rules.is_none_or(|rules| rules.check(command.id, &command.spec, args).is_ok());
        is_admitted.then_some(command)
    }
}
