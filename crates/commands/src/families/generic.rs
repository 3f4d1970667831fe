//! Commands that work on any kind of value.

pub(super) mod databases;
pub(super) mod expiry;
pub(super) mod keys;
pub(super) mod memory;
pub(super) mod serialized;

#[cfg(test)]
mod tests;
