//! Tells the outside what has happened. A shard hands things over here and never waits.
//!
//! - `pubsub` is the [`Hub`], which carries published messages and keyspace events to subscribers
//!   on any worker.

mod pubsub;

pub use pubsub::{Doorbells, EventFilter, Hub, Subscriber, Subscriptions, Topic};
