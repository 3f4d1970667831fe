//! The sections about shards, NDS, expiry and replicas.

use front::{Figure, Server};

use super::Window;
use super::page::{Cell, Owner, Page, count, duration, size};

pub(super) fn add(page: &mut Page, server: &Server, window: &Window) {
    shards(page, server, window);
    if server.shards().tier().is_some() {
        nds(page, server);
    }
    expiry(page, server, window);
    replication(page, server);
}

fn shards(page: &mut Page, server: &Server, window: &Window) {
    let ring = server.shards().ring();
    let reports = server.shards().reports().zip(server.clients_by_worker()).zip(ring.shares());
    let owners = reports.enumerate().map(|(shard, ((report, clients), share))| Owner {
        name: ring.names()[shard].clone(),
        // A ring of one point has no arc to measure.
        share: Some(if ring.names().len() == 1 { 1.0 } else { share }),
        cells: vec![
            Cell::count(window.per_second(|it| it.by_shard[shard])),
            Cell::bytes(report.usage.bytes as u64),
            Cell::count(report.usage.keys as u64),
            Cell::Text(count(clients as u64)),
            Cell::Text(count(report.inbox_depth as u64)),
        ],
    });
    page.section("Shards");
    let columns = ["Key uses/s", "Memory", "Keys in memory", "Clients", "Jobs waiting"];
    page.ring("Shard", &columns, &owners.collect::<Vec<_>>());
}

fn nds(page: &mut Page, server: &Server) {
    let fields = server.nds_fields();
    let figure = |name| fields.iter().find(|field| field.name == name).map(|field| field.figure);
    let gauge = |name| match figure(name) {
        Some(Figure::Gauge(value)) => value.max(0) as u64,
        _ => unreachable!("{name} is a gauge"),
    };
    let bytes = |name| size(gauge(name) as usize);
    let hit_rate = match figure("nds_cache_hit_rate") {
        Some(Figure::Ratio(Some(rate))) => format!("{:.1}%", 100.0 * rate),
        _ => "–".into(),
    };
    page.section("NDS");
    page.figures(&[
        ("Hit rate", hit_rate),
        ("Keys only on disk", count(gauge("nds_cold_keys"))),
        ("Backlog for the journal", bytes("nds_backlog_bytes")),
        ("Keys to flush", count(gauge("nds_dirty_keys") + gauge("nds_flushing_keys"))),
        ("Journal", bytes("nds_journal_bytes")),
        ("Tables", bytes("nds_table_bytes")),
    ]);
}

fn expiry(page: &mut Page, server: &Server, window: &Window) {
    let (lateness, outbox) = (server.shards().expiry_lateness(), server.outbox_report());
    let within = |fraction| match lateness.count() {
        0 => "–".into(),
        _ => format!("under {}", duration(lateness.percentile_nanos(fraction))),
    };
    let mut figures = vec![
        ("Expired/s", count(window.per_second(|it| it.expired))),
        ("Expired", count(window.0[1].expired)),
        ("Lateness, median", within(0.5)),
        ("Lateness, p99", within(0.99)),
    ];
    if server.shards().outbox().is_some() {
        figures.push(("Waiting for ZeroMQ", count((outbox.queued + outbox.spooled) as u64)));
    }
    page.section("Expiry");
    page.figures(&figures);
}

fn replication(page: &mut Page, server: &Server) {
    let report = server.replication_report();
    if !report.is_replica && report.replicas.is_empty() {
        return;
    }
    let online = || report.replicas.iter().filter(|replica| replica.is_online);
    let lag = online().map(|replica| report.offset.saturating_sub(replica.acknowledged)).max();
    page.section("Replication");
    page.alert(
        (report.is_replica && !report.is_link_up).then_some("The link to the primary is down."),
    );
    page.figures(&[
        ("Offset", count(report.offset)),
        ("Replicas online", format!("{} of {}", online().count(), report.replicas.len())),
        ("Most unacknowledged", lag.map_or("–".into(), |bytes| size(bytes as usize))),
    ]);
}
