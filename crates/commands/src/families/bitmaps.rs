//! Bitmaps: strings seen as bits, where bit 0 is the highest of the first byte.

mod bitfield;
mod bitop;
mod errors;
mod field;
mod ranges;

use resp::parse_integer;

use self::field::Field;
use super::prelude::*;
use super::strings::check_padding;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("bitcount", AtLeast(2), ranges::bitcount)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key [start end [BYTE | BIT]]", "Counts the bits that are set."),
    Command::new("bitfield", AtLeast(2), bitfield::bitfield)
        .flags(&[WRITE, DENYOOM])
        .variable_key(KeyUse::RW_ACCESS_UPDATE, bitfield::key_use)
        .amplifying()
        .doc(
            "key [GET type offset | SET type offset value | INCRBY type offset increment | \
             OVERFLOW <WRAP | SAT | FAIL>]...",
            "Reads, writes and adds to integers of any width, at any bit of a string.",
        ),
    Command::new("bitfield_ro", AtLeast(2), bitfield::bitfield_ro)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key [GET type offset]...", "Reads integers of any width, at any bit of a string."),
    Command::new("bitop", AtLeast(4), bitop::bitop)
        .flags(&[WRITE, DENYOOM])
        .keys(Keys::At(2), KeyUse::OW_UPDATE)
        .keys(Keys::From(3), KeyUse::RO_ACCESS)
        .doc(
            "<AND | OR | XOR | NOT> destination key...",
            "Combines strings bit by bit, and stores the result.",
        ),
    Command::new("bitpos", AtLeast(3), ranges::bitpos)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key bit [start [end [BYTE | BIT]]]", "Finds the first bit that is set, or clear."),
    Command::new("getbit", Exactly(3), getbit)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key offset", "Reads one bit."),
    Command::new("setbit", Exactly(4), setbit)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .amplifying()
        .doc("key offset bit", "Writes one bit, padding with zeros, and returns the old one."),
];

fn getbit(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let field = Field::parse_bit(&args[2], db.settings().string_bytes_max)?;
    out.integer(field.read(db.read(&args[1]).string()?.unwrap_or_default()));
    Ok(())
}

fn setbit(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let field = Field::parse_bit(&args[2], db.settings().string_bytes_max)?;
    let Some(new @ (0 | 1)) = parse_integer(&args[3]) else {
        return Err(CommandError::INVALID_BIT);
    };
    let (growth_bytes_max, mut key) = (db.growth_bytes_max(), db.write(&args[1]));
    check_padding(&key, field.bytes().end, growth_bytes_max)?;
    out.integer(key.edit_string(Event::SetBit, |string| {
        let old = field.read(string);
        if old != new || field.bytes().end > string.len() {
            field.write(string, new);
        }
        old
    })?);
    Ok(())
}

#[cfg(test)]
mod tests;
