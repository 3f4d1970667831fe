//! The circle or box of a search, and the cells that cover it.
//!
//! The cells are the ones that Redis picks, in its order. That is the order of unsorted results,
//! and it decides which of them `ANY` keeps.

use std::ops::Range;

use resp::Args;

use super::cell::{Cell, FINEST_LEVEL};
use super::point::{EARTH_RADIUS_METERS, Point};
use super::unit::Unit;
use crate::CommandError;
use crate::float::parse_double;

/// Half the width of the Mercator map.
const HALF_MAP_METERS: f64 = 20_037_726.37;

/// Past each of these latitudes, cells are so narrow that the next larger ones are taken.
const NARROW_LATITUDES: [f64; 2] = [66.0, 80.0];

/// Steps east and north, from the cell of the center to each that is searched.
const STEPS: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

#[derive(Clone, Copy)]
pub(super) enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

impl Shape {
    /// Reads `radius unit`.
    pub(super) fn parse_circle(args: Args<'_>) -> Result<(Self, Unit), CommandError> {
        let radius = parse_double(&args[0]).ok_or(CommandError::GEO_RADIUS_NOT_A_FLOAT)?;
        if radius < 0.0 {
            return Err(CommandError::GEO_RADIUS_NEGATIVE);
        }
        Ok((Self::Circle { radius }, Unit::parse(&args[1])?))
    }

    /// Reads `width height unit`.
    pub(super) fn parse_box(args: Args<'_>) -> Result<(Self, Unit), CommandError> {
        let width = parse_double(&args[0]).ok_or(CommandError::GEO_WIDTH_NOT_A_FLOAT)?;
        let height = parse_double(&args[1]).ok_or(CommandError::GEO_HEIGHT_NOT_A_FLOAT)?;
        if width < 0.0 || height < 0.0 {
            return Err(CommandError::GEO_BOX_NEGATIVE);
        }
        Ok((Self::Box { width, height }, Unit::parse(&args[2])?))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Area {
    pub(super) center: Point,
    pub(super) shape: Shape,
    /// Of the shape, and of the distances in the reply.
    pub(super) unit: Unit,
}

impl Area {
    /// How far a point is from the center, if it is in the area.
    #[inline]
    pub(super) fn meters_to(&self, point: Point) -> Option<f64> {
        let (center, (east, north)) = (self.center, self.reach_meters());
        match self.shape {
            Shape::Circle { .. } => Some(center.meters_to(point)).filter(|&meters| meters <= north),
            Shape::Box { .. } => {
                let is_inside = point.meters_to_latitude(center.latitude) <= north
                    && point.meters_to(Point { longitude: center.longitude, ..point }) <= east;
                is_inside.then(|| center.meters_to(point))
            }
        }
    }

    /// At most nine, all different.
    pub(super) fn cells(&self) -> Vec<Cell> {
        let (longitudes, latitudes) = self.bounds();
        let mut level = self.level();
        let guess = Cell::containing(self.center, level);
        let falls_short = guess.neighbor(0, 1).latitudes().end < latitudes.end
            || guess.neighbor(0, -1).latitudes().start > latitudes.start
            || guess.neighbor(1, 0).longitudes().end < longitudes.end
            || guess.neighbor(-1, 0).longitudes().start > longitudes.start;
        if falls_short && level > 1 {
            level -= 1;
        }

        let middle = Cell::containing(self.center, level);
        let is_needless = |step: i32, own: Range<f64>, wanted: &Range<f64>| {
            (step < 0 && own.start < wanted.start) || (step > 0 && own.end > wanted.end)
        };
        let steps = STEPS.into_iter().filter(|&(east, north)| {
            level == 1
                || !(is_needless(east, middle.longitudes(), &longitudes)
                    || is_needless(north, middle.latitudes(), &latitudes))
        });
        let mut cells: Vec<_> = steps.map(|(east, north)| middle.neighbor(east, north)).collect();
        // On a map two cells wide, opposite neighbors are one cell.
        cells.dedup();
        cells
    }

    /// How far the area goes east of its center, and how far north.
    #[inline]
    fn reach_meters(&self) -> (f64, f64) {
        let (east, north) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        (self.unit.to_meters(east), self.unit.to_meters(north))
    }

    /// The longitudes and the latitudes of a box around the area.
    fn bounds(&self) -> (Range<f64>, Range<f64>) {
        // `to_degrees` multiplies, and so rounds differently.
        let degrees = |radians: f64| radians / 1f64.to_radians();
        let (Point { longitude, latitude }, (east, north)) = (self.center, self.reach_meters());
        let north = degrees(north / EARTH_RADIUS_METERS);
        let poleward_edge = if latitude < 0.0 { latitude - north } else { latitude + north };
        let east = degrees(east / EARTH_RADIUS_METERS / poleward_edge.to_radians().cos());
        (longitude - east..longitude + east, latitude - north..latitude + north)
    }

    /// A level whose cells are a little larger than the distance to the area's farthest point.
    fn level(&self) -> u32 {
        let meters = self.unit.to_meters(match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width * width / 4.0 + height * height / 4.0).sqrt(),
        });
        let doubled = std::iter::successors(Some(meters), |meters| Some(meters * 2.0));
        // A radius of zero never gets there.
        let doublings = doubled.take(64).take_while(|&meters| meters < HALF_MAP_METERS).count();
        let narrowings = NARROW_LATITUDES.iter().filter(|&&it| self.center.latitude.abs() > it);
        (doublings.saturating_sub(1 + narrowings.count()) as u32).clamp(1, FINEST_LEVEL)
    }
}
