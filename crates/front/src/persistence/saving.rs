//! Point-in-time copies: the RDB file, and NDS's snapshot. Nothing forks. With NDS a copy is read
//! from the tables, and otherwise the shards capture themselves; a thread of its own writes it.

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use commands::CommandError;
use keyspace::stored::{Effect, Effects, KeyEffect, decode_image};
use keyspace::{Kind, Packing, UnixMillis, ValueRef};
use rdb::{Compression, Metadata, Writer};
use shard::{Held, Tier};
use tokio::sync::{mpsc, oneshot};
use tracing::{error, info};

use crate::handlers::REDIS_VERSION;
use crate::off_thread::in_thread;
use crate::restrictions::Restriction;
use crate::scripting::stored_libraries;
use crate::worker::Worker;
use crate::{Server, settings};

/// How long, and for how many bytes, a shard copies itself before it goes back to its clients.
const SLICE: Duration = Duration::from_micros(500);
const SLICE_BYTES: usize = 1 << 20;

/// As in Redis: how long the rules wait after a save has failed.
const RETRY_MILLIS: i64 = 5000;

type RdbWriter = Writer<BufWriter<File>>;

pub(crate) struct Saves {
    /// When the save that is under way was asked for.
    pub(crate) running_since: Option<Instant>,
    pub(crate) is_scheduled: bool,
    pub(crate) begun: u64,
    /// When the last one that succeeded ended, or the server started. The rules count from this.
    pub(crate) last_success: UnixMillis,
    /// The shards' count of changes that the file has.
    pub(crate) changes: u64,
    pub(crate) last_duration: Option<Duration>,
    last_failure: UnixMillis,
    /// The file that was last written.
    path: Option<PathBuf>,
    started: UnixMillis,
}

impl Default for Saves {
    fn default() -> Self {
        let started = UnixMillis::now();
        Self {
            running_since: None,
            is_scheduled: false,
            begun: 0,
            last_success: started,
            changes: 0,
            last_duration: None,
            last_failure: UnixMillis(0),
            path: None,
            started,
        }
    }
}

impl Server {
    /// Starts a flush or a background save, if one is due.
    pub(crate) fn follow_save_rules(&'static self) {
        let (config, now, changes) = (self.config(), UnixMillis::now(), self.shards.changes());
        let is_due = |last: UnixMillis, changes: u64| {
            let elapsed = Duration::from_millis(now.0.saturating_sub(last.0).max(0) as u64);
            config.save.iter().any(|rule| elapsed >= rule.after && changes >= rule.changes.max(1))
        };
        let saves = self.persistence.saves.lock();
        let mut should_save = saves.is_scheduled;
        if let Some(tier) = self.shards.tier() {
            let flushes = tier.flushes();
            let (last, unflushed) = (
                flushes.last_time.unwrap_or(saves.started),
                changes.saturating_sub(flushes.last_changes),
            );
            if flushes.begun == flushes.finished && is_due(last, unflushed) {
                tier.request_flush();
            }
        } else if now.0 - saves.last_failure.0 >= RETRY_MILLIS {
            should_save |= is_due(saves.last_success, changes.saturating_sub(saves.changes));
        }
        if should_save
            && saves.running_since.is_none()
            && !self.restrictions.has(Restriction::Loading)
        {
            // It fails only if another has begun meanwhile.
            drop(self.on_first_worker(|worker| worker.begin_background_save()));
        }
    }
}

impl Worker {
    /// Returns when the file has been replaced.
    pub(crate) async fn save(&'static self) -> Result<(), CommandError> {
        self.claim_save()?;
        self.run_save(oneshot::channel().0).await.map_err(CommandError::other)
    }

    /// Returns when the point in time has been fixed.
    pub(crate) async fn begin_background_save(&'static self) -> Result<(), CommandError> {
        self.claim_save()?;
        let (fixed, is_fixed) = oneshot::channel();
        tokio::task::spawn_local(async move {
            let has_failed = self.run_save(fixed).await.is_err();
            self.server.restrictions.set(Restriction::SaveFailed, has_failed);
        });
        _ = is_fixed.await;
        Ok(())
    }

    /// Waits for any other save, and then makes sure that the file is up to date.
    pub(super) async fn save_unless_unchanged(&'static self) -> Result<(), String> {
        let persistence = &self.server.persistence;
        while self.claim_save().is_err() {
            drop(persistence.copy_turn.lock().await);
            tokio::task::yield_now().await;
        }
        {
            let mut saves = persistence.saves.lock();
            let is_there = saves.path == Some(self.rdb_path()) && self.rdb_path().exists();
            if is_there && saves.changes == self.server.shards.changes() {
                saves.running_since = None;
                return Ok(());
            }
        }
        self.run_save(oneshot::channel().0).await
    }

    /// Writes `snapshot/` beside the store.
    pub(crate) async fn snapshot(&'static self, tier: &'static Tier) -> Result<(), String> {
        let persistence = &self.server.persistence;
        persistence.snapshots_pending.fetch_add(1, Relaxed);
        let _turn = persistence.copy_turn.lock().await;
        let export = self.shard.export(tier).await.await;
        persistence.is_snapshot_running.store(true, Relaxed);
        persistence.snapshots_pending.fetch_sub(1, Relaxed);
        let target = tier.store().directory().with_file_name("snapshot");
        let write = move || {
            let export = export.map_err(|fault| fault.to_string())?;
            export.write_snapshot(&target).map_err(|error| error.to_string())?;
            info!(directory = %target.display(), "wrote a snapshot");
            Ok(())
        };
        let outcome = in_thread("snapshot", write).await;
        persistence.is_snapshot_running.store(false, Relaxed);
        outcome.inspect_err(|error| error!("cannot write a snapshot: {error}"))
    }

    fn claim_save(&self) -> Result<(), CommandError> {
        let mut saves = self.server.persistence.saves.lock();
        if saves.running_since.is_some() {
            return Err(CommandError::SAVE_IN_PROGRESS);
        }
        (saves.running_since, saves.is_scheduled) = (Some(Instant::now()), false);
        Ok(())
    }

    fn rdb_path(&self) -> PathBuf {
        let config = self.server.config();
        config.dir.join(&config.dbfilename)
    }

    /// Drops `fixed` once later writes are sure to be left out.
    async fn run_save(&'static self, fixed: oneshot::Sender<()>) -> Result<(), String> {
        let (server, path) = (self.server, self.rdb_path());
        let _turn = server.persistence.copy_turn.lock().await;
        server.persistence.saves.lock().begun += 1;
        let changes = server.shards.changes();
        let compression =
            if server.config().rdbcompression { Compression::Lzf } else { Compression::None };
        let file = RdbFile { path: path.clone(), compression };
        let outcome = match server.shards.tier() {
            Some(tier) => self.save_tables(tier, file, fixed).await,
            None => self.save_memory(file, fixed).await,
        };

        let mut saves = server.persistence.saves.lock();
        saves.last_duration = saves.running_since.take().map(|since| since.elapsed());
        match &outcome {
            Ok(()) => {
                info!(file = %path.display(), "saved the RDB file");
                (saves.last_success, saves.changes, saves.path) =
                    (UnixMillis::now(), changes, Some(path));
                server.restrictions.set(Restriction::SaveFailed, false);
            }
            Err(error) => {
                error!("{error}");
                saves.last_failure = UnixMillis::now();
            }
        }
        outcome
    }

    async fn save_tables(
        &self,
        tier: &'static Tier,
        file: RdbFile,
        fixed: oneshot::Sender<()>,
    ) -> Result<(), String> {
        let export = self.shard.export(tier).await;
        drop(fixed);
        let export = export.await.map_err(|fault| file.failure(fault))?;
        let fill = move |writer: &mut RdbWriter| {
            stored_libraries(&export.ledger).try_for_each(|code| writer.library(code))?;
            export.for_each(|mut key| {
                let value = export.value_of(&mut key)?;
                let metadata = Metadata { db: key.db, deadline: key.deadline, recency: None };
                Ok::<_, BoxedError>(writer.key(&key.key, value.as_ref(), metadata)?)
            })
        };
        in_thread("save", move || file.write(fill)).await
    }

    async fn save_memory(&self, file: RdbFile, fixed: oneshot::Sender<()>) -> Result<(), String> {
        let (all, hasher) = (self.server.shards.all(), self.server.shards.layout().hasher);
        let scripts = &self.server.scripts;
        let begin = |held: &mut Held<'_>| {
            held.keyspaces().iter_mut().for_each(|keyspace| keyspace.begin_capture());
            scripts.libraries.load_full()
        };
        let libraries = self.shard.hold(all, begin).await;
        drop(fixed);

        let packing = Packing::new(settings::for_keyspace(&self.server.config()).packing, hasher);
        let (logs, mut incoming) = mpsc::channel::<Vec<u8>>(2 * all.len());
        let fill = move |writer: &mut RdbWriter| {
            libraries.iter().try_for_each(|library| writer.library(&library.code))?;
            std::iter::from_fn(|| incoming.blocking_recv())
                .try_for_each(|log| write_log(&log, &packing, writer))
        };
        let written = in_thread("save", move || file.write(fill));
        let mut left = all;
        while !left.is_empty() {
            let captured = self.shard.ask_each(left, |_, held| capture_for_a_slice(held)).await;
            left = left
                .iter()
                .zip(&captured)
                .filter_map(|(shard, logs)| logs.as_ref().and(Some(shard)))
                .collect();
            for log in captured.into_iter().flatten().flatten() {
                // If the writer has failed, the capture must still be taken to its end.
                _ = logs.send(log).await;
            }
            tokio::task::yield_now().await;
        }
        drop(logs);
        written.await
    }
}

fn capture_for_a_slice(held: &mut Held<'_>) -> Option<Vec<Vec<u8>>> {
    let end = Instant::now() + SLICE;
    held.keyspaces()[0].capture_some(|bytes| bytes >= SLICE_BYTES || Instant::now() >= end)
}

type BoxedError = Box<dyn std::error::Error>;

fn write_log(log: &[u8], packing: &Packing, writer: &mut RdbWriter) -> Result<(), BoxedError> {
    for effect in Effects::new(log) {
        let Ok(Effect::Key(space, key, KeyEffect::Put { kind, deadline, image })) = effect else {
            unreachable!("a capture only puts keys");
        };
        let metadata = Metadata { db: space.0 as usize, deadline, recency: None };
        if kind == Kind::String {
            writer.key(key, ValueRef::String(image), metadata)?;
        } else {
            let value =
                decode_image(kind, image.to_vec(), &[], packing).expect("it was just encoded");
            writer.key(key, value.as_ref(), metadata)?;
        }
    }
    Ok(())
}

struct RdbFile {
    path: PathBuf,
    compression: Compression,
}

impl RdbFile {
    /// The old file is replaced only by a whole new one.
    fn write(
        &self,
        fill: impl FnOnce(&mut RdbWriter) -> Result<(), BoxedError>,
    ) -> Result<(), String> {
        let draft = self.path.with_file_name(format!("temp-{}.rdb", std::process::id()));
        let write = || {
            let out = BufWriter::with_capacity(1 << 16, File::create(&draft)?);
            let mut writer = Writer::new(out, self.compression)?;
            writer.aux(b"redis-ver", REDIS_VERSION.as_bytes())?;
            writer.aux(b"ctime", (UnixMillis::now().0 / 1000).to_string().as_bytes())?;
            fill(&mut writer)?;
            writer.finish()?.into_inner().map_err(io::Error::from)?.sync_all()?;
            fs::rename(&draft, &self.path)?;
            Ok(nds::sync_directory(self.path.parent().unwrap_or(Path::new(".")))?)
        };
        write().map_err(|error: BoxedError| {
            // It may not have been made.
            _ = fs::remove_file(&draft);
            self.failure(error)
        })
    }

    fn failure(&self, cause: impl std::fmt::Display) -> String {
        format!("cannot save {}: {cause}", self.path.display())
    }
}
