//! Sends the same seeded random commands, valid and invalid, to Redis 7.0.15 (the *oracle*) and to
//! Ringkeep (the *subject*), and compares the replies and the data.
//!
//! - [`families`] describes each command in a line of [`grammar`], over the pools in [`words`].
//! - [`mutation`] breaks some of the commands, and [`guard`] holds back those that have no one
//!   right answer, or would hurt Redis.
//! - [`workload`] arranges them into pipelines and transactions on two connections.
//! - [`comparison`] runs that. Replies must be the same bytes, unless one of the [`rules`] applies,
//!   and so must the [`dataset`] and, in the runs that listen to them, the [`events`].
//! - [`sessions`] does the same for the commands of subscribers, and [`waiters`] for blocked clients.
//! - [`cold`] repeats all of it with NDS, with every key on disk, and across restarts.
//! - [`proxied`] repeats it through a proxy, whose keys move from node to node.
//! - [`replicated`] repeats it on a primary, and compares its replicas with it.
//! - [`storm`] runs several workloads at once with NDS, and compares the disk with memory.
//!
//! A workload depends on its seed alone. `RINGKEEP_SEED` picks another, and `RINGKEEP_STEPS` sets
//! the number of commands.

mod cold;
mod comparison;
mod coverage;
pub mod dataset;
mod events;
mod families;
mod grammar;
mod guard;
mod history;
mod inspect;
mod mutation;
mod payloads;
mod proxied;
mod replicated;
pub mod rules;
mod scripts;
mod self_test;
mod sessions;
mod storm;
mod waiters;
mod words;
mod workload;

use std::env;

use resp::Protocol;
use ringkeep_integration::{Launcher, Server};

use comparison::Comparison;
use events::Listeners;

/// Enough for the rarest command to both succeed and fail, whatever the seed.
const DEFAULT_STEPS: u64 = 100_000;

#[derive(Clone, Copy)]
enum Packing {
    Default,
    /// Collections outgrow their packed form after a few elements.
    Tight,
}

impl Packing {
    fn start(self, launchers: [Launcher; 2]) -> [Server; 2] {
        launchers.map(|launcher| self.apply(launcher).start())
    }

    fn apply(self, launcher: Launcher) -> Launcher {
        // The two count the bytes of a stream's node differently. Redis ends a brief wait on a tick.
        let launcher = launcher.set("stream-node-max-bytes", 0).set("hz", 500);
        match self {
            Self::Default => launcher,
            Self::Tight => launcher
                .set("hash-max-listpack-entries", 4)
                .set("zset-max-listpack-entries", 4)
                .set("set-max-intset-entries", 4)
                .set("stream-node-max-entries", 4)
                .set("hll-sparse-max-bytes", 60),
        }
    }
}

fn number_from_env(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

pub fn seed_and_steps(default_seed: u64, default_steps: u64) -> (u64, u64) {
    let seed = number_from_env("RINGKEEP_SEED").unwrap_or(default_seed);
    let steps = number_from_env("RINGKEEP_STEPS").unwrap_or(default_steps);
    // Printed first, so that it is shown however the test fails.
    println!("RINGKEEP_SEED={seed} RINGKEEP_STEPS={steps}");
    (seed, steps)
}

fn compare_with_redis(subject: Launcher, protocol: Protocol, packing: Packing, default_seed: u64) {
    let (seed, steps) = seed_and_steps(default_seed, DEFAULT_STEPS);
    let [oracle, subject] = packing.start([Server::redis(), subject]);
    let mut comparison = Comparison::new(&oracle, &subject, protocol);
    comparison.run(seed, steps).unwrap_or_else(|report| panic!("{report}"));
    if steps >= DEFAULT_STEPS {
        let gaps = comparison.coverage().gaps();
        assert!(gaps.is_empty(), "the workload left gaps: {gaps:?}");
    }
}

/// These runs are apart from the others, because a listener changes how commands on several shards
/// are run.
fn compare_events(subject: Launcher, protocol: Protocol, flags: &str, (seed, steps): (u64, u64)) {
    let [oracle, subject] = Packing::Default.start([Server::redis(), subject]);
    let listeners = Listeners::new(&oracle, &subject, flags);
    let mut comparison = Comparison::new(&oracle, &subject, protocol).heard_by(listeners);
    comparison.run(seed, steps).unwrap_or_else(|report| panic!("with {flags}, {report}"));
}

#[test]
fn one_shard_resp2() {
    compare_with_redis(Server::ringkeep().threads(1), Protocol::Resp2, Packing::Default, 1);
}

#[test]
fn one_shard_resp3() {
    compare_with_redis(Server::ringkeep().threads(1), Protocol::Resp3, Packing::Default, 2);
}

#[test]
fn four_shards_resp2() {
    compare_with_redis(Server::ringkeep().threads(4), Protocol::Resp2, Packing::Default, 3);
}

#[test]
fn four_shards_resp3() {
    compare_with_redis(Server::ringkeep().threads(4), Protocol::Resp3, Packing::Default, 4);
}

#[test]
fn one_shard_resp3_tightly_packed() {
    compare_with_redis(Server::ringkeep().threads(1), Protocol::Resp3, Packing::Tight, 5);
}

#[test]
fn four_shards_resp2_tightly_packed() {
    compare_with_redis(Server::ringkeep().threads(4), Protocol::Resp2, Packing::Tight, 6);
}

#[test]
fn every_event_on_one_shard() {
    let run = seed_and_steps(8, 15_000);
    compare_events(Server::ringkeep().threads(1), Protocol::Resp3, "KEAmn", run);
}

#[test]
fn every_event_on_four_shards() {
    let run = seed_and_steps(9, 30_000);
    compare_events(Server::ringkeep().threads(4), Protocol::Resp2, "KEAmn", run);
}

#[test]
fn some_events_on_four_shards() {
    let (seed, steps) = seed_and_steps(10, 2000);
    for (seed, flags) in (seed..).zip(["KEA", "Kg$", "Elh", "Ksz", "Em", "Kn", "KEx", "Amn"]) {
        compare_events(Server::ringkeep().threads(4), Protocol::Resp2, flags, (seed, steps));
    }
}

#[test]
fn a_full_server_refuses_the_same_commands() {
    let (seed, steps) = seed_and_steps(20, 2000);
    for (seed, shards) in (seed..).step_by(4).zip([1, 4]) {
        let servers = Packing::Default.start([Server::redis(), Server::ringkeep().threads(shards)]);
        // The comparison of these two relies on writes to Redis.
        let mut comparison = Comparison::new(&servers[0], &servers[1], Protocol::Resp2)
            .without(&["SPOP", "SORT_RO"]);
        for (seed, limit) in (seed..).zip(["0", "1", "1gb", "1"]) {
            for server in &servers {
                server.client().expect(["CONFIG", "SET", "maxmemory", limit], "OK");
            }
            comparison.run(seed, steps).unwrap_or_else(|report| panic!("at {limit}, {report}"));
        }
    }
}
