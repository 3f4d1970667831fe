//! The commands of the workload, a line or so each, in the notation of
//! [`grammar`](super::grammar). A mutant borrows options from the other lines of its family.

mod bitmaps;
mod blocking;
mod connection;
mod databases;
mod expiry;
mod geo;
mod hashes;
mod hyperloglogs;
mod keys;
mod lists;
pub mod long_values;
pub mod publishing;
mod scripting;
mod sets;
mod sorted_sets;
mod streams;
mod strings;

/// A line's weight. Commands that add are more frequent than those that remove, so that there is
/// data to work on.
#[derive(Clone, Copy)]
pub enum Frequency {
    Rare = 1,
    Seldom = 8,
    Usual = 24,
    Often = 96,
}

pub type Family = &'static [(Frequency, &'static str)];

pub const FAMILIES: &[Family] = &[
    bitmaps::LINES,
    blocking::LINES,
    connection::LINES,
    databases::LINES,
    expiry::LINES,
    geo::LINES,
    hashes::LINES,
    hyperloglogs::LINES,
    keys::LINES,
    lists::LINES,
    publishing::LINES,
    scripting::LINES,
    sets::LINES,
    sorted_sets::LINES,
    streams::LINES,
    strings::LINES,
];

/// Each line as many times as its weight.
pub fn weighted(family: Family) -> impl Iterator<Item = &'static str> {
    family.iter().flat_map(|&(frequency, text)| vec![text; frequency as usize])
}
