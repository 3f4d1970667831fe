//! `INFO persistence` and `INFO nds`.

use super::Report;
use crate::restrictions::Restriction;
use crate::{Figure, NdsField};

pub(super) fn persistence(report: &mut Report<'_, '_>) {
    let (server, seconds) = (report.server, |it: std::time::Duration| it.as_secs() as i64);
    let is_loading = server.restrictions.has(Restriction::Loading);
    let (saves, last_load) =
        (server.persistence.saves.lock(), *server.persistence.last_load.lock());
    report.field("loading", u8::from(is_loading));
    report.field("async_loading", 0);
    report.field(
        "rdb_changes_since_last_save",
        server.shards.changes().saturating_sub(saves.changes),
    );
    report.field("rdb_bgsave_in_progress", u8::from(saves.running_since.is_some()));
    // Redis too gives its start as the last save until there is one.
    report.field("rdb_last_save_time", saves.last_success.0 / 1000);
    let has_failed = server.restrictions.has(Restriction::SaveFailed);
    report.field("rdb_last_bgsave_status", if has_failed { "err" } else { "ok" });
    report.field("rdb_last_bgsave_time_sec", saves.last_duration.map_or(-1, seconds));
    report.field(
        "rdb_current_bgsave_time_sec",
        saves.running_since.map_or(-1, |it| seconds(it.elapsed())),
    );
    report.field("rdb_saves", saves.begun);
    report.field("rdb_last_load_keys_expired", last_load.expired);
    report.field("rdb_last_load_keys_loaded", last_load.keys);
    report.zeros(&["aof_enabled", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]);
    if is_loading {
        let (done, total) = server.persistence.loading.bytes();
        report.field("loading_total_bytes", total);
        report.field("loading_loaded_bytes", done);
        report.field(
            "loading_loaded_perc",
            format_args!("{:.2}", 100.0 * done as f64 / total.max(1) as f64),
        );
    }
}

pub(super) fn nds(report: &mut Report<'_, '_>) {
    for NdsField { name, figure, .. } in report.server.nds_fields() {
        match figure {
            Figure::Gauge(value) => report.field(name, value),
            Figure::Counter { total, cleared } => report.field(name, total.saturating_sub(cleared)),
            Figure::Ratio(ratio) => {
                report.field(name, format_args!("{:.2}%", ratio.map_or(-1.0, |it| 100.0 * it)));
            }
        }
    }
    let status = report.server.shards.tier().map(|tier| tier.store().status()).unwrap_or_default();
    report.text("nds_write_error", status.failure().map_or("", |fault| &fault.0));
}
