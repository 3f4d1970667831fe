//! A whole value. The image of a string is its bytes, and that of a collection is the changes that
//! build it from nothing. So later changes can simply be kept behind an image.

use super::{Change, Decoder, Malformed, stream_image};
use crate::{Collection, Edit, End, Hash, Kind, List, Packing, Set, SortedSet, Value, ValueRef};

/// No string is longer than `proto-max-bulk-len` can be.
const STRING_BYTES_MAX: usize = u32::MAX as usize;

const KINDS: [Kind; 6] =
    [Kind::String, Kind::List, Kind::Hash, Kind::Set, Kind::SortedSet, Kind::Stream];

#[inline]
pub fn kind_code(kind: Kind) -> u8 {
    KINDS.iter().position(|&other| other == kind).expect("every kind has a code") as u8
}

pub fn kind_of_code(code: u8) -> Result<Kind, Malformed> {
    KINDS.get(usize::from(code)).copied().ok_or(Malformed)
}

pub fn encode_image(value: ValueRef<'_>, out: &mut Vec<u8>) {
    match value {
        ValueRef::String(string) => out.extend_from_slice(string),
        ValueRef::List(list) => list.iter().for_each(|it| Change::Push(End::Back, &it).encode(out)),
        ValueRef::Hash(hash) => {
            if !hash.is_packed() {
                Change::Unpack.encode(out);
            }
            hash.iter().for_each(|(field, value)| Change::SetField(field, value).encode(out));
        }
        ValueRef::Set(set) => {
            for (index, member) in set.iter().enumerate() {
                Change::AddMember(&member).encode(out);
                // An empty set takes its form from its first member.
                if index == 0 && set.has_outgrown_its_first_form() {
                    Change::Unpack.encode(out);
                }
            }
        }
        ValueRef::SortedSet(set) => {
            if !set.is_packed() {
                Change::Unpack.encode(out);
            }
            set.iter().for_each(|(member, score)| Change::Score(&member, score).encode(out));
        }
        ValueRef::Stream(stream) => stream_image::encode(stream, out),
    }
}

/// Builds a value from its image and the changes that came after.
pub fn decode_image(
    kind: Kind,
    mut image: Vec<u8>,
    changes: &[u8],
    packing: &Packing,
) -> Result<Value, Malformed> {
    match kind {
        Kind::String => {
            replay(changes, |change| write_at(&mut image, change))?;
            Ok(Value::String(image))
        }
        Kind::List => build([&image, changes], packing, change_list),
        Kind::Hash => build([&image, changes], packing, change_hash),
        Kind::Set => build([&image, changes], packing, change_set),
        Kind::SortedSet => build([&image, changes], packing, change_sorted_set),
        Kind::Stream => build_from([&image, changes], packing, stream_image::replay),
    }
}

type Outcome = Result<(), Malformed>;

fn replay(changes: &[u8], mut apply: impl FnMut(Change<'_>) -> Outcome) -> Outcome {
    let mut input = Decoder(changes);
    while !input.is_empty() {
        apply(Change::decode(&mut input)?)?;
    }
    Ok(())
}

fn build<T: Collection>(
    parts: [&[u8]; 2],
    packing: &Packing,
    apply: impl Fn(&mut Edit<'_, T>, Change<'_>) -> Outcome,
) -> Result<Value, Malformed> {
    build_from(parts, packing, |edit, part| replay(part, |change| apply(edit, change)))
}

fn build_from<T: Collection>(
    parts: [&[u8]; 2],
    packing: &Packing,
    replay_part: impl Fn(&mut Edit<'_, T>, &[u8]) -> Outcome,
) -> Result<Value, Malformed> {
    let mut outcome = Ok(());
    let collection = packing.build(|edit| {
        outcome = parts.iter().try_for_each(|part| replay_part(edit, part));
    });
    outcome?;
    if collection.is_void() { Err(Malformed) } else { Ok(collection.into()) }
}

fn write_at(string: &mut Vec<u8>, change: Change<'_>) -> Outcome {
    let Change::WriteAt(offset @ ..=STRING_BYTES_MAX, bytes) = change else {
        return Err(Malformed);
    };
    let end = offset + bytes.len();
    string.resize(end.max(string.len()), 0);
    string[offset..end].copy_from_slice(bytes);
    Ok(())
}

fn change_list(list: &mut Edit<'_, List>, change: Change<'_>) -> Outcome {
    match change {
        Change::Push(end, element) => list.push(end, element),
        Change::Pop(end, count) => list.pop(end, count),
        Change::SetAt(index, element) => _ = list.set(index, element),
        Change::InsertAt(index, element) => list.insert(index, element),
        Change::RemoveCopies(end, count, element) => _ = list.remove(element, end, count),
        _ => return Err(Malformed),
    }
    Ok(())
}

fn change_hash(hash: &mut Edit<'_, Hash>, change: Change<'_>) -> Outcome {
    match change {
        Change::SetField(field, value) => _ = hash.insert(field, value),
        Change::Remove(field) => _ = hash.remove(field),
        Change::Unpack => hash.unpack(),
        _ => return Err(Malformed),
    }
    Ok(())
}

fn change_set(set: &mut Edit<'_, Set>, change: Change<'_>) -> Outcome {
    match change {
        Change::AddMember(member) => _ = set.insert(member),
        Change::Remove(member) => _ = set.remove(member),
        Change::Clear => set.clear(),
        Change::Unpack => set.unpack(),
        _ => return Err(Malformed),
    }
    Ok(())
}

fn change_sorted_set(set: &mut Edit<'_, SortedSet>, change: Change<'_>) -> Outcome {
    match change {
        Change::Score(member, score) if !score.is_nan() => _ = set.insert(member, score),
        Change::Remove(member) => _ = set.remove(member),
        Change::RemoveRanks(start, end) => _ = set.remove_range(start..end),
        Change::Unpack => set.unpack(),
        _ => return Err(Malformed),
    }
    Ok(())
}
