//! Changes of the ring at run time.
//!
//! A change is saved before it takes effect. No key moves by it until every command that the old ring
//! routed, in any proxy, has been answered, so no write reaches a node after its key has left.

use std::sync::Arc;

use config::NodeLine;
use tokio::sync::MutexGuard;
use tokio_util::sync::CancellationToken;
use tracing::info;

use crate::topology::Rings;
use crate::walk::sizes;
use crate::{Fault, Node, Pool, Topology, keeper};

/// Each costs every command a look at one more node.
const PREVIOUS_RINGS_MAX: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caution {
    Usual,
    /// Adds a node that has keys already, or removes one without its keys.
    Force,
}

/// A topology that has been made the current one.
pub(crate) struct Switch {
    opened: CancellationToken,
    replaced: CancellationToken,
}

impl Pool {
    /// Hold the result while the ring, the settings or the libraries change.
    pub(crate) async fn begin_change(&self) -> Result<MutexGuard<'static, ()>, Fault> {
        let turn = self.array.changing.lock().await;
        if let Some(sharing) = &self.array.sharing {
            self.refresh(sharing).await?;
        }
        Ok(turn)
    }

    /// The caller must have no topology pinned, here and in the other changes.
    pub async fn add_nodes(&self, lines: Vec<NodeLine>, caution: Caution) -> Result<(), Fault> {
        let turn = self.begin_change().await?;
        let (mut rings, mut nodes) = self.rings_and_nodes();
        let (known, current) = (nodes.len(), rings.lines[0].len());
        rings.abandoned.retain(|old| !lines.iter().any(|line| line.is_same_server(old)));
        self.push_ring(&mut rings, |ring| ring.extend(lines.iter().cloned()))?;
        let first = self.array.topology().any_node_from(0);
        self.adopt_libraries(&nodes[first]).await?;
        for line in lines {
            if !nodes.iter().any(|node| node.line().is_same_server(&line)) {
                let node = Arc::new(Node::new(line.clone(), self.array.workers));
                node.set_name(line.name(self.array.config().placement));
                keeper::spawn(self.array, node.clone());
                nodes.push(node);
            }
        }
        let added = async {
            for (index, node) in nodes.iter().enumerate().skip(known) {
                self.vet(node, nodes[..current].iter().chain(&nodes[known..index]), caution)
                    .await?;
            }
            self.install(rings, &nodes, self.array.rehash.is_wanted()).await
        };
        let switch = added
            .await
            .inspect_err(|_| nodes[known..].iter().for_each(|node| node.retired.cancel()))?;
        drop(turn);
        self.await_effect(switch).await
    }

    async fn vet(
        &self,
        node: &Arc<Node>,
        mut others: impl Iterator<Item = &Arc<Node>>,
        caution: Caution,
    ) -> Result<(), Fault> {
        let (link, name) = (self.borrow(node, crate::Mode::PLAIN), node.name());
        let keys: u64 = sizes(&link).await.map_err(Fault::beforehand)?.iter().map(|it| it.1).sum();
        if let Some(other) = others.find(|other| other.is_alias_of(node)) {
            return Err(Fault::other(format_args!(
                "'{name}' is the same server as '{}'",
                other.name()
            )));
        }
        if keys > 0 && caution != Caution::Force {
            return Err(Fault::other(format_args!(
                "'{name}' has {keys} keys, which would take the place of the array's. Empty it, or add FORCE"
            )));
        }
        Ok(())
    }

    /// Each of `names` is a name or an address.
    pub async fn remove_nodes(&self, names: &[&[u8]], caution: Caution) -> Result<(), Fault> {
        let turn = self.begin_change().await?;
        let ((mut rings, nodes), mut leaving) = (self.rings_and_nodes(), Vec::new());
        let current = rings.lines[0].len();
        for name in names {
            let found = self
                .array
                .topology()
                .find(name)
                .filter(|&it| it < current || caution == Caution::Force);
            let unknown =
                || Fault::other(format_args!("no node '{}' is on the ring", name.escape_ascii()));
            leaving.push(nodes[found.ok_or_else(unknown)?].line().clone());
        }
        let is_leaving = |line: &NodeLine| leaving.iter().any(|other| other.is_same_server(line));
        if rings.lines[0].iter().any(is_leaving) {
            self.push_ring(&mut rings, |ring| ring.retain(|line| !is_leaving(line)))?;
        } else {
            rings.epoch += 1;
        }
        if caution == Caution::Force {
            rings.abandoned.extend(leaving);
        }
        let switch = self.install(rings, &nodes, self.array.rehash.is_wanted()).await?;
        drop(turn);
        self.await_effect(switch).await
    }

    /// Starts or stops the moving of all keys in the background.
    pub async fn want_rehash(&self, is_wanted: bool) -> Result<(), Fault> {
        let _turn = self.begin_change().await?;
        let (rings, _) = self.rings_and_nodes();
        if rings.lines.len() > 1 {
            self.array.save(&rings, is_wanted).await?;
            self.array.rehash.want(is_wanted);
        }
        Ok(())
    }

    /// Drops the previous rings, unless there has been a change since `epoch`.
    pub(crate) async fn finish_resharding(&self, epoch: u64) -> Result<(), Fault> {
        let _turn = self.begin_change().await?;
        let (mut rings, nodes) = self.rings_and_nodes();
        if rings.epoch == epoch && rings.lines.len() > 1 {
            rings.lines.truncate(1);
            rings.abandoned.clear();
            self.install(rings, &nodes, false).await?;
        }
        Ok(())
    }

    pub(crate) fn rings_and_nodes(&self) -> (Rings, Vec<Arc<Node>>) {
        let topology = self.array.topology();
        (topology.rings.clone(), topology.nodes().to_vec())
    }

    /// Makes an edited copy of the current ring the current one.
    fn push_ring(
        &self,
        rings: &mut Rings,
        edit: impl FnOnce(&mut Vec<NodeLine>),
    ) -> Result<(), Fault> {
        let mut ring = rings.lines[0].clone();
        edit(&mut ring);
        self.array.config().ring_problem(&ring).map_or(Ok(()), |it| Err(Fault::other(it)))?;
        rings.lines.retain(|earlier| *earlier != ring);
        if rings.lines.len() > PREVIOUS_RINGS_MAX {
            return Err(Fault::other(format_args!(
                "there are {PREVIOUS_RINGS_MAX} previous rings already; let ARRAY REHASH finish first"
            )));
        }
        rings.lines.insert(0, ring);
        rings.epoch += 1;
        Ok(())
    }

    async fn install(
        &self,
        rings: Rings,
        nodes: &[Arc<Node>],
        is_rehashing: bool,
    ) -> Result<Switch, Fault> {
        self.array.save(&rings, is_rehashing).await?;
        Ok(self.switch(rings, nodes, is_rehashing))
    }

    /// `nodes` are those that have their keepers.
    pub(crate) fn switch(&self, rings: Rings, nodes: &[Arc<Node>], is_rehashing: bool) -> Switch {
        let array = self.array;
        let topology = Arc::new(Topology::new(&array.config(), rings, nodes, array.workers));
        let is_among = |node: &Node, nodes: &[Arc<Node>]| nodes.iter().any(|it| it.id == node.id);
        for node in topology.nodes().iter().filter(|node| !is_among(node, nodes)) {
            keeper::spawn(array, node.clone());
        }
        let leaving: Vec<_> =
            nodes.iter().filter(|it| !is_among(it, topology.nodes())).cloned().collect();
        let old = array.topology.swap(topology.clone());
        old.replaced.cancel();
        array.rehash.want(is_rehashing);
        array.sentinels.ask_again();
        // What is under way with these would have to time out otherwise.
        let is_abandoned = |node: &&Arc<Node>| {
            topology.rings.abandoned.iter().any(|it| it.is_same_server(node.line()))
        };
        leaving.iter().filter(is_abandoned).for_each(|node| node.retired.cancel());
        let names: Vec<_> = topology.current().iter().map(|node| node.name()).collect();
        let (label, previous_nodes) =
            (array.config().label().to_owned(), topology.previous().count());
        info!(array = label, nodes = names.join(" "), previous_nodes, "the ring has changed");

        let earlier = [old.drained.clone(), old.retired.clone()];
        let (drained, opened) = (topology.drained.clone(), topology.opened.clone());
        let switch = Switch { opened: opened.clone(), replaced: topology.replaced.clone() };
        tokio::task::spawn_local(async move {
            for token in earlier {
                token.cancelled().await;
            }
            leaving.iter().for_each(|node| node.retired.cancel());
            drained.cancel();
            if !array.is_shared() {
                opened.cancel();
            }
        });
        switch
    }

    /// Waits until every proxy routes by a ring, or by a later one.
    async fn await_effect(&self, mut switch: Switch) -> Result<(), Fault> {
        loop {
            tokio::select! {
                biased;
                () = switch.opened.cancelled() => return Ok(()),
                () = switch.replaced.cancelled() => {}
                fault = self.array.unleased() => {
                    let cause = fault.cause();
                    return Err(Fault::other(format_args!("the change is stored, but may not be in effect yet: {cause}")));
                }
            }
            let topology = self.array.topology();
            switch =
                Switch { opened: topology.opened.clone(), replaced: topology.replaced.clone() };
        }
    }
}
