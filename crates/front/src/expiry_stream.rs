//! `expiry-stream`: moves the keys that have expired on each shard into an ordinary stream.
//!
//! One step holds that shard and the stream's, and both appends the keys and strikes them out, so
//! no cut of the journal can fall in between.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use commands::{CommandError, Outcome};
use keyspace::{Db, Depth, Lapse, Mode, Urgency, ValueRef};
use parking_lot::Mutex;
use resp::{Reply, Requests};
use shard::{Demand, Held, ShardSet, run_prepared};
use tracing::{error, info};

use crate::Server;
use crate::handlers::key_handler;
use crate::restrictions::Restriction;
use crate::worker::Worker;

/// What one step appends at most.
const STEP_KEYS: usize = 256;
const STEP_BYTES: usize = 1 << 20;

/// While the stream takes nothing, keys wait. Past this much on a shard, the oldest are dropped.
const WAITING_BYTES_MAX: usize = 64 << 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(crate) struct ExpiryStream {
    /// One step at a time.
    pub(crate) turn: tokio::sync::Mutex<()>,
    pub(crate) appended: AtomicU64,
    pub(crate) dropped: AtomicU64,
    /// Why the last step failed.
    pub(crate) failure: Mutex<Option<CommandError>>,
}

impl Worker {
    /// One worker runs this.
    pub(crate) async fn feed_expiry_stream(&self) {
        loop {
            self.server.shards.lapsed().await;
            while !self.drain_lapses(Urgency::CanWait).await {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Returns whether it could append all the keys that were waiting. If it can wait, a
    /// pause stops it.
    pub(crate) async fn drain_lapses(&self, urgency: Urgency) -> bool {
        let (server, _turn) = (self.server, self.server.expiry_stream.turn.lock().await);
        let has = |restriction| server.restrictions.has(restriction);
        loop {
            // Only keys that were there before the step began are surely earlier in the journal.
            let waiting: Vec<_> =
                server.shards.lapses().enumerate().filter(|(_, [count, _])| *count > 0).collect();
            if waiting.is_empty() {
                return true;
            }
            let mut outcome = Ok(());
            for (shard, [count, _]) in waiting {
                if has(Restriction::Replica)
                    || has(Restriction::Loading)
                    || (has(Restriction::WritesPaused) && urgency == Urgency::CanWait)
                {
                    return false;
                }
                outcome = outcome.and(self.append_some(shard, count.min(STEP_KEYS)).await);
            }
            let before =
                std::mem::replace(&mut *server.expiry_stream.failure.lock(), outcome.clone().err());
            match (before, &outcome) {
                (None, Err(cause)) => error!(
                    "expired keys cannot be added to expiry-stream: {}",
                    cause.message().escape_ascii()
                ),
                (Some(_), Ok(())) => info!("expired keys are being added to expiry-stream again"),
                _ => {}
            }
            if outcome.is_err() {
                return false;
            }
            self.make_room(0).await;
            tokio::task::yield_now().await;
        }
    }

    async fn append_some(&self, shard: usize, count: usize) -> Outcome {
        let server = self.server;
        let Some(key) = server.config().expiry_stream.clone() else { return Ok(()) };
        let shards: ShardSet = [shard, server.shards.ring().owner_of(&key)].into_iter().collect();
        let mut demand = Demand::default();
        demand.need(0, &key, Depth::Value, Mode::Write);
        let step = move |held: &mut Held<'_>| append(server, held, shards.rank(shard), &key, count);
        self.shard.hold_for(shards, Some(demand), step).await
    }
}

/// `source` is the place among the held shards of the one whose keys are taken.
fn append(
    server: &Server,
    held: &mut Held<'_>,
    source: usize,
    stream: &[u8],
    count: usize,
) -> Outcome {
    let (counts, mut bytes) = (&server.expiry_stream, 0);
    for _ in 0..count {
        let Some(lapse) = held.keyspaces()[source].first_lapse().filter(|_| bytes < STEP_BYTES)
        else {
            break;
        };
        let added = match &lapse {
            // The stream does not report its own end.
            Ok(Lapse { db: 0, key, .. }) if **key == *stream => Ok(false),
            Ok(lapse) => held.with_db(0, |db| add_entry(server, db, stream, lapse)).map(|()| true),
            Err(_) => Err(CommandError::other("a record of an expired key is damaged")),
        };
        match added {
            Ok(is_added) => _ = counts.appended.fetch_add(is_added.into(), Relaxed),
            Err(_)
                if lapse.is_err()
                    || held.keyspaces()[source].waiting_lapses().1 > WAITING_BYTES_MAX =>
            {
                counts.dropped.fetch_add(1, Relaxed);
            }
            Err(error) => return Err(error),
        }
        held.keyspaces()[source].strike_first_lapse();
        bytes += lapse.map_or(0, |lapse| lapse.value.heap_bytes());
    }
    Ok(())
}

fn add_entry(server: &Server, db: &mut Db<'_>, stream: &[u8], lapse: &Lapse) -> Outcome {
    let [maxlen, number, deadline] =
        [server.config().expiry_stream_maxlen as i64, lapse.db as i64, lapse.deadline.0]
            .map(|it| it.to_string());
    let cap: &[&[u8]] = if maxlen == "0" { &[] } else { &[b"MAXLEN", maxlen.as_bytes()] };
    let (value, mut encoded) = (lapse.value.as_ref(), Reply::default());
    let fields: [(&[u8], &[u8]); 5] = [
        (b"db", number.as_bytes()),
        (b"key", &lapse.key),
        (b"type", value.kind().name().as_bytes()),
        (b"deadline", deadline.as_bytes()),
        (b"value", value_field(value, &mut encoded)),
    ];
    let mut requests = Requests::default();
    let head = [&[b"XADD", stream], cap, &[b"*"]].concat();
    let request =
        requests.push(head.into_iter().chain(fields.into_iter().flat_map(<[_; 2]>::from)));
    let (args, xadd) =
        (requests.args(request), server.table.get(b"xadd").expect("there are streams"));
    let handler = key_handler(xadd).expect("it is a data command");
    run_prepared(&xadd.spec, args, db, |db| handler(db, args, &mut Reply::default()))
}

/// A string is itself. A collection is the RESP2 reply of the command that reads all of it.
fn value_field<'a>(value: ValueRef<'a>, encoded: &'a mut Reply) -> &'a [u8] {
    if let ValueRef::String(string) = value {
        return string;
    }
    commands::write_whole(value, encoded);
    encoded.as_bytes()
}
