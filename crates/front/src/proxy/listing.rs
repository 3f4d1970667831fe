//! The commands about all keys, through a proxy.

use std::collections::HashSet;
use std::sync::Arc;

use array::{Fault, INDEX_KEY, Mode, Node, Parcel, Topology, page};
use commands::{CommandError, Outcome};
use config::NODES_MAX;
use resp::{Item, ReplyReader};

use super::{Call, Routes, error, own, passed};
use crate::errors;

pub(super) const ROUTES: Routes = &[
    ("array|keys", own!(keys_by_node)),
    ("dbsize", own!(dbsize)),
    ("flushall", own!(flush)),
    ("flushdb", own!(flush)),
    ("keys", own!(keys)),
    ("randomkey", own!(randomkey)),
    ("scan", own!(scan)),
    ("swapdb", own!(swapdb)),
];

/// How often `RANDOMKEY` asks a node that keeps drawing its index.
const DRAWS_MAX: usize = 64;

impl Call<'_> {
    fn is_shown(&self, key: &[u8]) -> bool {
        key != INDEX_KEY || !self.pool.array.config().index
    }

    /// Every node's keys that match the last argument. `None` if they are more than the client may have.
    async fn list(&mut self, topology: &Topology) -> Result<Option<Vec<Parcel>>, CommandError> {
        let ask = |_| {
            let mut parcel = Parcel::of("KEYS", &[&self.args[self.args.len() - 1]]);
            parcel.limit(self.out.room());
            parcel
        };
        let asked = self.pool.ask_each(topology.nodes(), Mode::of(self.mode().db), ask);
        let parcels = self.pool.without_moves(topology, asked).await;
        if parcels.iter().any(Parcel::has_overflowed) {
            self.out.overflow();
            return Ok(None);
        }
        Ok(Some(parcels))
    }

    fn listed<'p>(&self, node: &Node, parcel: &'p Parcel) -> Result<Vec<&'p [u8]>, CommandError> {
        let mut keys = parcel.read(node, ReplyReader::bulks).map_err(error)?;
        keys.retain(|key| self.is_shown(key));
        Ok(keys)
    }

    async fn sizes(&self, nodes: &[Arc<Node>]) -> Result<Vec<i64>, Fault> {
        let has_index = self.pool.array.config().index;
        let ask = |_| {
            let mut parcel = Parcel::default();
            has_index.then(|| parcel.add("OBJECT REFCOUNT", &[INDEX_KEY]));
            parcel.add("DBSIZE", &[]);
            parcel
        };
        let parcels = self.pool.ask_each(nodes, self.mode(), ask).await;
        let size = |(node, parcel): (&Arc<Node>, &Parcel)| {
            let hidden = has_index && parcel.answer(node, 0)?.integer().is_some();
            Ok(parcel.read(node, ReplyReader::integer)?.saturating_sub(hidden.into()).max(0))
        };
        nodes.iter().zip(&parcels).map(size).collect()
    }
}

async fn keys(mut call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    // Another proxy may move a key past one listing, but only once.
    let mut parcels = Vec::new();
    for _ in 0..1 + u8::from(topology.is_resharding() && call.pool.array.is_shared()) {
        let Some(listing) = call.list(&topology).await? else { return Ok(()) };
        parcels.extend(listing);
    }
    let mut keys = Vec::new();
    for (node, parcel) in topology.nodes().iter().cycle().zip(&parcels) {
        keys.extend(call.listed(node, parcel)?);
    }
    if topology.is_resharding() {
        // A move that was cut off leaves two copies.
        let mut seen = HashSet::new();
        keys.retain(|key| seen.insert(*key));
    }
    call.out.bulks(keys.into_iter());
    Ok(())
}

async fn keys_by_node(mut call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    let Some(parcels) = call.list(&topology).await? else { return Ok(()) };
    call.out.map(parcels.len());
    for (node, parcel) in topology.nodes().iter().zip(&parcels) {
        let keys = call.listed(node, parcel)?;
        call.out.bulk(&*node.name());
        call.out.bulks(keys.into_iter());
    }
    Ok(())
}

async fn dbsize(call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    let sizes =
        call.pool.between_moves(&topology, call.sizes(topology.nodes())).await.map_err(error)?;
    call.out.integer(sizes.into_iter().fold(0, i64::saturating_add));
    Ok(())
}

async fn randomkey(call: Call<'_>) -> Outcome {
    let topology = call.pool.pin();
    call.pool.between_moves(&topology, draw(call, &topology)).await
}

async fn draw(call: Call<'_>, topology: &Topology) -> Outcome {
    let mut sizes = call.sizes(topology.nodes()).await.map_err(error)?;
    for _ in 0..DRAWS_MAX {
        let total = sizes.iter().copied().fold(0, i64::saturating_add);
        let mut lot = fastrand::i64(0..total.max(1));
        let is_drawn = |size: &i64| {
            lot -= size;
            lot < 0
        };
        let Some(node) = sizes.iter().position(is_drawn) else { break };
        let parcel = call.pool.ask(&topology.nodes()[node], call.mode(), call.parcel()).await;
        match parcel.read(&topology.nodes()[node], ReplyReader::item).map_err(error)? {
            Item::Bulk(key) if call.is_shown(key) => {
                call.out.bulk(key);
                return Ok(());
            }
            Item::Bulk(_) => {}
            // All its keys were due.
            _ => sizes[node] = 0,
        }
    }
    call.out.null();
    Ok(())
}

/// A key that was read before the flush must not be restored after it.
async fn flush(mut call: Call<'_>) -> Outcome {
    let (pool, topology) = (call.pool, call.pool.pin());
    if topology.is_resharding() && pool.array.is_shared() {
        return Err(errors::FLUSH_WHILE_RESHARDING);
    }
    pool.without_moves(&topology, call.agree(topology.nodes())).await
}

async fn swapdb(mut call: Call<'_>) -> Outcome {
    match call.pool.pin() {
        topology if topology.is_resharding() => Err(errors::SWAPDB_WHILE_RESHARDING),
        topology => call.agree(topology.nodes()).await,
    }
}

/// Where a `SCAN` is.
///
/// A key may move from a node that has yet to be scanned to one that has been. So while there is a
/// previous ring, a first pass lists only the keys that are to move, and a second all others. A key that
/// the first misses is in its place before the second begins. If the ring changes, the scan starts over.
#[derive(Clone, Copy)]
struct Cursor {
    /// The node's own. Those of Ringkeep have 40 bits, which keeps the whole below 2^53.
    within: u64,
    node: usize,
    is_second_pass: bool,
    epoch: u64,
}

impl Cursor {
    const NODES: u64 = NODES_MAX as u64;
    const EPOCHS: u64 = 16;

    fn decode(number: u64, topology: &Topology) -> Self {
        let (epoch, rest) = (topology.epoch() % Self::EPOCHS, number / Self::EPOCHS);
        let start = Self { within: 0, node: 0, is_second_pass: !topology.is_resharding(), epoch };
        let (is_second_pass, rest) = (rest % 2 == 1, rest / 2);
        match number % Self::EPOCHS == epoch && (is_second_pass || topology.is_resharding()) {
            true => Self {
                within: rest / Self::NODES,
                node: (rest % Self::NODES) as usize,
                is_second_pass,
                epoch,
            },
            false => start,
        }
    }

    fn encode(self) -> Option<u64> {
        let place = self.within.checked_mul(Self::NODES)? + self.node as u64;
        Some(
            place.checked_mul(2 * Self::EPOCHS)?
                + u64::from(self.is_second_pass) * Self::EPOCHS
                + self.epoch,
        )
    }

    /// The next after a node has answered with `within`, or `None` at the end.
    fn advance(self, within: u64, nodes: usize) -> Option<Self> {
        match (within, self.node + 1 < nodes) {
            (1.., _) => Some(Self { within, ..self }),
            (0, true) => Some(Self { within, node: self.node + 1, ..self }),
            (0, false) => (!self.is_second_pass).then_some(Self {
                within,
                node: 0,
                is_second_pass: true,
                ..self
            }),
        }
    }
}

async fn scan(call: Call<'_>) -> Outcome {
    let (topology, locator) = (call.pool.pin(), call.pool.array.locator());
    let number = commands::parse_cursor(&call.args[1])?;
    let cursor = Cursor::decode(number, &topology);
    let nodes = if cursor.is_second_pass { topology.current() } else { topology.nodes() };
    let (node, within) = (&nodes[cursor.node.min(nodes.len() - 1)], cursor.within.to_string());
    let mut parcel = Parcel::default();
    parcel.push([call.args.at(0), within.as_bytes()].into_iter().chain(call.args.from(2).iter()));
    parcel.limit(call.out.room());
    let parcel = call.pool.ask(node, Mode::of(call.mode().db), parcel).await;
    if parcel.has_overflowed() {
        call.out.overflow();
        return Ok(());
    }
    let reply = passed(parcel.reply(0).map_err(error)?)?;
    let (within, mut keys) = page(&mut ReplyReader::new(reply)).ok_or(errors::NODE_REPLY)?;
    keys.retain(|key| {
        call.is_shown(key)
            && topology.is_leaving(locator, key, cursor.node) != cursor.is_second_pass
    });
    let next = cursor
        .advance(within, nodes.len())
        .map_or(Some(0), Cursor::encode)
        .ok_or(errors::NODE_REPLY)?;
    call.out.array(2);
    call.out.bulk(next.to_string());
    call.out.bulks(keys.into_iter());
    Ok(())
}
