//! Items in the order of their keys, in runs of a few dozen.
//!
//! A stream adds at the back and removes at the front, which leaves the runs full where a B-tree's
//! nodes would be half empty. And unlike `BTreeMap`, this knows how much memory it has.

use std::collections::VecDeque;

use crate::memory::{block_size, vec_block_size};

const RUN_ITEMS_MAX: usize = 64;

pub(super) trait Keyed {
    type Key: Ord + ?Sized;

    fn key(&self) -> &Self::Key;

    /// The memory that the item owns. This takes constant time.
    fn heap_bytes(&self) -> usize {
        0
    }
}

pub(super) struct Ordered<T> {
    /// None is empty.
    runs: VecDeque<Vec<T>>,
    len: usize,
    /// Of the runs, and of what their items own.
    bytes: usize,
}

impl<T> Default for Ordered<T> {
    fn default() -> Self {
        Self { runs: VecDeque::new(), len: 0, bytes: 0 }
    }
}

/// A copy has no spare room, so it is measured anew.
impl<T: Keyed + Clone> Clone for Ordered<T> {
    fn clone(&self) -> Self {
        let runs = self.runs.clone();
        let measure =
            |run: &Vec<T>| vec_block_size(run) + run.iter().map(T::heap_bytes).sum::<usize>();
        Self { bytes: runs.iter().map(measure).sum(), runs, len: self.len }
    }
}

impl<T: Keyed> Ordered<T> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.bytes + block_size(self.runs.capacity() * size_of::<Vec<T>>())
    }

    #[inline]
    pub(super) fn last(&self) -> Option<&T> {
        self.runs.back()?.last()
    }

    pub(super) fn get(&self, key: &T::Key) -> Option<&T> {
        self.find(key).map(|(run, index)| &self.runs[run][index])
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.runs.iter().flatten()
    }

    /// The items at or above `key`, lowest first.
    pub(super) fn up_from<'a>(&'a self, key: &T::Key) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let (run, index) = self.partition(|other| other < key);
        let mut runs = self.runs.range(run..);
        runs.next().map_or(&[][..], |first| &first[index..]).iter().chain(runs.flatten())
    }

    /// The items at or below `key`, highest first.
    pub(super) fn down_from<'a>(
        &'a self,
        key: &T::Key,
    ) -> impl Iterator<Item = &'a T> + use<'a, T> {
        let (run, index) = self.partition(|other| other <= key);
        let nearest = self.runs.get(run).map_or(&[][..], |run| &run[..index]);
        self.runs.range(..run).flatten().chain(nearest).rev()
    }

    /// Runs `change` on an item, which must keep its place in the order.
    pub(super) fn edit<R>(&mut self, key: &T::Key, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        let (run, index) = self.find(key)?;
        Some(measured(&mut self.bytes, &mut self.runs[run][index], change))
    }

    /// Like [`Self::edit`].
    #[inline]
    pub(super) fn edit_last<R>(&mut self, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        Some(measured(&mut self.bytes, self.runs.back_mut()?.last_mut()?, change))
    }

    /// Returns the item that had its key.
    pub(super) fn insert(&mut self, item: T) -> Option<T> {
        self.bytes += item.heap_bytes();
        let (mut run, mut index) = self.partition(|other| other < item.key());
        match self.runs.get_mut(run) {
            Some(items) if items[index].key() == item.key() => {
                self.bytes -= items[index].heap_bytes();
                return Some(std::mem::replace(&mut items[index], item));
            }
            Some(items) if items.len() == RUN_ITEMS_MAX => {
                let upper = items.split_off(RUN_ITEMS_MAX / 2);
                self.add_run(run + 1, upper);
                if let Some(above) = index.checked_sub(RUN_ITEMS_MAX / 2) {
                    (run, index) = (run + 1, above);
                }
            }
            Some(_) => {}
            None => match self.runs.back().map(Vec::len) {
                Some(len @ ..RUN_ITEMS_MAX) => (run, index) = (run - 1, len),
                _ => self.add_run(run, Vec::new()),
            },
        }
        if self.runs[run].len() == self.runs[run].capacity() {
            self.refit(run, (self.runs[run].len() + 1).next_power_of_two());
        }
        self.runs[run].insert(index, item);
        self.len += 1;
        None
    }

    pub(super) fn remove(&mut self, key: &T::Key) -> Option<T> {
        let (run, index) = self.find(key)?;
        let item = self.runs[run].remove(index);
        (self.len, self.bytes) = (self.len - 1, self.bytes - item.heap_bytes());
        match self.runs[run].len() {
            0 => self.remove_run(run),
            len if len <= self.runs[run].capacity() / 4 => self.refit(run, 2 * len),
            _ => {}
        }
        Some(item)
    }

    /// The run and the index of the first item that is not `is_before`; past the runs if none.
    fn partition(&self, is_before: impl Fn(&T::Key) -> bool) -> (usize, usize) {
        let run = self.runs.partition_point(|run| is_before(run[run.len() - 1].key()));
        (run, self.runs.get(run).map_or(0, |run| run.partition_point(|it| is_before(it.key()))))
    }

    fn find(&self, key: &T::Key) -> Option<(usize, usize)> {
        let (run, index) = self.partition(|other| other < key);
        (self.runs.get(run)?[index].key() == key).then_some((run, index))
    }

    fn add_run(&mut self, run: usize, items: Vec<T>) {
        self.bytes += vec_block_size(&items);
        // Most have a single run, and a deque would start with room for four.
        self.runs.reserve_exact(usize::from(self.runs.is_empty()));
        self.runs.insert(run, items);
    }

    fn remove_run(&mut self, run: usize) {
        self.bytes -= self.runs.remove(run).map_or(0, |items| vec_block_size(&items));
        if self.runs.len() <= self.runs.capacity() / 8 {
            self.runs.shrink_to(2 * self.runs.len());
        }
    }

    /// Moves a run to a new block, because the allocator would not shrink the old one by half.
    fn refit(&mut self, run: usize, capacity: usize) {
        let (old, mut new) = (&mut self.runs[run], Vec::with_capacity(capacity));
        self.bytes = self.bytes + vec_block_size(&new) - vec_block_size(old);
        new.append(old);
        *old = new;
    }
}

#[inline]
fn measured<T: Keyed, R>(bytes: &mut usize, item: &mut T, change: impl FnOnce(&mut T) -> R) -> R {
    *bytes -= item.heap_bytes();
    let result = change(item);
    *bytes += item.heap_bytes();
    result
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use fastrand::Rng;

    use super::*;
    use crate::StreamId;

    #[test]
    fn acts_like_a_sorted_set_as_it_fills_and_drains() {
        let (mut ordered, mut model, mut rng) =
            (Ordered::default(), BTreeSet::new(), Rng::with_seed(1));
        for step in 0..12_000 {
            let id = StreamId::new(rng.u64(..1000), 0);
            if step < 4000 && rng.u8(..4) > 0 {
                assert_eq!(ordered.insert(id).is_none(), model.insert(id));
            } else {
                assert_eq!(ordered.remove(&id), model.take(&id));
            }
            assert_eq!((ordered.len(), ordered.last()), (model.len(), model.last()));
            if step % 16 == 0 {
                assert!(ordered.up_from(&id).eq(model.range(id..)));
                assert!(ordered.down_from(&id).eq(model.range(..=id).rev()));
            }
        }
        model.iter().for_each(|id| _ = ordered.remove(id));
        assert_eq!(ordered.heap_bytes(), 0);
    }
}
