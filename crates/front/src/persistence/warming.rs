//! Walks of the stored keys that run beside the clients: `nds-preload` brings in their values, and
//! `nds-keycache` their names.

use std::ops::ControlFlow::{self, Break, Continue};

use keyspace::stored::Space;
use keyspace::{ColdKey, Depth, Fault, Keyspace, UnixMillis};
use parking_lot::Mutex;
use shard::ShardSet;
use tracing::{error, info};

use crate::Server;
use crate::worker::Worker;

const BATCH_KEYS: usize = 256;

#[derive(Clone, Copy, Default)]
pub(super) struct Preload {
    pub(super) is_triggered: bool,
    pub(super) is_running: bool,
    /// Every key has been in memory.
    pub(super) is_complete: bool,
}

impl Server {
    /// Does nothing if one is running.
    pub(crate) fn begin_preload(&'static self) {
        let running = Preload { is_triggered: true, is_running: true, is_complete: false };
        if !std::mem::replace(&mut *self.persistence.preload.lock(), running).is_running {
            drop(self.on_first_worker(Worker::preload));
        }
    }
}

impl Worker {
    async fn preload(&'static self) {
        let server = self.server;
        // Any more would only push out keys that clients have used.
        let has_room =
            move || !(1..=server.limited_bytes()).contains(&server.config().memory_target());
        let preload = |keyspace: &mut Keyspace, space, (key, stored): ColdKey, now| {
            keyspace.preload(space, &key, stored, now);
        };
        let outcome = self.walk(Depth::Value, has_room, preload).await;
        match &outcome {
            Ok(Continue(())) => info!("the preload is complete"),
            Ok(Break(())) => info!("the preload has stopped, because memory is full"),
            Err(fault) => error!("the preload is incomplete: {fault}"),
        }
        let is_complete = outcome == Ok(Continue(()));
        *server.persistence.preload.lock() =
            Preload { is_triggered: true, is_running: false, is_complete };
    }

    /// Until this has ended, a key that memory does not know is looked up on disk.
    pub(super) async fn fill_keycache(&'static self) {
        let cache =
            |keyspace: &mut Keyspace, space, (key, _): ColdKey, _| keyspace.cache_name(space, &key);
        if let Err(fault) = self.walk(Depth::Outline, || true, cache).await {
            return error!("the keycache is not used: {fault}");
        }
        let all = self.server.shards.all();
        self.shard.ask_each(all, |_, held| held.keyspaces()[0].complete_keycache()).await;
        info!("the keycache is complete");
    }

    /// Gives each stored key to its shard, for as long as `may_go_on`. It ends at the first key that
    /// cannot be read.
    async fn walk(
        &self,
        depth: Depth,
        may_go_on: impl Fn() -> bool,
        give: fn(&mut Keyspace, Space, ColdKey, UnixMillis),
    ) -> Result<ControlFlow<()>, Fault> {
        let shards = &self.server.shards;
        let tier = shards.tier().expect("only a tier has stored keys");
        tier.recovery().await;
        let status = tier.store().status();
        if let Some(fault) = status.failure().filter(|_| status.is_recovering) {
            return Err(fault.clone());
        }
        for (space, _) in tier.store().spaces() {
            let mut next = Some(0);
            while let Some(cursor) = next {
                if !may_go_on() {
                    return Ok(Break(()));
                }
                let _lease = tier.store().lease();
                let read =
                    tier.store().read(move |tables| tables.walk(space, cursor, BATCH_KEYS, depth));
                let (keys, cursor) = read.await?;
                next = Some(cursor).filter(|&cursor| cursor != 0);

                let (mut owners, mut parts) = (ShardSet::default(), Vec::new());
                parts.resize_with(shards.layout().shards, Mutex::<Vec<ColdKey>>::default);
                for key in keys {
                    let owner = shards.ring().owner_of(&key.0);
                    owners.insert(owner);
                    parts[owner].get_mut().push(key);
                }
                self.shard
                    .ask_each(owners, move |shard, held| {
                        let (now, keyspace) = (held.now(), &mut held.keyspaces()[0]);
                        parts[shard]
                            .lock()
                            .drain(..)
                            .for_each(|key| give(keyspace, space, key, now));
                    })
                    .await;
            }
        }
        Ok(Continue(()))
    }
}
