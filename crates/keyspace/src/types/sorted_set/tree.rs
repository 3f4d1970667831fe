//! A B+ tree of records in the order of a sorted set, counted so that it can be entered by rank.
//!
//! Scores are copied into the nodes, so a search reads a member only to break a tie. A full node
//! shares with a sibling before it splits, which leaves nodes nearly full when members arrive in
//! order, as timestamps do. Leaves are not linked: an iterator descends again for each one.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::Scored;
use super::record::Record;
use crate::Element;
use crate::memory::block_size;
use crate::table::Slot;
use crate::tagged::prefetch;

/// The most items in a leaf, or children in a branch. Both then just fill a size class.
const WIDTH_MAX: usize = 31;

/// A node other than the root that gets narrower than this joins a sibling, or takes from it.
const WIDTH_MIN: usize = 12;

/// A sibling with less room than this is not worth sharing with.
const ROOM_MIN: usize = 4;

const LEAF_BYTES: usize = block_size(size_of::<Leaf>());
const BRANCH_BYTES: usize = block_size(size_of::<Branch>());
const _: () = assert!(LEAF_BYTES == 512 && BRANCH_BYTES == 1280);

#[derive(Clone)]
pub(super) struct Item {
    pub(super) score: f64,
    pub(super) record: Record,
}

impl Item {
    #[inline]
    pub(super) fn scored(&self) -> Scored<'_> {
        (Element::string(self.record.key()), self.score)
    }

    /// Whether the item sorts before `record` with `score`, or is it.
    #[inline]
    fn is_up_to(&self, score: f64, record: &Record) -> bool {
        self.score < score || (self.score == score && self.record.key() <= record.key())
    }
}

type Column<T> = ArrayVec<T, WIDTH_MAX>;
type Leaf = Column<Item>;

#[derive(Default)]
struct Branch {
    /// The first item under each child but the first. A bound is replaced when its item goes, so
    /// that it keeps no removed member alive.
    bounds: Column<Item>,
    /// How many items are under each child.
    lens: Column<usize>,
    children: Column<Node>,
}

enum Node {
    Leaf(Box<Leaf>),
    Branch(Box<Branch>),
}

/// What to remove from a subtree.
#[derive(Clone, Copy)]
enum Target<'a> {
    Record(&'a Record),
    /// At most `count` items from `rank` on, as far as the end of a leaf.
    Run {
        rank: usize,
        count: usize,
    },
}

pub(super) struct Tree {
    root: Node,
    node_bytes: usize,
}

impl Tree {
    pub(super) fn new() -> Self {
        Self { root: Node::Leaf(Box::default()), node_bytes: LEAF_BYTES }
    }

    /// The memory of the nodes, without the records.
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.node_bytes
    }

    /// How many items are `below`, if all of those come first. Otherwise, some rank.
    #[inline]
    pub(super) fn partition_point(&self, below: impl Fn(&Item) -> bool) -> usize {
        let (leaf, skipped) = self.descend(&below);
        skipped + leaf.partition_point(below)
    }

    /// The rank of a record that is in the tree.
    pub(super) fn rank(&self, record: &Record) -> usize {
        let score = record.score();
        let (leaf, skipped) = self.descend(|bound| bound.is_up_to(score, record));
        skipped + position(leaf, record)
    }

    /// The items with `ranks`, which must all exist.
    #[inline]
    pub(super) fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { tree: self, front: [].iter(), ranks, back: [].iter() }
    }

    /// Adds an item whose member is not in the tree.
    #[inline]
    pub(super) fn insert(&mut self, item: Item) {
        if self.root.width() == WIDTH_MAX {
            self.grow();
        }
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(leaf) => {
                    let index = leaf.partition_point(|it| it.is_up_to(item.score, &item.record));
                    return leaf.insert(index, item);
                }
                Node::Branch(branch) => {
                    let mut index = branch.child_for(item.score, &item.record);
                    if branch.child(index).width() == WIDTH_MAX {
                        self.node_bytes += branch.make_room(index);
                        index = branch.child_for(item.score, &item.record);
                    }
                    branch.lens[index] += 1;
                    node = &mut branch.children[index];
                }
            }
        }
    }

    /// Takes out a record that is in the tree under its present score.
    #[inline]
    pub(super) fn remove(&mut self, record: &Record) -> Record {
        let mut removed = None;
        self.remove_target(Target::Record(record), &mut |record| removed = Some(record));
        removed.expect("the record is in the tree")
    }

    /// Hands `take` the records with `ranks`, which must all exist.
    pub(super) fn remove_range(&mut self, mut ranks: Range<usize>, mut take: impl FnMut(Record)) {
        while !ranks.is_empty() {
            let target = Target::Run { rank: ranks.start, count: ranks.len() };
            ranks.end -= self.remove_target(target, &mut take);
        }
    }

    fn remove_target(&mut self, target: Target<'_>, take: &mut impl FnMut(Record)) -> usize {
        let removed = self.root.remove(target, take, &mut self.node_bytes);
        if let Node::Branch(branch) = &mut self.root
            && branch.children.len() == 1
        {
            self.root = branch.children.remove(0);
            self.node_bytes -= BRANCH_BYTES;
        }
        removed.count
    }

    /// Puts a branch above the root.
    #[cold]
    fn grow(&mut self) {
        let mut branch = Box::<Branch>::default();
        let root = std::mem::replace(&mut self.root, Node::Leaf(Box::default()));
        branch.lens.push(root.len());
        branch.children.push(root);
        self.root = Node::Branch(branch);
        self.node_bytes += BRANCH_BYTES;
    }

    /// The leaf after the last bound that is `below`, and the number of items before it.
    #[inline]
    fn descend(&self, below: impl Fn(&Item) -> bool) -> (&[Item], usize) {
        let (mut node, mut skipped) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, skipped),
                Node::Branch(branch) => {
                    let index = branch.bounds.partition_point(&below);
                    node = branch.child(index);
                    skipped += branch.lens[..index].iter().sum::<usize>();
                }
            }
        }
    }

    /// The leaf that holds `rank`, and its index there.
    #[inline]
    fn leaf_at(&self, mut rank: usize) -> (&[Item], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(leaf) => return (leaf, rank),
                Node::Branch(branch) => node = branch.child(branch.child_at(&mut rank)),
            }
        }
    }
}

struct Removed {
    count: usize,
    /// Whether the subtree lost its first item.
    first: bool,
}

impl Node {
    #[inline]
    fn width(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.len(),
            Self::Branch(branch) => branch.children.len(),
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Leaf(leaf) => leaf.len(),
            Self::Branch(branch) => branch.lens.iter().sum(),
        }
    }

    fn first(&self) -> Option<&Item> {
        match self {
            Self::Leaf(leaf) => leaf.first(),
            Self::Branch(branch) => branch.children[0].first(),
        }
    }

    /// The memory of this node alone.
    fn heap_bytes(&self) -> usize {
        match self {
            Self::Leaf(_) => LEAF_BYTES,
            Self::Branch(_) => BRANCH_BYTES,
        }
    }

    /// May leave this node too narrow, for its parent to mend.
    fn remove(
        &mut self,
        mut target: Target<'_>,
        take: &mut impl FnMut(Record),
        node_bytes: &mut usize,
    ) -> Removed {
        let branch = match self {
            Self::Leaf(leaf) => return remove_from_leaf(leaf, target, take),
            Self::Branch(branch) => branch,
        };
        let index = match &mut target {
            Target::Record(record) => branch.child_for(record.score(), record),
            Target::Run { rank, .. } => branch.child_at(rank),
        };
        branch.children[index].prefetch();
        let Removed { count, first } = branch.children[index].remove(target, take, node_bytes);
        branch.lens[index] -= count;
        // An emptied leaf has no first item, but loses its bound when it is mended.
        if first
            && index > 0
            && let Some(item) = branch.children[index].first()
        {
            branch.bounds[index - 1] = item.clone();
        }
        if branch.children[index].width() < WIDTH_MIN {
            *node_bytes -= branch.mend(index.saturating_sub(1));
        }
        Removed { count, first: first && index == 0 }
    }

    /// Starts loading all that a search of the node may read, so that its misses overlap.
    #[inline]
    fn prefetch(&self) {
        const LINE_BYTES: usize = 64;
        let items: *const Column<Item> = match self {
            Self::Leaf(leaf) => &**leaf,
            Self::Branch(branch) => &branch.bounds,
        };
        for line in 0..size_of::<Column<Item>>().div_ceil(LINE_BYTES) {
            prefetch(items.wrapping_byte_add(line * LINE_BYTES));
        }
    }
}

#[inline]
fn remove_from_leaf(leaf: &mut Leaf, target: Target<'_>, take: &mut impl FnMut(Record)) -> Removed {
    let (start, count) = match target {
        Target::Record(record) => (position(leaf, record), 1),
        Target::Run { rank, count } => (rank, count.min(leaf.len() - rank)),
    };
    prefetched(&leaf[start..start + count]);
    leaf.drain(start..start + count).for_each(|item| take(item.record));
    Removed { count, first: start == 0 }
}

/// Compares addresses, where a search among equal scores would read members.
#[inline]
fn position(leaf: &[Item], record: &Record) -> usize {
    leaf.iter().position(|item| item.record.is(record)).expect("the record is in this leaf")
}

impl Branch {
    #[inline]
    fn child(&self, index: usize) -> &Node {
        self.children[index].prefetch();
        &self.children[index]
    }

    #[inline]
    fn child_for(&self, score: f64, record: &Record) -> usize {
        self.bounds.partition_point(|bound| bound.is_up_to(score, record))
    }

    /// The child that holds `rank`, which becomes a rank within it.
    #[inline]
    fn child_at(&self, rank: &mut usize) -> usize {
        let mut index = 0;
        while let Some(rest) = rank.checked_sub(self.lens[index]) {
            (*rank, index) = (rest, index + 1);
        }
        index
    }

    /// Shares a full child with a sibling, or splits it. Returns the bytes allocated.
    #[cold]
    fn make_room(&mut self, index: usize) -> usize {
        let has_room = |&sibling: &usize| {
            self.children.get(sibling).is_some_and(|it| it.width() + ROOM_MIN <= WIDTH_MAX)
        };
        if let Some(sibling) = [index.wrapping_sub(1), index + 1].into_iter().find(has_room) {
            let left = sibling.min(index);
            let bound = self.bounds.remove(left);
            self.divide(left, Some(bound), self.pair_width(left) / 2);
            return 0;
        }
        let sibling = match self.children[index] {
            Node::Leaf(_) => Node::Leaf(Box::default()),
            Node::Branch(_) => Node::Branch(Box::default()),
        };
        self.children.insert(index + 1, sibling);
        self.lens.insert(index + 1, 0);
        self.divide(index, None, WIDTH_MAX / 2);
        self.children[index + 1].heap_bytes()
    }

    /// Joins children `left` and `left + 1`, or evens them out. Returns the bytes freed.
    #[cold]
    fn mend(&mut self, left: usize) -> usize {
        let (bound, width) = (self.bounds.remove(left), self.pair_width(left));
        if width >= WIDTH_MAX {
            self.divide(left, Some(bound), width / 2);
            return 0;
        }
        self.divide(left, Some(bound), width);
        self.lens.remove(left + 1);
        self.children.remove(left + 1).heap_bytes()
    }

    fn pair_width(&self, left: usize) -> usize {
        self.children[left].width() + self.children[left + 1].width()
    }

    /// Gives child `left` the first `width` of what it and the next child hold, and that one the
    /// rest. `bound` was between them; a new one is inserted, unless there is no rest.
    fn divide(&mut self, left: usize, bound: Option<Item>, width: usize) {
        let bound = match &mut self.children[left..=left + 1] {
            [Node::Leaf(lower), Node::Leaf(upper)] => {
                shift(lower, upper, width);
                upper.first().cloned()
            }
            [Node::Branch(lower), Node::Branch(upper)] => {
                shift(&mut lower.children, &mut upper.children, width);
                shift(&mut lower.lens, &mut upper.lens, width);
                lower.bounds.extend(bound);
                if upper.children.is_empty() {
                    shift(&mut lower.bounds, &mut upper.bounds, width - 1);
                    None
                } else {
                    shift(&mut lower.bounds, &mut upper.bounds, width);
                    lower.bounds.pop()
                }
            }
            _ => unreachable!("siblings have the same height"),
        };
        if let Some(bound) = bound {
            self.bounds.insert(left, bound);
        }
        for index in [left, left + 1] {
            self.lens[index] = self.children[index].len();
        }
    }
}

/// Moves values between the end of `lower` and the start of `upper`, until `lower` has `len`.
fn shift<T>(lower: &mut Column<T>, upper: &mut Column<T>, len: usize) {
    if let Some(missing) = len.checked_sub(lower.len()) {
        lower.extend(upper.drain(..missing));
    } else {
        let surplus = lower.len() - len;
        upper.extend(lower.drain(len..));
        upper.rotate_right(surplus);
    }
}

#[inline]
fn prefetched(items: &[Item]) -> &[Item] {
    items.iter().for_each(|item| item.record.prefetch());
    items
}

#[derive(Clone)]
pub(super) struct Iter<'a> {
    tree: &'a Tree,
    front: std::slice::Iter<'a, Item>,
    /// What lies between `front` and `back`.
    ranks: Range<usize>,
    back: std::slice::Iter<'a, Item>,
}

impl Iter<'_> {
    fn load_front(&mut self) {
        let (leaf, index) = self.tree.leaf_at(self.ranks.start);
        let end = leaf.len().min(index + self.ranks.len());
        self.front = prefetched(&leaf[index..end]).iter();
        self.ranks.start += self.front.len();
    }

    fn load_back(&mut self) {
        let (leaf, index) = self.tree.leaf_at(self.ranks.end - 1);
        let start = (index + 1).saturating_sub(self.ranks.len());
        self.back = prefetched(&leaf[start..=index]).iter();
        self.ranks.end -= self.back.len();
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a Item;

    #[inline]
    fn next(&mut self) -> Option<&'a Item> {
        if self.front.len() == 0 && !self.ranks.is_empty() {
            self.load_front();
        }
        self.front.next().or_else(|| self.back.next())
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = self.front.len() + self.ranks.len() + self.back.len();
        (len, Some(len))
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a Item> {
        if self.back.len() == 0 && !self.ranks.is_empty() {
            self.load_back();
        }
        self.back.next_back().or_else(|| self.front.next_back())
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests;
