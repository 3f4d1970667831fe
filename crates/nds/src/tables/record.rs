//! What is stored for one key.

use keyspace::stored::{Decoder, Encoder, Malformed, kind_code, kind_of_code};
use keyspace::{Kind, Stored, UnixMillis};

use super::Extent;

/// In the byte that holds the kind.
const HAS_DEADLINE: u8 = 0x80;

/// Bytes that are in the record, or in a value file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Blob {
    Inline(Vec<u8>),
    Extent(Extent),
}

impl Blob {
    pub fn len(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Extent(extent) => extent.len,
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.number(self.len() << 1 | u64::from(matches!(self, Self::Extent(_))));
        match self {
            Self::Inline(bytes) => out.extend_from_slice(bytes),
            Self::Extent(extent) => {
                out.number(extent.file);
                out.number(extent.offset);
                out.extend(extent.check.to_le_bytes());
            }
        }
    }

    fn decode(input: &mut Decoder<'_>) -> Result<Self, Malformed> {
        let tagged = input.number()?;
        let len = tagged >> 1;
        if tagged & 1 == 0 {
            return Ok(Self::Inline(input.bytes(len as usize)?.to_vec()));
        }
        let (file, offset) = (input.number()?, input.number()?);
        Ok(Self::Extent(Extent { file, offset, len, check: u32::from_le_bytes(input.array()?) }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    /// The end of the run that wrote it. A flush that is done again passes over what it has done.
    pub stamp: u64,
    pub written_seconds: u32,
    pub kind: Kind,
    pub deadline: Option<UnixMillis>,
    pub name: Blob,
    pub image: Blob,
    /// Changes to the image, oldest first. Each is more than twice as long as the next.
    pub edits: Vec<Blob>,
}

impl Record {
    pub fn outline(&self) -> Stored {
        let stored_bytes = self.edits.iter().chain([&self.image]).map(Blob::len).sum::<u64>();
        Stored {
            kind: self.kind,
            deadline: self.deadline,
            written: UnixMillis(i64::from(self.written_seconds) * 1000),
            stored_bytes: stored_bytes as usize,
            value: None,
        }
    }

    pub fn extents(&mut self) -> impl Iterator<Item = &mut Extent> {
        let blobs = [&mut self.name, &mut self.image].into_iter().chain(&mut self.edits);
        blobs.filter_map(|blob| if let Blob::Extent(extent) = blob { Some(extent) } else { None })
    }

    pub fn encode_all(records: &[Self]) -> Vec<u8> {
        let mut out = Vec::with_capacity(64);
        for record in records {
            out.number(record.stamp);
            out.extend(record.written_seconds.to_le_bytes());
            out.push(kind_code(record.kind) | record.deadline.map_or(0, |_| HAS_DEADLINE));
            out.extend(record.deadline.iter().flat_map(|deadline| deadline.0.to_le_bytes()));
            record.name.encode(&mut out);
            record.image.encode(&mut out);
            out.number(record.edits.len() as u64);
            record.edits.iter().for_each(|edit| edit.encode(&mut out));
        }
        out
    }

    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let (input, mut records) = (&mut Decoder(bytes), Vec::with_capacity(1));
        while !input.is_empty() {
            let (stamp, written_seconds) = (input.number()?, u32::from_le_bytes(input.array()?));
            let code = input.byte()?;
            let deadline = (code & HAS_DEADLINE != 0).then(|| input.array()).transpose()?;
            records.push(Self {
                stamp,
                written_seconds,
                kind: kind_of_code(code & !HAS_DEADLINE)?,
                deadline: deadline.map(|bytes| UnixMillis(i64::from_le_bytes(bytes))),
                name: Blob::decode(input)?,
                image: Blob::decode(input)?,
                edits: (0..input.size()?).map(|_| Blob::decode(input)).collect::<Result<_, _>>()?,
            });
        }
        Ok(records)
    }
}
