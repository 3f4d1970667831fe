use fastrand::Rng;
use resp::{Protocol, Requests};

use super::cell::Cell;
use super::point::Point;
use super::{COMMANDS, partial_sort};
use crate::CommandError;
use crate::testing::TestShard;

fn sicily() -> TestShard {
    let mut shard = TestShard::new();
    shard.expect("GEOADD s 13.361389 38.115556 Palermo 15.087269 37.502669 Catania", 2);
    shard.expect("GEOADD s 12.758489 38.788135 west 17.241510 38.788135 east", 2);
    shard.expect_events("new s, zadd s, zadd s");
    shard
}

#[test]
fn places_have_the_digits_of_redis() {
    let mut shard = sicily();
    shard.expect("ZSCORE s Palermo", 3_479_099_956_230_698_u64);
    shard.expect("GEOHASH s Palermo Catania Rome", "[sqc8b49rny0, sqdtr74hyu0, nil]");
    shard.expect("GEODIST s Palermo Catania", "166274.1516");
    shard.expect("GEODIST s Palermo Catania MI", "103.3182");
    shard.expect("GEODIST s Palermo Rome", "nil");
    shard.expect("GEODIST s Palermo Rome yd", CommandError::GEO_UNIT);
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        shard.protocol = protocol;
        shard.expect("GEOPOS s Palermo x", "[[13.36138933897018433, 38.11555639549629859], nil]");
    }
}

#[test]
fn any_score_is_some_place() {
    let mut shard = TestShard::new();
    shard.expect("ZADD k -1 a inf b", 2);
    shard.expect("GEOPOS k a", "[[180, 85.0511287799999991]]");
    shard.expect("GEOPOS k b", "[[-179.99999731779098511, -85.05112751263942528]]");
}

#[test]
fn geoadd_obeys_its_conditions() {
    let mut shard = TestShard::new();
    shard.expect("GEOADD k XX 1 1 a", 0);
    shard.expect("GEOADD k 1 1 a 0 86 b", "ERR invalid longitude,latitude pair 0.000000,86.000000");
    shard.expect_events("");
    shard.expect("GEOADD k 1 1 a", 1);
    shard.expect("GEOADD k NX CH 2 2 a 2 2 b", 1);
    shard.expect("GEOADD k XX CH 2 2 a 2 2 b 2 2 c", 1);
    for rest in ["NX XX 1 1 a", "CH CH CH", "1 1 a 2"] {
        shard.expect(&format!("GEOADD k {rest}"), CommandError::SYNTAX);
    }
}

#[test]
fn searches_list_in_the_order_of_redis() {
    let mut shard = sicily();
    let search = "GEOSEARCH s FROMLONLAT 15 37 BYBOX 400 400 km";
    shard.expect(search, "[Palermo, west, Catania, east]");
    shard.expect(&format!("{search} DESC"), "[west, east, Palermo, Catania]");
    shard.expect(&format!("{search} COUNT 1 ANY"), "[Palermo]");
    shard.expect(
        "GEORADIUS s 15 37 200 km WITHCOORD WITHHASH WITHDIST COUNT 1",
        "[[Catania, 56.4413, 3479447370796909, [15.08726745843887329, 37.50266842333162032]]]",
    );
    shard.expect(
        "GEORADIUSBYMEMBER_RO s Palermo 100 km WITHDIST",
        "[[Palermo, 0.0000], [west, 91.4007]]",
    );
}

#[test]
fn count_picks_the_ties_that_redis_does() {
    let mut shard = TestShard::new();
    for member in 0..60 {
        shard.expect(&format!("GEOADD k {} 0 {member}", member % 4), 1);
    }
    shard.expect("GEORADIUS k 0 0 500 km COUNT 8", "[12, 20, 24, 28, 32, 36, 0, 4]");
    shard.expect("GEORADIUS k 0 0 500 km COUNT 8 DESC", "[15, 7, 59, 55, 51, 47, 43, 39]");
}

#[test]
fn searches_refuse_in_the_order_of_redis() {
    let mut shard = sicily();
    shard.expect("GEORADIUSBYMEMBER missing a far yd", "[]");
    shard.expect("GEORADIUSBYMEMBER s a far yd", CommandError::GEO_NO_SUCH_MEMBER);
    shard.expect("GEORADIUS s 0 0 -1 yd", CommandError::GEO_RADIUS_NEGATIVE);
    shard.expect("GEORADIUS s 0 0 1 m ANY", CommandError::GEO_ANY_NEEDS_COUNT);
    shard
        .expect("GEORADIUS s 0 0 1 m ANY WITHDIST STORE d", CommandError::GEORADIUS_STORE_AND_WITH);
    shard.expect("GEORADIUS_RO s 0 0 1 m STORE d", CommandError::SYNTAX);
    shard.expect("GEOSEARCH s FROMMEMBER west FROMLONLAT 0 0", CommandError::SYNTAX);
    shard.expect(
        "GeoSearch s FROMMEMBER west ASC ASC ANY",
        "ERR exactly one of BYRADIUS and BYBOX can be specified for GeoSearch",
    );
}

#[test]
fn a_store_replaces_or_deletes_its_last_destination() {
    let mut shard = sicily();
    shard.expect("GEORADIUS s 15 37 200 km STORE a STOREDIST b", 2);
    shard.expect("ZSCORE b Catania", "56.441257870158204");
    shard.expect("GEOSEARCHSTORE s s FROMMEMBER west BYRADIUS 100 km", 2);
    shard.expect("GEOSEARCHSTORE b missing FROMMEMBER west BYRADIUS 100 km", 0);
    shard.expect_events("new b, georadiusstore b, geosearchstore s, del b");
}

#[test]
fn the_last_destination_is_declared() {
    let spec = COMMANDS.iter().find(|row| row.spec.name == "georadius").unwrap().spec;
    for (options, positions) in [
        ("STORE", &[1][..]),
        ("STORE a STORE b", &[1, 9]),
        ("STOREDIST a STORE b", &[1, 9, 7]),
        ("STORE storedist ASC", &[1, 7]),
    ] {
        let (line, mut requests) = (format!("GEORADIUS k 0 0 1 m {options}"), Requests::default());
        let request = requests.push(line.split(' ').map(str::as_bytes));
        assert_eq!(Vec::from_iter(spec.key_positions(requests.args(request))), positions);
    }
}

#[test]
fn a_search_finds_what_a_full_scan_does() {
    let mut rng = Rng::with_seed(1);
    for (longitude, latitude) in [(0.0, 0.0), (179.9, 45.0), (-60.0, -75.0)] {
        let mut near = || Point {
            longitude: (longitude + rng.f64() * 2.0 + 179.0) % 360.0 - 180.0,
            latitude: latitude + rng.f64() * 2.0 - 1.0,
        };
        let (mut shard, places) = (TestShard::new(), [(); 300].map(|()| near()));
        for (member, place) in places.iter().enumerate() {
            shard.expect(&format!("GEOADD k {} {} {member}", place.longitude, place.latitude), 1);
        }
        let places = places.map(|place| Cell::point_of(Cell::score_of(place)));
        for meters in (1..=30).map(|step| f64::from(step * step) * 200.0) {
            let center = near();
            let distance = |member: &usize| center.meters_to(places[*member]);
            let mut inside = Vec::from_iter((0..places.len()).filter(|it| distance(it) <= meters));
            inside.sort_by(|left, right| distance(left).total_cmp(&distance(right)));
            let line =
                format!("GEORADIUS k {} {} {meters} m ASC", center.longitude, center.latitude);
            shard.expect(&line, format!("{inside:?}"));
        }
    }
}

#[test]
fn a_partial_sort_agrees_with_a_whole_one() {
    let mut rng = Rng::with_seed(1);
    for len in 1..200 {
        let (highest, count) = (rng.u8(..), rng.usize(1..=len));
        let mut items: Vec<u8> = (0..len).map(|_| rng.u8(..=highest)).collect();
        let mut sorted = items.clone();
        sorted.sort_unstable();
        partial_sort::sort_first(&mut items, count, u8::cmp);
        assert_eq!(items[..count], sorted[..count]);
    }
}
