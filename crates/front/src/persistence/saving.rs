//! The copies that stay on disk, the RDB file and NDS's snapshot, and the `save` rules.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use commands::CommandError;
use keyspace::UnixMillis;
use shard::Tier;
use tokio::sync::oneshot;
use tracing::{error, info};

use super::copying::{BoxedError, Contents, Fill};
use crate::Server;
use crate::off_thread::in_thread;
use crate::restrictions::Restriction;
use crate::worker::Worker;

/// As in Redis: how long the rules wait after a save has failed.
const RETRY_MILLIS: i64 = 5000;

const UNSYNCED_BYTES_MAX: usize = 8 << 20;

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
        let export = self.shard.export(tier, false).await.0.await;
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
        let ((moment, _), target) = (self.fix_moment(false).await, path.clone());
        drop(fixed);
        let outcome =
            self.write_rdb(moment, Contents::ALL, move |fill| replace_file(&target, fill));
        let outcome =
            outcome.await.map_err(|cause| format!("cannot save {}: {cause}", path.display()));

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
}

/// Syncs as it goes. One sync of a whole large file would hold up everything else on the disk.
struct Paced {
    file: File,
    unsynced_bytes: usize,
}

impl Write for Paced {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= UNSYNCED_BYTES_MAX {
            self.unsynced_bytes = 0;
            match self.file.sync_data() {
                // It cannot be synced at all, which the last sync reports.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                synced => synced?,
            }
        }
        self.file.write(bytes).inspect(|written| self.unsynced_bytes += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// The old file is replaced only by a whole new one.
fn replace_file(path: &Path, fill: Fill) -> Result<(), BoxedError> {
    let draft = path.with_file_name(format!("temp-{}.rdb", std::process::id()));
    let write = || {
        let mut paced = Paced { file: File::create(&draft)?, unsynced_bytes: 0 };
        fill(&mut paced)?;
        paced.file.sync_all()?;
        fs::rename(&draft, path)?;
        Ok(nds::sync_directory(path.parent().unwrap_or(Path::new(".")))?)
    };
    // It may not have been made.
    write().inspect_err(|_| _ = fs::remove_file(&draft))
}
