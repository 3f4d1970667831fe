//! Moving all keys with one hash tag, for a script, which may use keys that it does not declare.
//!
//! No node can list a tag's keys without walking all that it has. So the first script that needs a
//! source has it walked once for all tags. That *census* stays true, since a source gets no new keys.

use hashbrown::{HashMap, HashSet};
use tokio::sync::{Mutex, OnceCell};
use tracing::warn;

use crate::moves::KEYS_MAX;
use crate::walk::Walk;
use crate::{Fault, Pool, Topology};

const PAGE_KEYS: usize = 2000;

/// What a key or a group costs in a census, besides its name.
const OVERHEAD_BYTES: usize = 64;

/// How many tags are remembered to have been moved, where there is no census.
const SETTLED_MAX: usize = 100_000;

type Members = Vec<(usize, Box<[u8]>)>;

/// By node.
pub(crate) struct Censuses(Box<[Source]>);

#[derive(Default)]
struct Source {
    databases: OnceCell<Vec<(usize, u64)>>,
    census: OnceCell<parking_lot::Mutex<Census>>,
    /// Groups leave a source one at a time, so that the clients of one do not all move it.
    turn: Mutex<()>,
}

enum Census {
    /// The groups that have yet to move, by subject.
    Left(HashMap<Box<[u8]>, Members>),
    /// It would have taken too much memory. Each group costs a walk, unless it is among these.
    Settled(HashSet<Box<[u8]>>),
}

impl Censuses {
    pub(crate) fn new(nodes: usize) -> Self {
        Self((0..nodes).map(|_| Source::default()).collect())
    }
}

impl Census {
    fn has_left(&self, subject: &[u8]) -> bool {
        match self {
            Self::Left(groups) => groups.contains_key(subject),
            Self::Settled(subjects) => !subjects.contains(subject),
        }
    }

    fn settle(&mut self, subject: &[u8]) {
        match self {
            Self::Left(groups) => _ = groups.remove(subject),
            Self::Settled(subjects) => {
                if subjects.len() >= SETTLED_MAX {
                    subjects.clear();
                }
                subjects.insert(subject.into());
            }
        }
    }
}

/// Long work gives way to a change of the ring, which waits for it. Its command is then routed anew.
fn expect_current(topology: &Topology) -> Result<(), Fault> {
    if topology.is_replaced() { Err(Fault::ring_changed()) } else { Ok(()) }
}

impl Pool {
    /// Moves the keys of the group of `key` from its `sources`.
    pub(crate) async fn move_group(
        &self,
        topology: &Topology,
        key: &[u8],
        sources: &[usize],
    ) -> Result<(), Fault> {
        let subject = self.array.locator.subject(key)?;
        for &node in sources {
            let Source { databases, census, turn } = &topology.censuses.0[node];
            // A census does not list the key that is nothing but its subject.
            let survey = || async {
                Ok::<_, Fault>(Walk::begin(self, &topology.nodes()[node]).await?.databases)
            };
            let databases = databases.get_or_try_init(survey).await?;
            self.move_keys(topology, databases.iter().map(|&(db, _)| (db, &*subject))).await?;

            let census = census.get_or_try_init(|| self.take_census(topology, node)).await?;
            if !census.lock().has_left(&subject) {
                continue;
            }
            let _turn = turn.lock().await;
            let listed = match &*census.lock() {
                census if !census.has_left(&subject) => continue,
                Census::Left(groups) => Some(groups[&*subject].clone()),
                Census::Settled(_) => None,
            };
            let members = match listed {
                Some(members) => members,
                None => {
                    let mut members = Vec::new();
                    let collect = |own: &[u8], member| {
                        members.extend((*own == *subject).then_some(member));
                        true
                    };
                    self.walk_groups(topology, node, collect).await?;
                    members
                }
            };
            for chunk in members.chunks(KEYS_MAX) {
                expect_current(topology)?;
                self.move_keys(topology, chunk.iter().map(|(db, key)| (*db, &**key))).await?;
            }
            census.lock().settle(&subject);
        }
        Ok(())
    }

    async fn take_census(
        &self,
        topology: &Topology,
        node: usize,
    ) -> Result<parking_lot::Mutex<Census>, Fault> {
        let mut groups = HashMap::<Box<[u8]>, Members>::new();
        let mut room = self.array.config().rehash_max_memory / topology.previous().count();
        let note = |subject: &[u8], member: (usize, Box<[u8]>)| {
            let members = groups.entry(subject.into()).or_default();
            let bytes = member.1.len()
                + OVERHEAD_BYTES
                + if members.is_empty() { subject.len() + OVERHEAD_BYTES } else { 0 };
            members.push(member);
            room.checked_sub(bytes).map(|left| room = left).is_some()
        };
        if self.walk_groups(topology, node, note).await? {
            return Ok(Census::Left(groups).into());
        }
        warn!(
            node = &*topology.nodes()[node].name(),
            "the keys with hash tags exceed array-rehash-max-memory; until the rehash ends, the first \
             script for each tag has to walk this node"
        );
        Ok(Census::Settled(HashSet::new()).into())
    }

    /// Visits each key that is leaving `node` with its subject, while `visit` agrees. Returns whether
    /// it reached the end.
    async fn walk_groups(
        &self,
        topology: &Topology,
        node: usize,
        mut visit: impl FnMut(&[u8], (usize, Box<[u8]>)) -> bool,
    ) -> Result<bool, Fault> {
        let locator = &self.array.locator;
        let Some(glob) = locator.glob_of_grouped() else { return Ok(true) };
        let mut walk = Walk::begin(self, &topology.nodes()[node]).await?;
        while let Some((db, keys)) = walk.next(&glob, PAGE_KEYS).await? {
            expect_current(topology)?;
            for key in keys.iter().filter(|key| topology.is_leaving(locator, key, node)) {
                let subject = locator.subject(key)?;
                if *subject != **key && !visit(&subject, (db, key.clone())) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
