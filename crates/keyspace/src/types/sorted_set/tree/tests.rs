use super::*;

impl Tree {
    /// Asserts every invariant, and returns the height.
    pub(in super::super) fn check(&self) -> usize {
        let mut node_bytes = 0;
        let height = check(&self.root, &mut node_bytes);
        assert_eq!(node_bytes, self.node_bytes);
        assert!(height == 1 || self.root.width() > 1);
        let items = self.range(0..self.root.len());
        assert!(items.clone().all(|it| it.score.to_bits() == it.record.score().to_bits()));
        assert!(items.is_sorted_by(|a, b| !b.is_up_to(a.score, &a.record)));
        height
    }
}

fn check(node: &Node, node_bytes: &mut usize) -> usize {
    *node_bytes += node.heap_bytes();
    let Node::Branch(branch) = node else { return 1 };
    assert!(branch.children.iter().all(|child| child.width() >= WIDTH_MIN));
    assert!(branch.children.iter().map(Node::len).eq(branch.lens.iter().copied()));
    assert_eq!(branch.bounds.len(), branch.children.len() - 1);
    for (bound, child) in branch.bounds.iter().zip(&branch.children[1..]) {
        let first = child.first().unwrap();
        assert!(bound.record.is(&first.record) && bound.score == first.score);
    }
    let heights: Vec<usize> = branch.children.iter().map(|it| check(it, node_bytes)).collect();
    assert!(heights.iter().all(|&height| height == heights[0]));
    heights[0] + 1
}

#[test]
fn nodes_are_well_filled_in_any_order_of_arrival() {
    const LEN: usize = 30_000;
    let ascending: Vec<f64> = (0..LEN).map(|score| score as f64).collect();
    let descending = ascending.iter().rev().copied().collect();
    let mut shuffled = ascending.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    for (scores, bytes_per_item) in [(ascending, 21), (descending, 21), (shuffled, 23)] {
        let mut tree = Tree::new();
        for score in scores {
            let [record, _] = Record::pair(b"", score);
            tree.insert(Item { score, record });
        }
        assert_eq!(tree.check(), 4);
        assert!(tree.heap_bytes() <= bytes_per_item * LEN, "{}", tree.heap_bytes());
    }
}
