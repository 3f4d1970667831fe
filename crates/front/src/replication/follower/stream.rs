//! Applies a primary's commands. A few dozen run at once, holding every shard, and a transaction is
//! seen and journalled whole.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use commands::{Action, Flags};
use keyspace::{Expiry, Mode};
use notify::{Doorbells, Topic};
use resp::{Args, Limits, Parser, Reply, Request, Requests, parse_integer, write_request};
use shard::{Call, Demand, Held, Pace, Part, Terms};

use super::link::{Broken, Link, silence};
use super::{Follower, Stage};
use crate::Server;
use crate::dispatch::SPILLING_WRITES_MAX;
use crate::handlers::{Entry, library_writer};
use crate::replication::history::Place;
use crate::worker::Worker;

const ACK_PERIOD: Duration = Duration::from_secs(1);

const READ_BYTES: usize = 64 * 1024;

/// The primary has applied its own limits.
const LIMITS: Limits = Limits {
    bulk_bytes_max: u32::MAX as usize,
    request_bytes_max: usize::MAX,
    authenticated: true,
};

/// Commands, each with its database.
#[derive(Default)]
struct Commands {
    requests: Requests,
    steps: Vec<(usize, &'static Entry, Request)>,
    /// As the primary sent them, with those that change nothing.
    bytes: Vec<u8>,
}

impl Commands {
    fn push(&mut self, db: usize, command: &'static Entry, args: Args<'_>) {
        self.steps.push((db, command, self.requests.push(args.iter())));
    }

    fn append(&mut self, other: Self) {
        if self.bytes.is_empty() {
            return *self = other;
        }
        self.bytes.extend(&other.bytes);
        for (db, command, request) in other.steps {
            self.push(db, command, other.requests.args(request));
        }
    }

    fn has_writes(&self) -> bool {
        self.steps.iter().any(|(_, command, _)| !command.spec.flags.contains(Flags::PUBSUB))
    }

    fn demand(&self) -> Demand {
        let mut demand = Demand::default();
        for &(db, command, request) in &self.steps {
            if let Action::Data(_) = command.action {
                demand.add(&command.spec, self.requests.args(request), db);
            } else if library_writer(command.spec.name).is_some() {
                demand.claim_everything(Mode::Write);
            }
        }
        demand
    }

    /// Stops at an error: the primary sends only what worked there, so our data must differ.
    fn run(&self, server: &Server, held: &mut Held<'_>) -> Result<(), String> {
        let (stats, mut out) = (held.stats(), Reply::default());
        for &(db, command, request) in &self.steps {
            let (spec, args) = (&command.spec, self.requests.args(request));
            out.clear(READ_BYTES);
            if let Action::Data(handler) = command.action {
                let call = Call { id: command.id, spec, handler, request, part: Part::First };
                held.with_db(db, |db| {
                    call.run(&self.requests, db, &mut out, stats, &mut stats.stopwatch())
                });
            } else if let Some(writer) = library_writer(spec.name) {
                writer(server, held, args, &mut out)
                    .unwrap_or_else(|error| out.error(error.message()));
            } else {
                let topic =
                    if spec.name == "publish" { Topic::Channel } else { Topic::ShardChannel };
                let (hub, doorbells) = (server.shards.hub(), &mut Doorbells::default());
                held.settle();
                hub.publish(topic, &args[1], &args[2], doorbells);
                hub.ring(doorbells);
            }
            if let Some(error) = out.as_bytes().strip_prefix(b"-") {
                return Err(format!(
                    "its {} failed here: {}",
                    spec.name,
                    error.trim_ascii().escape_ascii()
                ));
            }
        }
        Ok(())
    }
}

/// What has been parsed and not yet applied.
struct Unapplied {
    /// Whole commands and transactions, and the database that is selected after them.
    whole: Commands,
    whole_db: usize,
    /// A transaction that has not ended, and the same for what there is of it.
    open: Option<Commands>,
    db: usize,
    owes_ack: bool,
    owes_sync: bool,
}

impl Unapplied {
    fn add(&mut self, server: &Server, args: Args<'_>) -> Result<(), String> {
        if args.is(0, "select") {
            let db = args.get(1).and_then(parse_integer).unwrap_or(-1);
            let known =
                usize::try_from(db).ok().filter(|&db| db < server.shards.layout().databases);
            self.db = known
                .ok_or_else(|| format!("it uses database {db}; raise 'databases' above that"))?;
        } else if args.is(0, "multi") {
            self.open = Some(Commands::default());
        } else if args.is(0, "replconf") {
            self.owes_ack |= args.is(1, "getack");
        } else if !["ping", "exec", "script"].iter().any(|name| args.is(0, name)) {
            let is_ours = |command: &&Entry| match command.action {
                Action::Data(_) => true,
                _ if library_writer(command.spec.name).is_some() => true,
                _ => {
                    command.spec.flags.contains(Flags::PUBSUB)
                        && command.spec.name.ends_with("publish")
                }
            };
            let command = server.table.resolve(args).ok().filter(is_ours).ok_or_else(|| {
                let name = args[0][..args[0].len().min(64)].escape_ascii();
                format!("it sent the command {name}, which is not supported")
            })?;
            self.open.as_mut().unwrap_or(&mut self.whole).push(self.db, command, args);
        }
        // Offsets count bytes, and a primary writes each command as an array of bulk strings.
        write_request(&mut self.open.as_mut().unwrap_or(&mut self.whole).bytes, args.iter());
        if let Some(transaction) = self.open.take_if(|_| args.is(0, "exec")) {
            self.whole.append(transaction);
        }
        if self.open.is_none() {
            self.whole_db = self.db;
        }
        Ok(())
    }
}

impl Follower {
    pub(super) async fn apply_stream(
        self,
        worker: &Worker,
        link: &mut Link,
        place: Place,
    ) -> Result<Infallible, Broken> {
        self.update(|state| {
            (state.stage, state.error, state.down_since) = (Stage::Following, None, None);
        });
        let (whole, db) = (Commands::default(), place.db);
        let mut unapplied =
            Unapplied { whole, whole_db: db, open: None, db, owes_ack: true, owes_sync: true };
        let (mut parser, mut last_ack, mut last_heard) =
            (Parser::default(), Instant::now(), Instant::now());
        loop {
            if std::mem::take(&mut unapplied.owes_ack) || last_ack.elapsed() >= ACK_PERIOD {
                self.acknowledge(link, std::mem::take(&mut unapplied.owes_sync)).await?;
                last_ack = Instant::now();
            }
            if let Some(fault) = self.server.shards.tier().and_then(|it| it.store().failure()) {
                return Err(Broken::Link(format!("NDS cannot write: {fault}")));
            }
            let buffer = parser.read_buffer();
            buffer.reserve(READ_BYTES);
            match tokio::time::timeout_at(
                (last_ack + ACK_PERIOD).into(),
                link.read(buffer, u64::MAX),
            )
            .await
            {
                Ok(read) => _ = read?,
                Err(_) if last_heard.elapsed() > self.server.config().repl_timeout => {
                    return Err(silence());
                }
                Err(_) => continue,
            }
            while self.apply_some(worker, &mut parser, &mut unapplied).await? {}
            parser.discard_parsed();
            last_heard = Instant::now();
        }
    }

    /// Under `nds-sync`, a primary hears only of what a crash here could not take back. A sync `is_due` if anything
    /// has been written since the last.
    async fn acknowledge(self, link: &mut Link, is_due: bool) -> Result<(), Broken> {
        let offset = self.with_source(|source| source.history.end.offset)?;
        let tier = self.server.shards.tier().filter(|_| self.server.config().nds_sync);
        if let Some(tier) = tier.filter(|_| is_due) {
            tier.sync()
                .await
                .map_err(|fault| Broken::Link(format!("NDS cannot write: {fault}")))?;
        }
        link.send(&[b"REPLCONF", b"ACK", offset.to_string().as_bytes()]).await
    }

    /// Returns whether more may have been read. What comes before a bad command is applied.
    async fn apply_some(
        self,
        worker: &Worker,
        parser: &mut Parser,
        unapplied: &mut Unapplied,
    ) -> Result<bool, Broken> {
        let mut parse = || {
            while unapplied.whole.steps.len() < SPILLING_WRITES_MAX {
                let Some(request) = parser.next(LIMITS).map_err(|error| error.to_string())? else {
                    return Ok(false);
                };
                unapplied.add(self.server, parser.requests().args(request))?;
            }
            Ok(true)
        };
        let has_more = parse().map_err(Broken::Refused);
        unapplied.owes_sync |= unapplied.whole.has_writes();
        if !unapplied.whole.bytes.is_empty() {
            self.apply(worker, std::mem::take(&mut unapplied.whole), unapplied.whole_db).await?;
        }
        has_more
    }

    async fn apply(self, worker: &Worker, commands: Commands, db: usize) -> Result<(), Broken> {
        let server = self.server;
        let demand = server.shards.tier().map(|_| commands.demand());
        let apply = move |held: &mut Held<'_>| {
            if !self.is_current() {
                return Err(Broken::Ended);
            }
            let outcome = held.with_expiry(Expiry::Ignores, |held| commands.run(server, held));
            outcome.inspect_err(|_| server.forget_history(held)).map_err(Broken::Refused)?;
            let mut source = server.replication.source.lock();
            source.history.push(&commands.bytes);
            (source.history.end.db, source.written) = (db, source.history.end.offset);
            source.publish(server);
            if commands.has_writes() {
                server.write_bookmark(held, &source.history.end);
            }
            Ok(())
        };
        let (terms, turn) =
            (Terms { pace: Pace::Long, ..Terms::SERVER }, server.replication.turn.lock().await);
        worker
            .shard
            .hold_on(terms, server.shards.all(), demand.map(Box::new), apply)
            .await
            .unwrap_or(Err(Broken::Ended))?;
        drop(turn);
        worker.make_room(usize::MAX).await;
        server.shards.hub().relief().await;
        Ok(())
    }
}
