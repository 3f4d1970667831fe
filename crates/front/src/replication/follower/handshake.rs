//! Logs in to a primary, and finds our place in its history, with a full copy if need be.
//!
//! A copy goes to a file and is read through before anything is deleted. So a link that breaks, or a
//! type that we lack, leaves the data as it was.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keyspace::{Expiry, Free, Mode};
use shard::{Demand, Held};
use tokio::sync::mpsc;
use tracing::info;

use super::link::{Broken, Link};
use super::{Follower, Stage};
use crate::off_thread::in_thread;
use crate::persistence::{Origin, check_file};
use crate::replication::history::{History, Place};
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
        // A former primary offers its own history, which must have all its writes.
        self.server.complete_history().await;
        let known = self.with_source(|source| {
            source.history.is_lent = true;
            source.history.place()
        })?;
        let (history, offset) = known
            .as_ref()
            .map_or(("?", "-1".into()), |place| (&*place.history, (place.offset + 1).to_string()));
        let reply = link.call(&[b"PSYNC", history.as_bytes(), offset.as_bytes()]).await?;
        match (&reply.split(' ').collect::<Vec<_>>()[..], known) {
            (["+CONTINUE", renamed @ ..], Some(place)) => {
                info!(offset = place.offset, "going on from where the link broke");
                self.with_source(|source| {
                    if let Some(&name) = renamed.first().filter(|name| **name != place.history) {
                        source.history.rename(name.into());
                        source.dismiss_all(self.server);
                    }
                    source.history.end.clone()
                })
            }
            (["+FULLRESYNC", history, offset], _) if let Ok(offset) = offset.parse() => {
                self.update(|state| state.stage = Stage::Copying);
                self.copy(worker, link, Place { history: (*history).into(), offset, db: 0 }).await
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
        let own_port = if config.tls_replication && config.tls_port > 0 {
            config.tls_port
        } else {
            config.port
        };
        let port = Some(config.replica_announce_port).filter(|&it| it > 0).unwrap_or(own_port);
        link.call(&[b"REPLCONF", b"listening-port", port.to_string().as_bytes()]).await?;
        if let Some(host) = &config.replica_announce_ip {
            link.call(&[b"REPLCONF", b"ip-address", host]).await?;
        }
        link.call(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]).await.map(drop)
    }

    /// Replaces all data with the primary's. The copy says which database `place` has.
    async fn copy(
        self,
        worker: &'static Worker,
        link: &mut Link,
        place: Place,
    ) -> Result<Place, Broken> {
        let file = self.receive(link).await?;
        let mut loading = std::pin::pin!(self.load(worker, file, place));
        loop {
            // The primary takes an empty line as a sign of life. The load must run to its end, and
            // a link that has broken meanwhile shows afterwards.
            match tokio::time::timeout(Duration::from_secs(1), &mut loading).await {
                Ok(loaded) => return loaded,
                Err(_) => _ = link.send_bytes(b"\n").await,
            }
        }
    }

    async fn load(
        self,
        worker: &'static Worker,
        file: File,
        place: Place,
    ) -> Result<Place, Broken> {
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
                let db = loaded.stream_db.filter(|&db| db < server.shards.layout().databases);
                let place = Place { db: db.unwrap_or(0), ..place };
                let arrive = move |held: &mut Held<'_>| {
                    server.restrictions.set(Restriction::Loading, false);
                    self.with_source(|source| {
                        source.history = History::from(place.clone());
                        source.restart();
                    })?;
                    server.write_bookmark(held, &place);
                    Ok(place)
                };
                worker.shard.hold(server.shards.all(), arrive).await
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
                self.server.forget_history(held);
                self.server.mark_incomplete(held);
                held.with_expiry(Expiry::Ignores, |held| {
                    held.with_db(0, |db| db.flush_all(Free::Lazily));
                    self.server.scripts.replace_libraries(held, Default::default());
                });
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
