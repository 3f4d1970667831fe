//! The commands for changes to a string, a list, a hash, a set or a sorted set.

use std::mem::discriminant;

use resp::Reply;

use super::{Written, begin};
use crate::stored::{Change, Decoder};
use crate::{End, List, ValueRef};

/// How many changes of one kind become one command.
const RUN_LEN_MAX: usize = 1024;

pub(super) struct Outcome {
    /// Something was added after something was removed. If the collection was empty in between, a replica
    /// has deleted the key, and with it the deadline.
    pub(super) may_have_vanished: bool,
}

pub(super) fn write(
    Written { key, value, .. }: Written<'_>,
    changes: &[u8],
    out: &mut Reply,
) -> Outcome {
    let (mut input, mut has_removed, mut may_have_vanished) = (Decoder(changes), false, false);
    while let Some(first) = next(&mut input.clone()) {
        let Some((name, words_each)) = variadic(first, value) else {
            next(&mut input);
            has_removed |= matches!(first, Change::Pop(..) | Change::Clear);
            write_one(key, value, first, out);
            continue;
        };
        let mut ahead = input;
        let run = std::iter::from_fn(|| next(&mut ahead)).take(RUN_LEN_MAX);
        let count = run.take_while(|&change| is_alike(first, change)).count();
        begin(out, name, key, count * words_each);
        std::iter::from_fn(|| next(&mut input)).take(count).for_each(|it| write_words(it, out));
        match first {
            Change::Remove(_) => has_removed = true,
            _ => may_have_vanished |= has_removed,
        }
    }
    Outcome { may_have_vanished }
}

fn next<'a>(input: &mut Decoder<'a>) -> Option<Change<'a>> {
    (!input.is_empty()).then(|| Change::decode(input).expect("it has just been encoded"))
}

fn is_alike(first: Change<'_>, second: Change<'_>) -> bool {
    match (first, second) {
        (Change::Push(first, _), Change::Push(second, _)) => first == second,
        _ => discriminant(&first) == discriminant(&second),
    }
}

/// The command that takes any number of such changes, and how many words each is.
fn variadic(change: Change<'_>, value: ValueRef<'_>) -> Option<(&'static str, usize)> {
    Some(match (change, value) {
        (Change::Push(End::Front, _), _) => ("LPUSH", 1),
        (Change::Push(End::Back, _), _) => ("RPUSH", 1),
        (Change::SetField(..), _) => ("HSET", 2),
        (Change::AddMember(_), _) => ("SADD", 1),
        (Change::Score(..), _) => ("ZADD", 2),
        (Change::Remove(_), ValueRef::Hash(_)) => ("HDEL", 1),
        (Change::Remove(_), ValueRef::Set(_)) => ("SREM", 1),
        (Change::Remove(_), _) => ("ZREM", 1),
        _ => return None,
    })
}

fn write_words(change: Change<'_>, out: &mut Reply) {
    match change {
        Change::SetField(field, value) => [field, value].iter().for_each(|word| out.bulk(word)),
        Change::Score(member, score) => {
            out.double(score);
            out.bulk(member);
        }
        Change::Push(_, word) | Change::AddMember(word) | Change::Remove(word) => out.bulk(word),
        _ => unreachable!("{change:?} has a command to itself"),
    }
}

fn write_one(key: &[u8], value: ValueRef<'_>, change: Change<'_>, out: &mut Reply) {
    let mut command = |name, numbers: &[i64], word: Option<&[u8]>| {
        begin(out, name, key, numbers.len() + word.iter().len());
        numbers.iter().for_each(|&number| out.bulk_integer(number));
        word.iter().for_each(|word| out.bulk(word));
    };
    match (change, value) {
        (Change::WriteAt(0, []) | Change::Unpack, _) => {}
        // `SETRANGE` pads only if it has something to write.
        (Change::WriteAt(end, []), ValueRef::String(string)) => {
            command("SETRANGE", &[end as i64 - 1], Some(&string[end - 1..end]));
        }
        (Change::WriteAt(offset, bytes), _) => command("SETRANGE", &[offset as i64], Some(bytes)),
        (Change::Pop(End::Front, 1), _) => command("LPOP", &[], None),
        (Change::Pop(End::Back, 1), _) => command("RPOP", &[], None),
        (Change::Pop(End::Front, count), _) => command("LTRIM", &[count as i64, -1], None),
        (Change::Pop(End::Back, count), _) => command("LTRIM", &[0, -1 - count as i64], None),
        (Change::SetAt(index, element), _) => command("LSET", &[index as i64], Some(element)),
        (Change::RemoveCopies(end, count, element), _) => {
            let sign = if end == End::Front { 1 } else { -1 };
            command("LREM", &[sign * count as i64], Some(element));
        }
        (Change::RemoveRanks(start, end), _) => {
            command("ZREMRANGEBYRANK", &[start as i64, end as i64 - 1], None);
        }
        (Change::Clear, _) => command("UNLINK", &[], None),
        (Change::InsertAt(index, element), ValueRef::List(list)) => {
            write_insertion(key, list, index, element, out);
        }
        _ => unreachable!("{change:?} is no change of its own to a {}", value.kind().name()),
    }
}

/// No command inserts at an index. But only `LINSERT` makes this change, next to the first copy of its pivot, so
/// one of the two neighbours is the first of its kind.
fn write_insertion(key: &[u8], list: &List, index: usize, element: &[u8], out: &mut Reply) {
    let neighbours = [("BEFORE", Some(index + 1)), ("AFTER", index.checked_sub(1))];
    let candidate = |(side, at): (_, Option<usize>)| {
        let pivot = list.get(at?)?;
        list.range(End::Front, 0..index.min(at?)).all(|it| *it != *pivot).then_some((side, pivot))
    };
    let shortest =
        neighbours.into_iter().filter_map(candidate).min_by_key(|(_, pivot)| pivot.len());
    let (side, pivot) = shortest.expect("the pivot is a neighbour");
    begin(out, "LINSERT", key, 3).bulk(side);
    out.bulk(&*pivot);
    out.bulk(element);
}
