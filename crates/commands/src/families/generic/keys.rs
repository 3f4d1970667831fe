//! Finding, describing, moving and deleting keys.

use keyspace::{Free, KeyRef, Query};

use crate::families::prelude::*;
use crate::families::scan::{ScanOptions, Scanning, parse_cursor};
use crate::{Categories, Reach};

pub(in crate::families) const COMMANDS: &[Command] = &[
    Command::new("copy", AtLeast(3), copy)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::RO_ACCESS)
        .keys(Keys::At(2), KeyUse::OW_UPDATE)
        .reach(Reach::OtherDb(|args| Some((copy_options(args, usize::MAX).ok()?.0?, 2))))
        .doc(
            "source destination [DB index] [REPLACE]",
            "Copies a value and its deadline to another key.",
        ),
    Command::new("del", AtLeast(2), del)
        .flags(&[WRITE])
        .keys(Keys::From(1), KeyUse::RM_DELETE)
        .spread(Spread::Split(Join::Sum))
        .doc("key...", "Deletes keys."),
    Command::new("exists", AtLeast(2), exists)
        .flags(&[READONLY, FAST])
        .keys(Keys::From(1), KeyUse::RO)
        .spread(Spread::Split(Join::Sum))
        .ignoring_values()
        .doc("key...", "Counts the keys that exist."),
    Command::new("keys", Exactly(2), keys)
        .flags(&[READONLY])
        .category(Categories::DANGEROUS)
        .spread(Spread::Everywhere(Join::Concatenate))
        .reach(Reach::Listing(|args| Some(Query::Matching(args[1].into()))))
        .doc("pattern", "Lists every key that matches a glob."),
    Command::new("move", Exactly(3), move_key)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_UPDATE)
        .reach(Reach::OtherDb(|args| Some((args.database(2, usize::MAX).ok()?, 1))))
        .doc("key index", "Moves a key to another database, unless it exists there."),
    Command::new("object|encoding", Exactly(3), object_encoding)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO)
        .doc("key", "Names the Redis encoding that is closest to how a value is stored."),
    Command::new("object|freq", Exactly(3), object_freq)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO)
        .doc("key", "Reads how often a key is used, under an LFU policy."),
    Command::new("object|idletime", Exactly(3), object_idletime)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO)
        .doc("key", "Counts the seconds since a key was last used."),
    Command::new("object|refcount", Exactly(3), object_refcount)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO)
        .doc("key", "Counts the keys that share a value: always 1."),
    Command::new("randomkey", Exactly(1), randomkey)
        .flags(&[READONLY])
        .spread(Spread::Everywhere(Join::Random))
        .reach(Reach::Listing(|_| Some(Query::Anywhere)))
        .doc("", "Picks a key at random."),
    Command::new("rename", Exactly(3), rename)
        .flags(&[WRITE])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::OW_UPDATE)
        .doc("key newkey", "Gives a key another name, replacing what had it."),
    Command::new("renamenx", Exactly(3), renamenx)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_ACCESS_DELETE)
        .keys(Keys::At(2), KeyUse::OW_INSERT)
        .doc("key newkey", "Gives a key another name, unless that is taken."),
    Command::new("scan", AtLeast(2), scan)
        .flags(&[READONLY])
        .spread(Spread::Everywhere(Join::Scan))
        .reach(Reach::Listing(|args| {
            scan_options(args).ok().map(|(cursor, options)| Query::for_scan(cursor, options.count))
        }))
        .doc(
            "cursor [MATCH pattern] [COUNT count] [TYPE type]",
            "Walks the keys, a few at a time.",
        ),
    Command::new("touch", AtLeast(2), touch)
        .flags(&[READONLY, FAST])
        .keys(Keys::From(1), KeyUse::RO)
        .spread(Spread::Split(Join::Sum))
        .doc("key...", "Marks keys as just used, and counts those that exist."),
    Command::new("type", Exactly(2), type_of)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .ignoring_values()
        .doc("key", "Names the kind of a key's value."),
    Command::new("unlink", AtLeast(2), unlink)
        .flags(&[WRITE, FAST])
        .keys(Keys::From(1), KeyUse::RM_DELETE)
        .spread(Spread::Split(Join::Sum))
        .doc("key...", "Deletes keys, and frees large values on another thread."),
];

/// The other database, if one is named, and whether to replace.
fn copy_options(args: Args<'_>, databases: usize) -> Result<(Option<usize>, bool), CommandError> {
    let (mut target_db, mut replace, mut position) = (None, false, 3);
    while position < args.len() {
        if args.is(position, "replace") {
            replace = true;
        } else if args.is(position, "db") {
            position += 1;
            target_db = Some(args.database(position, databases)?);
        } else {
            return Err(CommandError::SYNTAX);
        }
        position += 1;
    }
    Ok((target_db, replace))
}

fn copy(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (source, destination) = (&args[1], &args[2]);
    let (target_db, replace) = copy_options(args, db.databases())?;
    let target_db = target_db.unwrap_or(db.index());
    if target_db == db.index() && source == destination {
        return Err(CommandError::SAME_OBJECT);
    }
    let allowed =
        db.read(source).exists() && (replace || !db.select(target_db).write(destination).exists());
    let original = db.peek(source);
    if let Some(value) = original.value().filter(|_| allowed) {
        let (value, deadline) = (value.to_owned(), original.deadline());
        db.select(target_db).write(destination).store_as_new(value, deadline, Event::CopyTo);
    }
    out.flag(allowed);
    Ok(())
}

fn del(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let free = db.settings().lazy_free.user_del;
    count_keys(args, out, |key| db.write(key).remove(free))
}

fn unlink(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.write(key).remove(Free::Lazily))
}

fn exists(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.inspect(key).exists())
}

fn touch(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    count_keys(args, out, |key| db.read(key).exists())
}

fn count_keys(args: Args<'_>, out: &mut Reply, mut counts: impl FnMut(&[u8]) -> bool) -> Outcome {
    out.count(args.from(1).iter().filter(|key| counts(key)).count());
    Ok(())
}

fn keys(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (mark, mut found) = (out.mark(), 0);
    db.keys(&args[1], |key| {
        out.bulk(key);
        found += 1;
    })?;
    out.insert_at(mark, |out| out.array(found));
    Ok(())
}

fn move_key(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let (key, target_db) = (&args[1], args.database(2, db.databases())?);
    if target_db == db.index() {
        return Err(CommandError::SAME_OBJECT);
    }
    let allowed = db.write(key).exists() && !db.select(target_db).write(key).exists();
    if allowed {
        db.transfer((key, Event::MoveFrom), target_db, (key, Event::MoveTo));
    }
    out.flag(allowed);
    Ok(())
}

fn object_encoding(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(db.describe(&args[2]).encoding().map(str::as_bytes));
    Ok(())
}

fn object_freq(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match db.frequency(&args[2]) {
        Some(_) if !db.settings().eviction.tracks_frequency() => {
            Err(CommandError::FREQUENCY_NOT_TRACKED)
        }
        frequency => integer_or_null(frequency.map(u32::from), out),
    }
}

fn object_idletime(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match db.describe(&args[2]).idle_seconds() {
        Some(_) if db.settings().eviction.tracks_frequency() => {
            Err(CommandError::IDLE_TIME_NOT_TRACKED)
        }
        idle => integer_or_null(idle, out),
    }
}

fn object_refcount(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    integer_or_null(db.describe(&args[2]).exists().then_some(1), out)
}

fn integer_or_null(value: Option<u32>, out: &mut Reply) -> Outcome {
    match value {
        Some(value) => out.integer(value.into()),
        None => out.null(),
    }
    Ok(())
}

fn randomkey(db: &mut Db<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.bulk_or_null(db.random_key()?.as_deref());
    Ok(())
}

fn rename(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    rename_if(db, args, |_| true)?;
    out.ok();
    Ok(())
}

fn renamenx(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.flag(rename_if(db, args, |target| !target.exists())?);
    Ok(())
}

/// Returns whether the key got a new name.
fn rename_if(
    db: &mut Db<'_>,
    args: Args<'_>,
    accept: fn(KeyRef<'_>) -> bool,
) -> Result<bool, CommandError> {
    let (from, to) = (&args[1], &args[2]);
    if !db.write(from).exists() {
        return Err(CommandError::NO_SUCH_KEY);
    }
    let allowed = from != to && accept(db.write(to).view());
    if allowed {
        db.transfer((from, Event::RenameFrom), db.index(), (to, Event::RenameTo));
    }
    Ok(allowed)
}

fn scan_options(args: Args<'_>) -> Result<(u64, ScanOptions<'_>), CommandError> {
    Ok((parse_cursor(&args[1])?, ScanOptions::parse(args.from(2), Scanning::Keys)?))
}

fn scan(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let ((cursor, options), mark, mut found) = (scan_options(args)?, out.mark(), 0);
    let next = db.scan(cursor, options.count, |key, kind| {
        let is_kind = |wanted: &[u8]| wanted.eq_ignore_ascii_case(kind.name().as_bytes());
        if options.matches(key) && options.kind.is_none_or(is_kind) {
            out.bulk(key);
            found += 1;
        }
    })?;
    out.insert_at(mark, |out| {
        out.array(2);
        out.bulk_integer(next as i64);
        out.array(found);
    });
    Ok(())
}

fn type_of(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.simple(db.inspect(&args[1]).value().map_or("none", |value| value.kind().name()));
    Ok(())
}
