//! `INFO replication`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Report;
use crate::replication::{ReplicaReport, Stage};

pub(super) fn replication(report: &mut Report<'_, '_>) {
    let (server, config) = (report.server, report.server.config());
    let state = server.replication.state.lock().clone();
    let (figures, history, parent) = {
        let source = server.replication.source.lock();
        (source.report(server), source.history.end.history.clone(), source.history.parent.clone())
    };
    let offset = figures.offset;
    let seconds_since = |time: Option<Instant>| time.map_or(-1, |it| it.elapsed().as_secs() as i64);
    report.field("role", if config.replicaof.is_some() { "slave" } else { "master" });
    if let Some(primary) = &config.replicaof {
        let is_up = state.stage == Stage::Following;
        report.field("master_host", &primary.host);
        report.field("master_port", primary.port);
        report.field("master_link_status", if is_up { "up" } else { "down" });
        report
            .field("master_last_io_seconds_ago", seconds_since(state.last_heard.filter(|_| is_up)));
        report.field("master_sync_in_progress", u8::from(state.stage == Stage::Copying));
        // Sentinel promotes by these, and by the priority.
        let applied = figures.backlog_start.map_or(0, |_| offset);
        report.field("slave_read_repl_offset", applied);
        report.field("slave_repl_offset", applied);
        if state.stage == Stage::Copying {
            report.field("master_sync_read_bytes", server.replication.received_bytes.load(Relaxed));
        }
        if !is_up {
            report.field("master_link_down_since_seconds", seconds_since(state.down_since));
            report.text("master_link_error", state.error.as_deref().unwrap_or_default());
        }
        let is_incomplete = server.replication.is_incomplete.load(Relaxed);
        report.field("slave_priority", if is_incomplete { 0 } else { config.replica_priority });
        report.field("slave_read_only", 1);
        report.field("replica_announced", u8::from(config.replica_announced));
    }
    report.field("connected_slaves", figures.replicas.len());
    if config.min_replicas_to_write > 0 && !config.min_replicas_max_lag.is_zero() {
        report.field("min_slaves_good_slaves", figures.replicas_in_touch);
    }
    for (number, replica) in figures.replicas.iter().enumerate() {
        let ReplicaReport { host, port, state, acknowledged, .. } = replica;
        let lag = if replica.is_online { replica.silent_for.as_secs() } else { 0 };
        report.field(
            format_args!("slave{number}"),
            format_args!("ip={host},port={port},state={state},offset={acknowledged},lag={lag}"),
        );
    }
    report.field("master_failover_state", "no-failover");
    report.field("master_replid", history);
    report.field("master_replid2", parent.as_ref().map_or("0".repeat(40), |it| it.0.clone()));
    report.field("master_repl_offset", offset);
    // Redis numbers bytes from 1.
    report.field("second_repl_offset", parent.map_or(-1, |(_, shared)| shared as i64 + 1));
    let start = figures.backlog_start;
    report.field("repl_backlog_active", u8::from(start.is_some()));
    report.field("repl_backlog_size", config.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
    report.field("repl_backlog_histlen", start.map_or(0, |start| offset - start));
}
