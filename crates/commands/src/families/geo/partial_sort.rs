//! Sorts the front of a slice, and leaves equal items in the order that Redis does.
//!
//! Members at one address tie, and `COUNT` must pick the same ones. Redis sorts a whole result
//! stably, and a part of one with the quicksort from Bentley and McIlroy's "Engineering a Sort
//! Function". The order of ties follows from that paper's pivots and swaps, so they are kept.

use std::cmp::Ordering::{self, Equal, Greater, Less};

/// The paper's thresholds: shorter slices are sorted stably, and longer ones get a better pivot.
const PARTITIONED_MIN: usize = 7;
const MEDIAN_OF_THREE_MAX: usize = 40;

/// Puts the least `count` items first, in order.
pub(super) fn sort_first<T>(items: &mut [T], count: usize, compare: impl Fn(&T, &T) -> Ordering) {
    if count >= items.len() {
        items.sort_by(compare);
    } else {
        // Only an input made to defeat the pivots gets this deep. It must not take quadratic time.
        let depth_max = 4 * items.len().ilog2() + 16;
        quicksort(items, count, depth_max, &compare);
    }
}

fn quicksort<T>(items: &mut [T], count: usize, depth: u32, compare: &impl Fn(&T, &T) -> Ordering) {
    if items.len() < PARTITIONED_MIN || depth == 0 {
        return items.sort_by(compare);
    }
    items.swap(0, pivot(items, compare));
    let (less, greater) = partition(items, compare);
    quicksort(&mut items[..less], count, depth - 1, compare);
    let greater_start = items.len() - greater;
    if count > greater_start {
        quicksort(&mut items[greater_start..], count - greater_start, depth - 1, compare);
    }
}

fn pivot<T>(items: &[T], compare: &impl Fn(&T, &T) -> Ordering) -> usize {
    let order = |left: usize, right: usize| compare(&items[left], &items[right]);
    let median = |[a, b, c]: [usize; 3]| match (order(a, b), order(b, c), order(a, c)) {
        (Less, Less, _) | (Equal | Greater, Greater, _) => b,
        (Less, _, Less) | (Equal | Greater, _, Equal | Greater) => c,
        _ => a,
    };
    let (middle, last, gap) = (items.len() / 2, items.len() - 1, items.len() / 8);
    match items.len() {
        PARTITIONED_MIN => middle,
        len if len <= MEDIAN_OF_THREE_MAX => median([0, middle, last]),
        _ => median([gap, middle, last - gap].map(|at| median([at - gap, at, at + gap]))),
    }
}

/// Moves what is less than the first item to the front and what is greater to the back, and returns
/// how many there are of each.
fn partition<T>(items: &mut [T], compare: &impl Fn(&T, &T) -> Ordering) -> (usize, usize) {
    // Meanwhile the slice is: equal, less, unseen, greater, equal.
    let (mut less_start, mut unseen, mut greater_end) = (1, 1..items.len(), items.len());
    while !unseen.is_empty() {
        let (first, last) = (unseen.start, unseen.end - 1);
        match compare(&items[first], &items[0]) {
            Less => unseen.start += 1,
            Equal => {
                items.swap(less_start, first);
                (less_start, unseen.start) = (less_start + 1, first + 1);
            }
            Greater => {
                match compare(&items[last], &items[0]) {
                    Greater => {}
                    Equal => {
                        greater_end -= 1;
                        items.swap(last, greater_end);
                    }
                    Less => {
                        items.swap(first, last);
                        unseen.start += 1;
                    }
                }
                unseen.end = last;
            }
        }
    }
    let (front, back) = items.split_at_mut(unseen.start);
    let counts = (front.len() - less_start, greater_end - front.len());
    exchange_parts(front, less_start);
    exchange_parts(back, counts.1);
    counts
}

/// Has the items before `split` and those after it change sides, with as few swaps as can be.
fn exchange_parts<T>(items: &mut [T], split: usize) {
    let (left, right) = items.split_at_mut(split);
    let count = left.len().min(right.len());
    let staying = right.len() - count;
    left[..count].swap_with_slice(&mut right[staying..]);
}
