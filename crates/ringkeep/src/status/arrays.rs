//! The sections about a proxy's arrays.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use array::{Array, Topology};
use config::Distributor;
use front::Server;
use tokio::time::{Instant, timeout_at};

use super::Window;
use super::page::{Cell, Owner, Page, count, duration, size};

/// A node that takes longer to say what it holds is shown without that.
const PATIENCE: Duration = Duration::from_secs(1);

/// By the number of the array and the name of the node.
pub(super) type Requests = HashMap<(usize, Arc<str>), u64>;

pub(super) fn requests(server: &Server) -> Requests {
    let mut requests = Requests::new();
    for (index, array) in server.arrays().iter().enumerate() {
        let topology = array.topology();
        requests
            .extend(topology.nodes().iter().map(|it| ((index, it.name()), it.report().requests)));
    }
    requests
}

pub(super) async fn add(page: &mut Page, server: &Server, window: &Window) {
    for (index, array) in server.arrays().iter().enumerate() {
        // Keys cannot move while anybody keeps an old topology, so this one is not kept for the wait.
        let nodes = array.topology().nodes().to_vec();
        let asked: Vec<_> =
            nodes.iter().map(|it| (it.name(), server.node_usage(index, it.clone()))).collect();
        let (deadline, mut usages) = (Instant::now() + PATIENCE, HashMap::new());
        for (name, usage) in asked {
            usages.extend(
                timeout_at(deadline, usage).await.ok().flatten().map(|usage| (name, usage)),
            );
        }

        let topology = array.topology();
        let has_shares = !matches!(array.config().distributor, Distributor::Lua(_));
        let (shares, mut owners) = (topology.shares(), Vec::new());
        page.section(&format!("Array {}", array.config().label()));
        page.alert(array.sharing_report().and_then(|sharing| sharing.fault));
        for (place, node) in topology.nodes().iter().enumerate() {
            let (report, key) = (node.report(), (index, node.name()));
            let (usage, unknown) = (usages.get(&key.1), || Cell::Text("–".into()));
            let latest = window.0[1].by_node.get(&key).copied().unwrap_or(0);
            page.alert(report.fault);
            owners.push(Owner {
                name: key.1.to_string(),
                share: has_shares.then(|| shares.get(place).copied().unwrap_or(0.0)),
                cells: vec![
                    Cell::Text(match topology.line(place) {
                        Some(_) => report.state.into(),
                        None => format!("{}, leaving", report.state),
                    }),
                    Cell::count(
                        window.per_second(|it| it.by_node.get(&key).copied().unwrap_or(latest)),
                    ),
                    usage.map_or_else(unknown, |usage| Cell::bytes(usage.bytes)),
                    usage.map_or_else(unknown, |usage| Cell::count(usage.keys)),
                    match report.round_trips.count() {
                        0 => unknown(),
                        _ => Cell::Text(format!(
                            "under {}",
                            duration(report.round_trips.percentile_nanos(0.99))
                        )),
                    },
                    Cell::Text(count(report.failed)),
                ],
            });
        }
        let columns = ["State", "Requests/s", "Memory", "Keys", "Latency, p99", "Failed"];
        page.ring("Node", &columns, &owners);
        rehash(page, array, &topology);
    }
}

fn rehash(page: &mut Page, array: &Array, topology: &Topology) {
    let report = array.rehash_report();
    let state = match (topology.is_resharding(), report.is_running) {
        (false, _) => "not needed",
        (true, false) => "not running",
        (true, true) => "running",
    };
    page.alert(report.fault);
    page.figures(&[
        ("Rehash", state.into()),
        ("Previous nodes", count(topology.previous().count() as u64)),
        ("Keys moved", count(report.moved_keys)),
        ("Bytes moved", size(report.moved_bytes as usize)),
    ]);
    if report.is_running {
        page.progress("keys looked at", report.scanned_keys, report.total_keys);
    }
}
