//! Picks one of several containers, so that every item in them is as likely as any other.

use fastrand::Rng;

/// The index of one of `sizes`, in proportion to its size; `None` if all are zero.
pub(crate) fn pick(mut sizes: impl Iterator<Item = usize> + Clone, rng: &mut Rng) -> Option<usize> {
    let (item, mut end) = (rng.usize(..sizes.clone().sum::<usize>().max(1)), 0);
    sizes.position(|size| {
        end += size;
        item < end
    })
}
