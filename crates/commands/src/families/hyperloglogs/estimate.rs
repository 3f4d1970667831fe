//! The improved estimator from Otmar Ertl's "New cardinality estimation algorithms for HyperLogLog
//! sketches". Counts must equal Redis's, so the order of the arithmetic matters.

use std::f64::consts::LN_2;

use super::dense::RANK_BITS;
use super::register::{RANK_MAX, REGISTERS};

/// How many registers have each rank. A forged string can have ranks that no element has.
pub(super) struct Histogram([u32; 1 << RANK_BITS]);

impl Histogram {
    pub(super) fn new() -> Self {
        Self([0; _])
    }

    pub(super) fn of(ranks: impl IntoIterator<Item = u8>) -> Self {
        let mut histogram = Self::new();
        ranks.into_iter().for_each(|rank| histogram.add(rank, 1));
        histogram
    }

    #[inline]
    pub(super) fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)] += registers as u32;
    }

    /// Out of range it is the least integer, as on x86-64.
    pub(super) fn estimate(&self) -> i64 {
        const ALPHA: f64 = 0.5 / LN_2;
        const ALL: f64 = REGISTERS as f64;
        let share = |rank: usize| f64::from(self.0[rank]) / ALL;
        let saturated = ALL * tau(1.0 - share(RANK_MAX));
        let ranked = self.0[1..RANK_MAX]
            .iter()
            .rfold(saturated, |sum, &registers| (sum + f64::from(registers)) / 2.0);
        let estimate = (ALPHA * ALL * ALL / (ranked + ALL * sigma(share(0)))).round();
        if estimate < i64::MAX as f64 { estimate as i64 } else { i64::MIN }
    }
}

/// The correction for the share of registers that are zero.
fn sigma(share: f64) -> f64 {
    if share == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (share, 0.5);
    sum_series(share, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// The correction for the share of registers that are below the highest rank.
fn tau(share: f64) -> f64 {
    if share == 0.0 || share == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (share, 1.0);
    let sum = sum_series(1.0 - share, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}

/// Adds terms until one makes no difference.
fn sum_series(mut sum: f64, mut next_term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + next_term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}
