//! Reads an RDB file into the shards. A thread decodes it, a little ahead of them, and room is made
//! after each batch; so with NDS a file of any size goes through `maxmemory`.

use std::fs::File;
use std::io::{BufReader, Seek};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use config::Config;
use keyspace::{Access, Depth, Expiry, KeyHasher, Mode, Packing, UnixMillis, Value};
use rdb::{Item, Metadata, Reader};
use script::{Engine, Libraries};
use shard::{Demand, Held};
use tokio::sync::mpsc;

use super::Farewell;
use crate::off_thread::in_thread;
use crate::scripting::load_libraries;
use crate::worker::Worker;
use crate::{Server, settings};

/// A batch ends at whichever of these it reaches first.
const BATCH_KEYS: usize = 512;
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Keys whose deadlines have passed are left out.
    File,
    /// They are kept, for the primary to delete.
    Primary,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Loaded {
    pub keys: u64,
    pub expired: u64,
    /// The database that the primary's commands go on in, if the file says.
    pub(crate) stream_db: Option<usize>,
}

/// How much of a file has been read.
#[derive(Default)]
pub struct Progress {
    done: AtomicU64,
    total: AtomicU64,
}

impl Progress {
    /// The bytes that have been read, and all of them.
    pub fn bytes(&self) -> (u64, u64) {
        (self.done.load(Relaxed), self.total.load(Relaxed))
    }
}

type Key = (Vec<u8>, Value, Metadata);

/// Passes on every key of a file, and returns its libraries. It fails at the first thing that could not be loaded.
fn read_file(
    mut file: &File,
    (config, hasher): (&Config, KeyHasher),
    progress: &Progress,
    mut take: impl FnMut(Key) -> Result<(), String>,
) -> Result<(Loaded, Libraries), String> {
    let len =
        file.rewind().and_then(|()| file.metadata()).map_err(|error| error.to_string())?.len();
    progress.done.store(0, Relaxed);
    progress.total.store(len, Relaxed);
    let packing = Packing::new(settings::for_keyspace(config).packing, hasher);
    let input = BufReader::with_capacity(1 << 16, file);
    let (mut reader, mut loaded) =
        (Reader::new(input, packing).map_err(|it| it.to_string())?, Loaded::default());
    let mut codes = Vec::new();
    while let Some(item) = reader.next() {
        progress.done.store(reader.offset(), Relaxed);
        match item.map_err(|error| error.to_string())? {
            Item::Key { metadata: Metadata { db, .. }, .. } if db >= config.databases => {
                return Err(format!("it has keys in database {db}; raise 'databases' above that"));
            }
            Item::Key { key, value, metadata } => take((key, value, metadata))?,
            Item::Aux { name, value } if name == b"repl-stream-db" => {
                loaded.stream_db = resp::parse_integer(&value).and_then(|db| db.try_into().ok());
            }
            Item::Aux { name, value } if name.starts_with(b"aof-") && value == b"1" => {
                return Err(
                    "it is only the start of an append-only file; have Redis load that and SAVE"
                        .into(),
                );
            }
            Item::Library(code) => codes.push(code),
            Item::Aux { .. } | Item::EmptyKey { .. } => {}
        }
    }
    progress.done.store(len, Relaxed);
    let engine = &mut Engine::new(config.script_max_memory);
    Ok((loaded, load_libraries(engine, codes.iter().map(Vec::as_slice))?))
}

/// Reads a whole RDB file without loading it, so that a bad one can be refused before anything is
/// changed. This blocks, and needs a stack of 8 MB.
pub fn check_file(
    file: &File,
    config: &Config,
    hasher: KeyHasher,
    progress: &Progress,
) -> Result<(), String> {
    read_file(file, (config, hasher), progress, |_| Ok(())).map(drop)
}

impl Worker {
    /// A key or a library of the file replaces one that exists.
    pub(crate) async fn load(&'static self, file: File, origin: Origin) -> Result<Loaded, String> {
        let (server, (batches, mut incoming)) = (self.server, mpsc::channel(2));
        let reading = in_thread("load", move || {
            let (mut batch, mut bytes, mut keys, mut expired) = (Vec::new(), 0, 0, 0);
            let send = |batch| batches.blocking_send(batch).map_err(|_| String::new());
            let (config, hasher) = (server.config().clone(), server.shards.layout().hasher);
            let (loaded, libraries) =
                read_file(&file, (&config, hasher), &server.persistence.loading, |key| {
                    if origin == Origin::File
                        && key.2.deadline.is_some_and(|it| it < UnixMillis::now())
                    {
                        expired += 1;
                        return Ok(());
                    }
                    (keys, bytes) = (keys + 1, bytes + key.0.len() + key.1.heap_bytes());
                    batch.push(key);
                    if batch.len() >= BATCH_KEYS || bytes >= BATCH_BYTES {
                        bytes = 0;
                        send(std::mem::take(&mut batch))?;
                    }
                    Ok(())
                })?;
            send(batch).map(|()| (Loaded { keys, expired, ..loaded }, libraries))
        });
        while let Some(batch) = incoming.recv().await {
            self.store(batch).await?;
        }
        let (loaded, libraries) = reading.await?;
        if libraries.iter().len() > 0 {
            self.store_libraries(libraries).await?;
        }
        *server.persistence.last_load.lock() = loaded;
        Ok(loaded)
    }

    async fn store_libraries(&self, added: Libraries) -> Result<(), String> {
        let (server, mut demand) = (self.server, Demand::default());
        demand.claim_everything(Mode::Write);
        let store = move |held: &mut Held<'_>| {
            let mut libraries = Libraries::clone(&server.scripts.libraries.load());
            libraries.join(&added, true).map(|()| {
                held.with_expiry(Expiry::Ignores, |held| {
                    server.scripts.replace_libraries(held, libraries)
                });
            })
        };
        let stored = self.shard.hold_for(server.shards.all(), Some(demand), store).await;
        stored.map_err(|error| {
            format!("its libraries clash with ours: {}", error.text.escape_ascii())
        })
    }

    async fn store(&self, batch: Vec<Key>) -> Result<(), String> {
        let server = self.server;
        let demand = server.shards.tier().map(|_| {
            let mut demand = Demand::default();
            batch
                .iter()
                .for_each(|(key, _, it)| demand.need(it.db, key, Depth::Outline, Mode::Write));
            demand
        });
        let store = move |held: &mut Held<'_>| {
            let stored = held.with_expiry(Expiry::Ignores, |held| {
                batch.into_iter().try_for_each(
                    |(key, value, Metadata { db, deadline, recency })| {
                        held.with_db(db, |view| {
                            view.prepare(&mut [(db, &key, Depth::Outline)])?;
                            view.open(&key, Access::Silent).restore(value, deadline, recency);
                            view.conclude()
                        })
                    },
                )
            });
            // As in Redis, loading raises no events.
            held.keyspaces().iter_mut().for_each(|keyspace| drop(keyspace.take_notifications()));
            stored
        };
        self.shard
            .hold_for(server.shards.all(), demand, store)
            .await
            .map_err(|it| it.to_string())?;
        self.make_room(usize::MAX).await;
        match server.shards.tier().and_then(|tier| tier.store().failure()) {
            Some(fault) => Err(fault.to_string()),
            None => Ok(()),
        }
    }
}

impl Server {
    /// Of the RDB file that is being loaded.
    pub fn load_progress(&self) -> &Progress {
        &self.persistence.loading
    }

    /// Adds the keys of an RDB file to the store and closes it, in the place of [`Self::serve`].
    pub async fn import(&'static self, file: File) -> Result<Loaded, String> {
        let _workers = self.spawn_workers().map_err(|error| error.to_string())?;
        let import = move |worker: &'static Worker| async move {
            worker.suspend_expiry().await;
            worker.recover_ledger().await.map_err(|error| error.to_string())?;
            worker.leave_history().await;
            let loaded = worker.load(file, Origin::File).await;
            let finished = worker.finish(Farewell::NoSave, Duration::MAX, false).await;
            loaded.and_then(|loaded| finished.map(|()| loaded))
        };
        self.on_first_worker(import).await
    }
}
