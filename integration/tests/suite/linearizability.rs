//! Clients on every worker send seeded random operations on a few keys of different shards. Some order of
//! all of them must explain every reply, and keep those in order that did not overlap in time.
//!
//! `integration/unordered-submit.patch` breaks the ordered submit, and these tests with it.

mod model;
mod search;

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use model::{Keys, Mix, Operation};
use ringkeep_integration::{Client, Server};
use search::{Call, check};

use crate::nds::rig::{Tiered, beside};
use crate::support::{client_on_each_worker, key_on_each_shard};

const CALLS_EACH: usize = 40;

fn run(server: &Server, mix: Mix, rounds: u64) {
    let first_seed = std::env::var("RINGKEEP_SEED").map_or(0, |seed| seed.parse().unwrap());
    let mut clients: Vec<_> = (0..2).flat_map(|_| client_on_each_worker(server)).collect();
    let keys = Keys::on(key_on_each_shard(&mut clients[0]));
    for seed in first_seed..first_seed + rounds {
        clients[0].expect("FLUSHALL", "OK");
        let (start, mut rng) = (Barrier::new(clients.len()), Rng::with_seed(seed));
        let (start, keys) = (&start, &keys);
        let history: Vec<_> = thread::scope(|scope| {
            let spawn = |client| {
                let operations: Vec<_> = (0..CALLS_EACH).map(|_| mix.pick(&mut rng)).collect();
                scope.spawn(move || {
                    start.wait();
                    record(client, keys, operations)
                })
            };
            let threads: Vec<_> = clients.iter_mut().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        if let Err(impasse) = check(&history) {
            panic!("the history of seed {seed} is not linearizable: {impasse}");
        }
    }
}

fn record(client: &mut Client, keys: &Keys, operations: Vec<Operation>) -> Vec<Call> {
    let call = |operation: Operation| {
        let (requests, sent) = (operation.requests(keys), Instant::now());
        let reply = client.pipeline(requests).pop().unwrap();
        Call { answered: Instant::now(), sent, reply: keys.shorten(reply), operation }
    };
    operations.into_iter().map(call).collect()
}

#[test]
fn split_commands_and_transactions() {
    run(&Server::start(), Mix::Split, 100);
}

#[test]
fn with_lent_shards_scripts_and_blocking_pops() {
    run(&Server::start(), Mix::All, 30);
}

#[test]
fn with_scripts_that_hold_only_their_shards() {
    run(&Server::ringkeep().threads(4).set("script-keys", "declared").start(), Mix::All, 20);
}

#[test]
fn with_keys_that_keep_turning_cold() {
    let server = Tiered::start();
    let mut chiller = server.client();
    let chill = || {
        _ = chiller.pipeline([
            "NDS FLUSH",
            "CONFIG SET nds-watermark 1",
            "CONFIG SET nds-watermark 0",
        ])
    };
    beside(chill, || {
        while server.client().info_number("nds_cache_misses") < 200 {
            run(&server, Mix::Split, 5);
            run(&server, Mix::All, 5);
        }
    });
}
