use std::collections::HashMap;
use std::ops::RangeBounds;

use super::*;
use crate::{KeyHasher, PackLimits, Packing};

type Owned = (f64, Vec<u8>);

const AWKWARD_SCORES: [f64; 15] = [
    f64::NEG_INFINITY,
    f64::MIN,
    i64::MIN as f64,
    -129.0,
    -1.5,
    0.0,
    5e-324,
    0.1,
    95.0,
    96.0,
    4095.0,
    4096.0,
    1.7e12,
    i64::MAX as f64,
    f64::INFINITY,
];

fn packing(sorted_set_entries: usize, sorted_set_value_bytes: usize) -> Packing {
    let limits = PackLimits { sorted_set_entries, sorted_set_value_bytes, ..PackLimits::default() };
    Packing::new(limits, KeyHasher::new(1))
}

fn owned((member, score): Scored<'_>) -> Owned {
    (score, member.to_vec())
}

/// One of `population` members: integers of every width, near-integers, and short and long text.
fn member(rng: &mut Rng, population: i64) -> Vec<u8> {
    let id = rng.i64(..population).rem_euclid(population);
    match id % 5 {
        0 => id.to_string(),
        1 => (id.wrapping_mul(0x1e37_79b9_7f4a_7c15) >> (id % 64)).to_string(),
        2 => format!("0{id}"),
        3 => "x".repeat(id as usize % 97 * 3),
        _ => format!("member:{id}"),
    }
    .into_bytes()
}

fn score(rng: &mut Rng) -> f64 {
    if rng.u8(..4) == 0 { rng.choice(AWKWARD_SCORES).unwrap() } else { rng.i16(..) as f64 / 4.0 }
}

fn bound<T>(rng: &mut Rng, limit: T) -> Bound<T> {
    match rng.u8(..5) {
        0 => Unbounded,
        1 | 2 => Included(limit),
        _ => Excluded(limit),
    }
}

#[derive(Default)]
struct Model {
    order: Vec<Owned>,
    scores: HashMap<Vec<u8>, f64>,
}

impl Model {
    fn rank_for(&self, member: &[u8], score: f64) -> usize {
        self.order.partition_point(|it| (it.0, &*it.1) < (score, member))
    }

    fn rank(&self, member: &[u8]) -> Option<usize> {
        self.scores.get(member).map(|&score| self.rank_for(member, score))
    }

    fn insert(&mut self, member: &[u8], score: f64) -> Insertion {
        let old = self.remove(member);
        self.order.insert(self.rank_for(member, score), (score, member.to_vec()));
        self.scores.insert(member.to_vec(), score);
        match old {
            None => Insertion::Added,
            Some(old) if old == score => Insertion::Unchanged,
            Some(_) => Insertion::Rescored,
        }
    }

    fn remove(&mut self, member: &[u8]) -> Option<f64> {
        self.order.remove(self.rank(member)?);
        self.scores.remove(member)
    }

    fn remove_range(&mut self, ranks: Range<usize>) -> usize {
        let ranks = ranks.start..ranks.end.min(self.order.len());
        self.order.drain(ranks).filter_map(|it| self.scores.remove(&it.1)).count()
    }

    /// Compares everything that `set` can tell, and returns its height.
    fn check(&self, set: &SortedSet, rng: &mut Rng) -> usize {
        assert!(set.iter().map(owned).eq(self.order.iter().cloned()));

        let start = rng.usize(..=set.len());
        let end = rng.usize(start..=set.len());
        let (mut actual, mut expected) = (set.range(start..end), self.order[start..end].iter());
        let backwards = rng.f32();
        for _ in start..=end {
            assert_eq!(actual.len(), expected.len());
            if rng.f32() < backwards {
                assert_eq!(actual.next_back().map(owned).as_ref(), expected.next_back());
            } else {
                assert_eq!(actual.next().map(owned).as_ref(), expected.next());
            }
        }

        let [min, max] = [score(rng), score(rng)].map(|limit| bound(rng, limit));
        let within = self.order.iter().filter(|it| (min, max).contains(&it.0));
        assert!(set.range(set.ranks_by_score(min, max)).map(owned).eq(within.cloned()));

        let limits = [member(rng, 100), member(rng, 100)];
        let ranks = set.ranks_by_member(bound(rng, &limits[0]), bound(rng, &limits[1]));
        assert!(ranks.start <= ranks.end && ranks.end <= set.len());

        let Form::Large(large) = &set.0 else { return 0 };
        let records: usize = large.table().iter().map(Record::heap_bytes).sum();
        let indexes = large.table().heap_bytes() + large.tree().heap_bytes();
        let fixed = crate::memory::block_size(size_of::<Large>());
        assert_eq!(set.heap_bytes(), fixed + indexes + records);
        large.tree().check()
    }
}

/// Grows a set for `steps` and then empties it. Returns the greatest height that it had.
fn grow_and_empty(packing: Packing, population: i64, steps: usize, seed: u64) -> usize {
    let (mut model, mut rng, mut height) = (Model::default(), Rng::with_seed(seed), 0);
    packing.build::<SortedSet>(|set| {
        for step in 0.. {
            let is_growing = step < steps;
            let member = member(&mut rng, population);
            assert_eq!(set.score(&member), model.scores.get(&member).copied());
            assert_eq!(set.rank(&member), model.rank(&member));
            match (rng.u8(..100), is_growing) {
                (..80, true) | (..10, false) => {
                    let score = score(&mut rng);
                    assert_eq!(set.insert(&member, score), model.insert(&member, score));
                }
                (..99, true) | (..90, false) => {
                    assert_eq!(set.remove(&member), model.remove(&member).is_some());
                }
                _ => {
                    let start = [0, rng.usize(..=set.len())][rng.usize(..2)];
                    let ranks = start..start + rng.usize(..=(population as usize / 8).min(70));
                    assert_eq!(set.remove_range(ranks.clone()), model.remove_range(ranks));
                }
            }
            assert_eq!(set.len(), model.order.len());
            if rng.usize(..=set.len() / 30) == 0 {
                height = height.max(model.check(set, &mut rng));
            }
            if !is_growing && set.is_empty() {
                break;
            }
        }
    });
    height
}

#[test]
fn a_packed_set_agrees_with_a_model() {
    assert_eq!(grow_and_empty(packing(500, 500), 150, 5000, 1), 0);
}

#[test]
fn a_large_set_agrees_with_a_model() {
    assert_eq!(grow_and_empty(packing(0, 0), 100, 5000, 2), 2);
    assert_eq!(grow_and_empty(packing(128, 500), 3000, 10_000, 3), 3);
    assert_eq!(grow_and_empty(packing(128, 64), 1_000_000, 70_000, 4), 4);
}

#[test]
fn members_with_one_score_are_found_by_their_bytes() {
    let mut rng = Rng::with_seed(5);
    for (packing, population) in [(packing(500, 500), 100), (packing(0, 0), 3000)] {
        let mut model = Model::default();
        let set = packing.build::<SortedSet>(|set| {
            for member in (0..population).map(|_| member(&mut rng, population)) {
                assert_eq!(set.insert(&member, 0.0), model.insert(&member, 0.0));
            }
        });
        for _ in 0..200 {
            let limits = [member(&mut rng, population), member(&mut rng, population)];
            let [min, max] = limits.each_ref().map(|limit| bound(&mut rng, limit.as_slice()));
            let within = model.order.iter().filter(|it| (min, max).contains(&it.1.as_slice()));
            assert!(set.range(set.ranks_by_member(min, max)).map(owned).eq(within.cloned()));
        }
    }
}

#[test]
fn a_set_stays_packed_up_to_either_limit() {
    for one_too_many in [&[&b"abc"[..], b"b", b"c"][..], &[b"abc", b"abcd"]] {
        packing(2, 3).build::<SortedSet>(|set| {
            for member in one_too_many {
                assert_eq!(set.encoding(), "listpack");
                set.insert(member, 1.0);
                set.insert(member, 2.0);
            }
            assert_eq!((set.encoding(), set.len()), ("skiplist", one_too_many.len()));
        });
    }
}

#[test]
fn a_copy_shares_nothing() {
    packing(0, 0).build::<SortedSet>(|set| {
        set.insert(b"a", 1.0);
        let copy = SortedSet::clone(set);
        set.insert(b"a", 2.0);
        assert_eq!(std::thread::spawn(move || copy.score(b"a")).join().unwrap(), Some(1.0));
    });
}

#[test]
fn only_a_difference_is_a_change() {
    for packing in [packing(9, 9), packing(0, 0)] {
        let mut set = packing.build::<SortedSet>(|set| _ = set.insert(b"a", 0.0));
        let mut changes = |change: fn(&mut Edit<'_, SortedSet>)| {
            let mut edit = Edit::new(&mut set, &packing, None);
            change(&mut edit);
            edit.is_changed()
        };
        assert!(!changes(|set| _ = set.insert(b"a", -0.0)));
        assert!(!changes(|set| _ = set.insert_with(b"b", |_| None)));
        assert!(!changes(|set| _ = set.remove(b"b")));
        assert!(!changes(|set| _ = set.remove_range(1..5)));
        assert!(changes(|set| _ = set.insert(b"a", 1.0)));
        assert!(changes(|set| _ = set.insert(b"b", 1.0)));
        assert!(changes(|set| _ = set.remove(b"b")));
        assert!(changes(|set| _ = set.remove_range(0..5)));
    }
}

#[test]
fn a_member_costs_little_more_than_its_bytes() {
    let bytes_per_member = |len: usize, member: fn(usize) -> String| {
        let set = packing(128, 64).build::<SortedSet>(|set| {
            (0..len).for_each(|id| _ = set.insert(member(id).as_bytes(), 1.7e12 + id as f64));
        });
        set.heap_bytes().div_ceil(len)
    };
    assert_eq!(bytes_per_member(128, |id| format!("{id:011}")), 20);
    assert_eq!(bytes_per_member(128, |id| (1_000_000 + id).to_string()), 12);
    assert!(bytes_per_member(50_000, |id| format!("{id:016}")) <= 66);
}

#[test]
fn a_packed_score_takes_few_bytes() {
    // Sixteen members of one byte, each with two bytes of lengths, fill whole size classes.
    for (score, bytes) in [(95.0, 1), (96.0, 2), (4095.0, 2), (-1.0, 2), (4096.0, 3), (1.5, 3)] {
        let set = packing(128, 64).build::<SortedSet>(|set| {
            (b'a'..).take(16).for_each(|member| _ = set.insert(&[member], score));
        });
        assert_eq!(set.heap_bytes(), 16 * (3 + bytes), "{score}");
    }
}
