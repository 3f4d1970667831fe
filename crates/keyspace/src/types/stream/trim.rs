//! Removing the oldest entries. A plan is made first, so that what is recorded depends on no setting.

use super::{Parts, Stream, StreamId, StreamNode};
use crate::Edit;
use crate::stored::StreamChange;

/// What a trim leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrimTo {
    Len(usize),
    /// The entries from this id on.
    Id(StreamId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TrimPrecision {
    Exact,
    /// Only whole nodes go, with at most so many entries.
    Nodes {
        entries_max: usize,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrimPlan {
    /// How many nodes go.
    pub(crate) nodes: usize,
    /// How many entries go, in those nodes and in the next.
    pub(crate) entries: usize,
}

impl TrimPlan {
    pub fn entries(self) -> usize {
        self.entries
    }

    pub fn is_empty(self) -> bool {
        self == Self::default()
    }
}

impl Stream {
    pub fn plan_trim(&self, to: TrimTo, precision: TrimPrecision) -> TrimPlan {
        let (mut plan, mut nodes) = (TrimPlan::default(), self.nodes().peekable());
        while let Some(node) = nodes.next() {
            let left = self.len() - plan.entries;
            let goes_whole = match to {
                TrimTo::Len(len) => left > len && left - node.len() >= len,
                TrimTo::Id(id) if nodes.peek().is_some_and(|next| next.floor() < id) => true,
                // As in Redis, a deleted entry at the end holds its node back.
                TrimTo::Id(id) => node.entries().next_back().is_none_or(|last| last.id() < id),
            };
            if let TrimPrecision::Nodes { entries_max } = precision
                && (!goes_whole || plan.entries + node.len() > entries_max)
            {
                break;
            }
            if !goes_whole {
                plan.entries += match to {
                    TrimTo::Len(len) => left.saturating_sub(len),
                    TrimTo::Id(id) => node.live_entries().take_while(|it| it.id() < id).count(),
                };
                break;
            }
            plan = TrimPlan { nodes: plan.nodes + 1, entries: plan.entries + node.len() };
        }
        plan
    }

    fn can_follow(&self, plan: TrimPlan) -> bool {
        let mut lens = self.nodes().map(StreamNode::len);
        let whole: usize = lens.by_ref().take(plan.nodes).sum();
        plan.nodes <= self.node_count()
            && (whole..=whole + lens.next().unwrap_or(0)).contains(&plan.entries)
    }
}

impl Edit<'_, Stream> {
    /// Returns false if the plan was not made for this stream.
    pub fn trim(&mut self, plan: TrimPlan) -> bool {
        if !self.can_follow(plan) {
            return false;
        }
        self.record_with(|log| StreamChange::Trim(plan).encode(log));
        let Parts { nodes, len, top, .. } = &mut *self.collection.0;
        let mut entries = plan.entries;
        for index in 0..=plan.nodes {
            let Some(floor) = nodes.iter().next().map(StreamNode::floor) else { break };
            if index < plan.nodes {
                entries -= nodes.remove(&floor).map_or(0, |node| node.len());
            } else {
                nodes.edit(&floor, |node| (0..entries).for_each(|_| node.delete_first()));
            }
        }
        *len -= plan.entries;
        if *len == 0 {
            *top = StreamId::ZERO;
        }
        true
    }
}
