//! A blocking command through a proxy. It waits on its node, over a link of its own.
//!
//! Closing that link could lose an element that is on its way. So a wait is ended by `CLIENT UNBLOCK`
//! on the node, after which there is either an element or a null. That is also how a client follows its
//! key: when the ring changes it is unblocked, and asks the new owner for the time that it has left.

use std::sync::Arc;
use std::time::Duration;

use array::{Fault, Link, Mode, Need, Node, Parcel, Pinned, Pool, Wanted};
use commands::{CommandError, Keys, Outcome};
use resp::{Args, Item, Reply, ReplyReader, Request, Requests, parse_integer};
use shard::{Ending, conclude};
use tokio::time::{Instant, timeout};
use tokio_util::sync::DropGuard;

use super::routing::{Databases, Router, keys_of, pack};
use super::waiting::may_write;
use super::{Written, error, passed};
use crate::context::Context;
use crate::dispatch::{Dispatcher, Interrupted};
use crate::handlers::Entry;

/// A node may get `CLIENT UNBLOCK` before the command that it is about.
const UNBLOCK_PAUSE: Duration = Duration::from_millis(10);

/// How long that goes on, besides `array-read-timeout`.
const UNBLOCK_TIME: Duration = Duration::from_secs(5);

struct Blocker {
    pool: &'static Pool,
    command: &'static Entry,
    mode: Mode,
    databases: Databases,
    reply_bytes_max: usize,
    /// The request, as it is to be sent next.
    words: Vec<Vec<u8>>,
    since: Instant,
    written: Written,
}

/// A command that a node has.
struct Sent {
    topology: Pinned,
    node: Arc<Node>,
    link: Link,
    link_id: i64,
    parcel: Parcel,
    reply: usize,
}

impl Dispatcher {
    /// Answers the command, or begins its wait.
    pub(super) async fn forward_blocking(
        &mut self,
        pool: &'static Pool,
        command: &'static Entry,
        args: Args<'_>,
        out: &mut Reply,
    ) {
        let (stats, mode) = (self.worker.shard.stats(), self.session.mode());
        let (mark, mut stopwatch, words) =
            (out.mark(), stats.stopwatch(), args.iter().map(Vec::from).collect());
        let mut blocker = Blocker {
            pool,
            command,
            mode,
            databases: Databases::of(self.worker.server, mode.db),
            reply_bytes_max: out.room(),
            words,
            since: Instant::now(),
            written: self.written.share(),
        };
        let outcome = match blocker.send().await {
            Ok(sent) if sent.parcel.is_answered() => blocker.write_reply(sent, out).await,
            Ok(sent) => {
                let (interrupted, over) = self.session.client.expect_interrupt();
                self.begin_remote_wait(
                    command,
                    Box::pin(blocker.wait(sent, interrupted, over.drop_guard())),
                );
                Ok(())
            }
            Err(error) => Err(error),
        };
        let nanos = conclude(command.id, outcome, mark, out, stats, &mut stopwatch);
        Context::new(self.worker.server, &mut self.session).observe(command, args, nanos, stats);
    }
}

impl Blocker {
    fn request(&self) -> (Requests, Request) {
        let mut requests = Requests::default();
        let request = requests.push(self.words.iter().map(Vec::as_slice));
        (requests, request)
    }

    /// Returns once the node has read the command, so that clients wait in the order in which they came.
    async fn send(&mut self) -> Result<Sent, CommandError> {
        let (requests, request) = self.request();
        let args = requests.args(request);
        let keys =
            keys_of(self.command, args, self.databases).map(|it| Wanted { need: Need::Move, ..it });
        let router = Router::new(self.pool, keys.clone()).await;
        let (node, topology) = (router.common_node(keys)?, router.topology.clone());
        drop(router);
        let node = topology.nodes()[node.unwrap_or_else(|| topology.any_node_from(0))].clone();

        // What `$` stands for must not change if the command has to be sent again.
        let (link, mut before) = (self.pool.borrow(&node, self.mode), Parcel::default());
        let streams: Vec<_> = self.command.spec.key_positions(args).collect();
        let ids = streams.iter().map(|key| (*key, key + streams.len()));
        let latest: Vec<_> =
            ids.filter(|(_, id)| args.is(0, "xread") && args.is(*id, "$")).collect();
        latest.iter().for_each(|&(key, _)| {
            _ = before.add("XREVRANGE", &[&args[key], b"+", b"-", b"COUNT", b"1"])
        });
        let id = before.add("CLIENT ID", &[]);
        let mut parcel = Parcel::default();
        let reply = pack(self.pool.array.config().index, self.command, args, &mut parcel);
        parcel.limit(self.reply_bytes_max);
        if may_write(self.command) {
            self.written.note_if_up(&node)?;
        }
        link.send(&mut before);
        link.send_patiently(&mut parcel);
        before.wait().await;

        let link_id = before.answer(&node, id).map_err(error)?.integer().unwrap_or_default();
        for (number, (_, position)) in latest.into_iter().enumerate() {
            let mut entries = ReplyReader::new(before.reply(number).map_err(error)?);
            let last = entries.array().and_then(|_| entries.array()).and_then(|_| entries.bulk());
            self.words[position] = last.unwrap_or(b"0-0").into();
        }
        Ok(Sent { topology, node, link, link_id, parcel, reply })
    }

    async fn wait(mut self, sent: Sent, interrupted: Interrupted, _over: DropGuard) -> Ending {
        self.follow(sent, interrupted).await.unwrap_or_else(Ending::Failed)
    }

    async fn follow(
        &mut self,
        mut sent: Sent,
        mut interrupted: Interrupted,
    ) -> Result<Ending, CommandError> {
        loop {
            let interruption = tokio::select! {
                biased;
                () = sent.parcel.wait() => break,
                ending = &mut interrupted => Some(ending.unwrap_or(Ending::Closed(None))),
                cause = sent.node.failure() => return Err(error(Fault::lost(&sent.node, cause))),
                () = sent.topology.replaced() => None,
            };
            if interruption.is_none()
                && let latest = self.pool.pin_latest()
                && self.stays_on(&latest, &sent.node)
            {
                sent.topology = latest;
                continue;
            }
            if !self.unblock(&mut sent).await.map_err(error)? {
                break;
            }
            let Sent { link, topology, .. } = sent;
            drop(topology);
            self.pool.give_back(link);
            match interruption {
                Some(ending) => return Ok(ending),
                None if self.deduct_time() => sent = self.send().await?,
                None => return Ok(Ending::TimedOut),
            }
        }
        let mut reply = Reply::new(self.mode.protocol);
        self.write_reply(sent, &mut reply).await.map(|()| Ending::Answered(reply))
    }

    fn stays_on(&self, topology: &Pinned, node: &Arc<Node>) -> bool {
        let (requests, request) = self.request();
        let owner = |it: Wanted<'_>| topology.owner_of(self.pool.array.locator(), it.key).ok();
        let mut owners = keys_of(self.command, requests.args(request), self.databases).map(owner);
        owners.all(|owner| owner.is_some_and(|owner| Arc::ptr_eq(&topology.nodes()[owner], node)))
    }

    /// Returns whether the command had not been served.
    async fn unblock(&self, sent: &mut Sent) -> Result<bool, Fault> {
        let (request, start) = (format!("CLIENT UNBLOCK {}", sent.link_id), Instant::now());
        while !sent.parcel.is_answered() {
            if start.elapsed() > UNBLOCK_TIME + self.pool.array.config().read_timeout {
                return Err(Fault::lost(&sent.node, "it does not know the link that is blocked"));
            }
            let asked = self.pool.ask(&sent.node, Mode::PLAIN, Parcel::of(&request, &[])).await;
            asked.last_answer(&sent.node).map_err(|fault| Fault::lost(&sent.node, fault))?;
            _ = timeout(UNBLOCK_PAUSE, sent.parcel.wait()).await;
        }
        sent.parcel.wait().await;
        Ok(ReplyReader::new(sent.parcel.reply(sent.reply)?).item() == Some(Item::Null))
    }

    /// Takes the time that has passed off the timeout. Returns whether any is left.
    fn deduct_time(&mut self) -> bool {
        let (requests, request) = self.request();
        let (args, waited) =
            (requests.args(request), std::mem::replace(&mut self.since, Instant::now()).elapsed());
        let (position, unit_millis) =
            match self.command.spec.key_specs().next().map(|spec| spec.keys) {
                Some(Keys::CountedAt(count)) => (count - 1, 1000.0),
                Some(Keys::HalfAfter { find, .. }) => {
                    let is_timeout = |at: &usize| {
                        args.is(at - 1, "block") && parse_integer(&args[*at]).is_some()
                    };
                    ((2..find(args).unwrap_or(0)).rfind(is_timeout).unwrap_or(0), 1.0)
                }
                _ => (args.len() - 1, 1000.0),
            };
        let given = str::from_utf8(&args[position]).ok().and_then(|it| it.parse::<f64>().ok());
        let Some(given) = given.filter(|&given| given > 0.0) else { return true };
        let left_millis = (given * unit_millis - waited.as_secs_f64() * 1000.0).ceil();
        // A node may round a single millisecond down to none, which is for ever.
        self.words[position] = (left_millis.max(2.0) / unit_millis).to_string().into();
        left_millis > 0.0
    }

    async fn write_reply(&self, mut sent: Sent, out: &mut Reply) -> Outcome {
        sent.parcel.wait().await;
        self.pool.give_back(sent.link);
        if sent.parcel.has_overflowed() {
            out.overflow();
        }
        passed(sent.parcel.reply(sent.reply).map_err(error)?).map(|reply| out.raw(reply))
    }
}
