//! The main thread's periodic work: closing idle and backlogged clients, sampling rates,
//! following the `save` rules, and tending replicas.

use std::time::{Duration, Instant};

use tokio::time::MissedTickBehavior;

use crate::Server;
use crate::clients::Signal;

/// The limits enforced here are in whole seconds.
const PERIOD: Duration = Duration::from_millis(500);

pub(crate) async fn run(server: &'static Server) {
    let mut ticks = tokio::time::interval(PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        close_overdue_clients(server, Instant::now());
        server.sample();
        server.follow_save_rules();
        server.tend_replicas();
    }
}

fn close_overdue_clients(server: &Server, now: Instant) {
    let config = server.config();
    for client in server.clients.all() {
        if client.status.lock().overdue(&config, now).is_some() {
            client.signal(Signal::Review);
        }
    }
}
