//! Reads a file, a key at a time.

use std::io::Read;

use keyspace::{Packing, Recency, UnixMillis, Value};

use crate::checksum::Summed;
use crate::format::{FIRST_VERSION_WITH_CHECKSUM, MAGIC, VERSION_MAX, opcode};
use crate::source::Source;
use crate::{Error, Metadata, Problem, Unsupported, decode};

pub enum Item {
    /// A fact about the file or its writer, such as `redis-ver` or `repl-offset`.
    Aux {
        name: Vec<u8>,
        value: Vec<u8>,
    },
    Key {
        key: Vec<u8>,
        value: Value,
        metadata: Metadata,
    },
    /// The source of a library of functions.
    Library(Vec<u8>),
    /// A collection without elements, which old versions of Redis could leave. Redis skips it.
    EmptyKey {
        key: Vec<u8>,
        db: usize,
    },
}

/// Yields the items of a file, and ends after the first error. The checksum comes last, so the items
/// are known to be sound only once it has ended without one.
///
/// It reads no byte past the end of the file, and so in small pieces: give it a buffered input, by
/// reference if something follows the file.
pub struct Reader<R> {
    source: Source<Summed<R>>,
    packing: Packing,
    version: u16,
    db: usize,
    /// The key whose value could not be read.
    key: Option<Vec<u8>>,
    has_ended: bool,
}

impl<R: Read> Reader<R> {
    /// Reads the header.
    pub fn new(input: R, packing: Packing) -> Result<Self, Error> {
        let source = Source::new(Summed::new(input), usize::MAX);
        let mut reader = Self { source, packing, version: 0, db: 0, key: None, has_ended: false };
        reader.version = reader.header().map_err(|problem| reader.locate(problem))?;
        Ok(reader)
    }

    pub fn version(&self) -> u16 {
        self.version
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.source.input.count()
    }

    fn header(&mut self) -> Result<u16, Problem> {
        let header = self.source.array::<9>()?;
        // Valkey has a magic of its own for the versions that Redis cannot load.
        let digits = [MAGIC, "VALKEY"].iter().find_map(|it| header.strip_prefix(it.as_bytes()));
        let digits =
            digits.filter(|it| it.iter().all(u8::is_ascii_digit)).ok_or(Problem::NotRdb)?;
        match digits.iter().fold(0, |high, digit| high * 10 + u16::from(digit - b'0')) {
            version @ 1..=VERSION_MAX => Ok(version),
            version => Err(Problem::Version(version)),
        }
    }

    fn item(&mut self) -> Result<Option<Item>, Problem> {
        let source = &mut self.source;
        let (mut deadline, mut recency) = (None, None);
        loop {
            match source.byte()? {
                opcode::DEADLINE_MILLIS => {
                    // Redis reads -1 as no deadline.
                    deadline = Some(i64::from_le_bytes(source.array()?)).filter(|&it| it != -1);
                }
                opcode::DEADLINE_SECONDS => {
                    deadline = Some(i64::from(i32::from_le_bytes(source.array()?)) * 1000);
                }
                opcode::IDLE_SECONDS => recency = Some(Recency::IdleSeconds(source.length()?)),
                opcode::FREQUENCY => recency = Some(Recency::Frequency(source.byte()?)),
                opcode::SELECT_DB => self.db = source.length()? as usize,
                // These are hints for sizing tables, and ours grow as they go.
                opcode::DB_SIZES => _ = (source.length()?, source.length()?),
                opcode::SLOT_SIZES => _ = (source.length()?, source.length()?, source.length()?),
                opcode::AUX => {
                    let (name, value) = (source.owned_string()?, source.owned_string()?);
                    return Ok(Some(Item::Aux { name, value }));
                }
                opcode::FUNCTION_1 => return Err(Problem::Unsupported(Unsupported::EarlyLibrary)),
                opcode::FUNCTION_2 => return Ok(Some(Item::Library(source.owned_string()?))),
                opcode::MODULE_AUX => {
                    return Err(Problem::Unsupported(Unsupported::module(source.length()?)));
                }
                opcode::END => return self.verify().map(|()| None),
                kind => {
                    let deadline = deadline.map(UnixMillis);
                    return self.key(kind, Metadata { db: self.db, deadline, recency }).map(Some);
                }
            }
        }
    }

    fn key(&mut self, kind: u8, metadata: Metadata) -> Result<Item, Problem> {
        let key = self.source.owned_string()?;
        match decode::value(&mut self.source, kind, &self.packing) {
            Ok(value) => Ok(Item::Key { key, value, metadata }),
            Err(Problem::Empty) => Ok(Item::EmptyKey { key, db: metadata.db }),
            Err(problem) => {
                self.key = Some(key);
                Err(problem)
            }
        }
    }

    fn verify(&mut self) -> Result<(), Problem> {
        if self.version < FIRST_VERSION_WITH_CHECKSUM {
            return Ok(());
        }
        let computed = self.source.input.checksum();
        // Zero is what `rdbchecksum no` writes.
        let stored = u64::from_le_bytes(self.source.array()?);
        if stored == computed || stored == 0 { Ok(()) } else { Err(Problem::Checksum) }
    }

    fn locate(&mut self, problem: Problem) -> Error {
        Error { problem, offset: self.offset(), key: self.key.take() }
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Item, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_ended {
            return None;
        }
        let item = self.item().map_err(|problem| self.locate(problem)).transpose();
        self.has_ended = !matches!(item, Some(Ok(_)));
        item
    }
}
