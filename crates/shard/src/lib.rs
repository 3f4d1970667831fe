//! Shards, and how work reaches them.
//!
//! Each worker thread owns one shard. A connection on any thread describes its commands as a
//! [`Batch`], with one job for each shard involved, and hands it to its own thread's [`Worker`].
//!
//! ```text
//!  worker 0                                 worker 1
//!  connections ─ batches ─┬──────────────►  inbox ─► shard 1
//!       ▲                 └► inbox ─► shard 0           │
//!       └────────── finished jobs ◄──────┴──────────────┘
//! ```
//!
//! **There is one order.** A worker locks all the inboxes that it has jobs for, in ascending order,
//! pushes, and only then unlocks; and every shard runs its inbox from the front. So any two batches
//! meet in the same order on every shard, and each is atomic without a lock on any key.
//!
//! **A shard can be lent.** A command whose parts depend on each other is a step in the jobs of all
//! its shards. Each shard that reaches the step moves itself into a loan, and the thread that
//! completes the loan runs the command and sends the shards home. The one order rules out deadlock.
//!
//! **A shard never waits for the disk.** A job that needs a cold key is parked with a claim on its
//! keys, and later jobs pass it unless they conflict. Work that holds shards states its [`Demand`]
//! beforehand, and takes hold only once that has been met.
//!
//! **A [`Blocked`] client holds nothing.** It is served on the shard whose key changed, straight after
//! the command that changed it. If that takes another shard or the disk, the writer's thread does it
//! before the writer is answered.

mod batch;
mod blocked;
mod call;
mod demand;
mod feeds;
mod fiber;
mod inbox;
mod job;
mod loan;
mod notes;
mod reclaimer;
mod set;
mod shards;
mod spanning;
mod stats;
mod tier;
mod worker;

pub use batch::Batch;
pub use blocked::{Blocked, Ending, Peer};
pub use call::{Call, Part, conclude, run_prepared};
pub use demand::Demand;
pub use feeds::Feeds;
pub use fiber::STACK_BYTES;
pub use loan::Held;
pub use set::{SHARDS_MAX, ShardSet};
pub use shards::Shards;
pub use spanning::Spanning;
pub use stats::{
    CommandStats, CommandTotals, Counter, Histogram, InboxTraffic, LiveHistogram, ShardReport,
    Stopwatch,
};
pub use tier::{Flushes, Tier};
pub use worker::{Pace, Terms, Worker};

#[cfg(test)]
mod tests;
