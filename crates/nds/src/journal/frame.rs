//! The header in front of each cut's effects.

use keyspace::UnixMillis;
use keyspace::stored::Decoder;

pub(super) const MAGIC: [u8; 4] = *b"RKJF";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    /// Frames count from 1, without gaps.
    pub position: u64,
    /// The last frame that was durable when this one was written. A bad frame that a later one
    /// vouches for in this way has been damaged, and not torn by a crash.
    pub vouches_for: u64,
    pub time: UnixMillis,
    pub body_len: u64,
    pub body_crc: u32,
}

impl Header {
    pub const LEN: usize = 44;

    pub fn new(position: u64, vouches_for: u64, time: UnixMillis, logs: &[Vec<u8>]) -> Self {
        let mut crc = crc32fast::Hasher::new();
        logs.iter().for_each(|log| crc.update(log));
        let body_len = logs.iter().map(|log| log.len() as u64).sum();
        Self { position, vouches_for, time, body_len, body_crc: crc.finalize() }
    }

    pub fn encode(self, seed: u64) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        for number in [self.position, self.vouches_for, self.time.0 as u64, self.body_len] {
            bytes.extend(number.to_le_bytes());
        }
        bytes.extend(self.body_crc.to_le_bytes());
        bytes.extend(checksum(seed, &bytes).to_le_bytes());
        bytes
    }

    /// `None` unless `bytes` starts with a header of this directory.
    pub fn decode(bytes: &[u8], seed: u64) -> Option<Self> {
        let (fields, crc) = bytes.get(..Self::LEN)?.split_last_chunk()?;
        let mut input = Decoder(fields.strip_prefix(&MAGIC)?);
        let mut number = || input.array().map(u64::from_le_bytes).ok();
        let (position, vouches_for) = (number()?, number()?);
        let (time, body_len) = (UnixMillis(number()? as i64), number()?);
        let body_crc = input.array().map(u32::from_le_bytes).ok()?;
        (checksum(seed, fields) == u32::from_le_bytes(*crc)).then_some(Self {
            position,
            vouches_for,
            time,
            body_len,
            body_crc,
        })
    }
}

/// The seed is secret, so no client's value can pass for a header.
fn checksum(seed: u64, fields: &[u8]) -> u32 {
    crc32fast::hash(&[&seed.to_le_bytes(), fields].concat())
}
