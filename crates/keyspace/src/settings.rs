//! The part of the configuration that a keyspace obeys. It may change between commands.

use crate::{Departures, Eviction, Free};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub packing: PackLimits,
    pub lazy_free: LazyFree,
    /// How long `APPEND` and `SETRANGE` may make a string.
    pub string_bytes_max: usize,
    /// How much one command may add beyond what it was sent, as by padding a string.
    pub growth_bytes_max: usize,
    /// The longest HyperLogLog that stays sparse.
    pub sparse_hll_bytes_max: usize,
    /// Over all shards.
    pub tracked_keys_max: usize,
    pub eviction: Eviction,
    pub departures: Departures,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            packing: PackLimits::default(),
            lazy_free: LazyFree::default(),
            string_bytes_max: 512 << 20,
            growth_bytes_max: usize::MAX,
            sparse_hll_bytes_max: 3000,
            tracked_keys_max: usize::MAX,
            eviction: Eviction::default(),
            departures: Departures::default(),
        }
    }
}

/// A collection stays packed while it has at most this many elements, none of them longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PackLimits {
    pub hash_entries: usize,
    pub hash_value_bytes: usize,
    pub set_integers: usize,
    pub sorted_set_entries: usize,
    pub sorted_set_value_bytes: usize,
    /// Of one node of a stream. Zero means no limit.
    pub stream_node_entries: usize,
    pub stream_node_bytes: usize,
}

impl Default for PackLimits {
    fn default() -> Self {
        Self {
            hash_entries: 512,
            hash_value_bytes: 64,
            set_integers: 512,
            sorted_set_entries: 128,
            sorted_set_value_bytes: 64,
            stream_node_entries: 100,
            stream_node_bytes: 4096,
        }
    }
}

/// The `lazyfree-*` directives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LazyFree {
    pub expire: Free,
    pub eviction: Free,
    /// A value that a write replaces.
    pub server_del: Free,
    pub user_del: Free,
    pub user_flush: Free,
}
