//! The ketama ring, point for point the one that phpredis's RedisArray builds.

use md5::{Digest, Md5};

use crate::{hash_tag, position};

/// RedisArray's number of labels for each owner. A label gives four points.
pub(crate) const LABELS: usize = 40;

/// How far a shard's share of the ring may be from even. This leaves half a percent of the
/// promised 3% for the chance spread of the keys themselves.
const IMBALANCE_MAX: f64 = 0.025;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Point {
    pub position: u32,
    pub owner: u32,
}

/// Owners are numbered from 0, in the order of their names.
#[derive(Debug)]
pub struct Ring {
    names: Vec<String>,
    /// Ascending. Of two owners of one position, the winner comes first.
    points: Vec<Point>,
    /// For each value of a position's top bits, the first point at or after it. With about one
    /// point for each bucket, a lookup is two loads instead of a binary search.
    buckets: Vec<u32>,
    bucket_shift: u32,
}

impl Ring {
    /// RedisArray's ring over at least one name.
    pub fn new(names: Vec<String>) -> Self {
        Self::with(names, |_| LABELS, |owner| owner)
    }

    /// The ring of `count` in-process shards, named `shard-0` and so on. RedisArray's 160 points
    /// leave owners 10% and more from even, so points are added until the shares are close.
    pub fn of_shards(count: usize) -> Self {
        let names: Vec<String> = (0..count).map(|shard| format!("shard-{shard}")).collect();
        let mut labels = LABELS;
        loop {
            let ring = Self::with(names.clone(), |_| labels, |owner| owner);
            let imbalance = |share: &f64| (share * count as f64 - 1.0).abs();
            if ring.shares().iter().all(|share| imbalance(share) <= IMBALANCE_MAX) {
                return ring;
            }
            labels *= 2;
        }
    }

    /// Of two owners of one position, that with the lower `rank` wins.
    pub(crate) fn with<R: Ord>(
        names: Vec<String>,
        labels: impl Fn(usize) -> usize,
        rank: impl Fn(usize) -> R,
    ) -> Self {
        assert!(!names.is_empty(), "a ring needs an owner");
        let mut points = Vec::new();
        for (name, owner) in names.iter().zip(0..) {
            for label in 0..labels(owner as usize) {
                let digest = Md5::digest(format!("{name}-{label}"));
                let positions = digest.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
                points.extend(positions.map(|position| Point { position, owner }));
            }
        }
        points.sort_unstable_by_key(|point| (point.position, rank(point.owner as usize)));

        let bucket_bits = points.len().next_power_of_two().ilog2();
        let bucket_shift = u32::BITS - bucket_bits;
        let mut next = 0;
        let buckets = (0..1u32 << bucket_bits).map(|bucket| {
            let floor = bucket << bucket_shift;
            next += points[next..].iter().take_while(|point| point.position < floor).count();
            next as u32
        });
        Self { buckets: buckets.collect(), bucket_shift, names, points }
    }

    pub fn names(&self) -> &[String] {
        &self.names
    }

    pub fn points(&self) -> &[Point] {
        &self.points
    }

    /// The owner of `key`, by its hash tag.
    #[inline]
    pub fn owner_of(&self, key: &[u8]) -> usize {
        if self.names.len() == 1 { 0 } else { self.owner_at(position(hash_tag(key))) }
    }

    /// The owner of the first point at or after `position`, wrapping around.
    #[inline]
    pub fn owner_at(&self, position: u32) -> usize {
        let first = self.buckets[(position >> self.bucket_shift) as usize] as usize;
        let point = self.points[first..].iter().find(|point| point.position >= position);
        point.unwrap_or(&self.points[0]).owner as usize
    }

    /// The fraction of all positions that each owner has.
    pub fn shares(&self) -> Vec<f64> {
        let mut shares = vec![0.0; self.names.len()];
        let mut previous = self.points[self.points.len() - 1].position;
        for point in &self.points {
            let arc = point.position.wrapping_sub(previous);
            shares[point.owner as usize] += f64::from(arc) / 2f64.powi(32);
            previous = point.position;
        }
        shares
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_get_keys_within_three_percent_of_even() {
        const KEYS_PER_SHARD: usize = 200_000;
        for count in [1, 2, 3, 4, 8, 16] {
            let ring = Ring::of_shards(count);
            let mut keys = vec![0usize; count];
            for number in 0..KEYS_PER_SHARD * count {
                keys[ring.owner_of(format!("key:{number:012}").as_bytes())] += 1;
            }
            let worst = keys.iter().map(|keys| keys.abs_diff(KEYS_PER_SHARD)).max().unwrap();
            assert!(worst <= KEYS_PER_SHARD * 3 / 100, "{count} shards: {keys:?}");
        }
    }

    #[test]
    fn keys_with_one_tag_share_an_owner() {
        let ring = Ring::of_shards(8);
        for user in 0..100 {
            let owner = |key: String| ring.owner_of(key.as_bytes());
            assert_eq!(owner(format!("{{u{user}}}:name")), owner(format!("u{user}")));
        }
    }
}
