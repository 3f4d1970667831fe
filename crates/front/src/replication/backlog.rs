//! The last part of a stream of bytes. All replicas read the one copy.

use std::collections::VecDeque;

/// In blocks, so that growing never moves anything.
const BLOCK_BYTES: usize = 32 * 1024;

/// Offsets count from the beginning of the stream.
pub(super) struct Backlog {
    start: u64,
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    len: usize,
}

impl Backlog {
    pub fn starting_at(start: u64) -> Self {
        Self { start, blocks: VecDeque::new(), len: 0 }
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    pub fn heap_bytes(&self) -> usize {
        self.blocks.len() * BLOCK_BYTES
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (index, used) = (self.len / BLOCK_BYTES, self.len % BLOCK_BYTES);
            if used == 0 {
                self.blocks.push_back(Vec::with_capacity(BLOCK_BYTES));
            }
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_BYTES - used));
            self.blocks[index].extend_from_slice(part);
            (self.len, bytes) = (self.len + part.len(), rest);
        }
    }

    /// Drops the whole blocks before `offset`.
    pub fn keep_from(&mut self, offset: u64) {
        let count = offset.min(self.end()).saturating_sub(self.start) as usize / BLOCK_BYTES;
        self.blocks.drain(..count);
        self.start += (count * BLOCK_BYTES) as u64;
        self.len -= count * BLOCK_BYTES;
    }

    /// Appends what there is from `offset` on to `out`, until that has about `bytes_max`.
    pub fn read(&self, offset: u64, bytes_max: usize, out: &mut Vec<u8>) {
        let at = (offset - self.start) as usize;
        let mut skipped = at % BLOCK_BYTES;
        for block in self.blocks.range(at / BLOCK_BYTES..).take(bytes_max.div_ceil(BLOCK_BYTES)) {
            out.extend_from_slice(&block[std::mem::take(&mut skipped)..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_kept_offset_reads_what_was_pushed() {
        let (mut rng, mut backlog, mut stream) =
            (fastrand::Rng::with_seed(1), Backlog::starting_at(7), vec![0; 7]);
        for round in 0..200 {
            let len = [rng.usize(..100), BLOCK_BYTES, rng.usize(..3 * BLOCK_BYTES)][round / 9 % 3];
            let mut bytes = vec![0; if round == 0 { BLOCK_BYTES } else { len }];
            rng.fill(&mut bytes);
            backlog.push(&bytes);
            stream.extend(bytes);
            let kept = backlog.start().max(backlog.end().saturating_sub(rng.u64(..200_000)));
            backlog.keep_from(kept);
            assert!(kept - backlog.start() < BLOCK_BYTES as u64);
            for offset in [kept, rng.u64(kept..=backlog.end()), backlog.end()] {
                let mut out = Vec::new();
                backlog.read(offset, usize::MAX / 2, &mut out);
                assert!(out == stream[offset as usize..]);
            }
        }
    }
}
