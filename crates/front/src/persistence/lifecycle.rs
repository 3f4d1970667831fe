//! What happens to the data at start-up and at shutdown.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use config::Config;
use keyspace::Urgency;
use nds::{Options, Store};
use shard::{Held, ShardSet};
use tracing::{error, info, warn};

use super::Origin;
use crate::off_thread::in_thread;
use crate::restrictions::Restriction;
use crate::worker::Worker;
use crate::{ServerError, settings};

/// How long a proxy waits for its lease before it answers, if only to say that it has none.
const JOINING_TIME: Duration = Duration::from_secs(2);

/// What a shutdown does about the RDB file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Farewell {
    /// Writes it if there are `save` rules and NDS is off.
    #[default]
    ByRules,
    Save,
    NoSave,
}

/// Opens the store if NDS is on. Either way, it says what data the choice leaves unread.
pub(crate) fn open_store(config: &Config, seed: u64) -> Result<Option<Store>, ServerError> {
    let (dir, rdb) = (&config.dir, config.dir.join(&config.dbfilename));
    let had_store = Store::exists_in(dir);
    if dir.join("appendonlydir").exists() || dir.join("appendonly.aof").exists() {
        warn!(
            "ignoring the append-only files in {}: Ringkeep cannot read them. \
             Have Redis load them and SAVE, or follow it with REPLICAOF",
            dir.display()
        );
    }
    if !config.nds {
        if had_store {
            warn!(
                "ignoring the NDS data in {}, because 'nds' is no. It is left as it is, and gets no \
                 writes; to bring it along, start with 'nds yes' and SAVE",
                dir.join(nds::DIRECTORY).display()
            );
        }
        return Ok(None);
    }
    if rdb.is_file() {
        warn!(
            "ignoring {0}, because 'nds' is yes. To bring its keys into NDS, stop the server and run \
             `ringkeep import {0}`",
            rdb.display()
        );
    }
    let options = Options {
        seed,
        reader_threads: (2 * config.threads).clamp(4, 64),
        settings: settings::for_keyspace(config),
        journal_bytes_max: config.nds_journal_size as u64,
    };
    let start = Instant::now();
    let store = Store::open(dir, &options)?;
    if let Some(db) = store.last_database().filter(|&db| db >= config.databases) {
        return Err(ServerError::TooFewDatabases { path: store.directory().into(), db });
    }
    let (directory, journal_bytes) = (store.directory().display(), store.status().journal_bytes);
    info!(%directory, journal_bytes, time = ?start.elapsed(), "opened NDS");
    Ok(Some(store))
}

impl Worker {
    /// Brings the data back, and starts what looks after it.
    pub(crate) async fn start(&'static self) -> Result<(), ServerError> {
        let (server, config) = (self.server, self.server.config().clone());
        self.recover_ledger().await?;
        self.shard.hold(server.shards.all(), |held| server.take_role(held)).await;
        if server.shards.tier().is_some() {
            if config.nds_keycache {
                tokio::task::spawn_local(self.fill_keycache());
            }
            if config.nds_preload {
                server.begin_preload();
            }
        } else if !config.is_proxy() {
            self.load_dump(&config).await?;
        }
        let deadline = tokio::time::Instant::now() + JOINING_TIME;
        for array in server.arrays() {
            _ = tokio::time::timeout_at(deadline, array.joined()).await;
        }
        server.restrictions.set(Restriction::Loading, false);
        tokio::task::spawn_local(self.follow_primaries());
        tokio::task::spawn_local(self.feed_replicas());
        tokio::task::spawn_local(self.feed_expiry_stream());
        Ok(())
    }

    /// Brings back the libraries, the place in a history, and the expired keys that had not reached their stream.
    pub(super) async fn recover_ledger(&self) -> Result<(), ServerError> {
        let (server, Some(tier)) = (self.server, self.server.shards.tier()) else { return Ok(()) };
        let (ledger, path) = (tier.store().take_ledger(), tier.store().directory().into());
        let recovered =
            in_thread("load", move || server.scripts.recover_libraries(&ledger).map(|()| ledger));
        let ledger = recovered.await.map_err(|problem| ServerError::Load { path, problem })?;
        server.recover_bookmark(&ledger);
        let take_back = move |held: &mut Held<'_>| {
            ledger
                .iter()
                .for_each(|(name, record)| held.keyspaces()[0].recover_lapse(name, record));
        };
        self.shard.hold(ShardSet::only(0), take_back).await;
        Ok(())
    }

    async fn load_dump(&'static self, config: &Config) -> Result<(), ServerError> {
        let (path, start) = (config.dir.join(&config.dbfilename), Instant::now());
        let unreadable = |problem: String| ServerError::Load { path: path.clone(), problem };
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            opened => opened.map_err(|error| unreadable(error.to_string()))?,
        };
        let origin = if config.replicaof.is_some() { Origin::Primary } else { Origin::File };
        let loaded = self.load(file, origin).await.map_err(unreadable)?;
        let server = self.server;
        server.persistence.saves.lock().changes = server.shards.changes();
        let (file, time) = (path.display(), start.elapsed());
        info!(%file, keys = loaded.keys, expired = loaded.expired, ?time, "loaded the RDB file");
        if (1..server.limited_bytes()).contains(&config.maxmemory) {
            warn!("the RDB file does not fit in maxmemory; with NDS it would");
        }
        Ok(())
    }

    /// From now on no key expires, because nobody would be told.
    pub(crate) async fn suspend_expiry(&self) {
        let server = self.server;
        server.restrictions.set(Restriction::ExpirySuspended, true);
        self.shard.hold(server.shards.all(), |held| server.rule_expiry(held)).await;
    }

    /// Makes what has been written so far safe, or says why a stop would lose it.
    pub(crate) async fn secure(&'static self, farewell: Farewell) -> Result<(), String> {
        let server = self.server;
        if let Some(tier) = server.shards.tier() {
            tier.sync().await.map_err(|fault| fault.to_string())?;
        }
        let has_rules = server.shards.tier().is_none() && !server.config().save.is_empty();
        let saves = farewell == Farewell::Save || (farewell == Farewell::ByRules && has_rules);
        // Half a file must not replace a whole one.
        if saves && !server.config().is_proxy() && !server.restrictions.has(Restriction::Loading) {
            server.replication.source.lock().dismiss_copying(server);
            self.save_unless_unchanged().await?;
        }
        Ok(())
    }

    /// Like [`Self::secure`], with a log line. Returns whether the server may stop.
    pub(crate) async fn prepare_to_stop(&'static self, farewell: Farewell) -> bool {
        let shutdowns = &self.server.scripts.shutdowns_waiting;
        shutdowns.fetch_add(1, Relaxed);
        let secured = self.secure(farewell).await;
        shutdowns.fetch_sub(1, Relaxed);
        secured.inspect_err(|error| error!("a shutdown now would lose data: {error}")).is_ok()
    }

    /// The last work of a server whose clients are gone. A flush that takes no longer than
    /// `flush_time` saves the next start from reading the journal. If it `is_drained`, no client's
    /// write can still be on its way.
    pub(crate) async fn finish(
        &'static self,
        farewell: Farewell,
        flush_time: Duration,
        is_drained: bool,
    ) -> Result<(), String> {
        let server = self.server;
        for array in server.arrays() {
            array.leave().await;
        }
        self.suspend_expiry().await;
        let Some(tier) = server.shards.tier() else {
            self.drain_lapses(Urgency::Now).await;
            return self.secure(farewell).await;
        };
        let _no_more_appends = server.expiry_stream.turn.lock().await;
        if is_drained && !tier.store().is_failing() {
            self.bookmark().await;
        }
        let secured = self.secure(farewell).await;
        if secured.is_ok() && !flush_time.is_zero() {
            // The journal has everything, however this ends.
            _ = tokio::time::timeout(flush_time, tier.flush()).await;
        }
        let stopped = in_thread("nds-stop", || tier.store().stop().map_err(|it| it.to_string()));
        secured.and(stopped.await)
    }
}
