use std::collections::VecDeque;

use fastrand::Rng;

use super::End::{Back, Front};
use super::chunk::BYTES_MAX;
use super::*;
use crate::memory::block_size;
use crate::{KeyHasher, PackLimits, Packing};

type Model = VecDeque<Vec<u8>>;

fn packing() -> Packing {
    Packing::new(PackLimits::default(), KeyHasher::new(1))
}

fn check_structure(list: &List) {
    let (chunks, overhead) = match &list.0 {
        Form::Small(chunk) => (vec![chunk], 0),
        Form::Large(chain) => {
            let chunks = chain.chunks();
            assert!(chunks.len() > 1 && chunks.iter().all(|chunk| chunk.len() > 0));
            let headers = block_size(chunks.capacity() * size_of::<Chunk>());
            (chunks.iter().collect(), block_size(size_of::<Chain>()) + headers)
        }
    };
    for chunk in &chunks {
        assert!(chunk.heap_bytes() <= BYTES_MAX || chunk.len() == 1);
        let bytes = chunk.heap_bytes();
        assert!(bytes <= 2 * block_size(chunk.items().len()) || bytes == BYTES_MAX);
    }
    let sum = |measure: fn(&Chunk) -> usize| chunks.iter().copied().map(measure).sum::<usize>();
    assert!(sum(Chunk::heap_bytes) <= 2 * (sum(|it| block_size(it.items().len())) + BYTES_MAX));
    assert_eq!(
        (list.len(), list.heap_bytes()),
        (sum(Chunk::len), overhead + sum(Chunk::heap_bytes))
    );
}

/// The indexes of `model`, in order from one end.
fn indexes(model: &Model, from: End) -> Vec<usize> {
    if from == Front { (0..model.len()).collect() } else { (0..model.len()).rev().collect() }
}

/// Makes the same random change to both, and returns whether it counts as one.
fn change(list: &mut Edit<'_, List>, model: &mut Model, element: Vec<u8>, rng: &mut Rng) -> bool {
    let (end, len) = (if rng.bool() { Front } else { Back }, model.len());
    let (index, count) = (rng.usize(..len + 2), rng.usize(..4));
    let count = if rng.u8(..) < 4 { rng.usize(..len + 2) } else { count };
    match rng.u8(..20) {
        0..8 => {
            list.push(end, &element);
            model.insert(if end == Front { 0 } else { len }, element);
        }
        8..13 => {
            list.insert(index, &element);
            model.insert(index.min(len), element);
        }
        13..16 => {
            assert_eq!(list.set(index, &element), index < len);
            return model.get_mut(index).map(|old| *old = element).is_some();
        }
        16 => {
            list.trim(count..len);
            model.drain(..count.min(len));
        }
        17 => {
            list.pop(end, count);
            model.drain(if end == Front { 0..count.min(len) } else { len - count.min(len)..len });
            return model.len() < len;
        }
        _ => {
            let mut found = indexes(model, end);
            found.retain(|&index| model[index] == element);
            assert!(list.positions(&element, end, usize::MAX).eq(found.iter().copied()));
            found.truncate(count);
            assert_eq!(list.remove(&element, end, count), found.len());
            found.sort_unstable();
            found.iter().rev().for_each(|&index| _ = model.remove(index));
            return !found.is_empty();
        }
    }
    true
}

#[test]
fn agrees_with_a_deque() {
    let profiles: [&[usize]; 4] =
        [&[0, 1, 5], &[20, 127, 128, 300], &[9, 900, 3000], &[1, 70, 8188, 8191, 8192, 70_000]];
    for (seed, lengths) in profiles.into_iter().enumerate() {
        let (mut list, mut model, packing) = (List::default(), Model::new(), packing());
        let mut rng = Rng::with_seed(seed as u64);
        for step in 0..8000 {
            let element = match rng.u8(..4) {
                0 => (rng.i64(..) >> rng.u32(..64)).to_string().into_bytes(),
                _ => vec![rng.u8(b'/'..=b'1'); lengths[rng.usize(..lengths.len())]],
            };
            let mut edit = Edit::new(&mut list, &packing, None);
            let is_changed = change(&mut edit, &mut model, element, &mut rng);
            assert_eq!(edit.is_changed(), is_changed);
            check_structure(&list);

            let (from, start) = ([Front, Back][step % 2], rng.usize(..model.len() + 2));
            let walked = if step % 101 == 0 { 0..usize::MAX } else { start..start + 5 };
            let expected = indexes(&model, from).into_iter().skip(walked.start).take(walked.len());
            let found = list.range(from, walked);
            assert_eq!(found.len(), expected.len());
            assert!(found.map(|element| element.to_vec()).eq(expected.map(|at| &model[at][..])));
        }
    }
}

#[test]
fn integers_take_the_fewest_bytes() {
    let edges = [(0, 2), (4095, 2), (-1, 3), (-128, 3), (-129, 4), (4096, 4), (32_767, 4)];
    let wide = [(32_768, 5), (1 << 31, 7), (-1 << 31, 6), (i64::MAX, 10), (i64::MIN, 10)];
    for (value, size) in edges.into_iter().chain(wide) {
        let mut encoded = vec![0; size];
        assert_eq!(Item::Integer(value).size(), size, "{value}");
        Item::Integer(value).write(&mut encoded);
        assert!(Item::read(&encoded) == Item::Integer(value), "{value}");
    }
}

#[test]
fn memory_follows_the_elements() {
    const COUNT: usize = 50_000;
    for end in [Front, Back] {
        packing().build::<List>(|list| {
            for serial in 0..COUNT {
                list.push(end, if serial % 50 == 0 { b"keep" } else { b"drop" });
            }
            assert!(list.heap_bytes() < COUNT * 6 * 102 / 100 + BYTES_MAX);
            assert_eq!(list.remove(b"drop", end, usize::MAX), COUNT - COUNT / 50);
            assert_eq!((list.allocations(), list.heap_bytes()), (1, block_size(COUNT / 50 * 6)));
            list.trim(1..3);
            assert_eq!(list.heap_bytes(), 16);
        });
    }
}

#[test]
fn a_queue_seldom_moves_its_elements() {
    for len in 300..1400 {
        packing().build::<List>(|list| {
            (0..len).for_each(|_| list.push(Front, b"task"));
            let address = |list: &List| list.get(len / 2).map(|element| element.as_ptr().addr());
            let moves = (0..200).filter(|_| {
                let expected = address(list).map(|address| address - 6);
                list.push(Front, b"task");
                list.pop(Back, 1);
                address(list) != expected
            });
            assert!(moves.count() <= 20, "with {len} elements");
        });
    }
}
