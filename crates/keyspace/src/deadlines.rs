//! The keys that have a deadline, earliest first.
//!
//! Redis samples keys at random to find the due ones, and among many long deadlines it misses the
//! short ones for minutes. This index is exact. It names a key by its hash, so it holds no pointers
//! and costs about 18 bytes a key: sorted runs that are allocated to fit, under a `BTreeMap`. A
//! `BTreeSet` of the same items would take 30, because deadlines mostly arrive in order and leave
//! its nodes half empty.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::UnixMillis;
use crate::memory::{block_size, vec_block_size};

/// A full run is 2 KiB, so an insertion moves little.
const RUN_LEN_MAX: usize = 128;

/// What a run costs in the map's nodes, which are about half full.
const RUN_OVERHEAD_BYTES: usize = 2 * (size_of::<Bound>() + size_of::<u32>());

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Due {
    pub(crate) deadline: UnixMillis,
    pub(crate) hash: u64,
}

/// No item of a run is above its bound, and all are above the bound before.
type Bound = Due;

const UNBOUNDED: Bound = Due { deadline: UnixMillis(i64::MAX), hash: u64::MAX };

/// A multiset: two keys may share a hash and a deadline.
#[derive(Default)]
pub(crate) struct Deadlines {
    /// None is empty. They are in a vector so that eviction can pick one at random.
    runs: Vec<(Bound, Vec<Due>)>,
    by_bound: BTreeMap<Bound, u32>,
    len: usize,
    sum: i128,
    run_bytes: usize,
}

impl Deadlines {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.run_bytes + vec_block_size(&self.runs) + self.runs.len() * RUN_OVERHEAD_BYTES
    }

    pub(crate) fn sum(&self) -> i128 {
        self.sum
    }

    /// Some of the earliest items, in order; none only if the index is empty.
    #[inline]
    pub(crate) fn earliest(&self) -> &[Due] {
        self.by_bound.first_key_value().map_or(&[], |(_, &index)| &self.runs[index as usize].1)
    }

    /// An item of a random run. Runs differ in length too little for the bias to matter.
    pub(crate) fn random(&self, rng: &mut Rng) -> Option<Due> {
        let (_, run) = rng.choice(&self.runs)?;
        rng.choice(run).copied()
    }

    pub(crate) fn insert(&mut self, due: Due) {
        self.len += 1;
        self.sum += i128::from(due.deadline.0);
        let Some(index) = self.run_for(due) else { return self.attach(UNBOUNDED, vec![due]) };
        let (_, run) = &mut self.runs[index];
        self.run_bytes -= vec_block_size(run);
        if run.len() == run.capacity() {
            let capacity = block_size((run.len() + 1) * size_of::<Due>()) / size_of::<Due>();
            run.reserve_exact(capacity - run.len());
        }
        run.insert(run.partition_point(|other| *other < due), due);
        // Equal items must stay in one run, so the cut is made after the last of them.
        let cut = (run.len() >= RUN_LEN_MAX)
            .then(|| run.partition_point(|other| *other <= run[RUN_LEN_MAX / 2 - 1]))
            .filter(|&cut| cut < run.len());
        let lower = cut.map(|cut| {
            let lower = run[..cut].to_vec();
            *run = run[cut..].to_vec();
            lower
        });
        self.run_bytes += vec_block_size(run);
        if let Some(lower) = lower {
            self.attach(lower[lower.len() - 1], lower);
        }
    }

    pub(crate) fn remove(&mut self, due: Due) {
        let index = self.run_for(due).expect("a deadline is indexed");
        let (_, run) = &mut self.runs[index];
        run.remove(run.binary_search(&due).expect("a deadline is indexed"));
        self.len -= 1;
        self.sum -= i128::from(due.deadline.0);
        if run.len() <= run.capacity() / 2 {
            self.tighten(index);
        }
    }

    fn run_for(&self, due: Due) -> Option<usize> {
        self.by_bound.range(due..).next().map(|(_, &index)| index as usize)
    }

    /// Reallocates a run to fit, and joins it to the next if the two are short.
    fn tighten(&mut self, index: usize) {
        let (bound, run) = self.detach(index);
        match self.run_for(bound) {
            _ if run.is_empty() => {}
            Some(next) if run.len() + self.runs[next].1.len() <= RUN_LEN_MAX / 2 => {
                let (bound, later) = self.detach(next);
                self.attach(bound, [run, later].concat());
            }
            _ => self.attach(bound, run.to_vec()),
        }
        if self.runs.len() <= self.runs.capacity() / 4 {
            self.runs.shrink_to(2 * self.runs.len());
        }
    }

    fn attach(&mut self, bound: Bound, run: Vec<Due>) {
        self.run_bytes += vec_block_size(&run);
        self.by_bound.insert(bound, self.runs.len() as u32);
        self.runs.push((bound, run));
    }

    fn detach(&mut self, index: usize) -> (Bound, Vec<Due>) {
        let (bound, run) = self.runs.swap_remove(index);
        self.by_bound.remove(&bound);
        if let Some(&(moved, _)) = self.runs.get(index) {
            self.by_bound.insert(moved, index as u32);
        }
        self.run_bytes -= vec_block_size(&run);
        (bound, run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn due(deadline: i64, hash: u64) -> Due {
        Due { deadline: UnixMillis(deadline), hash }
    }

    #[test]
    fn yields_what_it_was_given_in_order_with_duplicates() {
        let (mut index, mut model, mut rng) = (Deadlines::default(), Vec::new(), Rng::with_seed(1));
        for _ in 0..50_000 {
            if model.is_empty() || rng.u32(..100) < 60 {
                let deadline = if rng.bool() { 7 } else { rng.i64(-50..5000) };
                model.push(due(deadline, rng.u64(..3)));
                index.insert(model[model.len() - 1]);
            } else {
                index.remove(model.swap_remove(rng.usize(..model.len())));
            }
        }
        model.sort();
        for expected in model {
            assert_eq!(index.earliest()[0], expected);
            index.remove(expected);
        }
        assert_eq!((index.len(), index.heap_bytes(), index.sum()), (0, 0, 0));
    }

    #[test]
    fn a_key_costs_under_twenty_bytes() {
        for spread in [1, 1_000_000] {
            let (mut index, mut rng) = (Deadlines::default(), Rng::with_seed(2));
            for key in 0..200_000 {
                index.insert(due(key / 500 + rng.i64(0..spread), rng.u64(..)));
            }
            assert!(index.heap_bytes() < 20 * index.len(), "{}", index.heap_bytes());
        }
    }
}
