//! Places on Earth, in sorted sets. A member's score is the number of a small cell of the map.

mod area;
mod cell;
mod errors;
mod partial_sort;
mod point;
mod query;
mod search;
mod unit;

use keyspace::{Insertion, SortedSet};

use self::cell::Cell;
use self::point::Point;
use self::query::Syntax;
use self::unit::Unit;
use super::prelude::*;

/// The row of a search that has the options `STORE key` and `STOREDIST key`.
macro_rules! storing {
    ($name:literal, $syntax:expr, $handler:expr) => {
        Command::new($name, AtLeast($syntax.options_start()), $handler)
            .flags(&[WRITE, DENYOOM])
            .key(KeyUse::RO_ACCESS)
            .keys(storing!(@key "STORE", $syntax), KeyUse::OW_UPDATE)
            .keys(storing!(@key "STOREDIST", $syntax), KeyUse::OW_UPDATE)
    };
    (@key $keyword:literal, $syntax:expr) => {
        Keys::OneAfter {
            keyword: $keyword,
            start: $syntax.options_start(),
            find: |args| $syntax.find_store(args, $keyword),
        }
    };
}

pub(super) const COMMANDS: &[Command] = &[
    Command::new("geoadd", AtLeast(5), geoadd).flags(&[WRITE, DENYOOM]).key(KeyUse::RW_UPDATE).doc(
        "key [NX | XX] [CH] <longitude latitude member>...",
        "Adds places to a sorted set, or moves them.",
    ),
    Command::new("geodist", AtLeast(4), geodist)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key member1 member2 [M | KM | FT | MI]", "Measures the distance between two places."),
    Command::new("geohash", AtLeast(2), geohash)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key [member...]", "Reads places as standard geohashes."),
    Command::new("geopos", AtLeast(2), geopos)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc("key [member...]", "Reads the longitudes and latitudes of places."),
    storing!("georadius", Syntax::Radius, search::georadius).doc(
        "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC] [STORE destination | STOREDIST destination]",
        "Lists or stores the places around a point.",
    ),
    Command::new("georadius_ro", AtLeast(6), search::georadius_ro)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key longitude latitude radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC]",
            "Lists the places around a point.",
        ),
    storing!("georadiusbymember", Syntax::RadiusByMember, search::georadiusbymember).doc(
        "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
         [COUNT count [ANY]] [ASC | DESC] [STORE destination | STOREDIST destination]",
        "Lists or stores the places around a member.",
    ),
    Command::new("georadiusbymember_ro", AtLeast(5), search::georadiusbymember_ro)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key member radius <M | KM | FT | MI> [WITHCOORD] [WITHDIST] [WITHHASH] \
             [COUNT count [ANY]] [ASC | DESC]",
            "Lists the places around a member.",
        ),
    Command::new("geosearch", AtLeast(7), search::geosearch)
        .flags(&[READONLY])
        .key(KeyUse::RO_ACCESS)
        .doc(
            "key <FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius | BYBOX width height> <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Lists the places in a circle or a box.",
        ),
    Command::new("geosearchstore", AtLeast(8), search::geosearchstore)
        .flags(&[WRITE, DENYOOM])
        .key(KeyUse::OW_UPDATE)
        .keys(Keys::At(2), KeyUse::RO_ACCESS)
        .doc(
            "destination key <FROMMEMBER member | FROMLONLAT longitude latitude> \
             <BYRADIUS radius | BYBOX width height> <M | KM | FT | MI> \
             [ASC | DESC] [COUNT count [ANY]] [STOREDIST]",
            "Stores the places in a circle or a box.",
        ),
];

fn geoadd(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    const OPTIONS: [&str; 3] = ["nx", "xx", "ch"];
    let is_option = |&at: &usize| OPTIONS.iter().any(|option| args.is(at, option));
    let option_count = (2..).take_while(is_option).count();
    let options = args.from(2).take(option_count).options(OPTIONS);
    let [only_new, only_old, counts_moves] = options.map_err(|_| CommandError::SYNTAX)?;
    let triples = args.from(2 + option_count);
    if triples.is_empty() || !triples.len().is_multiple_of(3) || (only_new && only_old) {
        return Err(CommandError::SYNTAX);
    }
    let place =
        |at| Point::parse(triples.from(at)).map(|it| (Cell::score_of(it), triples.at(at + 2)));
    let places: Vec<_> = (0..triples.len()).step_by(3).map(place).collect::<Result<_, _>>()?;

    out.count(db.write(&args[1]).upsert::<SortedSet, _>(Event::ZAdd, |set| {
        let is_allowed = |old: Option<f64>| if old.is_some() { !only_new } else { !only_old };
        let insertions = places
            .into_iter()
            .map(|(score, member)| set.insert_with(member, |old| is_allowed(old).then_some(score)));
        let is_counted = |insertion: &Insertion| match insertion {
            Insertion::Added => true,
            Insertion::Rescored => counts_moves,
            Insertion::Unchanged => false,
        };
        insertions.filter(is_counted).count()
    })?);
    Ok(())
}

fn geodist(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let unit = match args.len() {
        4 => Unit::METER,
        5 => Unit::parse(&args[4])?,
        _ => return Err(CommandError::SYNTAX),
    };
    let set = db.read(&args[1]).get()?;
    match locate(set, &args[2]).zip(locate(set, &args[3])) {
        Some((from, to)) => unit.write(from.meters_to(to), out),
        None => out.null(),
    }
    Ok(())
}

fn geohash(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = db.read(&args[1]).get()?;
    out.array(args.len() - 2);
    for member in args.from(2).iter() {
        match locate(set, member) {
            Some(point) => out.bulk(cell::standard_geohash(point)),
            None => out.null(),
        }
    }
    Ok(())
}

fn geopos(db: &mut Db<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let set = db.read(&args[1]).get()?;
    out.array(args.len() - 2);
    for member in args.from(2).iter() {
        match locate(set, member) {
            Some(point) => point.write(out),
            None => out.null_array(),
        }
    }
    Ok(())
}

fn locate(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Cell::point_of)
}

#[cfg(test)]
mod tests;
