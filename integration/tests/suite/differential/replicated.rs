//! The workload runs on a primary, whose replicas must end up with the same data.

use resp::Protocol;
use ringkeep_integration::{Server, Value};

use super::comparison::Comparison;
use super::dataset::Dataset;
use super::{Packing, seed_and_steps, waiters};
use crate::replication::{Storage, catch_up, primary, redis, replica_of, syncs};

const STEPS_BETWEEN_CHECKS: u64 = 100;

struct Family {
    oracle: Server,
    subject: Server,
    replicas: [Server; 2],
}

impl Family {
    fn start(storage: Storage, shards: usize, packing: Packing) -> Self {
        let watermark = u8::from(storage == Storage::Nds);
        let subject = primary(storage).threads(shards).set("nds-watermark", watermark);
        let [oracle, subject] = packing.start([Server::redis(), subject]);
        let replicas = [redis(), storage.launcher().threads(3)];
        let replicas = replicas.map(|it| replica_of(&subject, packing.apply(it)));
        Self { oracle, subject, replicas }
    }

    fn check(&self, when: &str) {
        let libraries = |server: &Server| {
            let listed = server.client().call("FUNCTION LIST WITHCODE");
            let code = |it: &Value| it.items().last().cloned();
            listed.items().iter().map(code).collect::<std::collections::BTreeSet<_>>()
        };
        let expected = Dataset::read(&mut self.subject.client()).without_local_details();
        for (replica, name) in self.replicas.iter().zip(["Redis", "Ringkeep"]) {
            catch_up(replica, &mut self.subject.client());
            let actual = Dataset::read(&mut replica.client()).without_local_details();
            if let Some(difference) = expected.exact_difference(&actual) {
                panic!("{when}, on the {name} replica: {}", difference.description);
            }
            assert_eq!(libraries(replica), libraries(&self.subject), "{when}");
        }
        assert!(!self.replicas[0].log().contains("CRITICAL"), "{when}, a command failed on Redis");
        assert_eq!(syncs(&mut self.subject.client()), [2, 0], "{when}");
    }

    fn compare(&self, (seed, steps): (u64, u64)) {
        let mut comparison =
            Comparison::new(&self.oracle, &self.subject, Protocol::Resp2).with_long_values();
        for round in 0..steps.div_ceil(STEPS_BETWEEN_CHECKS) {
            let outcome = comparison.run((seed << 20) + round, STEPS_BETWEEN_CHECKS);
            outcome.unwrap_or_else(|report| panic!("{report}"));
            self.check(&format!("after round {round}"));
        }
    }
}

#[test]
fn four_shards() {
    Family::start(Storage::Memory, 4, Packing::Default).compare(seed_and_steps(90, 10_000));
}

#[test]
fn one_shard_tightly_packed() {
    Family::start(Storage::Memory, 1, Packing::Tight).compare(seed_and_steps(91, 10_000));
}

#[test]
fn cold_keys() {
    Family::start(Storage::Nds, 4, Packing::Tight).compare(seed_and_steps(92, 2000));
}

#[test]
fn blocked_clients() {
    let family = Family::start(Storage::Memory, 4, Packing::Default);
    let outcome =
        waiters::compare([&family.oracle, &family.subject], seed_and_steps(93, 400), || ());
    outcome.unwrap_or_else(|report| panic!("{report}"));
    family.check("at the end");
}
