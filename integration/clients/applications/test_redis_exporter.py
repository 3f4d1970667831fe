"""Debian's prometheus-redis-exporter."""

import socket
from http.client import HTTPConnection

import pytest
from conftest import HOST, PATIENCE_SECONDS

SLOW_SCRIPT = """
local function now() local time = redis.call('TIME') return time[1] * 1e6 + time[2] end
local start = now()
while now() - start < 50000 do end
"""


@pytest.fixture
def scrape(deployment, free_port):
    """Starts an exporter with the given flags, and returns its samples by name and labels."""

    def scrape(*flags):
        port = free_port()
        addresses = ["-redis.addr", deployment.url, "-web.listen-address", f"{HOST}:{port}"]
        deployment.start("prometheus-redis-exporter", *addresses, *flags)
        deployment.wait_until(lambda: accepts(port))
        http = HTTPConnection(HOST, port, timeout=PATIENCE_SECONDS)
        deployment.callback(http.close)
        http.request("GET", "/metrics")
        lines = http.getresponse().read().decode().splitlines()
        pairs = (line.rsplit(" ", 1) for line in lines if line.startswith("redis_"))
        samples = {name.removeprefix("redis_"): float(value) for name, value in pairs}
        assert samples["up"] == 1
        assert samples['exporter_last_scrape_error{err=""}'] == 0
        return samples

    return scrape


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def assert_samples(samples, expected):
    assert {name: samples.get(name) for name in expected} == expected


def test_the_default_scrape(deployment, scrape, capfd):
    client = deployment.observer
    for n in range(30):
        client.set(f"key:{n}", n, ex=1000 if n < 10 else None)
    deployment.cool()
    assert [client.get(key) for key in ("key:1", "key:2", "missing")] == [b"1", b"2", None]

    # On a busy machine any command can be slow, so only the script is watched.
    client.config_set("slowlog-log-slower-than", 40_000, "latency-monitor-threshold", 40)
    client.eval(SLOW_SCRIPT, 0)
    client.config_set("slowlog-log-slower-than", -1, "latency-monitor-threshold", 0)
    slowlog = client.slowlog_get(128)
    [latency] = [event for event in client.latency_latest() if event[0] == b"command"]
    assert latency[3] >= 50
    assert any(entry["duration"] >= 50_000 for entry in slowlog)

    samples = scrape()
    assert_samples(
        samples,
        {
            'db_keys{db="db0"}': 30,
            'db_keys_expiring{db="db0"}': 10,
            'db_keys{db="db15"}': 0,
            'commands_total{cmd="set"}': 30,
            'commands_total{cmd="get"}': 3,
            'commands_failed_calls_total{cmd="get"}': 0,
            "keyspace_hits_total": 2,
            "keyspace_misses_total": 1,
            "connected_clients": 2,
            "config_maxclients": int(client.config_get("maxclients")["maxclients"]),
            "process_id": deployment.server.process.pid,
            "slowlog_length": len(slowlog),
            "slowlog_last_id": slowlog[0]["id"],
            "last_slow_execution_duration_seconds": slowlog[0]["duration"] / 1e6,
            'latency_spike_last{event_name="command"}': latency[1],
            'latency_spike_duration_seconds{event_name="command"}': latency[2] / 1e3,
            'latency_percentiles_usec_count{cmd="set"}': 30,
        },
    )
    assert samples['commands_duration_seconds_total{cmd="eval"}'] >= 0.05
    assert samples['latency_percentiles_usec{cmd="eval",quantile="50"}'] >= 49_000
    assert samples["memory_used_bytes"] > 0
    [instance] = [name for name in samples if name.startswith("instance_info")]
    assert 'role="master"' in instance
    assert "level=error" not in capfd.readouterr().err
    deployment.assert_no_errors()


def test_keys_streams_and_clients(deployment, scrape, capfd):
    client = deployment.observer
    client.client_setname("observer")
    client.mset({"price": 1.5, **{f"page:{n}": n for n in range(20)}})
    client.rpush("queue", "a", "b", "c")
    for n in range(1, 6):
        client.xadd("orders", {"n": n}, id=f"{n}-0")
    client.xgroup_create("orders", "packers", "0")
    client.xreadgroup("packers", "ann", {"orders": ">"}, count=2)
    deployment.cool()

    samples = scrape(
        "-check-keys=price,queue",
        "-count-keys=db0=page:*",
        "-check-streams=ord*",
        "-check-key-groups=^(page):",
        "-export-client-list",
    )
    group = 'db="db0",group="packers",stream="orders"'
    assert_samples(
        samples,
        {
            'key_value{db="db0",key="price"}': 1.5,
            'key_size{db="db0",key="queue"}': 3,
            'keys_count{db="db0",key="page:*"}': 20,
            'key_group_count{db="db0",key_group="page"}': 20,
            'stream_length{db="db0",stream="orders"}': 5,
            'stream_groups{db="db0",stream="orders"}': 1,
            'stream_last_generated_id{db="db0",stream="orders"}': 5,
            f"stream_group_consumers{{{group}}}": 1,
            f"stream_group_messages_pending{{{group}}}": 2,
            f"stream_group_last_delivered_id{{{group}}}": 2,
            f'stream_group_consumer_messages_pending{{consumer="ann",{group}}}': 2,
        },
    )
    assert samples['key_group_memory_usage_bytes{db="db0",key_group="page"}'] > 0
    clients = [name for name in samples if name.startswith("connected_clients_details")]
    assert sum('name="observer"' in name for name in clients) == 1
    assert "level=error" not in capfd.readouterr().err
    # The exporter tries each string as a HyperLogLog.
    deployment.assert_no_errors(but={"evalsha": "NOSCRIPT", "pfcount": "WRONGTYPE"})
