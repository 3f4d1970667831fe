//! Strings.

mod counters;
mod lcs;
mod set;

use keyspace::{Access, Ttl};

use keyspace::KeyMut;

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("append", Exactly(3), append)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_INSERT)
        .doc("key value", "Adds bytes to the end of a string."),
    Command::new("decr", Exactly(2), counters::decr)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key", "Subtracts one from an integer."),
    Command::new("decrby", Exactly(3), counters::decrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key decrement", "Subtracts from an integer."),
    Command::new("get", Exactly(2), get)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO_ACCESS)
        .doc("key", "Reads a string."),
    Command::new("getdel", Exactly(2), getdel)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .doc("key", "Reads a string and deletes it."),
    Command::new("getex", AtLeast(2), set::getex)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc(
            "key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST]",
            "Reads a string and changes its deadline.",
        ),
    Command::new("getrange", Exactly(4), getrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key start end", "Reads part of a string."),
    Command::new("getset", Exactly(3), set::getset)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key value", "Writes a string and returns the old one."),
    Command::new("incr", Exactly(2), counters::incr)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key", "Adds one to an integer."),
    Command::new("incrby", Exactly(3), counters::incrby)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key increment", "Adds to an integer."),
    Command::new("incrbyfloat", Exactly(3), counters::incrbyfloat)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .doc("key increment", "Adds to a floating-point number."),
    Command::new("lcs", AtLeast(3), lcs::lcs)
        .flags(&[READONLY])
        .keys(Keys::Run { first: 1, count: 2 }, KeyUse::RO_ACCESS)
        .doc(
            "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]",
            "Finds the longest subsequence that two strings share.",
        ),
    Command::new("mget", AtLeast(2), mget)
        .flags(&[READONLY, FAST])
        .keys(Keys::From(1), KeyUse::RO_ACCESS)
        .spread(Spread::Split(Join::ByKey))
        .doc("key...", "Reads several strings at one instant."),
    Command::new("mset", AtLeast(3), mset)
        .flags(&[WRITE, DENYOOM])
        .keys(Keys::PairsFrom(1), KeyUse::OW_UPDATE)
        .spread(Spread::Split(Join::Same))
        .doc("<key value>...", "Writes several strings at one instant."),
    Command::new("msetnx", AtLeast(3), msetnx)
        .flags(&[WRITE, DENYOOM])
        .keys(Keys::PairsFrom(1), KeyUse::OW_INSERT)
        .doc("<key value>...", "Writes several strings, unless any of the keys exists."),
    Command::new("psetex", Exactly(4), set::psetex)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .doc("key milliseconds value", "Writes a string that lasts some milliseconds."),
    Command::new("set", AtLeast(3), set::set)
        .flags(&[WRITE, DENYOOM])
        .variable_key(KeyUse::RW_ACCESS_UPDATE, set::key_use)
        .doc(
            "key value [NX | XX] [GET] \
             [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL]",
            "Writes a string, whatever the key held.",
        ),
    Command::new("setex", Exactly(4), set::setex)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .doc("key seconds value", "Writes a string that lasts some seconds."),
    Command::new("setnx", Exactly(3), set::setnx)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::OW_INSERT)
        .doc("key value", "Writes a string, unless the key exists."),
    Command::new("setrange", Exactly(4), setrange)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RW_UPDATE)
        .amplifying()
        .doc("key offset value", "Overwrites part of a string, padding it with zero bytes."),
    Command::new("strlen", Exactly(2), strlen)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the bytes of a string."),
    Command::new("substr", Exactly(4), getrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key start end", "An old name for GETRANGE."),
];

fn append(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (suffix, bytes_max) = (&args[2], db.settings().string_bytes_max);
    let mut key = db.write(&args[1]);
    let len = match key.view().string()?.map(<[u8]>::len) {
        None => {
            key.set_string(suffix, Ttl::Clear, Event::Append);
            suffix.len()
        }
        Some(len) if len + suffix.len() > bytes_max => return Err(CommandError::STRING_TOO_LONG),
        Some(len) => key.write_string_at(len, suffix, Event::Append)?,
    };
    out.count(len);
    Ok(())
}

fn get(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(db.read(&args[1]).string()?);
    Ok(())
}

fn getdel(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut key = db.open(&args[1], Access::Read);
    out.bulk_or_null(key.view().string()?);
    key.remove(keyspace::Free::Now);
    Ok(())
}

fn getrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (start, end) = (args.integer(2)?, args.integer(3)?);
    let string = db.read(&args[1]).string()?.unwrap_or_default();
    let len = string.len() as i64;
    // Unlike a list's range, an end before the string is clamped to the first byte.
    let index = |index: i64| if index < 0 { (len + index).max(0) } else { index };
    let (first, last) = (index(start), index(end).min(len - 1));
    let is_empty = first > last || (start < 0 && end < 0 && start > end);
    out.bulk(if is_empty { &[] } else { &string[first as usize..=last as usize] });
    Ok(())
}

fn mget(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.array(args.len() - 1);
    for key in args.from(1).iter() {
        out.bulk_or_null(db.read(key).string().unwrap_or_default());
    }
    Ok(())
}

fn mset(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    set_all(db, key_value_pairs(args, "mset")?);
    out.ok();
    Ok(())
}

fn msetnx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let pairs = key_value_pairs(args, "msetnx")?;
    let all_new = pairs.pairs().all(|(key, _)| !db.write(key).exists());
    if all_new {
        set_all(db, pairs);
    }
    out.flag(all_new);
    Ok(())
}

fn key_value_pairs<'a>(args: Args<'a>, command: &str) -> Result<Args<'a>, CommandError> {
    if args.len().is_multiple_of(2) {
        Err(CommandError::wrong_arity(command))
    } else {
        Ok(args.from(1))
    }
}

fn set_all(db: &mut Db<'_>, pairs: Args<'_>) {
    for (key, value) in pairs.pairs() {
        db.write(key).set_string(value, Ttl::Clear, Event::Set);
    }
}

fn setrange(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let offset =
        usize::try_from(args.integer(2)?).map_err(|_| CommandError::OFFSET_OUT_OF_RANGE)?;
    let (bytes, bytes_max) = (&args[3], db.settings().string_bytes_max);
    let growth_bytes_max = db.growth_bytes_max();
    let mut key = db.write(&args[1]);
    let mut len = key.view().string()?.map_or(0, <[u8]>::len);
    if !bytes.is_empty() {
        if offset + bytes.len() > bytes_max {
            return Err(CommandError::STRING_TOO_LONG);
        }
        check_padding(&key, offset, growth_bytes_max)?;
        len = key.write_string_at(offset, bytes, Event::SetRange)?;
    }
    out.count(len);
    Ok(())
}

/// A request of a few bytes could otherwise take half a gigabyte, whatever the memory limit.
#[inline]
pub(super) fn check_padding(key: &KeyMut<'_, '_>, end: usize, growth_bytes_max: usize) -> Outcome {
    let len = key.view().string()?.map_or(0, <[u8]>::len);
    if end.saturating_sub(len) > growth_bytes_max {
        Err(CommandError::OUTGROWS_MEMORY)
    } else {
        Ok(())
    }
}

fn strlen(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.count(db.read(&args[1]).string()?.map_or(0, <[u8]>::len));
    Ok(())
}

#[cfg(test)]
mod tests;
