//! Tells the outside what has happened. A shard hands things over here and never waits.
//!
//! - `pubsub` is the [`Hub`], which carries published messages and keyspace events to subscribers
//!   on any worker.
//! - `zeromq` is the [`Outbox`], and the thread that sends expired keys from it with their values.

mod pubsub;
mod zeromq;

pub use pubsub::{Doorbells, EventFilter, Hub, Subscriber, Subscriptions, Topic};
pub use zeromq::{Outbox, OutboxLimits, OutboxReport, start_zeromq};
