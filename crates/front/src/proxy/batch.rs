//! Consecutive requests of one client: a parcel for each node, and the replies back in order.

use array::{Mode, Parcel, Pool};
use commands::{CommandError, Join, Outcome, Spread};
use resp::{Args, Reply, ReplyReader, Request, Requests};

use super::routing::{Databases, Router, keys_or_default, pack, share_script, write_receivers};
use super::waiting::may_write;
use super::{Route, Written, error, passed};
use crate::context::Context;
use crate::handlers::Entry;
use crate::session::Session;
use crate::worker::Worker;
use crate::{errors, merge};

/// A node, and the number of a reply in its parcel.
type Place = (usize, usize);

/// Where one command's reply comes from.
enum Source {
    Node(Place),
    /// With the receivers that the node does not know of.
    Publish(Place, i64),
    Split(Box<Split>),
    Refused(CommandError),
}

struct Split {
    join: Join,
    parts: Vec<Place>,
    /// For each key, which of `parts` has it.
    part_of_key: Vec<usize>,
}

#[derive(Default)]
pub(crate) struct Forwarding {
    calls: Vec<(&'static Entry, Request)>,
    sources: Vec<Source>,
    /// By node.
    parcels: Vec<Parcel>,
    has_writes: Vec<bool>,
}

/// What packing needs, besides the request.
struct Packer<'a, 'r> {
    worker: &'a Worker,
    pool: &'a Pool,
    router: &'a Router<'r>,
    mode: Mode,
    has_index: bool,
    parcels: &'a mut [Parcel],
    has_writes: &'a mut [bool],
}

impl Forwarding {
    #[inline]
    pub(crate) fn add(&mut self, command: &'static Entry, request: Request) {
        self.calls.push((command, request));
    }

    #[inline]
    pub(crate) async fn run(
        &mut self,
        worker: &Worker,
        pool: &Pool,
        requests: &Requests,
        (session, written): (&mut Session, &mut Written),
        out: &mut Reply,
    ) {
        let Some(&(first, first_request)) = self.calls.first() else { return };
        let (stats, mode) = (worker.shard.stats(), session.mode());
        let (mut stopwatch, databases) = (stats.stopwatch(), Databases::of(worker.server, mode.db));
        let calls =
            || self.calls.iter().map(|&(command, request)| (command, requests.args(request)));
        let wanted = calls().flat_map(|(command, args)| keys_or_default(command, args, databases));
        let router = Router::new(pool, wanted).await;
        let topology = &router.topology;

        if self.parcels.len() < topology.nodes().len() {
            self.parcels.resize_with(topology.nodes().len(), Parcel::default);
            self.has_writes.resize(topology.nodes().len(), false);
        }
        let has_index = pool.array.config().index;
        let mut packer = Packer {
            worker,
            pool,
            router: &router,
            mode,
            has_index,
            parcels: &mut self.parcels,
            has_writes: &mut self.has_writes,
        };
        self.sources.extend(
            calls()
                .map(|(command, args)| packer.add(command, args).unwrap_or_else(Source::Refused)),
        );
        // Any node will do for a message, so that needs no lease on the ring.
        let is_unrouted =
            calls().all(|(it, _)| matches!(worker.server.proxy.route(it), Route::Publish(_)));
        let parcels = topology.nodes().iter().zip(&mut self.parcels).zip(&mut self.has_writes);
        for ((node, parcel), has_writes) in parcels.filter(|it| !it.0.1.is_empty()) {
            parcel.limit(out.room());
            parcel.is_unrouted = is_unrouted;
            let successions = node.successions();
            pool.send(node, mode, parcel);
            // One that is answered already has been refused.
            if std::mem::take(has_writes) && !parcel.is_answered() {
                written.note(node, successions);
            }
        }
        for parcel in self.parcels.iter_mut().filter(|parcel| !parcel.is_empty()) {
            parcel.wait().await;
        }
        drop(router);

        let nanos = stopwatch.lap();
        if self.parcels.iter().any(Parcel::has_overflowed) {
            self.sources.clear();
            out.overflow();
        }
        for (source, (command, _)) in self.sources.drain(..).zip(&self.calls) {
            if let Err(error) = write_reply(worker, source, &self.parcels, out) {
                out.error(error.message());
                stats.record_failure(command.id, Some(&error));
            }
            stats.record_call(command.id, nanos);
        }
        // Only the whole was timed. While anybody monitors, a batch is one command.
        Context::new(worker.server, session).observe(
            first,
            requests.args(first_request),
            nanos,
            stats,
        );
        self.calls.clear();
        self.parcels.iter_mut().filter(|parcel| !parcel.is_empty()).for_each(Parcel::clear);
    }
}

impl<'r> Packer<'_, 'r> {
    #[inline]
    fn add(&mut self, command: &'r Entry, args: Args<'r>) -> Result<Source, CommandError> {
        let (router, db, spec) = (self.router, self.mode.db, &command.spec);
        let node = match (self.worker.server.proxy.route(command), spec.spread, spec.only_key()) {
            (Route::Publish(topic), ..) => {
                let (node, uncounted) = (
                    router.node_for_channel(&args[1]),
                    self.pool.array.uncounted_receivers(topic, &args[1]),
                );
                return Ok(Source::Publish(
                    (node, self.parcels[node].push(args.iter())),
                    uncounted,
                ));
            }
            (_, Spread::Together, Some(key)) if !router.topology.is_resharding() => {
                router.node_of(db, args.at(key))?
            }
            (_, Spread::Split(join), _) => return self.split(command, args, join),
            _ => {
                router.check_patterns(command, args)?;
                let node = router.common_node(keys_or_default(
                    command,
                    args,
                    Databases::of(self.worker.server, db),
                ))?;
                share_script(self.pool, self.mode, command, args);
                // With no keys the request is malformed, and any node can say how.
                node.unwrap_or_else(|| router.topology.any_node_from(0))
            }
        };
        Ok(Source::Node(self.pack(node, command, args)))
    }

    #[inline]
    fn pack(&mut self, node: usize, command: &Entry, args: Args<'_>) -> Place {
        self.has_writes[node] |= may_write(command);
        (node, pack(self.has_index, command, args, &mut self.parcels[node]))
    }

    /// Gives each node the command with only its own keys, and their values if they have any.
    fn split(
        &mut self,
        command: &Entry,
        args: Args<'r>,
        join: Join,
    ) -> Result<Source, CommandError> {
        let width = command.spec.words_per_key();
        if !(args.len() - 1).is_multiple_of(width) {
            return Err(CommandError::wrong_arity(command.spec.name));
        }
        let (mut nodes, mut part_of_key) = (Vec::new(), Vec::with_capacity(args.len() / width));
        for key in args.from(1).iter().step_by(width) {
            let node = self.router.node_of(self.mode.db, key)?;
            part_of_key.push(nodes.iter().position(|&other| other == node).unwrap_or(nodes.len()));
            nodes.extend((part_of_key.last() == Some(&nodes.len())).then_some(node));
        }
        if let [node] = nodes[..] {
            return Ok(Source::Node(self.pack(node, command, args)));
        }
        // So that a command that is sure to fail writes nothing.
        nodes
            .iter()
            .try_for_each(|&node| self.router.topology.nodes()[node].check())
            .map_err(error)?;
        let mut pack_part = |(part, node)| {
            let own = part_of_key.iter().enumerate().filter(move |(_, of)| **of == part);
            let words = own.flat_map(|(key, _)| args.from(1 + key * width).take(width).iter());
            let words = [args.at(0)].into_iter().chain(words);
            if !self.has_index {
                self.has_writes[node] |= may_write(command);
                return (node, Parcel::push(&mut self.parcels[node], words));
            }
            let mut copy = Requests::default();
            let request = copy.push(words);
            self.pack(node, command, copy.args(request))
        };
        let parts = nodes.into_iter().enumerate().map(&mut pack_part).collect();
        Ok(Source::Split(Box::new(Split { join, parts, part_of_key })))
    }
}

#[inline]
fn write_reply(worker: &Worker, source: Source, parcels: &[Parcel], out: &mut Reply) -> Outcome {
    let reply = |(node, number): Place| parcels[node].reply(number).map_err(error);
    match source {
        Source::Node(place) => out.raw(passed(reply(place)?)?),
        Source::Publish(place, uncounted) => write_receivers(reply(place)?, uncounted, out)?,
        Source::Refused(error) => return Err(error),
        Source::Split(split) => {
            let replies = split
                .parts
                .iter()
                .map(|&place| reply(place).and_then(passed).map(ReplyReader::new));
            let parts = merge::Parts {
                replies: replies.collect::<Result<_, _>>()?,
                part_of_key: split.part_of_key.iter().copied(),
                sizes: Vec::new(),
                hasher: worker.server.shards.layout().hasher,
            };
            parts.try_join(split.join, out).ok_or(errors::NODE_REPLY)?;
        }
    }
    Ok(())
}
