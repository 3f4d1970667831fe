//! The grid that turns points into scores.
//!
//! At each *level* the map is halved both ways. A cell's number has the bits of its column and its
//! row in turns, so the finest cells within any cell have consecutive numbers: a range of scores.

use std::ops::Range;

use super::point::{LATITUDE_MAX, LONGITUDE_MAX, Point};

/// Its 52 bits fit a score exactly.
pub(super) const FINEST_LEVEL: u32 = 26;

/// Degrees on each side of zero.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDES: Axis = Axis(LONGITUDE_MAX);
const LATITUDES: Axis = Axis(LATITUDE_MAX);

impl Axis {
    /// As in Redis, the very end of the axis gets an index of its own, past the last.
    fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    #[inline]
    fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: f64| index / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index.into())..edge(f64::from(index) + 1.0)
    }

    #[inline]
    fn middle(self, index: u32) -> f64 {
        let Range { start, end } = self.span(index, FINEST_LEVEL);
        ((start + end) / 2.0).min(self.0)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub(super) fn containing(point: Point, level: u32) -> Self {
        let column = LONGITUDES.index(point.longitude, level);
        Self { column, row: LATITUDES.index(point.latitude, level), level }
    }

    pub(super) fn score_of(point: Point) -> f64 {
        Self::containing(point, FINEST_LEVEL).number() as f64
    }

    /// The middle of the cell that a score stands for.
    #[inline]
    pub(super) fn point_of(score: f64) -> Point {
        // `ZADD` can give any score. These are the integers that C makes of them on x86-64.
        let number = match score {
            ..0.0 => score as i64 as u64,
            _ if score < u64::MAX as f64 => score as u64,
            _ => 0,
        };
        let longitude = LONGITUDES.middle(even_bits(number >> 1));
        Point { longitude, latitude: LATITUDES.middle(even_bits(number)) }
    }

    /// The map wraps around in both directions.
    pub(super) fn neighbor(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by: i32| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub(super) fn longitudes(self) -> Range<f64> {
        LONGITUDES.span(self.column, self.level)
    }

    pub(super) fn latitudes(self) -> Range<f64> {
        LATITUDES.span(self.row, self.level)
    }

    /// The scores of the points in the cell.
    pub(super) fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    fn number(self) -> u64 {
        (spread_bits(self.column) << 1) | spread_bits(self.row)
    }
}

/// A geohash as other programs know it, whose grid reaches the poles. Redis gives 11 letters,
/// although it has the bits for only 10.
pub(super) fn standard_geohash(point: Point) -> [u8; 11] {
    const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
    let row = Axis(90.0).index(point.latitude, FINEST_LEVEL);
    let number = Cell { row, ..Cell::containing(point, FINEST_LEVEL) }.number();
    std::array::from_fn(|letter| {
        let shift = (2 * FINEST_LEVEL).checked_sub(5 * (letter as u32 + 1));
        ALPHABET[shift.map_or(0, |shift| (number >> shift) as usize % ALPHABET.len())]
    })
}

/// Mask `n` has runs of `2^n` ones and zeros in turns.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0x0000_0000_ffff_ffff,
];

/// Moves bit `n` to `2n`.
fn spread_bits(bits: u32) -> u64 {
    (0..5).rfold(bits.into(), |bits: u64, round| (bits | (bits << (1 << round))) & MASKS[round])
}

/// Moves bit `2n` to `n`.
#[inline]
fn even_bits(bits: u64) -> u32 {
    let close_up = |bits: u64, round: usize| (bits | (bits >> (1 << round))) & MASKS[round + 1];
    (0..5).fold(bits & MASKS[0], close_up) as u32
}
