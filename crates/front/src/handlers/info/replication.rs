//! `INFO replication`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Report;
use crate::replica::Stage;

pub(super) fn replication(report: &mut Report<'_, '_>) {
    let (server, config) = (report.server, report.server.config());
    let state = server.replication.state.lock().clone();
    let offset = state.place.as_ref().map_or(0, |place| place.offset);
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
        report.field("slave_repl_offset", offset);
        if state.stage == Stage::Copying {
            report.field("master_sync_read_bytes", server.replication.received_bytes.load(Relaxed));
        }
        if !is_up {
            report.field("master_link_down_since_seconds", seconds_since(state.down_since));
            report.text("master_link_error", state.error.as_deref().unwrap_or_default());
        }
        report.field("slave_read_only", 1);
    }
    report.field("connected_slaves", 0);
    report.field("master_failover_state", "no-failover");
    report.field(
        "master_replid",
        state.place.as_ref().map_or(&server.run_id, |place| &place.history),
    );
    report.field("master_replid2", "0".repeat(40));
    report.field("master_repl_offset", offset);
    report.field("second_repl_offset", -1);
    report.field("repl_backlog_active", 0);
}
