//! Streams.
//!
//! | Module | Owns |
//! |---|---|
//! | `entries`, `trim` | adding, listing and removing entries |
//! | `read` | `XREAD` and `XREADGROUP`, which may wait |
//! | `groups`, `pending`, `claim` | consumer groups, and what they have yet to acknowledge |
//! | `info` | `XINFO` |
//! | `ids`, `reply`, `errors` | what all of these parse and write |

mod claim;
mod entries;
mod errors;
mod groups;
mod ids;
mod info;
mod pending;
mod read;
mod reply;
mod trim;

pub(crate) use self::reply::write_entry;
use super::prelude::*;
use crate::blocking::without_waiting;

pub(super) const COMMANDS: &[Command] = &[
    Command::new("xack", AtLeast(4), pending::xack)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc("key group id...", "Marks entries as dealt with, so that they are no longer pending."),
    Command::new("xadd", AtLeast(5), entries::xadd)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc(
            "key [NOMKSTREAM] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> \
             <field value>...",
            "Adds an entry to a stream, and may trim it.",
        ),
    Command::new("xautoclaim", AtLeast(6), claim::xautoclaim)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_DELETE)
        .doc(
            "key group consumer min-idle-time start [COUNT count] [JUSTID]",
            "Walks the pending entries, and gives those that are idle to a consumer.",
        ),
    Command::new("xclaim", AtLeast(6), claim::xclaim)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc(
            "key group consumer min-idle-time id... [IDLE milliseconds] [TIME unix-milliseconds] \
             [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]",
            "Gives pending entries to a consumer, if they are idle.",
        ),
    Command::new("xdel", AtLeast(3), entries::xdel)
        .flags(&[WRITE, FAST])
        .key(KeyUse::RW_DELETE)
        .doc("key id...", "Deletes entries."),
    Command::new("xgroup|create", AtLeast(5), groups::create)
        .flags(&[WRITE, DENYOOM])
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc(
            "key group <id | $> [MKSTREAM] [ENTRIESREAD count]",
            "Creates a consumer group, which reads on from an id.",
        ),
    Command::new("xgroup|createconsumer", Exactly(5), groups::createconsumer)
        .flags(&[WRITE, DENYOOM])
        .keys(Keys::At(2), KeyUse::RW_INSERT)
        .doc("key group consumer", "Adds a consumer to a group."),
    Command::new("xgroup|delconsumer", Exactly(5), groups::delconsumer)
        .flags(&[WRITE])
        .keys(Keys::At(2), KeyUse::RW_DELETE)
        .doc("key group consumer", "Removes a consumer, and forgets its pending entries."),
    Command::new("xgroup|destroy", Exactly(4), groups::destroy)
        .flags(&[WRITE])
        .keys(Keys::At(2), KeyUse::RW_DELETE)
        .doc("key group", "Removes a consumer group."),
    Command::new("xgroup|setid", AtLeast(5), groups::setid)
        .flags(&[WRITE])
        .keys(Keys::At(2), KeyUse::RW_UPDATE)
        .doc("key group <id | $> [ENTRIESREAD count]", "Makes a group read on from another id."),
    Command::new("xinfo|consumers", Exactly(4), info::consumers)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO_ACCESS)
        .doc("key group", "Describes the consumers of a group."),
    Command::new("xinfo|groups", Exactly(3), info::groups)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO_ACCESS)
        .doc("key", "Describes the consumer groups of a stream."),
    Command::new("xinfo|stream", AtLeast(3), info::stream)
        .flags(&[READONLY])
        .keys(Keys::At(2), KeyUse::RO_ACCESS)
        .doc("key [FULL [COUNT count]]", "Describes a stream."),
    Command::new("xlen", Exactly(2), entries::xlen)
        .flags(&[READONLY, FAST])
        .key(KeyUse::RO)
        .doc("key", "Counts the entries of a stream."),
    Command::new("xpending", AtLeast(3), pending::xpending)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key group [[IDLE min-idle-time] start end count [consumer]]",
            "Sums up or lists the entries that were delivered and not yet acknowledged.",
        ),
    Command::new("xrange", AtLeast(4), entries::xrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key start end [COUNT count]", "Lists the entries between two ids, oldest first."),
    Command::new("xread", AtLeast(4), |db, args, out| without_waiting(read::xread, db, args, out))
        .flags(&[READONLY])
        .blocking(read::asks_to_block, read::xread)
        .keys(stream_keys(1), KeyUse::RO_ACCESS)
        .doc(
            "[COUNT count] [BLOCK milliseconds] STREAMS key... id...",
            "Reads the entries after an id from each stream, and may wait for some.",
        ),
    Command::new("xreadgroup", AtLeast(7), |db, args, out| {
        without_waiting(read::xreadgroup, db, args, out)
    })
    .flags(&[WRITE])
    .blocking(read::asks_to_block, read::xreadgroup)
    .keys(stream_keys(4), KeyUse::RO_ACCESS)
    .doc(
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key... id...",
        "Gives a consumer new entries, for which it may wait, or its pending ones again.",
    ),
    Command::new("xrevrange", AtLeast(4), entries::xrevrange)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key end start [COUNT count]", "Lists the entries between two ids, newest first."),
    Command::new("xsetid", AtLeast(3), entries::xsetid)
        .flags(&[WRITE, DENYOOM, FAST])
        .key(KeyUse::RW_UPDATE)
        .doc(
            "key last-id [ENTRIESADDED count] [MAXDELETEDID id]",
            "Sets the id that new entries must be above, and the counters behind a group's lag.",
        ),
    Command::new("xtrim", AtLeast(4), trim::xtrim).flags(&[WRITE]).key(KeyUse::RW_DELETE).doc(
        "key <MAXLEN | MINID> [= | ~] threshold [LIMIT count]",
        "Removes the oldest entries; with `~`, only whole nodes.",
    ),
];

const fn stream_keys(start: usize) -> Keys {
    Keys::HalfAfter { keyword: "STREAMS", start, find: read::find_streams }
}

#[cfg(test)]
mod tests;
