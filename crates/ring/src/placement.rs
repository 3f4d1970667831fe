//! Which node of an array owns a position.

use crate::ketama::LABELS;
use crate::{Point, Ring};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    /// RedisArray's `consistent` ring. A node has its points once for each unit of weight.
    Ketama,
    /// RedisArray's default: equal ranges of positions, in the order of the nodes.
    Range,
    /// twemproxy's `ketama`.
    Twemproxy,
}

/// Owners are numbered from 0, in the order in which they were given.
#[derive(Debug)]
pub enum Placement {
    Ring(Ring),
    /// `nodes` ranges, of which each was halved `level` times. An upper half goes to a later node.
    Ranges {
        nodes: usize,
        level: u32,
    },
}

impl Placement {
    /// Over at least one node, each a name and a weight that is not zero.
    pub fn new(scheme: Scheme, nodes: &[(&str, u32)]) -> Self {
        let names = nodes.iter().map(|(name, _)| (*name).to_owned()).collect();
        let weight = |owner: usize| nodes[owner].1;
        match scheme {
            Scheme::Range => Self::Ranges { nodes: nodes.len(), level: 0 },
            Scheme::Ketama => Self::Ring(Ring::with(
                names,
                |owner| LABELS * weight(owner) as usize,
                |owner| owner,
            )),
            Scheme::Twemproxy => {
                // Exact arithmetic gives other rings.
                let total = (0..nodes.len()).map(weight).sum::<u32>() as f32;
                let labels = |owner| {
                    (weight(owner) as f32 / total * 160.0 / 4.0 * nodes.len() as f32) as usize
                };
                Self::Ring(Ring::with(names, labels, |owner| {
                    (nodes[owner].0.len(), nodes[owner].0)
                }))
            }
        }
    }

    #[inline]
    pub fn owner_at(&self, position: u32) -> usize {
        match *self {
            Self::Ring(ref ring) => ring.owner_at(position),
            Self::Ranges { nodes, level } => {
                let count = (nodes as u64) << level;
                // At position 0 RedisArray runs past its last node.
                let range = (u64::from(!position) * count / u64::from(u32::MAX)).min(count - 1);
                let halves = range.reverse_bits().unbounded_shr(u64::BITS - level);
                ((range >> level) + nodes as u64 * halves) as usize
            }
        }
    }

    /// The fraction of all positions that each owner has.
    pub fn shares(&self) -> Vec<f64> {
        match *self {
            Self::Ring(ref ring) => ring.shares(),
            Self::Ranges { nodes, level } => vec![1.0 / (nodes << level) as f64; nodes << level],
        }
    }

    /// Ranges have none.
    pub fn points(&self) -> &[Point] {
        match self {
            Self::Ring(ring) => ring.points(),
            Self::Ranges { .. } => &[],
        }
    }
}
