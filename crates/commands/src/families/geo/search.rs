//! The commands that list or store the members in an area.

use std::ops::Bound::{Excluded, Included};

use keyspace::{Element, Packing, SortedSet};

use super::area::Area;
use super::cell::Cell;
use super::partial_sort::sort_first;
use super::query::{Details, Order, Query, Syntax};
use super::unit::Unit;
use crate::families::prelude::*;

struct Found<'a> {
    member: Element<'a>,
    score: f64,
    meters: f64,
}

pub(super) fn georadius(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::Radius)
}

pub(super) fn georadius_ro(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::RadiusReadOnly)
}

pub(super) fn georadiusbymember(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::RadiusByMember)
}

pub(super) fn georadiusbymember_ro(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::RadiusByMemberReadOnly)
}

pub(super) fn geosearch(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::Search)
}

pub(super) fn geosearchstore(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    search(db, args, out, Syntax::SearchStore)
}

fn search(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply, syntax: Syntax) -> Outcome {
    let (packing, set) = (db.packing(), db.read(&args[syntax.source_at()]).get()?);
    let query = Query::parse(args, syntax, set)?;
    let (found, unit) = match set.zip(query.area()) {
        Some((set, area)) => (find(set, &area, &query), area.unit),
        None => (Vec::new(), Unit::METER),
    };
    let Some(destination) = query.destination else {
        list(&found, query.details, unit, out);
        return Ok(());
    };
    let result = collect(&found, &packing, |found| {
        if query.stores_distances { unit.measure(found.meters) } else { found.score }
    });
    let event =
        if syntax == Syntax::SearchStore { Event::GeoSearchStore } else { Event::GeoRadiusStore };
    out.count(result.len());
    db.write(destination).store(result, None, event);
    Ok(())
}

fn find<'a>(set: &'a SortedSet, area: &Area, query: &Query<'_>) -> Vec<Found<'a>> {
    let candidates = area.cells().into_iter().map(Cell::scores).flat_map(|scores| {
        set.range(set.ranks_by_score(Included(scores.start), Excluded(scores.end)))
    });
    let inside = candidates.filter_map(|(member, score)| {
        Some(Found { member, score, meters: area.meters_to(Cell::point_of(score))? })
    });
    let count = query.count.unwrap_or(usize::MAX);
    let mut found: Vec<_> = inside.take(if query.takes_any { count } else { usize::MAX }).collect();
    if let Some(order) = query.order {
        sort_first(&mut found, count, |left, right| match order {
            Order::NearestFirst => left.meters.total_cmp(&right.meters),
            Order::FarthestFirst => right.meters.total_cmp(&left.meters),
        });
    }
    found.truncate(count);
    found
}

fn list(found: &[Found<'_>], details: Details, unit: Unit, out: &mut Reply) {
    out.array(found.len());
    for &Found { member, score, meters } in found {
        if details.count() > 0 {
            out.array(1 + details.count());
        }
        out.bulk(member);
        if details.distance {
            unit.write(meters, out);
        }
        if details.score {
            out.integer(score as i64);
        }
        if details.point {
            Cell::point_of(score).write(out);
        }
    }
}

fn collect(found: &[Found<'_>], packing: &Packing, score: impl Fn(&Found<'_>) -> f64) -> SortedSet {
    packing.build::<SortedSet>(|set| {
        set.reserve(found.len(), 0);
        found.iter().for_each(|found| _ = set.insert(&found.member, score(found)));
    })
}
