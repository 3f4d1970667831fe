//! Which node runs a request, from what its row says of its keys.

use array::{Clearance, INDEX_KEY, Locator, Need, Parcel, Pinned, Pool, Wanted};
use commands::{Action, CommandError, Flags, KeyUse, Reach, Spread};
use resp::{Args, Reply, ReplyReader};

use super::{error, passed};
use crate::handlers::{Entry, FrontHandler};
use crate::{Server, errors};

/// A topology, with what is known of some keys while it has a previous ring.
pub(super) struct Router<'a> {
    pub(super) topology: Pinned,
    locator: &'a Locator,
    clearance: Clearance<'a>,
}

#[derive(Clone, Copy)]
pub(super) struct Databases {
    pub(super) selected: usize,
    pub(super) count: usize,
}

impl Databases {
    #[inline]
    pub(super) fn of(server: &Server, selected: usize) -> Self {
        Self { selected, count: server.shards.layout().databases }
    }
}

pub(super) fn is_script(command: &Entry) -> bool {
    matches!(command.action, Action::Front(FrontHandler::Scripting(_)))
}

/// The keys that a request names, and what it needs of each.
pub(super) fn keys_of<'a>(
    command: &'a Entry,
    args: Args<'a>,
    Databases { selected: db, count: databases }: Databases,
) -> impl Iterator<Item = Wanted<'a>> + Clone {
    let spec = &command.spec;
    let reads_each_alone = spec.only_key().is_some() || matches!(spec.spread, Spread::Split(_));
    let need = match spec.mode() {
        _ if is_script(command) => Need::Group,
        keyspace::Mode::Read if reads_each_alone => Need::Read,
        _ => Need::Move,
    };
    let mut keys: Vec<_> =
        spec.used_keys(args).map(|(at, _)| Wanted { db, key: args.at(at), need }).collect();
    let other = if let Reach::OtherDb(find) = spec.reach { find(args) } else { None };
    // The node says what is wrong with a database that there is not.
    let other = other.filter(|&(db, _)| db < databases);
    keys.extend(other.map(|(db, at)| Wanted { db, key: args.at(at), need }));
    keys.extend(sort_patterns(command, args).map(|key| Wanted { db, key, need: Need::Group }));
    keys.into_iter()
}

/// What the keys that `SORT` looks up begin with.
fn sort_patterns<'a>(command: &Entry, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let end = if command.spec.reaches_everything(args) { args.len() } else { 0 };
    let patterns = (3..end).filter(move |at| args.is(at - 1, "by") || args.is(at - 1, "get"));
    patterns.filter_map(move |at| {
        args[at].iter().position(|&byte| byte == b'*').map(|star| &args.at(at)[..star])
    })
}

/// A script without keys goes where the empty key would, so that it always finds what it has written.
pub(super) fn keys_or_default<'a>(
    command: &'a Entry,
    args: Args<'a>,
    databases: Databases,
) -> impl Iterator<Item = Wanted<'a>> + Clone {
    let (keys, db) = (keys_of(command, args, databases), databases.selected);
    let is_keyless = is_script(command) && keys.clone().next().is_none();
    keys.chain(is_keyless.then_some(Wanted { db, key: b"", need: Need::Group }))
}

impl<'a> Router<'a> {
    /// Waits until the `wanted` keys are where they are needed.
    #[inline]
    pub(super) async fn new(
        pool: &'a Pool,
        wanted: impl Iterator<Item = Wanted<'a>> + Clone,
    ) -> Self {
        let (mut topology, locator) = (pool.pin(), pool.array.locator());
        while topology.is_resharding() {
            let clearance = Box::pin(pool.clear(&topology, wanted.clone())).await;
            if !topology.is_replaced() {
                return Self { topology, locator, clearance };
            }
            topology = pool.pin_latest();
        }
        Self { topology, locator, clearance: Clearance::default() }
    }

    #[inline]
    pub(super) fn node_of(&self, db: usize, key: &'a [u8]) -> Result<usize, CommandError> {
        let exception = self.clearance.exception(db, key);
        exception.unwrap_or_else(|| self.topology.owner_of(self.locator, key)).map_err(error)
    }

    /// The one node that has all these keys, if there are any.
    pub(super) fn common_node(
        &self,
        keys: impl Iterator<Item = Wanted<'a>>,
    ) -> Result<Option<usize>, CommandError> {
        let mut common = None;
        for Wanted { db, key, .. } in keys {
            let node = self.node_of(db, key)?;
            if *common.get_or_insert(node) != node {
                return Err(errors::CROSS_NODE);
            }
        }
        Ok(common)
    }

    /// Refuses a `SORT` whose patterns may lead to any node.
    pub(super) fn check_patterns(
        &self,
        command: &Entry,
        args: Args<'_>,
    ) -> Result<(), CommandError> {
        let is_safe = self.topology.nodes().len() == 1
            || sort_patterns(command, args).all(|start| self.locator.is_decided_by(start));
        if is_safe { Ok(()) } else { Err(errors::CROSS_NODE_PATTERN) }
    }

    /// Channels are spread as keys are. Any node will do, if that one cannot.
    pub(super) fn node_for_channel(&self, channel: &[u8]) -> usize {
        self.topology.any_node_from(self.topology.owner_of(self.locator, channel).unwrap_or(0))
    }
}

/// Adds a request to a parcel, with what must go with it. Returns the number of its reply.
#[inline]
pub(super) fn pack(has_index: bool, command: &Entry, args: Args<'_>, parcel: &mut Parcel) -> usize {
    if !has_index {
        return parcel.push(args.iter());
    }
    // In this order, clients that race leave a name too many in the index, and never one too few.
    let (spec, is_removal) = (&command.spec, ["del", "unlink"].contains(&command.spec.name));
    let may_write = spec.flags.intersects(Flags::WRITE) || is_script(command);
    let written =
        spec.used_keys(args).filter(|(_, usage)| may_write && !usage.contains(KeyUse::RO));
    let keys: Vec<_> = [INDEX_KEY].into_iter().chain(written.map(|(at, _)| args.at(at))).collect();
    (is_removal && keys.len() > 1).then(|| parcel.add("SREM", &keys));
    let number = parcel.push(args.iter());
    (!is_removal && keys.len() > 1).then(|| parcel.add("SADD", &keys));
    number
}

/// Sends the body of a new `EVAL` to every node, so that an `EVALSHA` finds it with any key.
#[inline]
pub(super) fn share_script(pool: &Pool, mode: array::Mode, command: &Entry, args: Args<'_>) {
    if is_script(command)
        && ["eval", "eval_ro"].contains(&command.spec.name)
        && pool.array.remember_script(&args[1])
    {
        // On the links that this client's next commands take, so nothing has to wait for it.
        pool.load_script(&args[1], mode);
    }
}

/// Writes a node's reply to `PUBLISH`, with the clients that it could not count.
pub(super) fn write_receivers(
    reply: &[u8],
    uncounted: i64,
    out: &mut Reply,
) -> Result<(), CommandError> {
    match ReplyReader::new(passed(reply)?).integer() {
        Some(count) => out.integer(count.saturating_add(uncounted).max(0)),
        None => out.raw(reply),
    }
    Ok(())
}
