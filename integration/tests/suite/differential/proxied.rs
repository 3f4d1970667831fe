//! The same comparison through a proxy. All keys are made one group, so that no command spans nodes and
//! each change of the ring has all of them to move.

use resp::Protocol;
use ringkeep_integration::Server;

use super::comparison::Comparison;
use super::scripts::SCRIPTS;
use super::{Packing, seed_and_steps};
use crate::arrays::{Cluster, address, target};

const STEPS_PER_RING: u64 = 600;

/// A proxy refuses `SORT` with a pattern that may lead anywhere, and the others in a transaction.
const OMITTED: &[&str] = &[
    "KEYS",
    "SCAN",
    "DBSIZE",
    "RANDOMKEY",
    "FLUSHDB",
    "FLUSHALL",
    "SWAPDB",
    "SCRIPT",
    "FUNCTION",
    "SORT",
    "SORT_RO",
];

fn servers() -> (Server, Cluster) {
    let nodes = Packing::Default.start([Server::ringkeep().threads(2), Server::redis()]);
    let cluster = Cluster::over(nodes.into(), 2, &[("array-function", "lua 'return 0'")]);
    (Packing::Default.apply(Server::redis()).start(), cluster)
}

/// Makes the other node the owner of everything. The keys stay where they are.
fn switch(cluster: &Cluster) {
    let mut admin = cluster.client();
    let owner = target(&mut admin, "any");
    if admin.call("ARRAY HOSTS").items().len() == 1 {
        admin.expect(
            format!("ARRAY ADD {} n{}", address(&cluster.nodes[1 - owner]), 1 - owner),
            "OK",
        );
    }
    admin.call(format!("ARRAY REMOVE n{owner}"));
    assert_ne!(target(&mut admin, "any"), owner);
}

#[test]
fn commands_while_the_ring_changes() {
    let (seed, steps) = seed_and_steps(80, 12 * STEPS_PER_RING);
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let (oracle, cluster) = servers();
        // A proxy comes to know a script even in a transaction that is then discarded.
        for server in [&oracle, &cluster] {
            server.client().pipeline(SCRIPTS.iter().map(|script| ["SCRIPT", "LOAD", script]));
        }
        let mut comparison = Comparison::new(&oracle, &cluster, protocol).without(OMITTED);
        for ring in 0..steps.div_ceil(STEPS_PER_RING) {
            let outcome =
                comparison.run(seed + ring * 2 + protocol.version() as u64, STEPS_PER_RING);
            outcome.unwrap_or_else(|report| panic!("on ring {ring}, {report}"));
            if ring % 3 == 1 {
                cluster.rehash();
            } else {
                switch(&cluster);
            }
            comparison.unwatch();
        }
    }
}
