//! Routes commands to shards, and remembers how to put their replies back in order.

use std::collections::BTreeMap;

use commands::{Action, Flags, Handler, Join, Reach, Spec, Spread};
use keyspace::EventClasses;
use resp::{Args, Reply, Request, Requests};
use shard::{Batch, Call, Part, ShardSet, Shards};

use crate::handlers::Entry;
use crate::session::Session;
use crate::worker::Worker;
use crate::{Server, merge};

/// What an idle plan keeps of its buffers.
const KEPT_LEN: usize = 1024;

/// Where one command's reply comes from.
#[derive(Clone, Copy)]
enum Source {
    Shard(u8),
    /// The next of `Plan::gathered`. Kept apart, so that the usual case is small.
    Several,
}

struct Gathered {
    shards: ShardSet,
    /// With none, the command holds the shards, and all their replies but one are empty.
    join: Option<Join>,
    /// How many of `Plan::owners` are this command's.
    keys: usize,
}

#[derive(Default)]
pub(crate) struct Plan {
    batch: Batch,
    sources: Vec<Source>,
    gathered: Vec<Gathered>,
    /// The shard of each key of each split command.
    owners: Vec<u8>,
    /// Each part of each split command, in order, with the request that it is from.
    wholes: Vec<(Request, Request)>,
}

impl Plan {
    #[inline]
    pub(crate) fn add(
        &mut self,
        worker: &Worker,
        command: &'static Entry,
        handler: Handler,
        requests: &mut Requests,
        request: Request,
    ) {
        let call =
            Call { id: command.id, spec: &command.spec, handler, request, part: Part::First };
        let shards = &worker.server.shards;
        match command.spec.only_key() {
            _ if shards.layout().shards == 1 => self.add_to(0, call),
            Some(key) if matches!(command.spec.spread, Spread::Together) => {
                self.add_to(shards.ring().owner_of(&requests.args(request)[key]), call);
            }
            _ => self.add_spread(worker, call, requests),
        }
    }

    #[inline]
    fn add_to(&mut self, shard: usize, call: Call) {
        self.batch.push(shard, call);
        self.sources.push(Source::Shard(shard as u8));
    }

    fn add_spread(&mut self, worker: &Worker, call: Call, requests: &mut Requests) {
        let (all, args) = (&worker.server.shards, requests.args(call.request));
        let gathered = match call.spec.spread {
            // With a tier `can_batch` has decided, and a subscriber may have come since.
            Spread::Split(join)
                if all.tier().is_some() || !events_are_heard(all, call.spec.flags) =>
            {
                return self.add_split(all, join, call, requests);
            }
            Spread::Everywhere(join) => {
                if join == Join::Random
                    && let Some(&Entry { action: Action::Data(handler), .. }) =
                        worker.server.table.get(b"dbsize")
                {
                    let call = Call { handler, part: Part::Further, ..call };
                    all.all().iter().for_each(|shard| self.batch.push(shard, call));
                }
                for (shard, part) in all.all().iter().zip(parts()) {
                    self.batch.push(shard, Call { part, ..call });
                }
                Gathered { shards: all.all(), join: Some(join), keys: 0 }
            }
            Spread::Together | Spread::TogetherOrAll(_) | Spread::Split(_) => {
                let shards = shards_needed(all, call.spec, args);
                if shards.len() <= 1 {
                    // With no keys the request is malformed, and any shard can say how.
                    return self.add_to(shards.first().unwrap_or(worker.shard.index()), call);
                }
                self.batch.push_lent(shards, call);
                Gathered { shards, join: None, keys: 0 }
            }
        };
        self.sources.push(Source::Several);
        self.gathered.push(gathered);
    }

    /// Gives each shard the command with only its own keys, and their values if they have any.
    fn add_split(&mut self, all: &Shards, join: Join, call: Call, requests: &mut Requests) {
        let args = requests.args(call.request);
        let (width, first_owner) = (call.spec.words_per_key(), self.owners.len());
        let keys = args.from(1).iter().step_by(width);
        self.owners.extend(keys.map(|key| all.ring().owner_of(key) as u8));
        let owners = &self.owners[first_owner..];
        let shards: ShardSet = owners.iter().map(|&owner| usize::from(owner)).collect();
        // A key that lacks its value must fail the whole command, so one shard sees all of it.
        if shards.len() == 1 || !(args.len() - 1).is_multiple_of(width) {
            let shard = owners[0].into();
            self.owners.truncate(first_owner);
            return self.add_to(shard, call);
        }
        for (shard, part) in shards.iter().zip(parts()) {
            let own = owners.iter().enumerate().filter(|(_, owner)| usize::from(**owner) == shard);
            let positions = own.flat_map(|(key, _)| 1 + key * width..1 + (key + 1) * width);
            let request = requests.select(call.request, std::iter::once(0).chain(positions));
            self.batch.push(shard, Call { request, part, ..call });
            self.wholes.push((request, call.request));
        }
        self.sources.push(Source::Several);
        self.gathered.push(Gathered { shards, join: Some(join), keys: owners.len() });
    }

    /// How many commands have been added.
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.sources.len()
    }

    /// Makes one transaction of what has been added.
    pub(crate) fn make_transaction(&mut self) {
        self.batch.make_transaction();
    }

    /// Runs everything that was added, and writes the replies to `out`. Returns whether keys were
    /// read from disk for it, or `None` if it was turned away.
    #[inline]
    pub(crate) async fn run(
        &mut self,
        worker: &Worker,
        requests: &mut Requests,
        session: &Session,
        out: &mut Reply,
    ) -> Option<bool> {
        let (db, mut has_read_disk) = (session.status.db, Some(false));
        if self.batch.is_empty() {
            return has_read_disk;
        }
        if !worker.shard.run_in_place(&mut self.batch, requests, db, out) {
            worker.shard.run(&mut self.batch, requests, db, out).await;
            has_read_disk = (!self.batch.is_turned_away()).then(|| {
                self.write_replies(&worker.server.shards, out);
                self.batch.has_read_disk()
            });
        }
        if self.batch.has_notes() {
            self.log_slow_calls(worker.server, requests, session);
            Box::pin(worker.shard.hand_over(self.batch.take_handoffs())).await;
        }
        self.batch.clear();
        reset(&mut self.sources);
        reset(&mut self.gathered);
        reset(&mut self.owners);
        reset(&mut self.wholes);
        has_read_disk
    }

    /// A command that ran on several shards took as long as the slowest of them.
    #[cold]
    fn log_slow_calls(&mut self, server: &Server, requests: &Requests, session: &Session) {
        let mut slow = BTreeMap::<Request, u64>::new();
        for (part, nanos) in self.batch.take_slow_calls() {
            let split = self.wholes.binary_search_by_key(&part, |&(part, _)| part);
            let longest = slow.entry(split.map_or(part, |index| self.wholes[index].1)).or_default();
            *longest = nanos.max(*longest);
        }
        for (args, nanos) in slow.into_iter().map(|(it, nanos)| (requests.args(it), nanos)) {
            if let Ok(command) = server.table.resolve(args) {
                server.note_slow(&session.client, command, args, nanos);
            }
        }
    }

    fn write_replies(&mut self, all: &Shards, out: &mut Reply) {
        if self.batch.overflowed() {
            return out.overflow();
        }
        let (mut gathered, mut owners) = (self.gathered.iter(), &self.owners[..]);
        for source in &self.sources {
            let &Gathered { shards, join, keys } = match source {
                Source::Shard(shard) => {
                    out.raw(self.batch.next_reply(usize::from(*shard)));
                    continue;
                }
                Source::Several => gathered.next().expect("each has its record"),
            };
            let Some(join) = join else {
                self.batch.next_replies(shards).for_each(|reply| out.raw(reply));
                continue;
            };
            let sizes =
                (join == Join::Random).then(|| merge::integers(self.batch.next_replies(shards)));
            let own_owners = owners.split_off(..keys).unwrap_or_default();
            let parts = merge::Parts {
                replies: self.batch.next_replies(shards).map(resp::ReplyReader::new).collect(),
                part_of_key: own_owners.iter().map(|&owner| shards.rank(owner.into())),
                sizes: sizes.unwrap_or_default(),
                hasher: all.layout().hasher,
            };
            parts.join(join, out);
        }
    }
}

/// The shards that a command must hold in order to run whole.
pub(crate) fn shards_needed(all: &Shards, spec: &Spec, args: Args<'_>) -> ShardSet {
    match spec.spread {
        Spread::Everywhere(_) => all.all(),
        Spread::TogetherOrAll(reaches_others) if reaches_others(args) => all.all(),
        _ => spec.key_positions(args).map(|key| all.ring().owner_of(&args[key])).collect(),
    }
}

/// Whether a data command can be a step of a batch. With a disk tier, one that would borrow shards
/// or list keys cannot: it must have what it needs read before it takes hold.
#[inline]
pub(crate) fn can_batch(all: &Shards, spec: &Spec, args: Args<'_>) -> bool {
    if all.tier().is_none() {
        return true;
    }
    match (spec.reach, spec.spread) {
        (Reach::Listing(_), _) => false,
        (Reach::Derived(_), _) if spec.reaches_everything(args) => false,
        (_, Spread::Everywhere(_)) => true,
        _ if spec.only_key().is_some() || all.layout().shards == 1 => true,
        (_, Spread::Split(_)) if !events_are_heard(all, spec.flags) => true,
        _ => shards_needed(all, spec, args).len() <= 1,
    }
}

/// Whether a command with these flags can raise events that somebody listens to. Shards that work
/// apart would raise them in any order, so such a command or transaction holds its shards instead.
#[inline]
pub(crate) fn events_are_heard(all: &Shards, flags: Flags) -> bool {
    let raised = match flags.contains(Flags::WRITE) {
        true => !(EventClasses::EXPIRED | EventClasses::EVICTED),
        false => EventClasses::KEY_MISS,
    };
    all.hub().wanted_events().intersects(raised)
}

fn parts() -> impl Iterator<Item = Part> {
    std::iter::once(Part::First).chain(std::iter::repeat(Part::Further))
}

#[inline]
fn reset<T>(buffer: &mut Vec<T>) {
    buffer.clear();
    buffer.shrink_to(KEPT_LEN);
}
