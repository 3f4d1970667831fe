//! Two details of a score's text depend on whether Redis has ever had the sorted set packed, so
//! they are levelled before any rule applies: the sign of zero, which packing drops, and whether
//! ZSCAN writes an integer of 18 or 19 digits with an exponent.

use ringkeep_integration::{Command, Value};

use crate::differential::inspect::Inspect;

/// The first and the stride of the scores among the scalars of the reply.
fn places(command: &Command) -> Option<(usize, usize)> {
    match command.name().as_str() {
        "ZSCORE" | "ZMSCORE" | "ZINCRBY" | "ZADD" => Some((0, 1)),
        "ZPOPMIN" | "ZPOPMAX" => Some((1, 2)),
        "ZMPOP" | "BZMPOP" | "BZPOPMIN" | "BZPOPMAX" | "ZSCAN" => Some((2, 2)),
        name => (name.starts_with('Z') && command.len() > 3 && command.has("WITHSCORES"))
            .then_some((1, 2)),
    }
}

pub fn has_scores(command: &Command) -> bool {
    places(command).is_some()
}

/// `reply` to `command`, with one spelling for those scores.
pub fn level_scores(command: &Command, mut reply: Value) -> Value {
    let Some((first, stride)) = places(command) else { return reply };
    for score in scalars(&mut reply).into_iter().skip(first).step_by(stride) {
        let (Value::Bulk(text) | Value::Double(text)) = score else { continue };
        if text == b"-0" {
            *text = b"0".to_vec();
        } else if command.name() == "ZSCAN"
            && let Ok(number) = String::from_utf8_lossy(text).parse::<f64>()
            && (1e17..1e19).contains(&number.abs())
        {
            *text = number.to_string().into();
        }
    }
    reply
}

fn scalars(value: &mut Value) -> Vec<&mut Value> {
    match value {
        Value::Array(items) => items.iter_mut().flat_map(scalars).collect(),
        scalar => vec![scalar],
    }
}
