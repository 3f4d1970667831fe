//! Logs in to a primary, and finds our place in its history, with a full copy if need be.
//!
//! A copy goes to a file and is read through before anything is deleted. So a link that breaks, or a
//! type that we lack, leaves the data as it was.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keyspace::{Free, Mode};
use shard::{Demand, Held};
use tokio::sync::mpsc;
use tracing::info;

use super::link::{Broken, Link};
use super::{Follower, Place, Stage};
use crate::off_thread::in_thread;
use crate::persistence::{Origin, check_file};
use crate::restrictions::Restriction;
use crate::worker::Worker;

const READ_BYTES: usize = 256 * 1024;

/// What ends a copy that is sent without its length.
const MARK_LEN: usize = 40;

impl Follower {
    pub(super) async fn synchronize(
        self,
        worker: &'static Worker,
        link: &mut Link,
    ) -> Result<Place, Broken> {
        self.log_in(link).await?;
        let known = self.place();
        let (history, offset) = known
            .as_ref()
            .map_or(("?", "-1".into()), |place| (&*place.history, (place.offset + 1).to_string()));
        let reply = link.call(&[b"PSYNC", history.as_bytes(), offset.as_bytes()]).await?;
        match (&reply.split(' ').collect::<Vec<_>>()[..], known) {
            (["+CONTINUE", renamed @ ..], Some(place)) => {
                info!(offset = place.offset, "going on from where the link broke");
                Ok(Place {
                    history: renamed.first().map_or(place.history, |&it| it.into()),
                    ..place
                })
            }
            (["+FULLRESYNC", history, offset], _) if let Ok(offset) = offset.parse() => {
                self.update(|state| state.stage = Stage::Copying);
                let db = self.copy(worker, link).await?;
                Ok(Place { history: (*history).into(), offset, db })
            }
            _ => Err(Broken::Link(format!("PSYNC was answered with: {reply}"))),
        }
    }

    async fn log_in(self, link: &mut Link) -> Result<(), Broken> {
        let config = self.server.config().clone();
        let (command, reply) = match (&config.masteruser, &config.masterauth) {
            (Some(user), Some(password)) => ("AUTH", link.call(&[b"AUTH", user, password]).await?),
            (None, Some(password)) => ("AUTH", link.call(&[b"AUTH", password]).await?),
            (_, None) => ("PING", link.call(&[b"PING"]).await?),
        };
        if !(reply.starts_with('+') || reply.starts_with("-NOPERM")) {
            // An error may quote its command.
            let code = reply.split(' ').next().unwrap_or_default();
            let reply = if command == "AUTH" { code } else { &reply };
            let hint =
                if code == "-NOAUTH" || command == "AUTH" { "; check 'masterauth'" } else { "" };
            return Err(Broken::Link(format!("{command} was answered with {reply}{hint}")));
        }
        // An old primary knows neither, and does without.
        link.call(&[b"REPLCONF", b"listening-port", config.port.to_string().as_bytes()]).await?;
        link.call(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]).await.map(drop)
    }

    /// Replaces all data with the primary's. Returns the database that its commands go on in.
    async fn copy(self, worker: &'static Worker, link: &mut Link) -> Result<usize, Broken> {
        let (server, file) = (self.server, self.receive(link).await?);
        let mut loading = std::pin::pin!(self.load(worker, file));
        loop {
            // The primary takes an empty line as a sign of life. The load must run to its end, and
            // a link that has broken meanwhile shows afterwards.
            match tokio::time::timeout(Duration::from_secs(1), &mut loading).await {
                Ok(loaded) => {
                    return loaded
                        .inspect(|_| server.restrictions.set(Restriction::Loading, false));
                }
                Err(_) => _ = link.send_bytes(b"\n").await,
            }
        }
    }

    async fn load(self, worker: &'static Worker, file: File) -> Result<usize, Broken> {
        let server = self.server;
        let refused =
            |problem| Broken::Refused(format!("its RDB file cannot be loaded: {problem}"));
        let (config, hasher) = (server.config().clone(), server.shards.layout().hasher);
        let check =
            move || check_file(&file, &config, hasher, &server.persistence.loading).map(|()| file);
        let file = in_thread("load", check).await.map_err(refused)?;
        self.empty(worker).await?;
        match worker.load(file, Origin::Primary).await {
            Ok(loaded) => {
                info!(keys = loaded.keys, "loaded a full copy from the primary");
                Ok(loaded
                    .stream_db
                    .filter(|&db| db < server.shards.layout().databases)
                    .unwrap_or(0))
            }
            Err(problem) => {
                // Part of a copy must not pass for the whole.
                let emptied = self.empty(worker).await;
                server.restrictions.set(Restriction::Loading, false);
                emptied.and(Err(refused(problem)))
            }
        }
    }

    /// Deletes every key, and from the same moment refuses clients, who could otherwise promote us.
    async fn empty(self, worker: &Worker) -> Result<(), Broken> {
        let mut demand = Demand::default();
        demand.claim_everything(Mode::Write);
        let empty = move |held: &mut Held<'_>| {
            self.is_current().then(|| {
                self.server.restrictions.set(Restriction::Loading, true);
                self.update(|state| state.place = None);
                held.with_db(0, |db| db.flush_all(Free::Lazily));
                self.server.scripts.replace_libraries(held, Default::default());
            })
        };
        worker
            .shard
            .hold_for(self.server.shards.all(), Some(demand), empty)
            .await
            .ok_or(Broken::Ended)
    }

    /// Receives an RDB file, with its length ahead of it or a mark behind it, into one without a name.
    async fn receive(self, link: &mut Link) -> Result<File, Broken> {
        let header = link.line().await?;
        let (mark, mut left) =
            match (header.strip_prefix("$EOF:"), header.strip_prefix('$').map(str::parse)) {
                (Some(mark), _) if mark.len() == MARK_LEN => (mark.as_bytes(), u64::MAX),
                (_, Some(Ok(len))) => (&[][..], len),
                _ => return Err(Broken::Link(format!("a copy began with: {header}"))),
            };
        let (dir, (blocks, mut incoming)) =
            (self.server.config().dir.clone(), mpsc::channel::<Vec<u8>>(4));
        let written = in_thread("receive", move || {
            let write = |mut file: File| {
                std::iter::from_fn(|| incoming.blocking_recv())
                    .try_for_each(|it| file.write_all(&it))?;
                Ok(file)
            };
            let file = tempfile::tempfile_in(&dir).and_then(write);
            file.map_err(|error| format!("cannot keep its copy in {}: {error}", dir.display()))
        });

        let mut block = Vec::new();
        while left > 0 {
            block.reserve(READ_BYTES);
            let len = link.read(&mut block, left).await? as u64;
            self.server.replication.received_bytes.fetch_add(len, Relaxed);
            left = if !mark.is_empty() && block.ends_with(mark) { 0 } else { left - len };
            // The end of what has come may be the start of the mark.
            let rest = block.split_off(block.len().saturating_sub(mark.len()));
            if blocks.send(std::mem::replace(&mut block, rest)).await.is_err() {
                break;
            }
        }
        drop(blocks);
        written.await.map_err(Broken::Refused)
    }
}
