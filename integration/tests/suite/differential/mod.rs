//! Sends the same seeded random commands, valid and invalid, to Redis 7.0.15 (the *oracle*) and to
//! Ringkeep (the *subject*), and compares the replies and the data.
//!
//! - [`families`] describes each command in a line of [`grammar`], over the pools in [`words`].
//! - [`mutation`] breaks some of the commands, and [`guard`] holds back those that have no one
//!   right answer, or would hurt Redis.
//! - [`workload`] arranges them into pipelines and transactions on two connections.
//! - [`comparison`] runs that. Replies must be the same bytes, unless one of the [`rules`] applies,
//!   and so must the [`dataset`].
//!
//! A workload depends on its seed alone. `RINGKEEP_SEED` picks another, and `RINGKEEP_STEPS` sets
//! the number of commands.

mod comparison;
mod coverage;
mod dataset;
mod families;
mod grammar;
mod guard;
mod history;
mod inspect;
mod mutation;
mod rules;
mod self_test;
mod words;
mod workload;

use std::env;

use resp::Protocol;
use ringkeep_integration::{Launcher, Server};

use comparison::Comparison;

/// Enough for the rarest command to both succeed and fail, whatever the seed.
const DEFAULT_STEPS: u64 = 100_000;

#[derive(Clone, Copy)]
enum Packing {
    Default,
    /// Collections outgrow their packed form after a few elements.
    Tight,
}

impl Packing {
    fn start(self, launcher: Launcher) -> Server {
        match self {
            Self::Default => launcher.start(),
            Self::Tight => launcher
                .set("hash-max-listpack-entries", 4)
                .set("zset-max-listpack-entries", 4)
                .set("set-max-intset-entries", 4)
                .start(),
        }
    }
}

fn number_from_env(name: &str) -> Option<u64> {
    let text = env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

fn compare_with_redis(subject: Launcher, protocol: Protocol, packing: Packing, default_seed: u64) {
    let seed = number_from_env("RINGKEEP_SEED").unwrap_or(default_seed);
    let steps = number_from_env("RINGKEEP_STEPS").unwrap_or(DEFAULT_STEPS);
    // Printed first, so that it is shown however the test fails.
    println!("RINGKEEP_SEED={seed} RINGKEEP_STEPS={steps}");

    let (oracle, subject) = (packing.start(Server::redis()), packing.start(subject));
    let mut comparison = Comparison::new(&oracle, &subject, protocol);
    if let Err(report) = comparison.run(seed, steps) {
        panic!("with RINGKEEP_SEED={seed}, {report}");
    }
    if steps >= DEFAULT_STEPS {
        let gaps = comparison.coverage().gaps();
        assert!(gaps.is_empty(), "the workload left gaps: {gaps:?}");
    }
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
