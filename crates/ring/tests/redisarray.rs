//! The ring against placements observed from phpredis.

use ringkeep_ring::{Ring, hash_tag, position};
use serde_json::{Value, json};

fn vectors() -> Value {
    serde_json::from_str(include_str!("vectors/redisarray.json")).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn ring(case: &Value) -> Ring {
    Ring::new(list(&case["hosts"]).iter().map(|host| host.as_str().unwrap().into()).collect())
}

#[test]
fn places_keys_as_the_consistent_ring_does() {
    let vectors = vectors();
    let mut checked = 0;
    for case in list(&vectors["cases"]).iter().chain(list(&vectors["edge_cases"])) {
        if case["options"] != json!({"consistent": true}) {
            continue;
        }
        let ring = ring(case);
        let keys = list(case.get("keys").unwrap_or(&vectors["keys"]));
        for (key, target) in keys.iter().zip(list(&case["targets"])) {
            let key = key.as_str().unwrap();
            // RedisArray has its own reading of an empty tag and of a NUL byte.
            if !key.contains("{}") && !key.contains('\0') {
                assert_eq!(json!(ring.owner_at(position(hash_tag(key.as_bytes())))), *target);
                checked += 1;
            }
        }
    }
    assert!(checked > 500, "only {checked} placements");
}

#[test]
fn has_the_same_points() {
    for continuum in list(&vectors()["continuums"]) {
        let ring = ring(continuum);
        let points: Vec<Value> =
            ring.points().iter().map(|point| json!([point.position, point.owner])).collect();
        assert_eq!(json!(points.len()), continuum["points"]);
        assert!(points.starts_with(list(&continuum["first"])));
        assert!(points.ends_with(list(&continuum["last"])));
    }
}
