//! Points on a spherical Earth. Distances must equal Redis's, so the order of operations matters.

use resp::{Args, Protocol, Reply};

use crate::CommandError;
use crate::float::{LongDouble, parse_double};

pub(super) const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;

pub(super) const LONGITUDE_MAX: f64 = 180.0;

/// Where the square map of Web Mercator ends.
pub(super) const LATITUDE_MAX: f64 = 85.051_128_78;

/// In degrees.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub(super) longitude: f64,
    pub(super) latitude: f64,
}

impl Point {
    /// Reads the first two of `args`.
    pub(super) fn parse(args: Args<'_>) -> Result<Self, CommandError> {
        let degrees = parse_double(&args[0]).zip(parse_double(&args[1]));
        let (longitude, latitude) = degrees.ok_or(CommandError::NOT_A_FLOAT)?;
        if longitude.abs() > LONGITUDE_MAX || latitude.abs() > LATITUDE_MAX {
            return Err(CommandError::off_the_map(longitude, latitude));
        }
        Ok(Self { longitude, latitude })
    }

    /// By the haversine formula.
    pub(super) fn meters_to(self, other: Self) -> f64 {
        let half_sine = |from: f64, to: f64| ((to.to_radians() - from.to_radians()) / 2.0).sin();
        let east = half_sine(self.longitude, other.longitude);
        if east == 0.0 {
            return self.meters_to_latitude(other.latitude);
        }
        let north = half_sine(self.latitude, other.latitude);
        let narrowing = self.latitude.to_radians().cos() * other.latitude.to_radians().cos();
        // Between antipodes, rounding could take this past 1 and make the distance NaN.
        let haversine = (north * north + narrowing * east * east).min(1.0);
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().asin()
    }

    pub(super) fn meters_to_latitude(self, latitude: f64) -> f64 {
        EARTH_RADIUS_METERS * (latitude.to_radians() - self.latitude.to_radians()).abs()
    }

    /// Coordinates have 17 decimals, where other doubles have 17 digits.
    pub(super) fn write(self, out: &mut Reply) {
        out.array(2);
        for degrees in [self.longitude, self.latitude].map(LongDouble::from) {
            match out.protocol() {
                Protocol::Resp2 => out.bulk(degrees.to_string()),
                Protocol::Resp3 => out.raw(format!(",{degrees}\r\n").as_bytes()),
            }
        }
    }
}
