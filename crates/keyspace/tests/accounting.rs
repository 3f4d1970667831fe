//! The keyspace's count of its memory, against the blocks that mimalloc really hands out.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use allocator::Allocator;
use fastrand::Rng;
use ringkeep_keyspace::*;

unsafe extern "C" {
    fn mi_usable_size(block: *const u8) -> usize;
}

thread_local!(static ALLOCATED: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: every call is passed on to mimalloc unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's contract is mimalloc's, and the size of null is zero.
        unsafe {
            let block = Allocator.alloc(layout);
            ALLOCATED.set(ALLOCATED.get().wrapping_add(mi_usable_size(block)));
            block
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block came from `alloc`, and is measured before it is freed.
        unsafe {
            ALLOCATED.set(ALLOCATED.get().wrapping_sub(mi_usable_size(block)));
            Allocator.dealloc(block, layout);
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above; the old block is measured before it may move.
        unsafe {
            let others = ALLOCATED.get().wrapping_sub(mi_usable_size(block));
            let block = Allocator.realloc(block, layout, size);
            ALLOCATED.set(others.wrapping_add(mi_usable_size(block)));
            block
        }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Makes 60,000 random changes to a few large values or to many small ones.
fn expect_true_count(change: fn(&mut KeyMut<'_, '_>, &[u8], &mut Rng)) {
    for (keys, element_bytes_max) in [(20_000, 12), (20_000, 300), (400, 12), (5, 12), (5, 300)] {
        let layout =
            ringkeep_keyspace::Layout { databases: 1, shards: 1, hasher: KeyHasher::new(1) };
        let (mut keyspace, mut rng) =
            (Keyspace::new(layout, Settings::default(), 1), Rng::with_seed(2));
        let before = ALLOCATED.get();
        for _ in 0..60_000 {
            let (name, mut element) =
                (format!("key:{}", rng.u32(..keys)), rng.u32(..30_000).to_string());
            if rng.bool() {
                element += &"x".repeat(rng.usize(..element_bytes_max));
            }
            let mut db = Db::of_one(&mut keyspace, 0, UnixMillis(0));
            let mut key = db.write(name.as_bytes());
            change(&mut key, element.as_bytes(), &mut rng);
            if rng.u8(..4) == 0 {
                key.expire_at(UnixMillis(rng.i64(1..1 << 30)));
            }
        }
        let (real, counted) = (ALLOCATED.get().wrapping_sub(before), keyspace.usage().bytes);
        let case = format!("{keys} keys, elements of up to {element_bytes_max} bytes");
        assert!(real.abs_diff(counted) <= real / 50 + 2048, "{case}: {counted} of {real} counted");
    }
}

#[test]
fn strings() {
    expect_true_count(|key, text, rng| match rng.u8(..8) {
        0 => _ = key.remove(Free::Now),
        1..4 => key.set_string(text, Ttl::Keep, Event::Set),
        _ => _ = key.write_string_at(rng.usize(..100), text, Event::SetRange),
    });
}

#[test]
fn hashes() {
    expect_true_count(|key, field, rng| {
        let change = |hash: &mut Edit<'_, Hash>| {
            if rng.u8(..4) > 0 { hash.insert(field, field) } else { hash.remove(field) }
        };
        key.upsert(Event::HSet, change).unwrap();
    });
}

#[test]
fn sets() {
    expect_true_count(|key, member, rng| {
        let change = |set: &mut Edit<'_, Set>| {
            if rng.u8(..4) > 0 { set.insert(member) } else { set.remove(member) }
        };
        key.upsert(Event::SAdd, change).unwrap();
    });
}

#[test]
fn lists() {
    expect_true_count(|key, element, rng| {
        let end = if rng.bool() { End::Front } else { End::Back };
        let change = |list: &mut Edit<'_, List>| {
            if rng.u8(..4) > 0 { list.push(end, element) } else { list.pop(end, 1) }
        };
        key.upsert(Event::LPush, change).unwrap();
    });
}

#[test]
fn sorted_sets() {
    expect_true_count(|key, member, rng| {
        let change = |set: &mut Edit<'_, SortedSet>| match rng.u8(..4) {
            0 => _ = set.remove(member),
            _ => _ = set.insert(member, rng.f64()),
        };
        key.upsert(Event::ZAdd, change).unwrap();
    });
}

#[test]
fn streams() {
    expect_true_count(|key, value, rng| {
        let change = |stream: &mut Edit<'_, Stream>| {
            let last = stream.history().last_id;
            let (id, consumer) = (StreamId::new(0, rng.u64(..=last.sequence)), [rng.u8(..3)]);
            match rng.u8(..16) {
                0 => _ = stream.delete(id),
                1 => _ = stream.trim(stream.plan_trim(TrimTo::Len(5000), TrimPrecision::Exact)),
                2 => _ = stream.acknowledge(b"group", vec![id]),
                3..6 => {
                    stream.set_group(b"group", GroupProgress::default());
                    stream.see_consumer(b"group", &consumer, UnixMillis(0));
                    stream.assign(
                        b"group",
                        &consumer,
                        &[Delivery { id, at: UnixMillis(0), count: 1 }],
                    );
                }
                _ => stream.append(last.next().unwrap(), [b"field", value].into_iter()),
            }
        };
        key.upsert(Event::XAdd, change).unwrap();
    });
}
