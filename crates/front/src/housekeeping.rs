//! The main thread's periodic work: closing idle and backlogged clients, and sampling rates.

use std::time::{Duration, Instant};

use tokio::time::MissedTickBehavior;
use tracing::{debug, warn};

use crate::Server;

/// The limits enforced here are in whole seconds.
const PERIOD: Duration = Duration::from_millis(500);

pub(crate) async fn run(server: &Server) {
    let mut ticks = tokio::time::interval(PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        close_overdue_clients(server, Instant::now());
        server.sample();
    }
}

fn close_overdue_clients(server: &Server, now: Instant) {
    let config = server.config();
    for client in server.clients.all() {
        let status = *client.status.lock();
        let soft_time = status.output_limit(&config).soft_time;
        let may_idle = config.timeout.is_zero() || !status.subscriptions.is_empty();
        if status.over_soft_limit_since.is_some_and(|since| now - since > soft_time) {
            warn!(
                id = client.id,
                peer = client.endpoints.peer,
                "closing a client over its soft client-output-buffer-limit"
            );
            server.stats.count_output_limit_closure();
            server.clients.kill(&client);
        } else if !may_idle && now - status.last_active > config.timeout {
            debug!(id = client.id, "closing an idle client");
            server.clients.kill(&client);
        }
    }
}
