//! Writes a file, a key at a time.

use std::io::{Error, ErrorKind, Result, Write};

use keyspace::{Recency, ValueRef};

use crate::checksum::Summed;
use crate::encode::Encoding;
use crate::format::{MAGIC, VERSION_WRITTEN, opcode};
use crate::sink::Sink;
use crate::{Compression, Metadata, Problem, payload};

/// Keys may come in any order of databases, but each only once. The file is whole after
/// [`Self::finish`], if no write has failed.
///
/// It writes in small pieces: give it a buffered output.
pub struct Writer<W> {
    sink: Sink<Summed<W>>,
    db: Option<usize>,
}

impl<W: Write> Writer<W> {
    /// Writes the header.
    pub fn new(out: W, compression: Compression) -> Result<Self> {
        let mut sink = Sink::new(Summed::new(out), compression);
        write!(sink.out, "{MAGIC}{VERSION_WRITTEN:04}")?;
        Ok(Self { sink, db: None })
    }

    pub fn aux(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        self.sink.bytes(&[opcode::AUX])?;
        self.sink.string(name)?;
        self.sink.string(value)
    }

    /// Writes the source of a library of functions.
    pub fn library(&mut self, code: &[u8]) -> Result<()> {
        self.sink.bytes(&[opcode::FUNCTION_2])?;
        self.sink.string(code)
    }

    pub fn key(&mut self, key: &[u8], value: ValueRef<'_>, metadata: Metadata) -> Result<()> {
        let encoding = Encoding::of(value);
        self.start_key(key, encoding.kind, metadata)?;
        encoding.write(&mut self.sink)
    }

    /// Like [`Self::key`], for a value that [`dump`](crate::dump) serialized earlier or on another
    /// thread. It is copied without being decoded, once its checksum has been verified.
    pub fn dumped_key(&mut self, key: &[u8], payload: &[u8], metadata: Metadata) -> Result<()> {
        let (&kind, value) = payload::open(payload, VERSION_WRITTEN)
            .and_then(|body| body.split_first().ok_or(Problem::Truncated))
            .map_err(|problem| Error::new(ErrorKind::InvalidData, problem))?;
        self.start_key(key, kind, metadata)?;
        self.sink.bytes(value)
    }

    /// Ends the file, and flushes the output.
    pub fn finish(mut self) -> Result<W> {
        self.sink.bytes(&[opcode::END])?;
        self.sink.bytes(&self.sink.out.checksum().to_le_bytes())?;
        self.sink.out.flush()?;
        Ok(self.sink.out.inner)
    }

    fn start_key(&mut self, key: &[u8], kind: u8, metadata: Metadata) -> Result<()> {
        let sink = &mut self.sink;
        if self.db.replace(metadata.db) != Some(metadata.db) {
            sink.bytes(&[opcode::SELECT_DB])?;
            sink.length(metadata.db as u64)?;
        }
        if let Some(deadline) = metadata.deadline {
            sink.bytes(&[opcode::DEADLINE_MILLIS])?;
            sink.bytes(&deadline.0.to_le_bytes())?;
        }
        match metadata.recency {
            Some(Recency::IdleSeconds(seconds)) => {
                sink.bytes(&[opcode::IDLE_SECONDS])?;
                sink.length(seconds)?;
            }
            Some(Recency::Frequency(frequency)) => sink.bytes(&[opcode::FREQUENCY, frequency])?,
            None => {}
        }
        sink.bytes(&[kind])?;
        sink.string(key)
    }
}
