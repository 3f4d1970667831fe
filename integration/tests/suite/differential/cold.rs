//! The same comparisons with NDS, where the keys of each command have to come from disk.

use resp::Protocol;
use ringkeep_integration::{Client, EMPTY, Server};

use super::comparison::Comparison;
use super::events::Listeners;
use super::{DEFAULT_STEPS, Packing, seed_and_steps, sessions, waiters};
use crate::nds::rig::{Tiered, hot_keys};

/// When every key is moved to disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Before {
    EachCommand,
    /// The commands of a pipeline then wait for their reads together, and for each other.
    EachPipeline,
}

/// Empties the memory of a server that has `nds-watermark 1`, over a connection of its own.
pub struct Chiller {
    client: Client,
    pub before: Before,
}

impl Chiller {
    fn new(subject: &Server, before: Before) -> Self {
        Self { client: subject.client(), before }
    }

    pub fn chill(&mut self) {
        self.client.expect("NDS FLUSH", "OK");
        self.client.expect("NDS MEMKEYS", EMPTY);
        assert_eq!(hot_keys(&mut self.client), 0, "keys of another database stayed in memory");
    }
}

struct Run {
    shards: usize,
    protocol: Protocol,
    packing: Packing,
    keycache: &'static str,
    before: Before,
    /// The classes of events to compare, if any.
    events: Option<&'static str>,
}

const PLAIN: Run = Run {
    shards: 4,
    protocol: Protocol::Resp2,
    packing: Packing::Default,
    keycache: "no",
    before: Before::EachCommand,
    events: None,
};

impl Run {
    fn servers(&self) -> (Server, Tiered) {
        let subject = Server::ringkeep().threads(self.shards).set("nds-watermark", 1);
        let subject = self.packing.apply(subject.set("nds-keycache", self.keycache));
        (self.packing.apply(Server::redis()).start(), Tiered::launch(subject))
    }

    fn compare(self, default_seed: u64, default_steps: u64) {
        let (seed, steps) = seed_and_steps(default_seed, default_steps);
        let (oracle, subject) = self.servers();
        let mut comparison = Comparison::new(&oracle, &subject, self.protocol).with_long_values();
        comparison.chill_with(Some(Chiller::new(&subject, self.before)));
        if let Some(flags) = self.events {
            comparison = comparison.heard_by(Listeners::new(&oracle, &subject, flags));
        }
        comparison.run(seed, steps).unwrap_or_else(|report| panic!("{report}"));

        let misses = subject.client().info_number("nds_cache_misses");
        assert!(misses > steps / 10, "only {misses} keys were looked up on disk");
        if steps >= DEFAULT_STEPS {
            let gaps = comparison.coverage().gaps();
            assert!(gaps.is_empty(), "the workload left gaps: {gaps:?}");
        }
    }
}

#[test]
fn each_command_on_one_shard() {
    Run { shards: 1, protocol: Protocol::Resp3, ..PLAIN }.compare(40, 1000);
}

#[test]
fn each_command_on_four_shards() {
    PLAIN.compare(41, 1000);
}

#[test]
fn each_command_with_events_and_a_keycache() {
    Run { keycache: "yes", events: Some("KEAmn"), ..PLAIN }.compare(42, 800);
}

#[test]
fn pipelines_on_one_shard_with_events() {
    let before = Before::EachPipeline;
    Run { shards: 1, before, events: Some("KEAmn"), ..PLAIN }.compare(43, 2500);
}

#[test]
fn pipelines_on_four_shards_with_events() {
    let (before, protocol) = (Before::EachPipeline, Protocol::Resp3);
    Run { before, protocol, events: Some("KEAmn"), ..PLAIN }.compare(44, 2500);
}

#[test]
fn pipelines_on_four_shards_tightly_packed() {
    Run { before: Before::EachPipeline, packing: Packing::Tight, ..PLAIN }.compare(45, 2500);
}

#[test]
fn pipelines_on_four_shards_with_a_keycache() {
    Run { before: Before::EachPipeline, keycache: "yes", ..PLAIN }.compare(46, 2500);
}

#[test]
fn subscribers() {
    let (oracle, subject) = PLAIN.servers();
    for server in [&oracle, &subject] {
        server.client().expect("MSET s:a 1 s:b 2 s:1 3 {t}s 4 {u}s 5", "OK");
    }
    let mut chiller = Chiller::new(&subject, Before::EachPipeline);
    sessions::compare([&oracle, &subject], seed_and_steps(47, 500), || chiller.chill())
        .unwrap_or_else(|report| panic!("{report}"));
    assert!(subject.client().info_number("nds_cache_misses") > 0);
}

#[test]
fn blocked_clients() {
    let (oracle, subject) = PLAIN.servers();
    let mut chiller = Chiller::new(&subject, Before::EachPipeline);
    waiters::compare([&oracle, &subject], seed_and_steps(49, 600), || chiller.chill())
        .unwrap_or_else(|report| panic!("{report}"));
    assert!(subject.client().info_number("nds_cache_misses") > 0);
}

/// A life without a watermark never flushes, so after a kill all of it comes from the journal.
#[test]
fn restarts() {
    const STEPS_PER_LIFE: u64 = 400;
    let (seed, steps) = seed_and_steps(48, 8 * STEPS_PER_LIFE);
    let (oracle, mut subject) = PLAIN.servers();
    let mut comparison = Comparison::new(&oracle, &subject, Protocol::Resp2).with_long_values();
    let mut rng = fastrand::Rng::with_seed(seed);
    for life in 0..steps.div_ceil(STEPS_PER_LIFE) {
        let (is_killed, is_cold) = (life % 2 == 0, life / 2 % 2 == 0);
        let sync = if is_killed { "yes" } else { "no" };
        let watermark = u8::from(is_cold);
        let settings = format!("CONFIG SET nds-sync {sync} nds-watermark {watermark}");
        subject.client().expect(&settings, "OK");
        comparison.chill_with(is_cold.then(|| Chiller::new(&subject, Before::EachPipeline)));
        let outcome = comparison.run(rng.u64(..), STEPS_PER_LIFE);
        outcome.unwrap_or_else(|report| panic!("in life {life}, after {settings}, {report}"));

        if is_killed {
            subject.kill();
        } else {
            subject.shut_down();
        }
        subject.set_for_restart("threads", rng.usize(1..=5));
        subject.set_for_restart("nds-keycache", if rng.bool() { "yes" } else { "no" });
        subject.restart();
        assert_eq!(hot_keys(&mut subject.client()), 0);
        comparison.reconnect(&oracle, &subject);
        // It waits for the recovery, which the other lives begin in the middle of.
        if rng.bool() {
            let outcome = comparison.compare_datasets();
            outcome.unwrap_or_else(|report| panic!("after life {life} and {settings}, {report}"));
        }
    }
    comparison.compare_datasets().unwrap_or_else(|report| panic!("at the end, {report}"));
}
