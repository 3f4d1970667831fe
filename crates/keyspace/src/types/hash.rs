//! Hashes. A small one is a pack of alternating fields and values, in the order they were added.

use std::ops::Range;

use fastrand::Rng;

use super::dict::{self, Dict, Pair};
use super::pack::{self, Pack};
use crate::Edit;
use crate::entry::Entry;
use crate::stored::Change;
use crate::table::Table;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Pack),
    Large(Box<Dict>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Pack::default()))
    }
}

impl Hash {
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len() / 2,
            Form::Large(dict) => dict.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn is_packed(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match &self.0 {
            Form::Packed(pack) => find(pack, field).map(|(value, _)| value),
            Form::Large(dict) => dict.get(field),
        }
    }

    /// Every field with its value.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> {
        match &self.0 {
            Form::Packed(pack) => Iter::Packed(pack.iter()),
            Form::Large(dict) => Iter::Large(dict.iter()),
        }
    }

    pub fn random(&self, rng: &mut Rng) -> Option<(&[u8], &[u8])> {
        match &self.0 {
            Form::Packed(_) => self.iter().nth(rng.usize(..self.len().max(1))),
            Form::Large(dict) => dict.random(rng),
        }
    }

    /// One step of `HSCAN`; returns the next cursor. A packed hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Pair<'a>)) -> u64 {
        match &self.0 {
            Form::Packed(_) => {
                self.iter().for_each(visit);
                0
            }
            Form::Large(dict) => dict.scan(cursor, count, visit),
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Large(dict) => dict.heap_bytes(),
        }
    }

    #[inline]
    pub(crate) fn table(&self) -> Option<&Table<Entry>> {
        if let Form::Large(dict) = &self.0 { Some(dict.table()) } else { None }
    }

    pub(crate) fn allocations(&self) -> usize {
        match &self.0 {
            Form::Packed(_) => 1,
            Form::Large(dict) => dict.len(),
        }
    }

    pub(crate) fn encoding(&self) -> &'static str {
        match &self.0 {
            Form::Packed(_) => "listpack",
            Form::Large(_) => "hashtable",
        }
    }
}

impl Edit<'_, Hash> {
    /// Sets a field, and returns whether it is new. As in Redis, writing the same value again
    /// counts as a change.
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.record(Change::SetField(field, value));
        let limits = self.packing.limits;
        if let Form::Packed(pack) = &self.collection.0
            && (field.len().max(value.len()) > limits.hash_value_bytes
                || pack.end() + field.len() + value.len() > Pack::BYTES_MAX)
        {
            self.unpack();
        }
        let pack = match &mut self.collection.0 {
            Form::Packed(pack) => pack,
            Form::Large(dict) => return dict.insert(field, value),
        };
        let old = find(pack, field).map(|(_, offsets)| offsets);
        let is_new = old.is_none();
        match old {
            Some(offsets) => pack.splice(offsets, 2, &[field, value]),
            None => pack.push(&[field, value]),
        }
        if self.len() > limits.hash_entries {
            self.unpack();
        }
        is_new
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, field: &[u8]) -> bool {
        let removed = match &mut self.collection.0 {
            Form::Packed(pack) => {
                let offsets = find(pack, field).map(|(_, offsets)| offsets);
                offsets.map(|offsets| pack.splice(offsets, 2, &[])).is_some()
            }
            Form::Large(dict) => dict.remove(field),
        };
        if removed {
            self.record(Change::Remove(field));
        }
        removed
    }

    #[cold]
    pub(crate) fn unpack(&mut self) {
        let mut dict = Dict::new(self.packing.hasher);
        self.iter().for_each(|(field, value)| _ = dict.insert(field, value));
        self.collection.0 = Form::Large(dict);
    }
}

/// The value of `field`, and the offsets of the pair.
fn find<'a>(pack: &'a Pack, field: &[u8]) -> Option<(&'a [u8], Range<usize>)> {
    let mut items = pack.iter();
    loop {
        let start = items.offsets().start;
        let (candidate, value) = (items.next()?, items.next()?);
        // Fields often share a prefix, so the last byte rules most out without a call to `memcmp`.
        if candidate.last() == field.last() && candidate == field {
            return Some((value, start..items.offsets().start));
        }
    }
}

enum Iter<'a> {
    Packed(pack::Iter<'a>),
    Large(dict::Iter<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Pair<'a>;

    fn next(&mut self) -> Option<Pair<'a>> {
        match self {
            Self::Packed(items) => items.next().zip(items.next()),
            Self::Large(pairs) => pairs.next(),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let len = match self {
            Self::Packed(items) => items.len() / 2,
            Self::Large(pairs) => pairs.len(),
        };
        (len, Some(len))
    }
}

impl ExactSizeIterator for Iter<'_> {}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::{KeyHasher, PackLimits, Packing};

    #[test]
    fn agrees_with_a_map_in_both_forms() {
        for (hash_entries, encoding) in [(512, "listpack"), (8, "hashtable")] {
            let limits = PackLimits { hash_entries, ..PackLimits::default() };
            let (mut model, mut rng) = (BTreeMap::new(), Rng::with_seed(4));
            let hash = Packing::new(limits, KeyHasher::new(1)).build::<Hash>(|hash| {
                for _ in 0..5000 {
                    let (field, value) = (vec![rng.u8(..50)], vec![rng.u8(..); rng.usize(..=64)]);
                    assert_eq!(hash.get(&field), model.get(&field).map(Vec::as_slice));
                    if rng.bool() {
                        assert_eq!(
                            hash.insert(&field, &value),
                            model.insert(field, value).is_none()
                        );
                    } else {
                        assert_eq!(hash.remove(&field), model.remove(&field).is_some());
                    }
                }
            });
            let pairs = hash.iter().map(|(field, value)| (field.to_vec(), value.to_vec()));
            assert_eq!(pairs.collect::<BTreeMap<_, _>>(), model);
            assert_eq!((hash.len(), hash.encoding()), (model.len(), encoding));
        }
    }
}
