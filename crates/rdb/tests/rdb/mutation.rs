//! Damaged inputs with sound checksums: none may panic, or take memory that its size cannot explain.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use fastrand::Rng;
use keyspace::{End, List, Set, SortedSet, Value};
use ringkeep_rdb::{Compression, Reader, dump, restore};

use crate::{PACKING, bytes, describe, file, files, payload, streams, values};

thread_local!(static LARGEST_BLOCK: Cell<usize> = const { Cell::new(0) });

struct Watching;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Watching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST_BLOCK.set(LARGEST_BLOCK.get().max(layout.size()));
        // SAFETY: the caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc`.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Watching = Watching;

/// Runs `read`, which may take a fixed amount at once, and what LZF can make of `input`.
#[track_caller]
fn frugally<T>(input: &[u8], read: impl FnOnce(&[u8]) -> T) -> T {
    LARGEST_BLOCK.set(0);
    let result = read(input);
    let largest = LARGEST_BLOCK.get();
    assert!(largest <= (32 << 10) + 88 * input.len(), "{largest} for {}", input.escape_ascii());
    result
}

/// Types with values: those built by hand, and some that are compressed or not packed.
fn bodies() -> Vec<Vec<u8>> {
    let names = || (0..150).map(|number| format!("name:{number}").into_bytes());
    let large: [Value; 4] = [
        Value::String(names().flatten().collect()),
        PACKING.build::<List>(|list| names().for_each(|it| list.push(End::Back, &it))).into(),
        PACKING.build::<Set>(|set| names().for_each(|it| _ = set.insert(&it))).into(),
        PACKING.build::<SortedSet>(|set| names().for_each(|it| _ = set.insert(&it, 0.5))).into(),
    ];
    let dumped = large.map(|value| dump(value.as_ref(), Compression::Lzf));
    let dumped = dumped.iter().map(|payload| payload[..payload.len() - 10].to_vec());
    values::samples()
        .into_iter()
        .map(|(body, _)| body)
        .chain(dumped)
        .chain(streams::samples())
        .collect()
}

fn mutant(original: &[u8], donors: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    const HUGE: [&[u8]; 5] = [
        b"\x80\xff\xff\xff\xff",
        b"\x81\xff\xff\xff\xff\xff\xff\xff\xff",
        b"\xc3\x02\x80\x7f\xff\xff\xff",
        b"\xfe\xff\xff\xff\x7f",
        b"\xf0\xff\xff\xff\xff",
    ];
    let mut bytes = original.to_vec();
    for _ in 0..rng.u8(1..4) {
        let Some(at) = rng.choice(0..bytes.len()) else { break };
        let end = bytes.len().min(at + rng.usize(..10));
        match rng.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes[0] = rng.u8(..27),
            2 => _ = bytes.splice(at..end, rng.choice(HUGE).unwrap().iter().copied()),
            3 => {
                let donor = rng.choice(donors).unwrap();
                let piece = donor.iter().skip(rng.usize(..donor.len())).take(rng.usize(..40));
                bytes.splice(at..end, piece.copied());
            }
            4 => bytes[at] = rng.u8(..),
            _ => bytes[at] ^= 1 << rng.u8(..8),
        }
    }
    bytes
}

#[test]
fn a_damaged_payload_is_refused_or_is_a_sound_value() {
    const ROUNDS: usize = 200_000;
    let (bodies, mut rng, mut accepted) = (bodies(), Rng::with_seed(1), 0);
    for body in bodies.iter().cycle().take(ROUNDS) {
        let input = payload(&mutant(body, &bodies, &mut rng), 12);
        let Ok(value) = frugally(&input, |it| restore(it, &PACKING, usize::MAX)) else { continue };
        let again = restore(&dump(value.as_ref(), Compression::Lzf), &PACKING, usize::MAX).unwrap();
        let [before, after] = [value, again].map(|value| {
            let mut words: Vec<_> = describe(&value).split(' ').map(String::from).collect();
            words.sort();
            words
        });
        assert_eq!(before, after, "{}", input.escape_ascii());
        accepted += 1;
    }
    assert!((ROUNDS / 20..ROUNDS / 2).contains(&accepted), "{accepted} were accepted");
}

#[test]
fn a_damaged_file_is_refused_or_read() {
    const ROUNDS: usize = 50_000;
    let (bodies, mut rng, mut accepted) = (bodies(), Rng::with_seed(2), 0);
    for body in bodies.iter().cycle().take(ROUNDS) {
        let records = bytes![body[..1], b"\x01k", body[1..], files::records()];
        let input = file(12, &mutant(&records, &bodies, &mut rng));
        match frugally(&input, |it| Reader::new(it, *PACKING).unwrap().find_map(Result::err)) {
            Some(error) => assert!(error.offset <= input.len() as u64, "{error}"),
            None => accepted += 1,
        }
    }
    assert!((ROUNDS / 20..ROUNDS / 2).contains(&accepted), "{accepted} were accepted");
}
