//! The metrics port, read directly, by `promtool` and by Prometheus.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;

use ringkeep_integration::{Process, ReservedPort, Server, http_get, wait_until};
use tempfile::TempDir;

use crate::support::{MB, by_shard, client_on_each_worker, key_on_each_shard, set_megabyte};

pub fn scrape(server: &Server) -> String {
    let response = http_get(server.metrics_port(), "/metrics");
    assert_eq!(response.status, 200);
    assert!(response.header("content-type").unwrap().starts_with("text/plain; version=0.0.4"));
    response.body
}

/// The values of the series whose name and labels start with `ringkeep_` and `prefix`.
pub fn values(page: &str, prefix: &str) -> Vec<f64> {
    let lines =
        page.lines().filter_map(|line| line.strip_prefix("ringkeep_")?.strip_prefix(prefix));
    lines.map(|rest| rest.rsplit(' ').next().unwrap().parse().unwrap()).collect()
}

#[test]
fn health_answers_and_other_paths_do_not() {
    let server = Server::ringkeep().set("requirepass", "pw").start();
    let health = http_get(server.metrics_port(), "/health");
    assert_eq!((health.status, health.body.as_str()), (200, "ok\n"));
    assert_eq!(http_get(server.metrics_port(), "/other").status, 404);
}

#[test]
fn promtool_accepts_the_page_and_clients_cannot_write_on_it() {
    let server = Server::start();
    let script =
        ["SET hostile v", "SADD hostile m", "GET", "hostile", "CLIENT hostile", "CLIENT ID"];
    server.client().pipeline(script);
    let page = scrape(&server);
    assert!(!page.contains("hostile"));
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        assert!(line.starts_with("ringkeep_"), "{line}");
    }
    expect_promtool_to_accept(&server, &page);
}

pub fn expect_promtool_to_accept(server: &Server, page: &str) {
    let path = server.dir().join("page");
    fs::write(&path, page).unwrap();
    let mut promtool = Command::new("promtool");
    let verdict =
        promtool.args(["check", "metrics"]).stdin(File::open(path).unwrap()).output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
}

#[test]
fn calls_errors_and_latency_are_counted_by_command_and_never_reset() {
    let server = Server::start();
    for mut client in client_on_each_worker(&server) {
        let [a, b, c, d] = key_on_each_shard(&mut client);
        let script =
            format!("MSET {a} x {b} 1 {c} 1|INCR {a}|INCR {b}|INCR|MGET {c} {d}|CONFIG RESETSTAT");
        client.pipeline(script.split('|'));
    }
    let page = scrape(&server);
    for (series, value) in [
        ("commands_total{command=\"mset\"}", 4.0),
        ("commands_total{command=\"incr\"}", 8.0),
        ("command_errors_total{command=\"incr\"}", 4.0),
        ("command_rejections_total{command=\"incr\"}", 4.0),
        ("error_replies_total{code=\"ERR\"}", 8.0),
        ("command_duration_seconds_count{command=\"incr\"}", 8.0),
        ("keyspace_hits_total", 4.0),
        ("keyspace_misses_total", 4.0),
    ] {
        assert_eq!(values(&page, series), [value], "{series}");
    }
    let buckets = values(&page, "command_duration_seconds_bucket{command=\"incr\"");
    assert!(buckets.len() > 5 && buckets.is_sorted() && buckets.ends_with(&[8.0]), "{buckets:?}");
    assert!(values(&page, "command_duration_seconds_sum{command=\"incr\"}")[0] > 0.0);
}

#[test]
fn keys_memory_and_clients_are_shown_by_shard() {
    let server = Server::start();
    let mut clients = client_on_each_worker(&server);
    let [a, _, c, _] = key_on_each_shard(&mut clients[0]);
    clients[0].pipeline([format!("SET {a} v EX 5000"), format!("SET {a}2 v")]);
    set_megabyte(&mut clients[0], &c);
    wait_until("only these are left", || by_shard(&mut clients[0], "clients") == [1; 4]);
    wait_until("the inboxes are empty", || {
        values(&scrape(&server), "shard_inbox_depth") == [0.0; 4]
    });

    let page = scrape(&server);
    assert_eq!(values(&page, "shard_keys"), [2.0, 0.0, 1.0, 0.0]);
    assert_eq!(values(&page, "shard_expiring_keys"), [1.0, 0.0, 0.0, 0.0]);
    let megabytes =
        values(&page, "shard_memory_bytes").into_iter().map(|bytes| bytes as usize / MB);
    assert_eq!(megabytes.collect::<Vec<_>>(), [0, 0, 1, 0]);
    assert_eq!(values(&page, "worker_clients"), [1.0; 4]);
    assert_eq!(values(&page, "connected_clients"), [4.0]);
    drop(clients);
    wait_until("all have left", || values(&scrape(&server), "connected_clients") == [0.0]);
}

#[test]
fn prometheus_scrapes_the_server_and_answers_a_query() {
    let server = Server::start();
    server.client().expect("MSET a 1 b 2 c 3 d 4 e 5 f 6 g 7", "OK");
    let (dir, port) = (TempDir::new().unwrap(), ReservedPort::new());
    let job = format!(
        "{{job_name: ringkeep, scrape_interval: 1s, static_configs: [{{targets: ['127.0.0.1:{}']}}]}}",
        server.metrics_port()
    );
    fs::write(dir.path().join("prometheus.yml"), format!("scrape_configs: [{job}]")).unwrap();
    let _prometheus = Process::spawn(
        Command::new("prometheus")
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address=127.0.0.1:{}", port.number))
            .current_dir(&dir),
    );
    wait_until("Prometheus listens", || {
        TcpStream::connect((Ipv4Addr::LOCALHOST, port.number)).is_ok()
    });
    wait_until("Prometheus has counted the keys", || {
        http_get(port.number, "/api/v1/query?query=sum(ringkeep_shard_keys)")
            .body
            .contains(",\"7\"]")
    });
}

#[test]
fn idle_connections_give_way_to_a_health_check() {
    let server = Server::start();
    let address = (Ipv4Addr::LOCALHOST, server.metrics_port());
    let idle: Vec<_> = (0..100).map(|_| TcpStream::connect(address).unwrap()).collect();
    assert_eq!(http_get(server.metrics_port(), "/health").status, 200);
    // The newest would be gone too, had the check waited for them all to time out.
    let newest = &idle[idle.len() - 1];
    newest.set_nonblocking(true).unwrap();
    assert_eq!(newest.peek(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn the_manual_names_every_metric() {
    let manual = [
        include_str!("../../../docs/operations.md"),
        include_str!("../../../docs/zeromq.md"),
        include_str!("../../../docs/nds.md"),
        include_str!("../../../docs/expiry-stream.md"),
        include_str!("../../../docs/arrays.md"),
        include_str!("../../../docs/cluster.md"),
        include_str!("../../../docs/replication.md"),
    ];
    let manual = manual.concat().replace("ringkeep_", "");
    let server = Server::start();
    server.client().pipeline(["PING", "GET"]);
    let proxy = crate::arrays::proxy_for(std::slice::from_ref(&server)).start();
    let page = scrape(&server) + &scrape(&proxy);
    let names =
        page.lines().filter_map(|line| line.strip_prefix("# TYPE ringkeep_")?.split(' ').next());
    let (documented, missing): (Vec<_>, Vec<_>) = names.partition(|name| {
        // Those of NDS stand under their names in `INFO`.
        let field = name.strip_suffix("_total").filter(|_| name.starts_with("nds_"));
        [Some(*name), field].iter().flatten().any(|name| manual.contains(&format!("`{name}`")))
    });
    assert!(missing.is_empty() && !documented.is_empty(), "not in the manual: {missing:?}");
}
