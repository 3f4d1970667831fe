//! CRC-64/Jones, as Redis computes it.

use std::io::{self, Read, Write};

use crc::{CRC_64_REDIS, Crc, Digest, Table};

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    CRC.checksum(bytes)
}

/// Counts and sums the bytes that pass, in either direction.
pub(crate) struct Summed<T> {
    pub(crate) inner: T,
    digest: Digest<'static, u64, Table<16>>,
    count: u64,
}

impl<T> Summed<T> {
    pub(crate) fn new(inner: T) -> Self {
        Self { inner, digest: CRC.digest(), count: 0 }
    }

    pub(crate) fn checksum(&self) -> u64 {
        self.digest.clone().finalize()
    }

    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    fn add(&mut self, bytes: &[u8]) -> usize {
        self.digest.update(bytes);
        self.count += bytes.len() as u64;
        bytes.len()
    }
}

impl<R: Read> Read for Summed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buffer).map(|len| self.add(&buffer[..len]))
    }
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.inner.write(bytes).map(|len| self.add(&bytes[..len]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
