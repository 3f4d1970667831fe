//! Every placement against those observed from phpredis and from twemproxy.

use ringkeep_ring::{Algorithm, Placement, Scheme, Subject};
use serde_json::{Value, json};

fn redisarray() -> Value {
    serde_json::from_str(include_str!("vectors/redisarray.json")).unwrap()
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn hosts(case: &Value) -> Vec<(&str, u32)> {
    list(&case["hosts"]).iter().map(|host| (host.as_str().unwrap(), 1)).collect()
}

/// RedisArray takes a name that it does not know for the default.
fn algorithm(name: &Value) -> Algorithm {
    let is_named = |known: &str| name.as_str().is_some_and(|it| it.eq_ignore_ascii_case(known));
    Algorithm::NAMES.iter().find(|it| is_named(it.0)).map_or(Algorithm::Default, |it| it.1)
}

/// Returns how many keys the case has.
fn check(vectors: &Value, case: &Value, owner_of: impl Fn(&[u8]) -> usize) -> usize {
    let keys = list(case.get("keys").unwrap_or(&vectors["keys"]));
    for (key, target) in keys.iter().zip(list(&case["targets"])) {
        let target = target.as_u64().map_or_else(|| hosts(case).len() - 1, |it| it as usize);
        assert_eq!(
            owner_of(key.as_str().unwrap().as_bytes()),
            target,
            "{key}, {}",
            case["options"]
        );
    }
    keys.len()
}

#[test]
fn keys_go_where_redisarray_puts_them() {
    let (vectors, mut checked) = (redisarray(), 0);
    for case in ["cases", "edge_cases", "derived"].iter().flat_map(|kind| list(&vectors[kind])) {
        let options = &case["options"];
        let scheme = if options["consistent"] == true { Scheme::Ketama } else { Scheme::Range };
        let placement = match [0, 1].map(|at| options["distributor"][at].as_u64()) {
            [Some(nodes), Some(level)] => {
                Placement::Ranges { nodes: nodes as _, level: level as _ }
            }
            _ => Placement::new(scheme, &hosts(case)),
        };
        let algorithm = algorithm(&options["algorithm"]);
        checked += check(&vectors, case, |key| {
            placement.owner_at(algorithm.position(Subject::BRACES.of(key, scheme), scheme))
        });
    }
    assert!(checked > 9000, "only {checked} placements");
}

#[test]
fn the_ring_has_the_points_of_redisarray() {
    for continuum in list(&redisarray()["continuums"]) {
        let placement = Placement::new(Scheme::Ketama, &hosts(continuum));
        let points: Vec<Value> =
            placement.points().iter().map(|point| json!([point.position, point.owner])).collect();
        assert_eq!(json!(points.len()), continuum["points"]);
        assert!(points.starts_with(list(&continuum["first"])));
        assert!(points.ends_with(list(&continuum["last"])));
    }
}

#[test]
fn keys_go_where_twemproxy_puts_them() {
    let vectors: Value = serde_json::from_str(include_str!("vectors/twemproxy.json")).unwrap();
    let (scheme, mut checked) = (Scheme::Twemproxy, 0);
    for case in ["cases", "edge_cases"].iter().flat_map(|kind| list(&vectors[kind])) {
        let servers = list(&case["servers"]).iter().map(|line| {
            let (address, rest) = line.as_str().unwrap().rsplit_once(':').unwrap();
            let (weight, name) = rest.split_once(' ').unwrap_or((rest, address));
            (name, weight.parse().unwrap())
        });
        let placement = Placement::new(scheme, &servers.collect::<Vec<_>>());
        let tag = case["options"]["hash_tag"].as_str().map(|it| it.as_bytes().try_into().unwrap());
        let (subject, hash) = (tag.map_or(Subject::Key, Subject::Tag), &case["options"]["hash"]);
        checked += check(&vectors, case, |key| {
            placement.owner_at(algorithm(hash).position(subject.of(key, scheme), scheme))
        });
    }
    assert!(checked > 3000, "only {checked} placements");
}

#[test]
fn a_weight_draws_keys_only_to_its_node() {
    let [even, heavy] = [1, 3].map(|it| Placement::new(Scheme::Ketama, &[("a", 1), ("b", it)]));
    let positions = || (0..u32::MAX).step_by(100_003);
    assert!(positions().all(|it| heavy.owner_at(it) >= even.owner_at(it)));
    let share =
        positions().filter(|&it| heavy.owner_at(it) == 1).count() * 100 / positions().count();
    assert!((70..=80).contains(&share), "{share}%");
}
