//! What `RESTORE` is given: small values, serialized as Ringkeep does it.

use fastrand::Rng;
use keyspace::{Collection, Edit, End, Hash, List, Set, SortedSet, ValueRef};
use rdb::Compression;

use super::words::Terminal;
use crate::serialized::PACKING;

pub fn string(text: &[u8]) -> Vec<u8> {
    rdb::dump(ValueRef::String(text), Compression::Lzf)
}

pub fn hash(rng: &mut Rng, field: Terminal, value: Terminal) -> Vec<u8> {
    collection::<Hash>(rng, |hash, rng| _ = hash.insert(&field(rng), &value(rng)))
}

pub fn list(rng: &mut Rng, element: Terminal) -> Vec<u8> {
    collection::<List>(rng, |list, rng| list.push(End::Back, &element(rng)))
}

pub fn set(rng: &mut Rng, member: Terminal) -> Vec<u8> {
    collection::<Set>(rng, |set, rng| _ = set.insert(&member(rng)))
}

pub fn sorted_set(rng: &mut Rng, member: Terminal) -> Vec<u8> {
    collection::<SortedSet>(rng, |set, rng| {
        set.insert(&member(rng), f64::from(rng.i32(-30..120)) / 10.0);
    })
}

/// Now and then it is empty, which is an error.
fn collection<T: Collection>(rng: &mut Rng, add: impl Fn(&mut Edit<'_, T>, &mut Rng)) -> Vec<u8> {
    let collection = PACKING.build(|it| (0..rng.u8(..12)).for_each(|_| add(it, rng)));
    rdb::dump(collection.into().as_ref(), Compression::Lzf)
}
