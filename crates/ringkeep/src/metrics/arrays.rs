//! The metrics of a proxy's arrays and nodes.

use array::{Array, NodeReport, RehashReport, SharingReport};

use super::{Buckets, Page};

/// From 33 µs, each twice the last.
const ROUND_TRIP_BUCKETS: Buckets = (8, 1);

struct Ring {
    nodes: usize,
    previous_nodes: usize,
    rehash: RehashReport,
    is_in_effect: bool,
    sentinels_down: Option<usize>,
    sharing: Option<SharingReport>,
}

pub(super) fn add(page: &mut Page, arrays: &[&Array]) {
    let (mut rings, mut nodes) = (Vec::new(), Vec::new());
    for array in arrays {
        let (label, topology) = (("array", array.config().label().to_owned()), array.topology());
        let labels = |node: &array::Node| vec![label.clone(), ("node", node.name().to_string())];
        nodes.extend(topology.nodes().iter().map(|node| (labels(node), node.report())));
        let (nodes, previous_nodes) = (topology.current().len(), topology.previous().count());
        let (sentinels, is_in_effect) = (array.config().sentinels.len(), topology.is_open());
        let sentinels_down = (sentinels > 0).then(|| sentinels - array.sentinels_up());
        let (rehash, sharing) = (array.rehash_report(), array.sharing_report());
        rings.push((
            vec![label],
            Ring { nodes, previous_nodes, rehash, is_in_effect, sentinels_down, sharing },
        ));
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
    page.gauges(
        "array_ring_in_effect",
        "0 while some proxy may still route by the ring before.",
        each(|it| it.is_in_effect.into()),
    );

    let some = |value: fn(&Ring) -> Option<usize>| {
        rings.iter().filter_map(move |(labels, it)| Some((labels.clone(), value(it)? as f64)))
    };
    page.gauges(
        "array_sentinels_down",
        "Sentinels that do not answer.",
        some(|it| it.sentinels_down),
    );
    page.gauges(
        "array_lease",
        "1 while the proxy has a lease on the shared ring.",
        some(|it| Some(it.sharing.as_ref()?.fault.is_none().into())),
    );
    page.gauges(
        "array_proxies",
        "Proxies that share the ring.",
        some(|it| Some(it.sharing.as_ref()?.proxies)),
    );
    page.gauges(
        "array_leader",
        "1 on the proxy that does any rehash.",
        some(|it| Some(it.sharing.as_ref()?.is_leader.into())),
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
    page.counters(
        "array_node_successions_total",
        "Its failovers and restarts.",
        each(|it| it.successions),
    );
    page.histograms(
        "array_node_latency_seconds",
        "Time from a client's requests for the node to their last reply.",
        ROUND_TRIP_BUCKETS,
        nodes.iter().map(|(labels, it)| (labels.clone(), &it.round_trips)),
    );
}
