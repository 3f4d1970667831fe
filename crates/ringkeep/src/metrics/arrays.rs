//! The metrics of a proxy's arrays and nodes.

use array::{Array, NodeReport, RehashReport};

use super::{Buckets, Page};

/// From 33 µs, each twice the last.
const ROUND_TRIP_BUCKETS: Buckets = (8, 1);

struct Ring {
    nodes: usize,
    previous_nodes: usize,
    rehash: RehashReport,
}

pub(super) fn add(page: &mut Page, arrays: &[&Array]) {
    let (mut rings, mut nodes) = (Vec::new(), Vec::new());
    for array in arrays {
        let (label, topology) = (("array", array.config().label().to_owned()), array.topology());
        let labels = |node: &array::Node| vec![label.clone(), ("node", node.name().to_string())];
        nodes.extend(topology.nodes().iter().map(|node| (labels(node), node.report())));
        let (nodes, previous_nodes) = (topology.current().len(), topology.previous().count());
        rings.push((vec![label], Ring { nodes, previous_nodes, rehash: array.rehash_report() }));
    }

    let each = |value: fn(&Ring) -> u64| {
        rings.iter().map(move |(labels, it)| (labels.clone(), value(it) as f64))
    };
    page.gauges("array_nodes", "Nodes on the ring.", each(|it| it.nodes as u64));
    page.gauges(
        "array_previous_nodes",
        "Nodes on previous rings.",
        each(|it| it.previous_nodes as u64),
    );
    page.gauges(
        "array_rehash_in_progress",
        "1 while ARRAY REHASH runs.",
        each(|it| it.rehash.is_running.into()),
    );
    page.gauges(
        "array_rehash_failing",
        "1 while a fault keeps it from finishing.",
        each(|it| it.rehash.fault.is_some().into()),
    );
    page.gauges(
        "array_rehash_total_keys",
        "Keys that its latest pass has to look at.",
        each(|it| it.rehash.total_keys),
    );
    page.gauges(
        "array_rehash_scanned_keys",
        "Keys that it has looked at.",
        each(|it| it.rehash.scanned_keys),
    );
    page.counters(
        "array_moved_keys_total",
        "Keys moved between nodes.",
        each(|it| it.rehash.moved_keys),
    );
    page.counters(
        "array_moved_bytes_total",
        "The size of their serialized values.",
        each(|it| it.rehash.moved_bytes),
    );

    let each = |value: fn(&NodeReport) -> u64| {
        nodes.iter().map(move |(labels, it)| (labels.clone(), value(it) as f64))
    };
    page.gauges(
        "array_node_up",
        "0 while requests for the node fail at once.",
        each(|it| it.fault.is_none().into()),
    );
    page.counters("array_node_requests_total", "Requests for the node.", each(|it| it.requests));
    page.counters(
        "array_node_failures_total",
        "Requests that got no reply from it.",
        each(|it| it.failed),
    );
    page.counters(
        "array_node_connections_total",
        "Connections made to it.",
        each(|it| it.connections),
    );
    page.histograms(
        "array_node_latency_seconds",
        "Time from a client's requests for the node to their last reply.",
        ROUND_TRIP_BUCKETS,
        nodes.iter().map(|(labels, it)| (labels.clone(), &it.round_trips)),
    );
}
