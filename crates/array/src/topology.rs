//! The nodes and the rings at one time. A change makes a new topology.

use std::sync::Arc;

use config::{ArrayConfig, Distributor, NodeLine};
use ring::{Placement, Point};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::groups::Censuses;
use crate::{Array, Fault, Locator, Node};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Rings {
    /// The current ring, and then the previous ones, the latest first.
    pub(crate) lines: Vec<Vec<NodeLine>>,
    /// Nodes of previous rings whose keys have been given up.
    pub(crate) abandoned: Vec<NodeLine>,
    /// Counts the changes of the current ring.
    pub(crate) epoch: u64,
}

/// A node is known by its index in [`Self::nodes`].
pub struct Topology {
    /// Those of the current ring, in their order, and then those that only previous rings have.
    nodes: Vec<Arc<Node>>,
    pub(crate) rings: Rings,
    /// For each ring, its placement and the node of each of its lines.
    layouts: Vec<(Placement, Vec<Option<usize>>)>,
    pub(crate) censuses: Censuses,
    /// No command that an earlier topology routed is under way any more.
    pub(crate) drained: CancellationToken,
    /// That holds in every proxy, so keys may move.
    pub(crate) opened: CancellationToken,
    pub(crate) replaced: CancellationToken,
    /// Nothing refers to it any more.
    pub(crate) retired: CancellationToken,
    _retire: DropGuard,
}

impl Topology {
    /// It shares the nodes that `earlier` has too.
    pub(crate) fn new(
        config: &ArrayConfig,
        rings: Rings,
        earlier: &[Arc<Node>],
        workers: usize,
    ) -> Self {
        let mut nodes: Vec<Arc<Node>> = Vec::new();
        let mut index_of = |line: &NodeLine| {
            let is_it = |node: &Arc<Node>| node.line().is_same_server(line);
            if rings.abandoned.iter().any(|other| other.is_same_server(line)) {
                return None;
            }
            nodes.iter().position(is_it).or_else(|| {
                let known = earlier.iter().find(|node| is_it(node)).cloned();
                let node = known.unwrap_or_else(|| Arc::new(Node::new(line.clone(), workers)));
                // A machine that another has replaced goes by its address.
                let name = line.name(config.placement);
                let is_taken = nodes.iter().any(|other| *other.name() == *name);
                node.set_name(if is_taken { &line.address } else { name });
                nodes.push(node);
                Some(nodes.len() - 1)
            })
        };
        let layout = |lines: &Vec<NodeLine>| {
            (placement(config, lines), lines.iter().map(&mut index_of).collect())
        };
        let layouts = rings.lines.iter().map(layout).collect();
        let [drained, opened, replaced, retired] = [(); 4].map(|()| CancellationToken::new());
        let (censuses, _retire) = (Censuses::new(nodes.len()), retired.clone().drop_guard());
        Self { nodes, rings, layouts, censuses, drained, opened, replaced, retired, _retire }
    }

    #[inline]
    pub fn nodes(&self) -> &[Arc<Node>] {
        &self.nodes
    }

    /// The nodes of the current ring.
    pub fn current(&self) -> &[Arc<Node>] {
        &self.nodes[..self.rings.lines[0].len()]
    }

    /// The nodes that are on any previous ring.
    pub fn previous(&self) -> impl Iterator<Item = usize> {
        let rings = || self.layouts[1..].iter().map(|(_, nodes)| nodes);
        (0..self.nodes.len()).filter(move |&node| rings().any(|it| it.contains(&Some(node))))
    }

    /// How a node stands on the current ring, if it does.
    pub fn line(&self, node: usize) -> Option<&NodeLine> {
        self.rings.lines[0].get(node)
    }

    pub fn points(&self) -> &[Point] {
        self.layouts[0].0.points()
    }

    /// For each node of the current ring. They mean nothing under a Lua distributor.
    pub fn shares(&self) -> Vec<f64> {
        self.layouts[0].0.shares()
    }

    pub fn epoch(&self) -> u64 {
        self.rings.epoch
    }

    /// Finds a node by its name, or else by its address.
    pub fn find(&self, word: &[u8]) -> Option<usize> {
        self.nodes.iter().position(|node| node.name().as_bytes() == word).or_else(|| {
            let line = NodeLine::parse(&[word]).ok()?;
            self.nodes.iter().position(|node| node.line().is_same_server(&line))
        })
    }

    #[inline]
    pub fn is_resharding(&self) -> bool {
        self.layouts.len() > 1
    }

    #[inline]
    pub fn owner_of(&self, locator: &Locator, key: &[u8]) -> Result<usize, Fault> {
        let (placement, nodes) = &self.layouts[0];
        locator.owner(key, placement, nodes.len())
    }

    /// The other nodes that may have the key, that of the latest ring first.
    pub fn sources_of(&self, locator: &Locator, key: &[u8]) -> Result<Vec<usize>, Fault> {
        let (owner, mut sources) = (self.owner_of(locator, key)?, Vec::new());
        for (placement, nodes) in &self.layouts[1..] {
            let source = nodes[locator.owner(key, placement, nodes.len())?];
            let is_new = |&node: &usize| node != owner && !sources.contains(&node);
            sources
                .extend(source.filter(is_new).filter(|&it| !self.nodes[it].keeps_to_itself(key)));
        }
        Ok(sources)
    }

    /// Whether `node` has `key` only until it is moved.
    pub fn is_leaving(&self, locator: &Locator, key: &[u8], node: usize) -> bool {
        self.is_resharding() && self.sources_of(locator, key).is_ok_and(|it| it.contains(&node))
    }

    /// `preferred`, or the next node of the current ring that is not down.
    pub fn any_node_from(&self, preferred: usize) -> usize {
        let (count, is_up) = (self.current().len(), |&node: &usize| !self.nodes[node].is_down());
        (0..count).map(|step| (preferred + step) % count).find(is_up).unwrap_or(preferred % count)
    }

    pub fn is_replaced(&self) -> bool {
        self.replaced.is_cancelled()
    }

    /// Whether the ring has taken effect in every proxy.
    pub fn is_open(&self) -> bool {
        self.opened.is_cancelled() || !self.is_resharding()
    }

    /// Waits for that, unless it may never be.
    pub(crate) async fn open(&self, array: &Array) -> Result<(), Fault> {
        tokio::select! {
            biased;
            () = self.opened.cancelled() => Ok(()),
            () = self.replaced() => Err(Fault::ring_changed()),
            fault = array.unleased() => Err(fault),
        }
    }

    /// Ends when there is a later topology. Whoever waits long while it pins this one must listen.
    pub async fn replaced(&self) {
        self.replaced.cancelled().await;
    }
}

fn placement(config: &ArrayConfig, lines: &[NodeLine]) -> Placement {
    match config.distributor {
        Distributor::None => {
            let nodes: Vec<_> =
                lines.iter().map(|it| (it.name(config.placement), it.weight)).collect();
            Placement::new(config.placement, &nodes)
        }
        Distributor::Halving { nodes, .. } => {
            Placement::Ranges { nodes, level: (lines.len() / nodes).ilog2() }
        }
        Distributor::Lua(_) => Placement::Ranges { nodes: lines.len(), level: 0 },
    }
}
