//! A record in NDS's ledger that says which place in a history the stored data is at. With it, a restart needs no
//! full copy.
//!
//! A replica writes it with each of its primary's writes, so it survives a crash. A primary writes it only as it
//! stops, and erases it before its first write.

use std::sync::atomic::Ordering::Relaxed;

use keyspace::Mode;
use nds::Ledger;
use shard::{Demand, Held, ShardSet};

use super::history::{History, Place};
use crate::Server;
use crate::worker::Worker;

const NAME: &[u8] = b"replication";

/// In the place of a place, while the data is part of a copy.
const INCOMPLETE: &[u8] = b"incomplete";

fn decode(record: &[u8]) -> Option<Place> {
    let [history, offset, db] = str::from_utf8(record).ok()?.split(' ').collect::<Vec<_>>()[..]
    else {
        return None;
    };
    Some(Place { history: history.into(), offset: offset.parse().ok()?, db: db.parse().ok()? })
}

/// Whoever passes shards to these holds the first.
impl Server {
    pub(crate) fn recover_bookmark(&self, ledger: &Ledger) {
        let Some((_, record)) = ledger.iter().find(|(name, _)| name[..] == *NAME) else { return };
        self.replication.is_bookmarked.store(true, Relaxed);
        self.replication.is_incomplete.store(record[..] == *INCOMPLETE, Relaxed);
        if let Some(place) = decode(record).filter(|it| it.db < self.shards.layout().databases) {
            self.replication.source.lock().history = History::from(place);
        }
    }

    pub(super) fn write_bookmark(
        &self,
        held: &mut Held<'_>,
        Place { history, offset, db }: &Place,
    ) {
        self.replication.is_incomplete.store(false, Relaxed);
        if self.shards.tier().is_some() {
            self.replication.is_bookmarked.store(true, Relaxed);
            held.keyspaces()[0]
                .write_ledger(NAME, Some(format!("{history} {offset} {db}").as_bytes()));
        }
    }

    /// Until there is a place again, even a restart does not make Sentinel take this server for a replica.
    pub(super) fn mark_incomplete(&self, held: &mut Held<'_>) {
        self.replication.is_bookmarked.store(true, Relaxed);
        self.replication.is_incomplete.store(true, Relaxed);
        held.keyspaces()[0].write_ledger(NAME, Some(INCOMPLETE));
    }

    pub(super) fn erase_bookmark(&self, held: &mut Held<'_>) {
        self.replication.is_incomplete.store(false, Relaxed);
        if self.replication.is_bookmarked.swap(false, Relaxed) {
            held.keyspaces()[0].write_ledger(NAME, None);
        }
    }
}

impl Worker {
    /// Nothing may be written after this.
    pub(crate) async fn bookmark(&self) {
        let (server, mut demand) = (self.server, Demand::default());
        // A client that has been killed may have left a job that waits for the disk.
        demand.claim_everything(Mode::Read);
        self.shard.hold_for(server.shards.all(), Some(demand), |_| ()).await;
        server.complete_history().await;
        let write = move |held: &mut Held<'_>| {
            let place = server.replication.source.lock().history.place();
            place.iter().for_each(|place| server.write_bookmark(held, place));
        };
        self.shard.hold(ShardSet::only(0), write).await;
    }

    /// The data is about to be changed from outside any history.
    pub(crate) async fn leave_history(&self) {
        let server = self.server;
        self.shard.hold(ShardSet::only(0), |held| server.forget_history(held)).await;
    }
}
