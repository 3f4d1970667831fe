//! What a stream reports of the clock: when an entry was delivered or a consumer seen, and how long
//! ago.

use std::mem;

use ringkeep_integration::Value;

use super::Lag;

/// Whether two replies to `XINFO` or `XPENDING` differ only in their times, and by no more than `lag`.
pub fn same_but_for_times(expected: &Value, actual: &Value, lag: Lag) -> bool {
    let [expected, actual] = [expected, actual].map(|reply| {
        let (mut reply, mut times) = (reply.clone(), Vec::new());
        take_times(&mut reply, &mut times);
        (reply, times)
    });
    expected.0 == actual.0 && expected.1.iter().zip(&actual.1).all(|(a, b)| lag.covers(*a, *b, 1))
}

fn take_times(reply: &mut Value, times: &mut Vec<i64>) {
    let (Value::Array(items) | Value::Map(items)) = reply else { return };
    // A pending entry begins with its id, and ends with its time and its count of deliveries.
    if let [Value::Bulk(_), .., Value::Integer(time), Value::Integer(_)] = items.as_mut_slice() {
        return times.push(mem::take(time));
    }
    for at in 1..items.len() {
        match &mut items[at - 1..=at] {
            [Value::Bulk(name), Value::Integer(time)]
                if name == b"idle" || name == b"seen-time" =>
            {
                times.push(mem::take(time));
            }
            // Ringkeep has no radix tree.
            [Value::Bulk(name), Value::Integer(count)] if name == b"radix-tree-nodes" => *count = 0,
            _ => {}
        }
    }
    items.iter_mut().for_each(|item| take_times(item, times));
}
