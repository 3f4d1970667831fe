//! The dense encoding: six bits for each register, from the low bits of each byte up.
//!
//! Four registers fill a *group* of three bytes exactly, so all access is by whole groups.

use super::register::{REGISTERS, Register};

pub(super) const RANK_BITS: usize = 6;
const RANK_MASK: u32 = (1 << RANK_BITS) - 1;

const GROUP_REGISTERS: usize = 4;
const GROUP_BYTES: usize = 3;
type Group = [u8; GROUP_BYTES];

pub(super) const BODY_BYTES: usize = REGISTERS / GROUP_REGISTERS * GROUP_BYTES;

/// The ranks of all the registers, in order.
#[inline]
pub(super) fn ranks(body: &[u8]) -> impl Iterator<Item = u8> {
    body.as_chunks().0.iter().flat_map(|&group| unpack(group))
}

pub(super) fn encode(ranks: &[u8; REGISTERS]) -> impl Iterator<Item = u8> {
    ranks.as_chunks().0.iter().flat_map(|&ranks| pack(ranks))
}

pub(super) fn merge_into(body: &[u8], highest: &mut [u8; REGISTERS]) {
    for (highest, &group) in highest.chunks_exact_mut(GROUP_REGISTERS).zip(body.as_chunks().0) {
        highest.iter_mut().zip(unpack(group)).for_each(|(high, rank)| *high = rank.max(*high));
    }
}

/// What to write, and where, to raise a register. `None` if it is already as high.
#[inline]
pub(super) fn patch(body: &[u8], Register { index, rank }: Register) -> Option<(usize, Group)> {
    let (group, place) = (index / GROUP_REGISTERS, index % GROUP_REGISTERS);
    let mut ranks = unpack(body.as_chunks().0[group]);
    let old = std::mem::replace(&mut ranks[place], rank);
    (old < rank).then(|| (group * GROUP_BYTES, pack(ranks)))
}

#[inline]
fn unpack([low, middle, high]: Group) -> [u8; GROUP_REGISTERS] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    std::array::from_fn(|place| ((bits >> (place * RANK_BITS)) & RANK_MASK) as u8)
}

#[inline]
fn pack(ranks: [u8; GROUP_REGISTERS]) -> Group {
    let bits = ranks.iter().rfold(0, |bits, &rank| (bits << RANK_BITS) | u32::from(rank));
    let [low, middle, high, _] = bits.to_le_bytes();
    [low, middle, high]
}
