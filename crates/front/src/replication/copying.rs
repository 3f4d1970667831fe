//! A full copy for a replica: an RDB file of the data at one offset of the history.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write};
use std::sync::Arc;

use tokio::sync::mpsc::Sender;

use super::history::Place;
use super::{Wanted, random_id};
use crate::clients::Client;
use crate::off_thread::in_thread;
use crate::persistence::{Contents, Fill, Moment};
use crate::restrictions::Restriction;
use crate::worker::Worker;

const PIECE_BYTES: usize = 256 * 1024;

pub(super) struct Order {
    pub client: Arc<Client>,
    pub wanted: Wanted,
    /// It is sent as it is made, and ends with a mark. Otherwise it goes to a file first, to learn its length.
    pub is_marked: bool,
    pub pieces: Sender<Piece>,
}

/// In this order.
pub(super) enum Piece {
    Place(Place),
    Bytes(Vec<u8>),
    End(Result<(), String>),
}

/// The way from a thread to the replica's connection.
struct Pipe(Sender<Piece>);

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        self.0.blocking_send(Piece::Bytes(piece.into())).or(Err(io::ErrorKind::BrokenPipe))?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Worker {
    pub(super) async fn make_copy(&'static self, order: Order) {
        let outcome = self.copy(&order).await.map_err(|cause| format!("its copy failed: {cause}"));
        _ = order.pieces.send(Piece::End(outcome)).await;
    }

    async fn copy(
        &'static self,
        Order { client, wanted, is_marked, pieces }: &Order,
    ) -> Result<(), String> {
        let turn = self.server.persistence.copy_turn.lock().await;
        if pieces.is_closed() {
            return Ok(());
        }
        let (moment, place) = self.fix_place(client).await;
        if let Some(place) = &place {
            _ = pieces.send(Piece::Place(place.clone())).await;
        }
        let contents = Contents {
            has_keys: *wanted == Wanted::Everything,
            has_libraries: *wanted != Wanted::Nothing,
            stream_db: place.as_ref().map(|it| it.db),
        };
        let (pipe, dir) = (Pipe(pieces.clone()), self.server.config().dir.clone());
        if place.is_none() {
            return self
                .write_rdb(moment, contents, |_| Err("the data is being replaced".into()))
                .await;
        }
        if *is_marked {
            return self.write_rdb(moment, contents, |fill| send_marked(pipe, fill)).await;
        }
        let keep = move |fill: Fill| {
            let mut file = tempfile::tempfile_in(dir)?;
            fill(&mut file).map(|()| file)
        };
        let file = self.write_rdb(moment, contents, keep).await?;
        drop(turn);
        in_thread("send", || send_file(pipe, file).map_err(|error| error.to_string())).await
    }

    /// From the place on, the history is kept for the replica. There is none if it has been dismissed.
    async fn fix_place(&'static self, client: &Client) -> (Moment, Option<Place>) {
        let (server, replication) = (self.server, &self.server.replication);
        let _turn = replication.turn.lock().await;
        let start_feeding = |held: &mut shard::Held<'_>| {
            if !server.restrictions.has(Restriction::Replica) {
                server.replication.source.lock().history.start_keeping();
                server.set_feeding(held, true);
            }
        };
        self.shard.hold(server.shards.all(), start_feeding).await;
        let (cut, (moment, feeds)) = (replication.cuts.begin(), self.fix_moment(true).await);
        let (is_in_step, place) = {
            let mut source = replication.source.lock();
            let is_in_step = cut.finish(server, &mut source, &feeds);
            let (place, replica) = (source.history.place(), source.replica(client));
            let assign = |(place, replica): (Place, &mut super::source::Replica)| {
                replica.next = Some(place.offset);
                place
            };
            (is_in_step, place.zip(replica).filter(|_| is_in_step).map(assign))
        };
        if !is_in_step {
            self.start_over().await;
        }
        (moment, place)
    }
}

fn send_marked(pipe: Pipe, fill: Fill) -> Result<(), Box<dyn std::error::Error>> {
    let (mut out, mark) = (BufWriter::with_capacity(PIECE_BYTES, pipe), random_id());
    write!(out, "$EOF:{mark}\r\n")?;
    fill(&mut out)?;
    out.write_all(mark.as_bytes())?;
    Ok(out.flush()?)
}

fn send_file(pipe: Pipe, mut file: File) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(PIECE_BYTES, pipe);
    write!(out, "${}\r\n", file.stream_position()?)?;
    file.rewind()?;
    io::copy(&mut file, &mut out)?;
    out.flush()
}
