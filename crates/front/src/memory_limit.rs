//! `maxmemory`: one limit for all shards and clients together.
//!
//! It is enforced before a command reaches any shard, so a refusal is never partial. A batch takes
//! writes until their estimated size uses up the room that is left. The next one then waits for
//! eviction, or is refused. A connection whose writes took the server over the limit also evicts
//! before it replies, so writers cannot outrun eviction, and readers never wait for it.
//!
//! What `COPY`, `SETRANGE` and the like will store cannot be estimated from the request. Under a
//! limit they run one at a time, over all clients, so each sees what the last one stored.

use std::time::Duration;

use commands::{Flags, Spec};
use keyspace::{Among, EventClasses};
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

/// How many more bytes a batch may store.
#[derive(Clone, Copy)]
pub(crate) enum Room {
    Unlimited,
    Bytes(usize),
}

impl Room {
    /// Returns whether the command may join the batch, and adds its size to `stored`.
    #[inline]
    pub(crate) fn admit(&mut self, spec: &Spec, args: Args<'_>, stored: &mut usize) -> bool {
        match self {
            Self::Bytes(room) if spec.flags.contains(Flags::DENYOOM) => {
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

pub(crate) fn estimate(args: Args<'_>) -> usize {
    args.iter().map(|arg| arg.len() + ARGUMENT_OVERHEAD_BYTES).sum()
}

impl Server {
    #[inline]
    pub(crate) fn room(&self, maxmemory: usize) -> Room {
        if maxmemory == 0 {
            return Room::Unlimited;
        }
        Room::Bytes(match maxmemory.checked_sub(self.limited_bytes()) {
            None => 0,
            Some(room) if self.can_evict() => room.saturating_add(OVERSHOOT_BYTES),
            Some(room) => room.max(1),
        })
    }

    fn excess_bytes(&self) -> usize {
        match self.config().maxmemory {
            0 => 0,
            maxmemory => self.limited_bytes().saturating_sub(maxmemory),
        }
    }

    fn can_evict(&self) -> bool {
        self.config().maxmemory_policy.is_some_and(|policy| {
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
        if server.excess_bytes() == 0 || !server.can_evict() {
            return server.excess_bytes() == 0;
        }
        // Two rounds at once would each evict the whole excess.
        let _turn = server.eviction_turn.lock().await;
        let margin = (server.config().maxmemory / 256)
            .min(MARGIN_BYTES_PER_SHARD * server.shards.layout().shards);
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
            match self.shard.evict(excess + margin).await {
                Some(bytes) => freed += bytes,
                None => return server.excess_bytes() == 0,
            }
        }
    }

    /// One worker runs this.
    pub(crate) async fn evict_in_background(&self) {
        loop {
            if self.server.config().maxmemory == 0 {
                // With no timer pending, the worker's every wait for a socket is a little cheaper.
                self.server.reconfigured.notified().await;
                continue;
            }
            tokio::time::sleep(BACKGROUND_PERIOD).await;
            while self.server.excess_bytes() > 0 && self.make_room(0).await {
                tokio::task::yield_now().await;
            }
        }
    }
}
