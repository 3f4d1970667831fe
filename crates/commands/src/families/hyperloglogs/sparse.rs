//! The sparse encoding: runs of registers that have one rank.
//!
//! | Bits | Run |
//! |---|---|
//! | `00llllll` | up to 64 zeros |
//! | `01llllll llllllll` | up to 16,384 zeros |
//! | `1rrrrrll` | up to 4 registers with a rank of up to 32 |
//!
//! Lengths and ranks are stored less one. The same registers can be spelled in many ways, and which
//! one Redis arrives at depends on the order of the changes. So runs are split and joined exactly
//! where it would, and never encoded afresh.

use std::ops::Range;

use super::register::{REGISTERS, Register};
use crate::{CommandError, Outcome};

pub(super) const RANK_MAX: u8 = 32;

const SHORT_ZEROS_MAX: usize = 64;
const RANKED_LEN_MAX: usize = 4;
const LONG_ZEROS: u8 = 0x40;
const RANKED: u8 = 0x80;

/// How many times, after a change, Redis tries to join a run with the next.
const JOIN_ATTEMPTS: usize = 5;

#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) rank: u8,
    pub(super) len: usize,
}

impl Run {
    /// The run that starts at `at`, and the number of its bytes.
    #[inline]
    fn decode(body: &[u8], at: usize) -> Option<(Self, usize)> {
        let first = *body.get(at)?;
        let low = usize::from(first & 0x3f);
        let (rank, len, bytes) = match first {
            RANKED.. => (((first - RANKED) >> 2) + 1, low % RANKED_LEN_MAX, 1),
            LONG_ZEROS.. => (0, (low << 8) | usize::from(*body.get(at + 1)?), 2),
            _ => (0, low, 1),
        };
        Some((Self { rank, len: len + 1 }, bytes))
    }

    /// No bytes if the run is empty.
    pub(super) fn encode(self) -> impl Iterator<Item = u8> + Clone {
        let [high, low] = (self.len.saturating_sub(1) as u16).to_be_bytes();
        let (bytes, count) = match (self.rank, self.len) {
            (_, 0) => ([0, 0], 0),
            (0, ..=SHORT_ZEROS_MAX) => ([low, 0], 1),
            (0, _) => ([LONG_ZEROS | high, low], 2),
            (rank, _) => ([RANKED | ((rank - 1) << 2) | low, 0], 1),
        };
        bytes.into_iter().take(count)
    }
}

/// Each run that is whole, with the place of its bytes.
#[inline]
pub(super) fn runs(body: &[u8]) -> impl Iterator<Item = (Run, Range<usize>)> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let (run, bytes) = Run::decode(body, at)?;
        at += bytes;
        Some((run, at - bytes..at))
    })
}

/// Visits the rank and the registers of each run, and fails unless they are all the registers.
pub(super) fn visit(body: &[u8], mut visit: impl FnMut(u8, Range<usize>)) -> Outcome {
    let (mut next, mut bytes_read) = (0, 0);
    for (Run { rank, len }, bytes) in runs(body) {
        if next + len > REGISTERS {
            break;
        }
        visit(rank, next..next + len);
        (next, bytes_read) = (next + len, bytes.end);
    }
    let is_whole = next == REGISTERS && bytes_read == body.len();
    is_whole.then_some(()).ok_or(CommandError::HYPERLOGLOG_CORRUPT)
}

/// The raising of one register: the run that it is in gives way to as many as three.
pub(super) struct Split {
    replaced: Range<usize>,
    parts: [Run; 3],
    /// Where the run before the replaced one starts.
    previous: usize,
}

impl Split {
    /// `None` if the register is already as high. The rank must be at most [`RANK_MAX`].
    pub(super) fn plan(body: &[u8], register: Register) -> Result<Option<Self>, CommandError> {
        let (mut before, mut previous) = (register.index, 0);
        for (Run { rank, len }, bytes) in runs(body) {
            if before < len {
                let parts = [
                    Run { rank, len: before },
                    Run { rank: register.rank, len: 1 },
                    Run { rank, len: len - before - 1 },
                ];
                let split = Self { replaced: bytes, parts, previous };
                return Ok((rank < register.rank).then_some(split));
            }
            (before, previous) = (before - len, bytes.start);
        }
        Err(CommandError::HYPERLOGLOG_CORRUPT)
    }

    /// How many bytes it adds, before any runs are joined.
    pub(super) fn growth(&self) -> usize {
        self.encode().count().saturating_sub(self.replaced.len())
    }

    /// Changes a string whose runs begin at `body_start`.
    pub(super) fn apply(&self, string: &mut Vec<u8>, body_start: usize) {
        let Range { start, end } = self.replaced;
        string.splice(body_start + start..body_start + end, self.encode());
        join_runs(string, body_start + self.previous);
    }

    fn encode(&self) -> impl Iterator<Item = u8> {
        self.parts.into_iter().flat_map(Run::encode)
    }
}

fn join_runs(string: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_ATTEMPTS {
        let Some((Run { rank, len }, bytes)) = Run::decode(string, at) else { return };
        match Run::decode(string, at + bytes) {
            Some((next, _))
                if rank > 0 && next.rank == rank && len + next.len <= RANKED_LEN_MAX =>
            {
                string.splice(at..at + 2, Run { rank, len: len + next.len }.encode());
            }
            _ => at += bytes,
        }
    }
}
