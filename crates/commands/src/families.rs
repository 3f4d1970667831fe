//! The data commands, a module for each family.

mod bitmaps;
mod generic;
mod geo;
mod hashes;
mod hyperloglogs;
mod index_range;
mod lists;
mod multi_pop;
mod random;
mod scan;
mod sets;
mod sort;
mod sorted_sets;
mod streams;
mod strings;

pub use self::scan::parse_cursor;
pub(crate) use self::streams::write_entry as write_stream_entry;
use crate::{Categories, Command, Family, Group, Handler};

pub(crate) const FAMILIES: &[Family<Handler>] = &[
    family(Group::String, Categories::STRING, strings::COMMANDS),
    family(Group::Hash, Categories::HASH, hashes::COMMANDS),
    family(Group::List, Categories::LIST, lists::COMMANDS),
    family(Group::Set, Categories::SET, sets::COMMANDS),
    family(Group::SortedSet, Categories::SORTEDSET, sorted_sets::COMMANDS),
    family(Group::Stream, Categories::STREAM, streams::COMMANDS),
    family(Group::Bitmap, Categories::BITMAP, bitmaps::COMMANDS),
    family(Group::HyperLogLog, Categories::HYPERLOGLOG, hyperloglogs::COMMANDS),
    family(Group::Geo, Categories::GEO, geo::COMMANDS),
    family(Group::Generic, Categories::KEYSPACE, generic::keys::COMMANDS),
    family(Group::Generic, Categories::KEYSPACE, generic::expiry::COMMANDS),
    family(Group::Generic, Categories::KEYSPACE, generic::serialized::COMMANDS),
    family(Group::Generic, Categories::empty(), sort::COMMANDS),
    family(Group::Server, Categories::KEYSPACE, generic::databases::COMMANDS),
    family(Group::Server, Categories::empty(), generic::memory::COMMANDS),
];

const fn family(group: Group, categories: Categories, rows: &'static [Command]) -> Family<Handler> {
    Family { group, categories, rows }
}

/// What a family's module needs in order to write its rows and handlers.
mod prelude {
    pub(super) use keyspace::{Db, Event};
    pub(super) use resp::{Args, Reply};

    pub(super) use crate::Arity::{AtLeast, Exactly};
    pub(super) use crate::{ArgsExt, Command, CommandError, Join, KeyUse, Keys, Outcome, Spread};

    pub(super) const WRITE: crate::Flags = crate::Flags::WRITE;
    pub(super) const READONLY: crate::Flags = crate::Flags::READONLY;
    pub(super) const DENYOOM: crate::Flags = crate::Flags::DENYOOM;
    pub(super) const NOSCRIPT: crate::Flags = crate::Flags::NOSCRIPT;
    pub(super) const FAST: crate::Flags = crate::Flags::FAST;
}
