//! Expired keys on their way to the expiry stream, which may be on another shard.
//!
//! With a disk tier, the effect that removes a key is followed by one that enters it in the ledger.
//! Whoever appends it to the stream strikes it out in the same command. So however the journal is
//! cut, the key is in exactly one of the three places.

use std::collections::VecDeque;

use crate::entry::Entry;
use crate::stored::{Decoder, Encoder, Malformed, decode_image, encode_image};
use crate::stored::{kind_code, kind_of_code};
use crate::table::Slot;
use crate::{Keyspace, Packing, UnixMillis, Value};

/// How the names of these records begin in the ledger.
const PREFIX: &[u8] = b"expired:";

/// What a record costs besides its bytes.
const OVERHEAD_BYTES: usize = 96;

/// An expired key, as it was.
pub struct Lapse {
    pub db: usize,
    pub key: Box<[u8]>,
    pub deadline: UnixMillis,
    pub value: Value,
}

#[derive(Default)]
pub(crate) struct Lapses {
    /// Oldest first. A name is empty without a disk tier.
    records: VecDeque<(Box<[u8]>, Vec<u8>)>,
    bytes: usize,
    /// How many there have been.
    count: u64,
}

impl Lapses {
    fn push(&mut self, name: Box<[u8]>, record: Vec<u8>) {
        self.bytes += record.len() + OVERHEAD_BYTES;
        self.count += 1;
        self.records.push_back((name, record));
    }
}

impl Keyspace {
    pub(crate) fn note_lapse(&mut self, db: usize, entry: &Entry, now: UnixMillis) {
        let (value, mut record) = (entry.value(), Vec::new());
        record.number(db as u64);
        record.string(entry.key());
        record.extend(entry.deadline().unwrap_or(now).0.to_le_bytes());
        record.push(kind_code(value.kind()));
        encode_image(value, &mut record);
        let mut name = Box::default();
        if self.has_tier() {
            // Names sort by age, and no other shard or run of the server makes the same.
            let numbers = [now.0 as u64, self.lapses.count, self.rng.u64(..)].map(u64::to_be_bytes);
            name = [PREFIX, numbers.as_flattened()].concat().into();
            self.write_ledger(&name, Some(&record));
        }
        self.lapses.push(name, record);
    }

    /// Takes back a record of the ledger, if it is one of these. Call this in the order of names.
    pub fn recover_lapse(&mut self, name: &[u8], record: &[u8]) {
        if name.starts_with(PREFIX) {
            self.lapses.push(name.into(), record.into());
        }
    }

    /// How many expired keys are waiting, and their memory. While there is no stream, they are kept
    /// but do not count.
    #[inline]
    pub fn waiting_lapses(&self) -> (usize, usize) {
        if self.settings.departures.to_stream {
            (self.lapses.records.len(), self.lapses.bytes)
        } else {
            (0, 0)
        }
    }

    /// The one that has waited longest.
    pub fn first_lapse(&self) -> Option<Result<Lapse, Malformed>> {
        self.lapses.records.front().map(|(_, record)| decode(record, &self.packing()))
    }

    pub fn strike_first_lapse(&mut self) {
        if let Some((name, record)) = self.lapses.records.pop_front() {
            self.lapses.bytes -= record.len() + OVERHEAD_BYTES;
            self.write_ledger(&name, None);
        }
        if self.lapses.records.is_empty() {
            self.lapses.records.shrink_to(1024);
        }
    }
}

fn decode(record: &[u8], packing: &Packing) -> Result<Lapse, Malformed> {
    let mut input = Decoder(record);
    let (db, key) = (input.size()?, input.string()?.into());
    let (deadline, kind) = (i64::from_le_bytes(input.array()?), kind_of_code(input.byte()?)?);
    let value = decode_image(kind, input.0.to_vec(), &[], packing)?;
    Ok(Lapse { db, key, deadline: UnixMillis(deadline), value })
}
