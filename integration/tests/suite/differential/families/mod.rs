//! The commands of the workload, a line or so each, in the notation of
//! [`grammar`](super::grammar). A mutant borrows options from the other lines of its family.

mod connection;
mod databases;
mod expiry;
mod hashes;
mod keys;
mod lists;
pub mod long_values;
pub mod publishing;
mod sets;
mod sorted_sets;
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
    connection::LINES,
    databases::LINES,
    expiry::LINES,
    hashes::LINES,
    keys::LINES,
    lists::LINES,
    publishing::LINES,
    sets::LINES,
    sorted_sets::LINES,
    strings::LINES,
];

/// Each line as many times as its weight.
pub fn weighted(family: Family) -> impl Iterator<Item = &'static str> {
    family.iter().flat_map(|&(frequency, text)| vec![text; frequency as usize])
}
