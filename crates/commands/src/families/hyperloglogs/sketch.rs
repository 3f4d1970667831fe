//! A whole HyperLogLog, in either encoding.
//!
//! The header is `HYLL`, a byte for the encoding, three unused bytes, and the last count as a
//! little-endian integer. The sign bit of that says that a register has changed since.

use std::borrow::Cow;

use super::dense;
use super::estimate::Histogram;
use super::register::{REGISTERS, Register};
use super::sparse::{self, Run, Split};
use crate::{CommandError, Outcome};

pub(super) const HEADER_BYTES: usize = 16;
const MAGIC: &[u8] = b"HYLL";
const ENCODING_AT: usize = 4;
pub(super) const COUNT_AT: usize = 8;
pub(super) const STALE_AT: usize = HEADER_BYTES - 1;
pub(super) const STALE: u8 = 0x80;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Dense = 0,
    Sparse = 1,
}

/// It has a valid header, and the right length if it is dense. Sparse runs are checked as they are
/// read. A borrowed string is copied when it first changes.
pub(super) struct Sketch<'a>(Cow<'a, [u8]>);

impl<'a> Sketch<'a> {
    pub(super) fn new() -> Self {
        let mut string = [MAGIC, &[Encoding::Sparse as u8]].concat();
        string.resize(HEADER_BYTES, 0);
        string.extend(Run { rank: 0, len: REGISTERS }.encode());
        Self(string.into())
    }

    #[inline]
    pub(super) fn parse(string: &'a [u8]) -> Result<Self, CommandError> {
        let is_valid = string.split_at_checked(HEADER_BYTES).is_some_and(|(header, body)| {
            let is = |encoding: Encoding| header[ENCODING_AT] == encoding as u8;
            let is_dense = is(Encoding::Dense) && body.len() == dense::BODY_BYTES;
            header.starts_with(MAGIC) && (is_dense || is(Encoding::Sparse))
        });
        if is_valid { Ok(Self(string.into())) } else { Err(CommandError::NOT_A_HYPERLOGLOG) }
    }

    pub(super) fn into_owned(self) -> Sketch<'static> {
        Sketch(self.0.into_owned().into())
    }

    /// `None` if it is still the string that it was parsed from.
    pub(super) fn into_changed(self) -> Option<Sketch<'static>> {
        matches!(self.0, Cow::Owned(_)).then(|| self.into_owned())
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    pub(super) fn body(&self) -> &[u8] {
        &self.0[HEADER_BYTES..]
    }

    #[inline]
    pub(super) fn encoding(&self) -> Encoding {
        let is_dense = self.0[ENCODING_AT] == Encoding::Dense as u8;
        if is_dense { Encoding::Dense } else { Encoding::Sparse }
    }

    #[inline]
    pub(super) fn cached_count(&self) -> Option<i64> {
        Some(i64::from_le_bytes(*self.0[COUNT_AT..].first_chunk()?)).filter(|&count| count >= 0)
    }

    pub(super) fn forget_count(&mut self) {
        self.0.to_mut()[STALE_AT] |= STALE;
    }

    /// Estimates from the registers, whatever is cached.
    pub(super) fn count(&self) -> Result<i64, CommandError> {
        if self.encoding() == Encoding::Dense {
            return Ok(Histogram::of(dense::ranks(self.body())).estimate());
        }
        let mut histogram = Histogram::new();
        sparse::visit(self.body(), |rank, registers| histogram.add(rank, registers.len()))?;
        Ok(histogram.estimate())
    }

    /// Raises each of `highest` to the rank of its register here.
    pub(super) fn merge_into(&self, highest: &mut [u8; REGISTERS]) -> Outcome {
        match self.encoding() {
            Encoding::Dense => dense::merge_into(self.body(), highest),
            Encoding::Sparse => sparse::visit(self.body(), |rank, registers| {
                highest[registers].iter_mut().for_each(|high| *high = rank.max(*high));
            })?,
        }
        Ok(())
    }

    pub(super) fn make_dense(&mut self) -> Outcome {
        if self.encoding() == Encoding::Sparse {
            let mut ranks = [0; REGISTERS];
            self.merge_into(&mut ranks)?;
            let mut string = self.0[..HEADER_BYTES].to_vec();
            string[ENCODING_AT] = Encoding::Dense as u8;
            string.extend(dense::encode(&ranks));
            self.0 = string.into();
        }
        Ok(())
    }

    /// Turns dense rather than grow past `sparse_bytes_max`. The cached count is left as it is.
    pub(super) fn raise_all(
        &mut self,
        mut registers: impl Iterator<Item = Register>,
        sparse_bytes_max: usize,
    ) -> Outcome {
        registers.try_for_each(|register| self.raise(register, sparse_bytes_max))
    }

    fn raise(&mut self, register: Register, sparse_bytes_max: usize) -> Outcome {
        if self.encoding() == Encoding::Sparse && register.rank <= sparse::RANK_MAX {
            let Some(split) = Split::plan(self.body(), register)? else { return Ok(()) };
            let growth = split.growth();
            if growth == 0 || self.0.len() + growth <= sparse_bytes_max {
                split.apply(self.0.to_mut(), HEADER_BYTES);
                return Ok(());
            }
        }
        self.make_dense()?;
        if let Some((at, bytes)) = dense::patch(self.body(), register) {
            self.0.to_mut()[HEADER_BYTES + at..][..bytes.len()].copy_from_slice(&bytes);
        }
        Ok(())
    }
}
