//! Looks for an order that explains a history: the search of Wing and Gong, which visits no state twice.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use ringkeep_integration::Value;

use super::model::{Operation, State};

pub struct Call {
    pub operation: Operation,
    pub reply: Value,
    pub sent: Instant,
    pub answered: Instant,
}

/// Takes each client's calls in order. An error shows the furthest point that any order has reached.
pub fn check(history: &[Vec<Call>]) -> Result<(), String> {
    let start = (vec![0; history.len()], State::default());
    let (mut seen, mut furthest, mut stack) = (HashSet::new(), start.clone(), vec![start]);
    let next = |done: &[usize]| -> Vec<(usize, &Call)> {
        (0..history.len())
            .filter_map(|client| Some((client, history[client].get(done[client])?)))
            .collect()
    };
    while let Some((done, state)) = stack.pop() {
        let candidates = next(&done);
        let Some(horizon) = candidates.iter().map(|(_, call)| call.answered).min() else {
            return Ok(());
        };
        for (client, call) in candidates.into_iter().filter(|(_, call)| call.sent <= horizon) {
            let (mut done, mut state) = (done.clone(), state.clone());
            done[client] += 1;
            if call.operation.explains(&call.reply, &mut state)
                && seen.insert((done.clone(), state.clone()))
            {
                stack.push((done, state));
            }
        }
        if done.iter().sum::<usize>() > furthest.0.iter().sum() {
            furthest = (done, state);
        }
    }
    let calls = next(&furthest.0)
        .into_iter()
        .map(|(_, it)| format!("\n  {:?} gave {}", it.operation, it.reply));
    Err(format!("in {:?}, none of these can come next:{}", furthest.1, calls.collect::<String>()))
}

#[test]
fn a_read_may_miss_only_a_write_that_overlaps_it_and_only_all_of_that() {
    let start = Instant::now();
    let call = |operation, reply, sent: u64| {
        let [sent, answered] =
            [sent, sent + 10].map(|seconds| start + Duration::from_secs(seconds));
        vec![Call { operation, reply, sent, answered }]
    };
    let is_explained = |seen: [bool; 2], sent| {
        let seen = seen.map(|it| if it { Value::Bulk("7".into()) } else { Value::NullBulk });
        let write = call(Operation::MSet(vec![0, 1], 7), Value::Status("OK".into()), 0);
        check(&[write, call(Operation::MGet(vec![0, 1]), Value::Array(seen.into()), sent)]).is_ok()
    };
    assert!(
        is_explained([true; 2], 5) && is_explained([false; 2], 5) && is_explained([true; 2], 20)
    );
    assert!(!is_explained([true, false], 5) && !is_explained([false; 2], 20));
}
