//! The status page. It keeps nothing between requests: rates come from two readings a moment apart.
//!
//! `store` and `arrays` say what is on it, and `page` how that looks.

mod arrays;
mod page;
mod store;

use std::time::{Duration, Instant};

use front::{ProcessUsage, Server};
use page::{Page, count, size};

const WINDOW: Duration = Duration::from_millis(500);

/// The counters that the page shows as rates.
struct Reading {
    at: Instant,
    calls: u64,
    expired: u64,
    cpu: Duration,
    by_shard: Vec<u64>,
    by_node: arrays::Requests,
}

/// Two readings.
struct Window([Reading; 2]);

impl Reading {
    fn take(server: &Server) -> Self {
        let (totals, usage) = (server.totals(), ProcessUsage::read());
        let counters = server.shards().reports().map(|shard| shard.counters);
        Self {
            at: Instant::now(),
            calls: totals.calls(),
            expired: totals.expired_keys,
            cpu: usage.user_time + usage.system_time,
            by_shard: counters.map(|it| it.hits + it.misses + it.changes).collect(),
            by_node: arrays::requests(server),
        }
    }
}

impl Window {
    fn per_second(&self, counter: impl Fn(&Reading) -> u64) -> u64 {
        let [first, last] = &self.0;
        (counter(last).saturating_sub(counter(first)) as f64 / (last.at - first.at).as_secs_f64())
            as u64
    }
}

pub async fn render(server: &Server) -> String {
    let first = Reading::take(server);
    tokio::time::sleep(WINDOW).await;
    let window = Window([first, Reading::take(server)]);

    let role = if !server.arrays().is_empty() {
        "proxy"
    } else if server.replication_report().is_replica {
        "replica"
    } else {
        "primary"
    };
    let (version, seconds) = (env!("CARGO_PKG_VERSION"), server.uptime().as_secs());
    let uptime = format!("{}d {}h {}m", seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60);
    let mut page = Page::new(&format!("{version} · {role} · up {uptime}"));
    page.alert(server.ailment());
    let limit = match server.config().maxmemory {
        bytes @ 1.. if server.arrays().is_empty() => format!(" of {}", size(bytes)),
        _ => String::new(),
    };
    page.figures(&[
        ("Commands/s", count(window.per_second(|it| it.calls))),
        ("Clients", count(server.clients_by_worker().sum::<usize>() as u64)),
        (
            "Cores in use",
            format!("{:.2}", window.per_second(|it| it.cpu.as_micros() as u64) as f64 / 1e6),
        ),
        ("Memory in use", size(server.memory().used()) + &limit),
        ("Resident", size(ProcessUsage::read().resident_bytes)),
    ]);
    if server.arrays().is_empty() {
        store::add(&mut page, server, &window);
    }
    arrays::add(&mut page, server, &window).await;
    page.finish()
}
