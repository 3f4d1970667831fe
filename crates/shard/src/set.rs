/// The most shards that a server can have.
pub const SHARDS_MAX: usize = u128::BITS as usize;

/// A set of shards. It iterates in ascending order, which is the order to lock their inboxes in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(u128);

impl ShardSet {
    #[inline]
    pub fn only(shard: usize) -> Self {
        Self(1 << shard)
    }

    #[inline]
    pub fn insert(&mut self, shard: usize) {
        self.0 |= 1 << shard;
    }

    #[inline]
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    #[inline]
    pub fn contains(self, shard: usize) -> bool {
        self.0 >> shard & 1 == 1
    }

    #[inline]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline]
    pub fn first(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize)
    }

    /// How many members are lower than `shard`.
    #[inline]
    pub fn rank(self, shard: usize) -> usize {
        Self(self.0 & ((1 << shard) - 1)).len()
    }

    #[inline]
    pub fn iter(mut self) -> impl Iterator<Item = usize> + Clone {
        std::iter::from_fn(move || {
            let shard = self.first()?;
            self.0 &= self.0 - 1;
            Some(shard)
        })
    }
}

impl FromIterator<usize> for ShardSet {
    #[inline]
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        Self(shards.into_iter().fold(0, |set, shard| set | 1 << shard))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn iterates_in_ascending_order() {
        let set: ShardSet = [127, 3, 64, 3, 0].into_iter().collect();
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 3, 64, 127]);
        assert_eq!((set.len(), set.rank(64), set.rank(127)), (4, 2, 3));
        assert!(set.contains(64) && !set.contains(63));
    }
}
