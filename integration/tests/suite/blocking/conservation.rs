//! Under any race, each element reaches exactly one consumer.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use ringkeep_integration::{Client, Server, Value, wait_until};

use super::{script_of, transact};
use crate::durability::setting;
use crate::nds::rig::{Tiered, beside, beside_flushes, sorted};
use crate::support::{key_on_each_shard, numbered};

const PRODUCERS: usize = 3;
const CONSUMERS: usize = 8;

/// Every element begins with this, and no key does.
const MARK: &str = "element";

fn elements_in(reply: &Value) -> Vec<String> {
    match reply.as_items() {
        Some(items) => items.iter().flat_map(elements_in).collect(),
        None if reply.is_nil() => Vec::new(),
        None => [reply.text()].into_iter().filter(|text| text.starts_with(MARK)).collect(),
    }
}

fn produce(client: &mut Client, rng: &mut Rng, tags: &[String], elements: &[String]) {
    for pair in elements.chunks(2) {
        let push = |element: &String| match (rng.choice(tags).unwrap(), rng.u8(..4)) {
            (tag, 0) => format!("ZADD {tag}z 1 {element}"),
            (tag, _) => format!("RPUSH {tag} {element}"),
        };
        let pushes: Vec<_> = pair.iter().map(push).collect();
        let pushes: Vec<_> = pushes.iter().map(String::as_str).collect();
        match rng.u8(..4) {
            0 => transact(client, &pushes),
            1 => assert!(client.call(script_of(&pushes)).is_nil()),
            _ => client.pipeline(pushes).iter().for_each(|reply| _ = reply.integer()),
        }
        // A wait of its own keeps the lists short, so that consumers do block.
        client.call("BLPOP nothing 0.001");
    }
}

/// One wait, and what it took out of the server.
fn consume(client: &mut Client, rng: &mut Rng, tags: &[String]) -> Vec<String> {
    let mut keys = tags.to_vec();
    rng.shuffle(&mut keys);
    let (a, b, c) = (&keys[0], &keys[1], &keys[2]);
    let timeout = rng.choice(["0.001", "0.002", "0.01", "0"]).unwrap();
    let command = match rng.u8(..7) {
        0 => format!("BLPOP {a} {b} {c} {timeout}"),
        1 => format!("BRPOP {a} {timeout}"),
        2 => format!("BLMPOP {timeout} 2 {a} {b} LEFT COUNT 2"),
        3 => format!("BZPOPMIN {a}z {b}z {c}z {timeout}"),
        4 => format!("BZMPOP {timeout} 2 {a}z {b}z MAX COUNT 2"),
        _ => {
            let moved = client.call(format!("BLMOVE {a} {b} LEFT RIGHT {timeout}"));
            assert!(!moved.is_error(), "{moved}");
            return Vec::new();
        }
    };
    elements_in(&client.call(command))
}

fn expect_each_element_once(server: &Server, count: usize) {
    let (seed, count) = (setting("SEED", 1), setting("ROUNDS", 1) as usize * count);
    let (mut client, elements) = (server.client(), numbered(MARK, count));
    let tags = &key_on_each_shard(&mut client);
    let mut consumers: Vec<_> = (0..CONSUMERS).map(|_| server.client()).collect();
    let ids: Vec<_> = consumers.iter_mut().map(|it| it.call("CLIENT ID").integer()).collect();
    let (is_over, taken_count) = (&AtomicBool::new(false), &AtomicUsize::new(0));
    let (mut rng, mut taken, mut unblocked) = (Rng::with_seed(seed), Vec::new(), 0);

    let mut meddler_rng = rng.fork();
    let meddle = || {
        let id = meddler_rng.choice(&ids).unwrap();
        unblocked += client.call(format!("CLIENT UNBLOCK {id}")).integer();
        client.call("BLPOP nothing 0.001");
    };
    beside(meddle, || {
        thread::scope(|scope| {
            let consume_all = |mut client: Client| {
                let mut rng = rng.fork();
                scope.spawn(move || {
                    let mut own = Vec::new();
                    while !is_over.load(Relaxed) {
                        let more = consume(&mut client, &mut rng, tags);
                        taken_count.fetch_add(more.len(), Relaxed);
                        own.extend(more);
                    }
                    own
                })
            };
            let consumers: Vec<_> = consumers.into_iter().map(consume_all).collect();
            let produce_share = |share| {
                let mut rng = rng.fork();
                scope.spawn(move || produce(&mut server.client(), &mut rng, tags, share))
            };
            let producers: Vec<_> = elements.chunks(count / PRODUCERS).map(produce_share).collect();
            let outcomes: Vec<_> = producers.into_iter().map(|it| it.join()).collect();
            let drained =
                scope.spawn(|| wait_until("all is taken", || taken_count.load(Relaxed) >= count));
            let drained = drained.join();
            is_over.store(true, Relaxed);
            taken = consumers.into_iter().flat_map(|it| it.join().unwrap()).collect();
            assert!(drained.is_ok() && outcomes.iter().all(Result::is_ok));
        });
    });
    assert!(unblocked > 0, "no consumer ever blocked");
    assert_eq!(sorted(taken), sorted(elements));
    server.client().expect("DBSIZE", 0);
}

#[test]
fn in_memory() {
    expect_each_element_once(&Server::start(), 900);
}

#[test]
fn with_nds() {
    expect_each_element_once(&Tiered::start(), 600);
}

#[test]
fn with_keys_that_keep_going_cold() {
    // Here every write waits for a flush, so there are fewer.
    let mut server = Tiered::with(&[("nds-watermark", "1")]);
    beside_flushes(&server, || expect_each_element_once(&server, 120));
    server.reopen().expect("DBSIZE", 0);
}

#[test]
fn clients_that_vanish_during_their_moves_neither_lose_nor_double_an_element() {
    let (server, mut rng) = (Server::start(), Rng::with_seed(setting("SEED", 2)));
    let (mut client, elements) = (server.client(), numbered(MARK, 300));
    let keys = key_on_each_shard(&mut client);
    for element in &elements {
        let (from, to) =
            (format!("{}{element}", rng.choice(&keys).unwrap()), rng.choice(&keys).unwrap());
        let mut mover = server.client();
        let id = mover.call("CLIENT ID").integer();
        mover.send(["BRPOPLPUSH", &from, to, "0"]);
        let (push, kill) = (format!("RPUSH {from} {element}"), format!("CLIENT KILL ID {id}"));
        match rng.u8(..3) {
            0 => drop((client.pipeline([push, kill]), mover)),
            1 => drop((client.pipeline([kill, push]), mover)),
            _ => {
                client.send(push);
                drop(mover);
                client.read();
            }
        }
    }
    wait_until("the movers are gone", || client.info_number("connected_clients") == 1);
    let lists = client.call("KEYS *").texts();
    let held = client.pipeline(lists.iter().map(|key| ["LRANGE", key, "0", "-1"]));
    assert_eq!(sorted(held.iter().flat_map(Value::texts).collect()), sorted(elements));
}
