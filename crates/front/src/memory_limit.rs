//! `maxmemory`: one limit for all shards and clients together.
//!
//! It is enforced before a command reaches any shard, so a refusal is never partial. A batch takes
//! writes until their estimated size uses up the room that is left. The next one then waits for
//! eviction, or is refused. A connection whose writes took the server over the limit also evicts
//! before it replies, so writers cannot outrun eviction, and readers never wait for it.
//!
//! What `COPY`, `SETRANGE` and the like will store cannot be estimated from the request. Under a
//! limit they run one at a time, over all clients, so each sees what the last one stored.
//!
//! With NDS nothing is refused, and `spilling` makes the room.

mod spilling;

use std::time::Duration;

use commands::{Flags, Spec};
use config::Config;
use keyspace::{Among, EventClasses, Urgency};
use resp::Args;

use crate::Server;
use crate::worker::Worker;

/// What a batch may add beyond the limit when eviction will take it back. Without this, the steady
/// state of a cache, which is at its limit, would have batches of one.
const OVERSHOOT_BYTES: usize = 64 * 1024;

/// A round evicts this much extra for each shard, up to a 256th of the limit, to share the cost of
/// reaching them among many writes.
const MARGIN_BYTES_PER_SHARD: usize = 64 * 1024;

/// A generous guess at what storing an argument costs besides its bytes.
const ARGUMENT_OVERHEAD_BYTES: usize = 48;

/// How soon keys are evicted when no write asks for it: after the limit is lowered, or when clients'
/// buffers grow.
const BACKGROUND_PERIOD: Duration = Duration::from_millis(100);

/// A limit that is lowered by less than this is met by the time `CONFIG SET` answers.
const EVICTED_AT_ONCE_BYTES: usize = 16 << 20;

/// How many more bytes a batch may store.
#[derive(Clone, Copy)]
pub(crate) enum Room {
    Unlimited,
    /// For the commands that have these flags.
    Bytes(usize, Flags),
}

impl Room {
    /// Returns whether the command may join the batch, and adds its size to `stored`.
    #[inline]
    pub(crate) fn admit(&mut self, spec: &Spec, args: Args<'_>, stored: &mut usize) -> bool {
        match self {
            Self::Bytes(room, flags) if spec.flags.contains(*flags) => {
                if *room == 0 || spec.may_outgrow_request() {
                    return false;
                }
                let bytes = estimate(args);
                *stored += bytes;
                *room = room.saturating_sub(bytes);
                true
            }
            _ => true,
        }
    }
}

/// The flag of the commands that must wait for room. With NDS, any write can bring a key into memory
/// and keep it there.
#[inline]
pub(crate) fn storing_flag(config: &Config) -> Flags {
    if config.nds { Flags::WRITE } else { Flags::DENYOOM }
}

pub(crate) fn estimate(args: Args<'_>) -> usize {
    args.iter().map(|arg| arg.len() + ARGUMENT_OVERHEAD_BYTES).sum()
}

impl Server {
    #[inline]
    pub(crate) fn room(&self, config: &Config) -> Room {
        if config.memory_target() == 0 {
            return Room::Unlimited;
        }
        let bytes = match spilling::ceiling(config).checked_sub(self.limited_bytes()) {
            None => 0,
            Some(room) if config.nds || self.can_evict() => room.saturating_add(OVERSHOOT_BYTES),
            Some(room) => room.max(1),
        };
        Room::Bytes(bytes, storing_flag(config))
    }

    /// Whether a write that stores anything would be refused.
    pub(crate) fn is_out_of_memory(&self, config: &Config) -> bool {
        config.maxmemory > 0 && !config.nds && self.excess_bytes() > 0 && !self.can_evict()
    }

    fn excess_bytes(&self) -> usize {
        match self.config().memory_target() {
            0 => 0,
            target => self.limited_bytes().saturating_sub(target),
        }
    }

    fn margin_bytes(&self) -> usize {
        (self.config().memory_target() / 256)
            .min(MARGIN_BYTES_PER_SHARD * self.shards.layout().shards)
    }

    /// A replica destroys no key that its primary has, and a pause none at all.
    fn can_evict(&self) -> bool {
        let policy = self.config().maxmemory_policy;
        policy.filter(|_| !self.is_frozen()).is_some_and(|policy| {
            self.shards.usages().any(|usage| match policy.among {
                Among::AllKeys => usage.keys > 0,
                Among::Volatile => usage.keys_with_deadline > 0,
            })
        })
    }
}

impl Worker {
    /// Evicts until the server is within its limit, and returns false if that cannot be done.
    ///
    /// Far over the limit, as just after it was lowered, a caller evicts only a little more than
    /// its own `debt` of bytes, and leaves the rest to the background.
    pub(crate) async fn make_room(&self, debt: usize) -> bool {
        let (server, hub) = (self.server, self.server.shards.hub());
        if let Some(tier) = server.shards.tier() {
            self.wait_for_disk(tier).await;
            return true;
        }
        if server.excess_bytes() == 0 || !server.can_evict() {
            return server.excess_bytes() == 0;
        }
        // Two rounds at once would each evict the whole excess.
        let _turn = server.eviction_turn.lock().await;
        let margin = server.margin_bytes();
        let mut freed = 0;
        loop {
            let excess = server.excess_bytes();
            if excess == 0 || freed > debt {
                return excess == 0 || server.can_evict();
            }
            if freed > 0 {
                tokio::task::yield_now().await;
            }
            if hub.wanted_events().contains(EventClasses::EVICTED) {
                hub.relief().await;
            }
            match self.shard.evict(excess + margin, Urgency::Now).await {
                Some(bytes) => freed += bytes,
                None => return server.excess_bytes() == 0,
            }
        }
    }

    /// Does at once what it can without waiting for the disk.
    pub(crate) async fn meet_new_limit(&self) {
        match self.server.shards.tier() {
            Some(_) => self.spill(Urgency::CanWait).await,
            None => self.make_room(EVICTED_AT_ONCE_BYTES).await,
        };
    }

    /// One worker runs this.
    pub(crate) async fn evict_in_background(&self) {
        loop {
            if self.server.config().memory_target() == 0 {
                // With no timer pending, the worker's every wait for a socket is a little cheaper.
                self.server.reconfigured.notified().await;
                continue;
            }
            tokio::time::sleep(BACKGROUND_PERIOD).await;
            if self.server.shards.tier().is_some() {
                self.shard.review_giants().await;
                self.spill(Urgency::CanWait).await;
                continue;
            }
            while self.server.excess_bytes() > 0 && self.make_room(0).await {
                tokio::task::yield_now().await;
            }
        }
    }
}
