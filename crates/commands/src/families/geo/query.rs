//! The arguments of the six search commands.

use keyspace::SortedSet;

use super::area::{Area, Shape};
use super::locate;
use super::point::Point;
use super::unit::Unit;
use crate::families::prelude::*;

/// How a command spells its search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Radius,
    RadiusReadOnly,
    RadiusByMember,
    RadiusByMemberReadOnly,
    Search,
    SearchStore,
}

impl Syntax {
    pub(super) fn source_at(self) -> usize {
        if self == Self::SearchStore { 2 } else { 1 }
    }

    pub(super) const fn options_start(self) -> usize {
        match self {
            Self::Radius | Self::RadiusReadOnly => 6,
            Self::RadiusByMember | Self::RadiusByMemberReadOnly => 5,
            Self::Search => 2,
            Self::SearchStore => 3,
        }
    }

    /// Where `keyword`, which is `STORE` or `STOREDIST`, is last given with a key. The router asks
    /// this, and whichever key [`Query::parse`] settles on is one of the two answers.
    pub(super) fn find_store(self, args: Args<'_>, keyword: &str) -> Option<usize> {
        let (mut at, mut found) = (self.options_start(), None);
        while at + 1 < args.len() {
            if args.is(at, keyword) {
                found = Some(at);
            }
            at += if args.is(at, "store") || args.is(at, "storedist") { 2 } else { 1 };
        }
        found
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    NearestFirst,
    FarthestFirst,
}

/// What a reply tells of each member besides its name.
#[derive(Clone, Copy, Default)]
pub(super) struct Details {
    pub(super) distance: bool,
    pub(super) score: bool,
    pub(super) point: bool,
}

impl Details {
    pub(super) fn count(self) -> usize {
        usize::from(self.distance) + usize::from(self.score) + usize::from(self.point)
    }
}

#[derive(Clone, Copy)]
enum Center {
    Given(Point),
    /// `None` if the key is absent, which is no error.
    Member(Option<Point>),
}

impl Center {
    fn of_member(set: Option<&SortedSet>, member: &[u8]) -> Result<Self, CommandError> {
        match locate(set, member) {
            None if set.is_some() => Err(CommandError::GEO_NO_SUCH_MEMBER),
            point => Ok(Self::Member(point)),
        }
    }
}

#[derive(Default)]
pub(super) struct Query<'a> {
    center: Option<Center>,
    shape: Option<(Shape, Unit)>,
    pub(super) order: Option<Order>,
    pub(super) count: Option<usize>,
    /// The search stops as soon as it has `count` members.
    pub(super) takes_any: bool,
    pub(super) details: Details,
    pub(super) destination: Option<&'a [u8]>,
    pub(super) stores_distances: bool,
}

impl<'a> Query<'a> {
    /// It takes the source, because a missing member is reported ahead of what follows it.
    pub(super) fn parse(
        args: Args<'a>,
        syntax: Syntax,
        set: Option<&SortedSet>,
    ) -> Result<Self, CommandError> {
        let mut query = Self::default();
        match syntax {
            Syntax::Radius | Syntax::RadiusReadOnly => {
                query.center = Some(Center::Given(Point::parse(args.from(2))?));
                query.shape = Some(Shape::parse_circle(args.from(4))?);
            }
            // Without a key, Redis does not look at the radius.
            Syntax::RadiusByMember | Syntax::RadiusByMemberReadOnly => {
                query.center = Some(Center::of_member(set, &args[2])?);
                query.shape = set.map(|_| Shape::parse_circle(args.from(3))).transpose()?;
            }
            Syntax::Search => {}
            Syntax::SearchStore => query.destination = Some(args.at(1)),
        }
        let mut options = args.from(syntax.options_start());
        while !options.is_empty() {
            options = options.from(1 + query.parse_option(options, syntax, set)?);
        }
        query.check(&args[0], syntax)?;
        if query.count.is_some() && !query.takes_any {
            query.order.get_or_insert(Order::NearestFirst);
        }
        Ok(query)
    }

    /// `None` only if the key is absent.
    pub(super) fn area(&self) -> Option<Area> {
        let (Center::Given(center) | Center::Member(Some(center))) = self.center? else {
            return None;
        };
        self.shape.map(|(shape, unit)| Area { center, shape, unit })
    }

    /// Reads the first of `options`, and returns the number of values that it took.
    fn parse_option(
        &mut self,
        options: Args<'a>,
        syntax: Syntax,
        set: Option<&SortedSet>,
    ) -> Result<usize, CommandError> {
        let is = |keyword, values| options.is(0, keyword) && options.len() > values;
        match syntax {
            _ if is("withdist", 0) => self.details.distance = true,
            _ if is("withhash", 0) => self.details.score = true,
            _ if is("withcoord", 0) => self.details.point = true,
            _ if is("any", 0) => self.takes_any = true,
            _ if is("asc", 0) => self.order = Some(Order::NearestFirst),
            _ if is("desc", 0) => self.order = Some(Order::FarthestFirst),
            _ if is("count", 1) => {
                let count = usize::try_from(options.integer(1)?).ok().filter(|&count| count > 0);
                self.count = Some(count.ok_or(CommandError::GEO_COUNT_NOT_POSITIVE)?);
                return Ok(1);
            }
            Syntax::Radius | Syntax::RadiusByMember if is("store", 1) || is("storedist", 1) => {
                self.destination = Some(options.at(1));
                self.stores_distances = is("storedist", 1);
                return Ok(1);
            }
            Syntax::SearchStore if is("storedist", 0) => self.stores_distances = true,
            Syntax::Search | Syntax::SearchStore => return self.parse_area_option(options, set),
            _ => return Err(CommandError::SYNTAX),
        }
        Ok(0)
    }

    /// Like [`Self::parse_option`]. Each of these may be repeated, but not mixed with its rival.
    fn parse_area_option(
        &mut self,
        options: Args<'_>,
        set: Option<&SortedSet>,
    ) -> Result<usize, CommandError> {
        let is = |keyword, values| options.is(0, keyword) && options.len() > values;
        let values = options.from(1);
        if is("frommember", 1) && !matches!(self.center, Some(Center::Given(_))) {
            self.center = Some(Center::of_member(set, &values[0])?);
            Ok(1)
        } else if is("fromlonlat", 2) && !matches!(self.center, Some(Center::Member(_))) {
            self.center = Some(Center::Given(Point::parse(values)?));
            Ok(2)
        } else if is("byradius", 2) && !matches!(self.shape, Some((Shape::Box { .. }, _))) {
            self.shape = Some(Shape::parse_circle(values)?);
            Ok(2)
        } else if is("bybox", 3) && !matches!(self.shape, Some((Shape::Circle { .. }, _))) {
            self.shape = Some(Shape::parse_box(values)?);
            Ok(3)
        } else {
            Err(CommandError::SYNTAX)
        }
    }

    fn check(&self, command: &[u8], syntax: Syntax) -> Outcome {
        let stores_details = self.destination.is_some() && self.details.count() > 0;
        Err(match syntax {
            Syntax::SearchStore if stores_details => CommandError::GEOSEARCHSTORE_AND_WITH,
            _ if stores_details => CommandError::GEORADIUS_STORE_AND_WITH,
            _ if self.center.is_none() => CommandError::search_lacks_center(command),
            Syntax::Search | Syntax::SearchStore if self.shape.is_none() => {
                CommandError::search_lacks_shape(command)
            }
            _ if self.takes_any && self.count.is_none() => CommandError::GEO_ANY_NEEDS_COUNT,
            _ => return Ok(()),
        })
    }
}
