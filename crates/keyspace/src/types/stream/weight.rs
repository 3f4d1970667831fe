//! The bytes that Redis would spend on the parts of a node. `stream-node-max-bytes` is compared
//! with these, not with our own smaller sizes, so that `~` trims the same entries.

use super::word::Word;
use super::{FieldNames, StreamId};

/// A listpack's header and terminator, and the zero that ends the names.
const FRAME: usize = 9;
const FLAGS: usize = 2;

/// All of a node but its entries and the counts of them.
pub(super) fn of_opening<'a>(names: impl ExactSizeIterator<Item = Word<'a>>) -> usize {
    FRAME + of_count(names.len()) + names.map(of_word).sum::<usize>()
}

/// All of an entry but its `words`.
#[inline]
pub(super) fn of_entry(id: StreamId, base: StreamId, names: FieldNames, words: usize) -> usize {
    let [millis, sequence] = id.offsets_from(base).map(of_integer);
    let counts = match names {
        FieldNames::Shared => of_count(words + 3),
        FieldNames::Own => of_count(words / 2) + of_count(words + 4),
    };
    FLAGS + millis + sequence + counts
}

#[inline]
pub(super) fn of_word(word: Word<'_>) -> usize {
    let len = match word {
        Word::Integer(value) => return of_integer(value),
        Word::String(string) => string.len(),
    };
    let size = match len {
        ..0x40 => len + 1,
        0x40..0x1000 => len + 2,
        _ => len + 5,
    };
    size + size.ilog2() as usize / 7 + 1
}

#[inline]
pub(super) fn of_count(count: usize) -> usize {
    of_integer(count as i64)
}

#[inline]
fn of_integer(value: i64) -> usize {
    if (0..0x80).contains(&value) {
        return 2;
    }
    match 65 - value.leading_zeros().max(value.leading_ones()) {
        ..=13 => 3,
        14..=16 => 4,
        17..=24 => 5,
        25..=32 => 6,
        _ => 10,
    }
}
