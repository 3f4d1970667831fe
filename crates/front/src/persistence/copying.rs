//! An RDB file of the data at one moment, for whoever wants one. Nothing forks. With NDS it is read from the
//! tables, so cold keys stay cold, and otherwise the shards capture themselves. A thread of its own writes it.

use std::io::{BufWriter, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keyspace::stored::{Effect, Effects, KeyEffect, decode_image};
use keyspace::{Fault, Feed, Keyspace, Kind, Packing, UnixMillis, ValueRef};
use nds::Export;
use rdb::{Compression, Metadata, Writer};
use script::Libraries;
use shard::Held;
use tokio::sync::mpsc;

use crate::handlers::REDIS_VERSION;
use crate::off_thread::in_thread;
use crate::scripting::stored_libraries;
use crate::settings;
use crate::worker::Worker;

/// How long, and for how many bytes, a shard copies itself before it goes back to its clients.
const SLICE: Duration = Duration::from_micros(500);
const SLICE_BYTES: usize = 1 << 20;

pub(super) type BoxedError = Box<dyn std::error::Error>;
type RdbWriter<'a> = Writer<BufWriter<&'a mut dyn Write>>;

/// Writes the whole file. It blocks.
pub(crate) type Fill = Box<dyn FnOnce(&mut dyn Write) -> Result<(), BoxedError> + Send>;

/// A point in time that has been fixed. It must be given to [`Worker::write_rdb`].
#[must_use]
pub(crate) enum Moment {
    Tables(Pin<Box<dyn Future<Output = Result<Export, Fault>>>>),
    Memory(Arc<Libraries>),
}

#[derive(Clone, Copy)]
pub(crate) struct Contents {
    pub(crate) has_keys: bool,
    pub(crate) has_libraries: bool,
    /// For a replica: the database that the commands after the file go on in.
    pub(crate) stream_db: Option<usize>,
}

impl Contents {
    pub(super) const ALL: Self = Self { has_keys: true, has_libraries: true, stream_db: None };
}

impl Worker {
    /// The caller has the `copy_turn`. The moment can also be a cut of the feeds.
    pub(crate) async fn fix_moment(&self, cuts_feeds: bool) -> (Moment, Vec<Feed>) {
        let server = self.server;
        if let Some(tier) = server.shards.tier() {
            let (export, feeds) = self.shard.export(tier, cuts_feeds).await;
            return (Moment::Tables(Box::pin(export)), feeds);
        }
        let begin = move |held: &mut Held<'_>| {
            held.keyspaces().iter_mut().for_each(Keyspace::begin_capture);
            let feeds = held.keyspaces().iter_mut().filter(|_| cuts_feeds).map(Keyspace::take_feed);
            (server.scripts.libraries.load_full(), feeds.collect())
        };
        let (libraries, feeds) = self.shard.hold(server.shards.all(), begin).await;
        (Moment::Memory(libraries), feeds)
    }

    /// Runs `deliver` on a thread of its own. The future must be run to its end.
    pub(crate) async fn write_rdb<R: Send + 'static>(
        &self,
        moment: Moment,
        contents: Contents,
        deliver: impl FnOnce(Fill) -> Result<R, BoxedError> + Send + 'static,
    ) -> Result<R, String> {
        let (config, hasher) = (self.server.config().clone(), self.server.shards.layout().hasher);
        let compression = if config.rdbcompression { Compression::Lzf } else { Compression::None };
        let start = |fill| in_thread("save", || deliver(fill).map_err(|error| error.to_string()));
        let libraries = match moment {
            Moment::Memory(libraries) => libraries,
            Moment::Tables(export) => {
                let export = export.await.map_err(|fault| fault.to_string())?;
                let body =
                    move |writer: &mut RdbWriter<'_>| write_export(&export, contents, writer);
                return start(file_of(body, contents, compression)).await;
            }
        };
        let packing = Packing::new(settings::for_keyspace(&config).packing, hasher);
        let (logs, mut incoming) = mpsc::channel::<Vec<u8>>(2 * config.threads);
        let body = move |writer: &mut RdbWriter<'_>| {
            libraries
                .iter()
                .filter(|_| contents.has_libraries)
                .try_for_each(|library| writer.library(&library.code))?;
            std::iter::from_fn(|| contents.has_keys.then(|| incoming.blocking_recv())?)
                .try_for_each(|log| write_log(&log, &packing, writer))
        };
        let written = start(file_of(body, contents, compression));
        self.capture(logs).await;
        written.await
    }

    async fn capture(&self, logs: mpsc::Sender<Vec<u8>>) {
        let mut left = self.server.shards.all();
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
    }
}

fn file_of(
    body: impl FnOnce(&mut RdbWriter<'_>) -> Result<(), BoxedError> + Send + 'static,
    contents: Contents,
    compression: Compression,
) -> Fill {
    Box::new(move |out| {
        let mut writer = Writer::new(BufWriter::with_capacity(1 << 16, out), compression)?;
        writer.aux(b"redis-ver", REDIS_VERSION.as_bytes())?;
        writer.aux(b"ctime", (UnixMillis::now().0 / 1000).to_string().as_bytes())?;
        if let Some(db) = contents.stream_db {
            writer.aux(b"repl-stream-db", db.to_string().as_bytes())?;
        }
        body(&mut writer)?;
        Ok(writer.finish().map(drop)?)
    })
}

fn write_export(
    export: &Export,
    contents: Contents,
    writer: &mut RdbWriter<'_>,
) -> Result<(), BoxedError> {
    stored_libraries(&export.ledger)
        .filter(|_| contents.has_libraries)
        .try_for_each(|code| writer.library(code))?;
    if !contents.has_keys {
        return Ok(());
    }
    export.for_each(|mut key| {
        let value = export.value_of(&mut key)?;
        let metadata = Metadata { db: key.db, deadline: key.deadline, recency: None };
        Ok(writer.key(&key.key, value.as_ref(), metadata)?)
    })
}

fn capture_for_a_slice(held: &mut Held<'_>) -> Option<Vec<Vec<u8>>> {
    let end = Instant::now() + SLICE;
    held.keyspaces()[0].capture_some(|bytes| bytes >= SLICE_BYTES || Instant::now() >= end)
}

fn write_log(log: &[u8], packing: &Packing, writer: &mut RdbWriter<'_>) -> Result<(), BoxedError> {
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
