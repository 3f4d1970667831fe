//! One shard's data: keys, values and deadlines. Synchronous, and handed the time and a seed.
//!
//! A [`Keyspace`] belongs to whichever thread holds its shard. Commands reach it through a [`Db`],
//! a view of one database on one or several shards, which hands out a [`KeyRef`] to read and a
//! [`KeyMut`] to write. `KeyMut` does all the bookkeeping that a write needs.
//!
//! | Module | Owns |
//! |---|---|
//! | `db` | the view that commands use |
//! | `keyspace` | a shard's databases, expiry, and what follows every change |
//! | `database` | one database's table, deadline index and byte count, kept in step |
//! | `table`, `entry` | the hash table, and the single allocation behind a key |
//! | `deadlines` | the index that drives active expiry |
//! | `eviction`, `recency` | which keys go when memory is full |
//! | `types` | lists, hashes, sets, sorted sets and streams |
//! | `stored` | values and the effects of writes, as bytes |
//! | `feed` | the same effects, as commands for replicas |
//! | `tier` | which keys are on disk, and which the disk is behind on |
//! | `waiters`, `watch`, `tracking` | the clients that are blocked on keys, watch them or cache them |
//! | `lapses` | expired keys on their way to the expiry stream |
//! | `capture` | a point-in-time copy of a keyspace that has no disk tier |

mod capture;
mod database;
mod db;
mod deadlines;
mod departure;
mod entry;
mod event;
mod eviction;
mod feed;
mod garbage;
mod hasher;
mod keyspace;
mod lapses;
mod memory;
mod pattern;
mod recency;
mod settings;
pub mod stored;
mod table;
mod tagged;
mod tier;
mod time;
mod tracking;
mod types;
mod value;
mod waiters;
mod watch;
mod weighted;

pub use db::{Access, AtHand, Db, KeyMut, KeyRef, Need, StringEdit, Ttl, WrongType};
pub use departure::{Departed, Departures};
pub use event::{Event, EventClasses, Notification};
pub use eviction::{Among, Eviction, Order, Policy, Spilled, Survey, Urgency, shares};
pub use feed::{Dump, Feed};
pub use garbage::{Free, Garbage};
pub use hasher::{CURSOR_BITS, KeyHasher, position_of};
pub use keyspace::{Counters, Expiry, Keyspace, Layout, Usage};
pub use lapses::Lapse;
pub use pattern::Pattern;
pub use recency::Recency;
pub use settings::{LazyFree, PackLimits, Settings};
pub use tier::{
    Answer, Claim, Claims, ColdKey, Depth, Disk, Fault, Fetched, Inheritance, Listed, Listing,
    Mode, Query, Stored, TierUsage, Turn, Want, Wants,
};
pub use time::UnixMillis;
pub use tracking::{Invalidation, Tracking};
pub use types::*;
pub use value::{Collection, Kind, Value, ValueRef};
pub use waiters::{Handoff, Interest, Waiter};
pub use watch::Watch;
