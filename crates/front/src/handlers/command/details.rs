//! One command's element in the reply of `COMMAND INFO`.

use commands::{Arity, Flags, Join, KeySpec, KeyUse, Keys, Spec, Spread};
use resp::Reply;

use super::subcommands;
use crate::handlers::Entry;

pub(super) fn write(command: &Entry, out: &mut Reply) {
    let spec = &command.spec;
    out.array(10);
    out.bulk(spec.name);
    out.integer(match spec.arity {
        Arity::Exactly(count) => count as i64,
        Arity::AtLeast(count) => -(count as i64),
    });

    let mut flags: Vec<String> = (spec.flags - Flags::MAY_REPLICATE)
        .iter_names()
        .map(|(name, _)| name.to_ascii_lowercase())
        .collect();
    if spec.key_specs().any(|it| fixed_range(it.keys).is_none()) {
        flags.push("movablekeys".into());
    }
    write_words(flags, out);
    let KeyRange { first, last, step } = legacy_range(spec);
    [first, last, step].into_iter().for_each(|number| out.integer(number));
    let categories =
        spec.categories().iter_names().map(|(name, _)| format!("@{}", name.to_ascii_lowercase()));
    write_words(categories.collect(), out);

    let tips = tips(spec.spread);
    out.set(tips.len());
    tips.iter().for_each(|tip| out.bulk(tip));
    out.set(spec.key_specs().count());
    spec.key_specs().for_each(|keys| write_key_spec(keys, out));
    if command.subcommands.is_empty() {
        out.set(0);
    } else {
        out.array(command.subcommands.len());
        subcommands(command).for_each(|subcommand| write(subcommand, out));
    }
}

pub(super) fn write_key_flags(usage: KeyUse, out: &mut Reply) {
    // The four modes stay in capitals.
    let spell = |name: &str| if name.len() == 2 { name.into() } else { name.to_ascii_lowercase() };
    write_words(usage.iter_names().map(|(name, _)| spell(name)).collect(), out);
}

fn write_words(words: Vec<String>, out: &mut Reply) {
    out.set(words.len());
    words.iter().for_each(|word| out.simple(word));
}

/// How a client that shards for itself would have to send the command.
fn tips(spread: Spread) -> Vec<&'static str> {
    let (request, join) = match spread {
        Spread::Split(join) => ("request_policy:multi_shard", join),
        Spread::Everywhere(Join::Scan) => ("request_policy:special", Join::Scan),
        Spread::Everywhere(join) => ("request_policy:all_shards", join),
        Spread::Together | Spread::TogetherOrAll(_) => return Vec::new(),
    };
    match join {
        Join::Same => vec![request, "response_policy:all_succeeded"],
        Join::Sum => vec![request, "response_policy:agg_sum"],
        _ => vec![request],
    }
}

/// Argument positions. A negative `last` counts from the end.
#[derive(Clone, Copy, Default)]
struct KeyRange {
    first: i64,
    last: i64,
    step: i64,
}

fn fixed_range(keys: Keys) -> Option<KeyRange> {
    let (first, last, step) = match keys {
        Keys::At(at) => (at, at as i64, 1),
        Keys::From(first) => (first, -1, 1),
        Keys::AllButLastFrom(first) => (first, -2, 1),
        Keys::PairsFrom(first) => (first, -1, 2),
        Keys::Run { first, count } => (first, (first + count - 1) as i64, 1),
        Keys::CountedAt(_)
        | Keys::Found(_)
        | Keys::After(..)
        | Keys::HalfAfter { .. }
        | Keys::OneAfter { .. } => return None,
    };
    Some(KeyRange { first: first as i64, last, step })
}

/// The keys at fixed positions, as the one range that clients before Redis 7 understand.
fn legacy_range(spec: &Spec) -> KeyRange {
    let ranges = spec.key_specs().filter_map(|it| fixed_range(it.keys));
    ranges.reduce(|all, next| KeyRange { last: next.last, ..all }).unwrap_or_default()
}

fn write_key_spec(KeySpec { keys, usage }: KeySpec, out: &mut Reply) {
    out.map(3);
    out.bulk("flags");
    write_key_flags(usage, out);
    let search = match keys {
        Keys::After(keyword, _) => Some((keyword, -2, -1, 0)),
        Keys::HalfAfter { keyword, start, .. } => Some((keyword, start as i64, -1, 2)),
        Keys::OneAfter { keyword, start, .. } => Some((keyword, start as i64, 0, 0)),
        _ => None,
    };
    let mut write_part = |name: &str, kind: &str, fields: &[(&str, i64)]| {
        out.bulk(name);
        out.map(2);
        ["type", kind, "spec"].iter().for_each(|word| out.bulk(word));
        let keyword = search.filter(|_| kind == "keyword").map(|(keyword, ..)| keyword);
        out.map(fields.len() + usize::from(keyword.is_some()));
        keyword.iter().flat_map(|&word| ["keyword", word]).for_each(|word| out.bulk(word));
        for (field, value) in fields {
            out.bulk(field);
            out.integer(*value);
        }
    };
    if let Some(KeyRange { first, last, step }) = fixed_range(keys) {
        let last = if last < 0 { last } else { last - first };
        write_part("begin_search", "index", &[("index", first)]);
        write_part("find_keys", "range", &[("lastkey", last), ("keystep", step), ("limit", 0)]);
    } else if let Keys::CountedAt(at) = keys {
        write_part("begin_search", "index", &[("index", at as i64)]);
        write_part("find_keys", "keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
    } else if let Some((_, start, last, limit)) = search {
        write_part("begin_search", "keyword", &[("startfrom", start)]);
        write_part("find_keys", "range", &[("lastkey", last), ("keystep", 1), ("limit", limit)]);
    } else {
        write_part("begin_search", "unknown", &[]);
        write_part("find_keys", "unknown", &[]);
    }
}
