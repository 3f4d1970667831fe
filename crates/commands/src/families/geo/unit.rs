//! Units of distance.

use resp::Reply;

use crate::CommandError;

/// A length in meters.
#[derive(Clone, Copy)]
pub(super) struct Unit(f64);

impl Unit {
    pub(super) const METER: Self = Self(1.0);

    pub(super) fn parse(word: &[u8]) -> Result<Self, CommandError> {
        // Redis's mile is 4 mm short.
        let units = [("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)];
        let named = units.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
        named.map(|(_, meters)| Self(meters)).ok_or(CommandError::GEO_UNIT)
    }

    pub(super) fn to_meters(self, length: f64) -> f64 {
        length * self.0
    }

    pub(super) fn measure(self, meters: f64) -> f64 {
        meters / self.0
    }

    /// Writes a distance with four decimals. Redis scales it and then rounds, which now and then
    /// gives another last digit than `{:.4}`.
    pub(super) fn write(self, meters: f64, out: &mut Reply) {
        const SCALE: u64 = 10_000;
        let scaled = (self.measure(meters) * SCALE as f64).round_ties_even() as u64;
        out.bulk(format!("{}.{:04}", scaled / SCALE, scaled % SCALE));
    }
}
