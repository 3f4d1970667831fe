//! Moving a key from a *source*, its node on a previous ring, to its owner.
//!
//! A write moves its key first, so nothing is written on the owner while a source has a copy, and a
//! source never gets the key again. A move is therefore safe to cut off anywhere and to repeat:
//!
//! 1. `WATCH` the key on the owner.
//! 2. Read its value and its deadline from the source.
//! 3. `RESTORE` it on the owner, unless it is there. If the watch is broken, start over.
//! 4. Delete it on the source.
//!
//! Where nodes can fail over, step 4 waits until a replica of the owner has the key, which would otherwise be lost. And a
//! command waits until a replica of the source lacks it, whoever moved it, or a deleted key could come back.
//!
//! The watch stops a value that was read long ago from bringing back a key that has been deleted since,
//! whoever sent it. The locks here only keep clients from all doing the same work, and keep a key in
//! place while it is read on its source.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hashbrown::{DefaultHashBuilder, HashMap};
use keyspace::{KeyHasher, PackLimits, Packing};
use resp::{Item, ReplyReader};
use tokio::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
use tokio::time::timeout;

use crate::relay::quietly;
use crate::{Fault, INDEX_KEY, Mode, Node, Parcel, Pool, Topology};

const STRIPES: usize = 4096;
const HALT_TIME_MAX: Duration = Duration::from_millis(100);

/// The most keys in one transaction.
pub(crate) const KEYS_MAX: usize = 256;

/// A watch breaks only if another proxy moves the same key, which it then need not do again.
const ATTEMPTS: usize = 8;

/// Says whether a key exists, and unlike `EXISTS` raises no `keymiss` event.
const PROBE: &str = "OBJECT REFCOUNT";

/// What a command needs of a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    /// To be told where it is.
    Read,
    /// To have it on its owner.
    Move,
    /// To have all keys with its hash tag there, since the command may use any of them.
    Group,
}

#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub need: Need,
}

pub(crate) struct Locks {
    /// Moves share this.
    gate: RwLock<()>,
    stripes: Box<[Mutex<()>]>,
    hasher: DefaultHashBuilder,
}

impl Default for Locks {
    fn default() -> Self {
        let stripes = (0..STRIPES).map(|_| Mutex::default()).collect();
        Self { gate: RwLock::default(), stripes, hasher: DefaultHashBuilder::default() }
    }
}

type Held = (RwLockReadGuard<'static, ()>, Vec<MutexGuard<'static, ()>>);

impl Locks {
    async fn hold(&'static self, keys: impl Iterator<Item = &[u8]>) -> Held {
        let stripes: BTreeSet<_> =
            keys.map(|key| self.hasher.hash_one(key) as usize % STRIPES).collect();
        let (gate, mut held) = (self.gate.read().await, Vec::new());
        for stripe in stripes {
            held.push(self.stripes[stripe].lock().await);
        }
        (gate, held)
    }
}

type Name<'a> = (usize, &'a [u8]);

/// Where some keys are to be used. Those that are read on a source stay there while this exists.
#[derive(Default)]
pub struct Clearance<'a> {
    exceptions: HashMap<Name<'a>, Result<usize, Fault>>,
    _held: Option<Held>,
}

impl<'a> Clearance<'a> {
    /// The source on which to read a key, or why it cannot be used. Any other is on its owner.
    #[inline]
    pub fn exception(&self, db: usize, key: &'a [u8]) -> Option<Result<usize, Fault>> {
        if self.exceptions.is_empty() { None } else { self.exceptions.get(&(db, key)).cloned() }
    }

    fn fail(&mut self, name: Name<'a>, fault: Fault) {
        self.exceptions.insert(name, Err(fault.beforehand()));
    }
}

/// A key that may not be on its owner.
struct Suspect<'a> {
    name: Name<'a>,
    need: Need,
    owner: usize,
    /// Where to look for it, in the order in which copies count.
    nodes: Vec<usize>,
}

impl Pool {
    /// Does what it takes before commands use these keys.
    pub async fn clear<'a>(
        &self,
        topology: &Topology,
        wanted: impl Iterator<Item = Wanted<'a>>,
    ) -> Clearance<'a> {
        let (locator, mut clearance, mut needs) =
            (&self.array.locator, Clearance::default(), HashMap::new());
        // Our locks would not keep another proxy from moving a key while it is read.
        let moves_all = self.array.config().autorehash || self.array.is_shared();
        let least = if moves_all { Need::Move } else { Need::Read };
        for Wanted { db, key, need } in wanted {
            let most = needs.entry((db, key)).or_insert(least);
            *most = need.max(*most);
        }
        // A key that was on its way to such a node has no source now, but its move may be under way.
        if !topology.rings.abandoned.is_empty()
            && let Err(fault) = topology.open(self.array).await
        {
            needs.into_keys().for_each(|name| clearance.fail(name, fault.clone()));
            return clearance;
        }
        let mut suspects = Vec::new();
        for (name @ (_, key), need) in needs {
            // A key that cannot be placed fails when its command is routed.
            let Ok(owner) = topology.owner_of(locator, key) else { continue };
            let cleared = async {
                let nodes = topology.sources_of(locator, key)?;
                if !nodes.is_empty() {
                    topology.open(self.array).await?;
                    if need == Need::Group {
                        Box::pin(self.move_group(topology, key, &nodes)).await?;
                    }
                    suspects.push(Suspect { name, need, owner, nodes });
                }
                Ok(())
            };
            cleared.await.unwrap_or_else(|fault| clearance.fail(name, fault));
        }
        let mut watched = BTreeMap::<_, (u64, Vec<_>)>::new();
        for Suspect { name, nodes, .. } in suspects.iter().filter(|it| it.need > Need::Read) {
            for &node in nodes.iter().filter(|&&it| topology.nodes()[it].line().is_watched()) {
                watched
                    .entry(node)
                    .or_insert((topology.nodes()[node].successions(), Vec::new()))
                    .1
                    .push(*name);
            }
        }
        self.probe(topology, &mut suspects, &mut clearance).await;
        if !suspects.is_empty() {
            self.settle(topology, suspects, &mut clearance).await;
        }
        for (node, (successions, names)) in watched {
            if let Err(fault) = self.await_replica(&topology.nodes()[node], successions).await {
                names.into_iter().for_each(|name| clearance.fail(name, fault.clone()));
            }
        }
        clearance
    }

    /// Moves the keys that have been found on a source, or keeps them there to be read.
    async fn settle<'a>(
        &self,
        topology: &Topology,
        suspects: Vec<Suspect<'a>>,
        clearance: &mut Clearance<'a>,
    ) {
        let held = self.array.locks.hold(suspects.iter().map(|it| it.name.1)).await;
        let (mut read, moved): (Vec<_>, Vec<_>) =
            suspects.into_iter().partition(|it| it.need == Need::Read);
        let mut steps = BTreeMap::<_, Vec<_>>::new();
        for Suspect { name: (db, key), owner, nodes, .. } in moved {
            for (rank, source) in nodes.into_iter().enumerate() {
                steps.entry((rank, source, owner, db)).or_default().push(key);
            }
        }
        for ((_, source, owner, db), mut keys) in steps {
            // An older copy must not take the place of a later one that could not be moved.
            keys.retain(|key| clearance.exception(db, key).is_none());
            for keys in keys.chunks(KEYS_MAX) {
                let nodes = [source, owner].map(|node| &topology.nodes()[node]);
                if let Err(fault) = self.transfer(nodes, db, keys).await {
                    keys.iter().for_each(|key| clearance.fail((db, key), fault.clone()));
                }
            }
        }
        // RedisArray writes to the owner without moving, so a copy there is the later one.
        read.iter_mut().for_each(|it| it.nodes.insert(0, it.owner));
        self.probe(topology, &mut read, clearance).await;
        for Suspect { name, nodes, .. } in read.into_iter().filter(|it| it.nodes[0] != it.owner) {
            clearance.exceptions.insert(name, Ok(nodes[0]));
        }
        clearance._held = clearance.exceptions.values().any(Result::is_ok).then_some(held);
    }

    /// Moves keys, each with its database, and fails if any could not be.
    pub(crate) async fn move_keys(
        &self,
        topology: &Topology,
        keys: impl Iterator<Item = Name<'_>>,
    ) -> Result<(), Fault> {
        let wanted = keys.map(|(db, key)| Wanted { db, key, need: Need::Move });
        self.clear(topology, wanted).await.exceptions.into_values().try_for_each(|it| it.map(drop))
    }

    /// No key moves while `work` runs.
    pub async fn without_moves<T>(&self, topology: &Topology, work: impl Future<Output = T>) -> T {
        let _halted =
            if topology.is_resharding() { Some(self.array.locks.gate.write().await) } else { None };
        work.await
    }

    /// Like [`Self::without_moves`], unless that takes long. Then a node may hang, and must not hold up
    /// the moves between others.
    pub async fn between_moves<T>(&self, topology: &Topology, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        match timeout(HALT_TIME_MAX, self.without_moves(topology, &mut work)).await {
            Ok(result) => result,
            Err(_) => work.await,
        }
    }

    /// Keeps the nodes that have each key, and the keys that any node has.
    async fn probe<'a>(
        &self,
        topology: &Topology,
        suspects: &mut Vec<Suspect<'a>>,
        clearance: &mut Clearance<'a>,
    ) {
        let mut parcels = BTreeMap::<_, (Parcel, usize)>::new();
        for Suspect { name: (db, key), nodes, .. } in &*suspects {
            nodes
                .iter()
                .for_each(|&node| _ = parcels.entry((node, *db)).or_default().0.add(PROBE, &[key]));
        }
        for (&(node, db), (parcel, _)) in &mut parcels {
            self.send(&topology.nodes()[node], Mode::of(db), parcel);
        }
        for (parcel, _) in parcels.values_mut() {
            parcel.wait().await;
        }
        suspects.retain_mut(|Suspect { name, nodes, .. }| {
            nodes.retain(|&node| {
                let (parcel, number) = parcels.get_mut(&(node, name.0)).expect("it was asked");
                *number += 1;
                let answer = parcel.answer(&topology.nodes()[node], *number - 1);
                answer
                    .map_err(|fault| clearance.fail(*name, fault))
                    .is_ok_and(|mut it| it.integer().is_some())
            });
            !nodes.is_empty() && clearance.exception(name.0, name.1).is_none()
        });
    }

    async fn transfer(
        &self,
        [source, owner]: [&Arc<Node>; 2],
        db: usize,
        keys: &[&[u8]],
    ) -> Result<(), Fault> {
        let (mode, has_index, mut must_convert) = (Mode::of(db), self.array.config().index, false);
        for _ in 0..ATTEMPTS {
            let (link, successions) = (self.borrow(owner, mode), owner.successions());
            link.ask(Parcel::of("WATCH", keys)).await.last_answer(owner)?;
            let read = |parcel: &mut Parcel| {
                keys.iter()
                    .for_each(|key| _ = ["DUMP", "PEXPIRETIME"].map(|it| parcel.add(it, &[key])));
            };
            // No transaction on the source, which would refuse to queue anything if it is full.
            let dumped = self.ask(source, mode, quietly(Parcel::default(), keys, read)).await;
            let copies = read_copies(source, &dumped, keys)?;
            if copies.is_empty() || source.is_alias_of(owner) {
                link.send(&mut Parcel::of("UNWATCH", &[]));
                self.give_back(link);
                return Ok(());
            }

            let names: Vec<_> = copies.iter().map(|copy| copy.key).collect();
            let write = |parcel: &mut Parcel| {
                copies.iter().for_each(|copy| copy.add_restore(parcel, must_convert));
                if has_index && !names.is_empty() {
                    parcel.add("SADD", &[&[INDEX_KEY], &names[..]].concat());
                }
            };
            let mut transaction = quietly(Parcel::of("MULTI", &[]), &names, write);
            transaction.add("EXEC", &[]);
            let restored = link.ask(transaction).await;
            let Some(results) = restored.read(owner, |reply| read_results(reply, names.len()))?
            else {
                self.give_back(link);
                if keys.len() == 1 {
                    continue;
                }
                // One that keeps changing on its owner must not hold up the others.
                for half in names.chunks(names.len().div_ceil(2)) {
                    Box::pin(self.transfer([source, owner], db, half)).await?;
                }
                return Ok(());
            };
            self.give_back(link);
            self.await_replica(owner, successions).await?;
            let is_there =
                |reply: &[u8]| reply.starts_with(b"+OK") || reply.starts_with(b"-BUSYKEY");
            let done: Vec<_> =
                names.iter().zip(&results).filter(|it| is_there(it.1)).map(|it| *it.0).collect();
            if !done.is_empty() {
                let remove = |parcel: &mut Parcel| {
                    parcel.add("UNLINK", &done);
                    has_index.then(|| parcel.add("SREM", &[&[INDEX_KEY], &done[..]].concat()));
                };
                self.ask(source, mode, quietly(Parcel::default(), &done, remove))
                    .await
                    .last_answer(source)?;
                self.array.rehash.moved_keys.fetch_add(done.len() as u64, Relaxed);
                let bytes: usize = copies.iter().map(|copy| copy.payload.len()).sum();
                self.array.rehash.moved_bytes.fetch_add(bytes as u64, Relaxed);
            }
            match results.into_iter().find(|reply| !is_there(reply)) {
                None => return Ok(()),
                Some(error) if !must_convert && error.starts_with(b"-ERR DUMP payload version") => {
                    must_convert = true
                }
                Some(error) => return Err(Fault::refused(owner, error)),
            }
        }
        Err(Fault::other("a key could not be moved, because it kept changing on its new node"))
    }
}

struct Copy<'a> {
    key: &'a [u8],
    payload: &'a [u8],
    /// In Unix milliseconds, or zero.
    deadline: i64,
}

impl Copy<'_> {
    /// A node refuses the payloads of later versions than its own. Converted, one is Redis 7.0's.
    fn add_restore(&self, parcel: &mut Parcel, must_convert: bool) {
        let converted = must_convert.then(|| {
            let packing = Packing::new(
                PackLimits::default(),
                KeyHasher::new(DefaultHashBuilder::default().hash_one(self.key)),
            );
            let value = rdb::restore(self.payload, &packing, u32::MAX as usize).ok()?;
            Some(rdb::dump(value.as_ref(), rdb::Compression::Lzf))
        });
        let payload = converted.as_ref().and_then(Option::as_deref).unwrap_or(self.payload);
        parcel
            .add("RESTORE", &[self.key, self.deadline.to_string().as_bytes(), payload, b"ABSTTL"]);
    }
}

/// Leaves out the keys that are gone.
fn read_copies<'a>(
    source: &Node,
    dumped: &'a Parcel,
    keys: &[&'a [u8]],
) -> Result<Vec<Copy<'a>>, Fault> {
    let mut copies = Vec::new();
    for (&key, number) in keys.iter().zip((1..).step_by(2)) {
        match (dumped.answer(source, number)?.item(), dumped.answer(source, number + 1)?.integer())
        {
            (Some(Item::Null), _) | (_, Some(-2)) => {}
            (Some(Item::Bulk(payload)), Some(deadline)) => {
                copies.push(Copy { key, payload, deadline: deadline.max(0) })
            }
            _ => return Err(Fault::refused(source, b"")),
        }
    }
    Ok(copies)
}

/// The inner `None` is a broken watch.
fn read_results<'a>(reply: &mut ReplyReader<'a>, count: usize) -> Option<Option<Vec<&'a [u8]>>> {
    if reply.item()? == Item::Null {
        return Some(None);
    }
    reply.encoded()?;
    (0..count).map(|_| reply.encoded()).collect::<Option<_>>().map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_payload_of_a_later_version_is_converted() {
        // What Valkey 8 dumps for `SADD k a b`: a packed set, which Redis 7.0 does not know.
        let payload = b"\x14\r\r\0\0\0\x02\0\x81a\x02\x81b\x02\xff\x0b\0\n\xec\n\xb4I\xa3\xd6T";
        let mut parcel = Parcel::default();
        Copy { key: b"k", payload, deadline: 7 }.add_restore(&mut parcel, true);
        let words = ReplyReader::new(&parcel.requests).bulks().unwrap();
        assert!(words[3].starts_with(b"\x02\x02\x01a\x01b\x0a\x00"), "{}", words[3].escape_ascii());
    }
}
