//! The metrics of a primary and of a replica.

use front::{ReplicaReport, Server, Totals};

use super::Page;

pub fn add(page: &mut Page, server: &Server, totals: &Totals) {
    let report = server.replication_report();
    page.gauge("replica", "1 on a replica, and 0 on a primary.", f64::from(report.is_replica));
    let link = report.is_replica.then(|| (Vec::new(), f64::from(report.is_link_up)));
    page.gauges("replica_link_up", "On a replica: whether it is following its primary.", link);
    page.gauge(
        "replication_offset_bytes",
        "The length of the replication stream.",
        report.offset as f64,
    );
    page.gauge(
        "replication_backlog_bytes",
        "Memory held by writes that are kept for replicas.",
        report.backlog_bytes as f64,
    );
    let online = || report.replicas.iter().filter(|replica| replica.is_online);
    page.gauge("replicas_online", "Replicas that have their copy.", online().count() as f64);
    let most = |value: &dyn Fn(&ReplicaReport) -> f64| online().map(value).fold(0.0, f64::max);
    page.gauge(
        "replicas_lag_bytes",
        "What the furthest of them has yet to acknowledge.",
        most(&|replica| (report.offset - replica.acknowledged) as f64),
    );
    page.gauge(
        "replicas_silence_seconds",
        "The longest time since one of them acknowledged anything.",
        most(&|replica| replica.silent_for.as_secs_f64()),
    );
    let syncs = [("full", totals.full_syncs), ("partial", totals.partial_syncs)];
    let syncs = syncs.map(|(kind, count)| (vec![("kind", kind.into())], count as f64));
    page.counters(
        "replica_syncs_total",
        "Replicas that have connected, by what they needed.",
        syncs,
    );
}
