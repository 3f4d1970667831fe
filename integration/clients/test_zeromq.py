"""ZeroMQ expiry messages, as consumers on real libzmq see them."""

import os
import random
import re
import socket
import struct
import subprocess
import sys
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
import zmq
from conftest import HOST, KB, MB, PATIENCE_SECONDS, REPOSITORY, ringkeep_binary, wait_until
from zeromq_helpers import (
    ALL_TYPES,
    HASH,
    SET,
    STRING,
    Producer,
    count,
    message,
    numbered,
    receive,
    receive_key,
    store_every_type,
    string,
    strings,
)


@pytest.fixture
def start(folder, free_port, start_server):
    def start(*directives, endpoint=None):
        endpoint, log = endpoint or f"tcp://{HOST}:{free_port()}", folder / "log"
        options = ["--expiry-zmq-endpoints", endpoint, "--logfile", str(log), *directives]
        return Producer(start_server(*options), endpoint, log)

    return start


@pytest.fixture
def stall(pull):
    """Connects a consumer whose own queue is full, so that it reads no more from its socket."""

    def stall(producer):
        consumer = pull(producer.endpoint, rcvhwm=1, rcvbuf=16 * KB)
        producer.expire(b"filler-1", b"filler-2")
        producer.wait_for("queued_messages", 0)
        return consumer

    return stall


@pytest.mark.skipif(sys.byteorder != "little", reason="the example is little-endian")
def test_the_documented_example(start, pull):
    producer = start()
    producer.client.pipeline().hset("k", "f", "v").pexpire("k", 1).execute()
    frames = ["0000 0100", "01000000 6b", "02000000 01000000 66 01000000 76"]
    assert receive(pull(producer.endpoint)) == list(map(bytes.fromhex, frames))


def test_unread_keys_of_every_type_and_database(start, pull):
    producer = start("--databases", "1000", *ALL_TYPES)
    consumer, expected = pull(producer.endpoint), []
    for db in (0, 1, 999):
        client = producer.connect(db)
        for key, (code, value) in store_every_type(client).items():
            client.pexpire(key, 1)
            expected.append(message(key, value, code, db))
    assert sorted(receive(consumer) for _ in expected) == sorted(expected)
    producer.assert_nothing_more(consumer)


@pytest.mark.parametrize("threads", ["1", "4"])
def test_keys_that_a_read_finds_due(start, pull, threads):
    producer = start("--threads", threads, *ALL_TYPES)
    consumer, client = pull(producer.endpoint), producer.connect(3)
    stored = store_every_type(client)
    expected = [message(key, value, code, 3) for key, (code, value) in stored.items()]

    # The keys fall due during the transaction, behind a backlog that keeps active expiry busy.
    backlog, pipeline = numbered(20_000), client.pipeline(transaction=False)
    pipeline.execute_command("MULTI")
    for key in backlog:
        pipeline.execute_command("PSETEX", key, 1, "v")
    for key in stored:
        pipeline.execute_command("PEXPIRE", key, 2)
    pipeline.execute_command("EXEC")
    assert pipeline.exists(*stored).execute()[-1] == 0

    received = [receive(consumer) for _ in backlog + expected]
    assert sorted(each for each in received if each[1][4:] in stored) == sorted(expected)
    if threads == "1":
        assert received[-1] not in expected, "active expiry would have sent these last"
    producer.assert_nothing_more(consumer)


def test_large_collections(start, pull):
    producer, items = start(*ALL_TYPES), numbered(3000)
    consumer, client = pull(producer.endpoint), producer.client
    client.hset("hash", mapping={item: item[::-1] for item in items})
    client.rpush("list", *items)
    client.sadd("set", *items)
    client.zadd("zset", {item: int(item) for item in items})

    def expired_value(key):
        client.pexpire(key, 1)
        return receive(consumer)[2]

    def in_order(frame, size):
        return frame[:4] + b"".join(sorted(re.findall(b".{%d}" % size, frame[4:], re.DOTALL)))

    pairs = [part for item in items for part in (item, item[::-1])]
    assert in_order(expired_value("hash"), 18) == strings(*pairs)
    assert expired_value("list") == strings(*items)
    assert in_order(expired_value("set"), 9) == strings(*items)
    scored = (string(item) + struct.pack("=d", int(item)) for item in items)
    assert expired_value("zset") == count(3000) + b"".join(scored)


def test_binary_keys(start, pull):
    producer, keys = start(), [b"", b"\0", b"a b\r\n", bytes(range(256)), b"\xff" * 100_000]
    consumer = pull(producer.endpoint)
    producer.expire(*keys)
    assert sorted(receive(consumer) for _ in keys) == sorted(message(key, b"v") for key in keys)


def test_removing_a_key_sends_nothing(start, pull):
    producer = start()
    consumer = pull(producer.endpoint)
    removals = ["DEL k", "UNLINK k", "GETDEL k", "FLUSHDB", "FLUSHALL", "FLUSHALL ASYNC", "SET k w"]
    for removal in [*removals, "EXPIRE k -1", "EXPIRE k 0", "PEXPIREAT k 1"]:
        producer.client.set("k", "v", ex=1000)
        assert producer.client.execute_command(*removal.split())
    producer.assert_nothing_more(consumer)


def test_other_types_are_sent_only_on_request(start, pull):
    producer = start()
    consumer, client = pull(producer.endpoint), producer.client
    for types, codes in [("", {STRING, HASH}), ("set", {STRING, HASH, SET})]:
        if types:
            client.config_set("expiry-zmq-types", types)
        stored = store_every_type(client)
        for key in stored:
            client.pexpire(key, 1)
        wait_until(lambda: client.dbsize() == 0)
        expected = {key for key, (code, _) in stored.items() if code in codes}
        assert {receive_key(consumer) for _ in expected} == expected
        producer.assert_nothing_more(consumer)


def test_evicted_keys_are_sent_only_on_request_and_do_not_count_against_maxmemory(start, pull):
    producer = start("--maxmemory", "2mb", "--maxmemory-policy", "allkeys-random")
    client, keys, value = producer.client, numbered(600), b"x" * 10 * KB

    def overfill():
        client.flushall()
        for key in keys:
            client.set(key, value)

    overfill()
    assert client.info("stats")["evicted_keys"] > 0
    assert producer.stat("queued_messages") == 0

    client.config_set("expiry-zmq-on-evict", "yes")
    overfill()
    client.config_set("maxmemory", 0)
    memory, kept = client.info("memory"), set(client.keys())
    assert len(kept) > 100
    assert memory["mem_not_counted_for_evict"] == producer.stat("queued_bytes") > 3 * MB
    assert memory["used_memory"] > memory["used_memory_dataset"] + 3 * MB

    consumer, expected = pull(producer.endpoint), [message(k, value) for k in keys if k not in kept]
    assert sorted(receive(consumer) for _ in expected) == expected
    wait_until(lambda: client.info("memory")["mem_not_counted_for_evict"] == 0)


def test_messages_wait_for_a_late_consumer(start, pull):
    producer, keys = start(), numbered(5000)
    producer.expire(*keys)
    assert (producer.stat("queued_messages"), producer.stat("sent_messages")) == (5000, 0)
    consumer = pull(producer.endpoint)
    assert sorted(receive_key(consumer) for _ in keys) == keys
    producer.wait_for("sent_messages", 5000)
    assert producer.client.info("zeromq") == {
        "zmq_enabled": 1,
        "zmq_connections": 1,
        "zmq_queued_messages": 0,
        "zmq_queued_bytes": 0,
        "zmq_sent_messages": 5000,
        "zmq_dropped_messages": 0,
        "zmq_disk_messages": 0,
        "zmq_disk_bytes": 0,
    }
    producer.client.config_resetstat()
    assert producer.stat("sent_messages") == 0


def test_the_high_water_mark_drops_the_newest_and_logs_sparingly(start, pull):
    started, producer, keys = time.monotonic(), start("--expiry-zmq-hwm", "3"), numbered(30)
    for key in keys:
        producer.expire(key)
    assert (producer.stat("queued_messages"), producer.stat("dropped_messages")) == (3, 27)
    wait_until(lambda: "dropped ZeroMQ messages" in producer.log.read_text())

    producer.client.config_set("expiry-zmq-hwm", 4)
    producer.expire(b"room")
    consumer = pull(producer.endpoint)
    assert [receive_key(consumer) for _ in range(4)] == [*keys[:3], b"room"]

    producer.stop()
    logged = re.findall(r"dropped=(\d+)", producer.wait_for_exit())
    assert sum(map(int, logged)) == 27
    assert len(logged) <= 2 + (time.monotonic() - started) / 10


def test_the_byte_limit_includes_what_a_stalled_consumer_pins(start, stall):
    producer, value = start("--expiry-zmq-max-bytes", "8mb"), b"x" * MB
    consumer = stall(producer)
    for key in numbered(20):
        producer.expire(key, value=value)
    assert (producer.stat("queued_messages"), producer.stat("dropped_messages")) == (7, 13)
    assert 7 * MB < producer.stat("queued_bytes") < 8 * MB
    wait_until(lambda: "dropped ZeroMQ messages" in producer.log.read_text())

    received = [receive(consumer) for _ in range(2 + 7)]
    assert received[2:] == [message(key, value) for key in numbered(7)]
    producer.wait_for("queued_bytes", 0)


def test_a_message_over_the_byte_limit_is_dropped_alone(start, pull):
    producer = start("--expiry-zmq-max-bytes", "64kb", *ALL_TYPES)
    consumer, value = pull(producer.endpoint), b"x" * 64 * KB
    producer.expire(b"large", value=value)
    assert producer.stat("dropped_messages") == 1
    # This one is small in memory, and over the limit only as frames.
    producer.client.pipeline().rpush("list", *[7] * 14_000).pexpire("list", 1).execute()
    producer.wait_for("dropped_messages", 2)
    producer.assert_nothing_more(consumer)

    producer.client.config_set("expiry-zmq-max-bytes", "1mb")
    producer.expire(b"large", value=value)
    assert receive(consumer) == message(b"large", value)


def test_a_50_mb_value_fits_the_default_limit(start, pull):
    producer, value = start(), random.Random(1).randbytes(50 * MB)
    producer.expire(b"large", value=value)
    is_intact = receive(pull(producer.endpoint)) == message(b"large", value)
    assert is_intact
    producer.wait_for("queued_bytes", 0)


def test_consumers_share_the_messages(start, pull):
    producer, keys = start(), numbered(1000)
    consumers = [pull(producer.endpoint), pull(producer.endpoint)]
    # Once each has had a message, both have finished their handshakes.
    while not all(consumer.poll(0) for consumer in consumers):
        producer.expire(b"probe")
    producer.expire(*keys)
    shares = {consumer: [] for consumer in consumers}
    while sum(map(len, shares.values())) < len(keys):
        ready, _, _ = zmq.select(consumers, [], [], PATIENCE_SECONDS)
        if (key := receive_key(ready[0])) != b"probe":
            shares[ready[0]].append(key)
    first, second = shares.values()
    assert sorted(first + second) == keys
    assert first
    assert second


def test_a_stalled_consumer_that_pins_a_large_message_starves_nobody(start, pull, stall):
    producer, value = start("--expiry-zmq-hwm", "100"), b"x" * 100 * KB
    stalled = stall(producer)
    producer.expire(b"large", value=b"x" * 50 * MB)
    # Even if the two take turns at these, the last finds the stalled consumer's queue full.
    for key in numbered(20):
        producer.expire(key)
    healthy = pull(producer.endpoint)
    while receive_key(healthy) != b"00019":
        pass

    # More in all than there is room for beside the large one.
    for key in numbered(200):
        producer.expire(key, value=value)
        assert receive(healthy) == message(key, value)
    assert producer.stat("queued_bytes") > 50 * MB
    assert producer.stat("dropped_messages") == 0

    stalled.close()
    producer.wait_for("queued_bytes", 0)


def test_a_restarted_consumer_gets_what_expired_meanwhile(start, pull):
    producer = start()
    for key in numbered(3):
        producer.expire(key)
        with pull(producer.endpoint) as consumer:
            assert receive_key(consumer) == key
            producer.wait_for("connections", 1)
        producer.wait_for("connections", 0)


def test_a_disconnect_loses_only_what_was_on_its_way(start, pull, stall):
    producer, keys = start(), numbered(100)
    stalled = stall(producer)
    for key in keys:
        producer.expire(key, value=b"x" * 400 * KB)
    stalled.close()
    producer.wait_for("connections", 0)
    consumer = pull(producer.endpoint)
    first = keys.index(receive_key(consumer))
    assert first <= 5
    assert [receive_key(consumer) for _ in keys[first + 1 :]] == keys[first + 1 :]


def test_heartbeats_are_answered(start, pull):
    producer = start()
    consumer = pull(producer.endpoint, heartbeat_ivl=20, heartbeat_timeout=2000)
    with consumer.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnects:
        producer.assert_nothing_more(consumer)
        assert not disconnects.poll(3000)
        producer.assert_nothing_more(consumer)
        consumer.disable_monitor()


def test_several_endpoints(start, pull, folder, free_port):
    others = [f"ipc://{folder}/expired.sock", f"tcp://{HOST}:{free_port()}"]
    producer = start("--expiry-zmq-endpoints", *others)
    for endpoint in [producer.endpoint, *others]:
        with pull(endpoint) as consumer:
            producer.assert_nothing_more(consumer)
            producer.wait_for("connections", 1)
        producer.wait_for("connections", 0)


def test_a_star_binds_every_address(start, pull, request):
    if "RINGKEEP_ISOLATED" in os.environ:
        start(endpoint="tcp://*:5555").assert_nothing_more(pull("tcp://127.0.0.2:5555"))
        start(endpoint="tcp://[::]:5556").assert_nothing_more(pull("tcp://[::1]:5556", ipv6=True))
        return
    # The test runs itself again, in a network namespace that has no way in.
    unshare = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*unshare, "true"]).returncode != 0:
        pytest.skip("this system does not allow a network namespace")
    script = 'ip link set lo up && RINGKEEP_ISOLATED=1 exec "$@"'
    test = [sys.executable, "-m", "pytest", f"{__file__}::{request.node.name}"]
    subprocess.run([*unshare, "sh", "-c", script, "sh", *test], check=True)


def failure_to_start(endpoint, port):
    command = [ringkeep_binary(), "--port", str(port), "--expiry-zmq-endpoints", endpoint]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert result.returncode == 1
    assert f"cannot bind {endpoint} of 'expiry-zmq-endpoints'" in result.stderr
    return result.stderr


def test_a_failed_bind_stops_start_up_and_harms_nothing(start, pull, folder, free_port):
    live = f"ipc://{folder}/live.sock"
    producer, port = start("--expiry-zmq-endpoints", live), free_port()
    assert "already in use" in failure_to_start(producer.endpoint, port)
    assert "already in use" in failure_to_start(live, port)
    producer.assert_nothing_more(pull(live))

    (folder / "notes").write_text("precious")
    assert "not a socket" in failure_to_start(f"ipc://{folder}/notes", port)
    assert (folder / "notes").read_text() == "precious"
    assert "No such file" in failure_to_start(f"ipc://{folder}/missing/expired.sock", port)
    assert "Not a directory" in failure_to_start(f"ipc://{folder}/notes/expired.sock", port)


def test_a_client_of_another_protocol_takes_no_message(start, pull):
    producer = start()
    producer.expire(b"k")
    address = (HOST, int(producer.endpoint.rpartition(":")[2]))
    with socket.create_connection(address, PATIENCE_SECONDS) as stray, suppress(ConnectionError):
        stray.sendall(b"GET /health HTTP/1.0\r\n\r\n")
        while greeting := stray.recv(KB):
            assert b"k" not in greeting
    assert receive_key(pull(producer.endpoint)) == b"k"


def test_a_stale_ipc_file_is_replaced_and_ours_is_removed(start, pull, folder):
    file = folder / "expired.sock"
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind(str(file))
    producer = start(endpoint=f"ipc://{file}")
    producer.assert_nothing_more(pull(producer.endpoint))
    producer.stop()
    producer.wait_for_exit()
    assert not file.exists()


def test_shutdown_waits_for_a_connected_consumer(start, stall):
    producer, keys = start("--shutdown-timeout", "1000"), numbered(1000)
    consumer = stall(producer)
    producer.expire(*keys, value=b"x" * 3 * KB)
    assert producer.stat("queued_messages") > 500
    producer.stop()
    assert sorted([receive_key(consumer) for _ in range(2 + 1000)][2:]) == keys
    assert "ZeroMQ" not in producer.wait_for_exit()


def test_shutdown_does_not_wait_for_an_absent_consumer(start):
    producer = start("--shutdown-timeout", "1000")
    producer.expire(*numbered(10))
    producer.stop()
    assert "no consumer took messages=10 " in producer.wait_for_exit()


def test_shutdown_gives_up_on_a_stalled_consumer(start, stall):
    producer = start("--shutdown-timeout", "1")
    stall(producer)
    producer.expire(*numbered(10), value=b"x" * MB)
    producer.stop()
    assert "no consumer took messages=10 " in producer.wait_for_exit()


def test_metrics(start, pull, free_port):
    port = free_port()
    producer = start("--metrics-port", str(port), "--expiry-zmq-hwm", "2")
    with pull(producer.endpoint) as consumer:
        producer.assert_nothing_more(consumer)
        producer.wait_for("connections", 1)
    producer.wait_for("connections", 0)
    producer.expire(*numbered(5))

    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://{HOST}:{port}/metrics") as response:
        page = response.read().decode()
    subprocess.run(["promtool", "check", "metrics"], input=page, text=True, check=True)
    values = dict(re.findall(r"^ringkeep_zmq_(\w+) (\d+)$", page, re.MULTILINE))
    assert int(values.pop("queued_bytes")) > 0
    assert values == {
        "connections": "0",
        "queued_messages": "2",
        "sent_messages_total": "1",
        "dropped_messages_total": "3",
        "disk_messages": "0",
        "disk_bytes": "0",
    }


def zeromq_threads(server):
    """The wake-ups so far of each thread that works on the messages."""
    statuses = [
        task.read_text() for task in Path(f"/proc/{server.process.pid}").glob("task/*/status")
    ]
    ours = [status for status in statuses if re.match(r"Name:\s+(zeromq|ZMQ)", status)]
    return [re.findall(r"ctxt_switches:\s+(\d+)", status) for status in ours]


def test_without_endpoints_nothing_is_kept_and_no_thread_runs(server):
    producer = Producer(server, None, None)
    producer.expire(b"k")
    assert set(producer.client.info("zeromq").values()) == {0}
    assert zeromq_threads(server) == []


def test_waiting_for_a_consumer_or_a_message_does_not_poll(start, pull):
    producer = start()

    def is_asleep():
        before = zeromq_threads(producer.server)
        time.sleep(1)
        return before and zeromq_threads(producer.server) == before

    producer.expire(b"k")
    wait_until(is_asleep)
    assert receive_key(pull(producer.endpoint)) == b"k"
    wait_until(is_asleep)


def test_the_example_consumer(start, folder):
    producer, output = start(*ALL_TYPES), folder / "output"
    client = producer.connect(2)
    for key in store_every_type(client):
        client.pexpire(key, 1)
    command = [sys.executable, REPOSITORY / "examples/expiry_consumer.py", producer.endpoint]
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as example:
        try:
            wait_until(lambda: output.read_text().count("\n") == 9 or example.poll())
        finally:
            example.kill()
    assert sorted(output.read_text().splitlines()) == [
        "db2 hash b'hash' {b'f': b'v', b'n': b'7'}",
        "db2 list b'list' [b'b', b'1', b'', b'a']",
        "db2 set b'integers' [b'-1', b'300']",
        "db2 set b'set' [b'only']",
        "db2 stream b'stream' {'5-1': [b'f', b'v', b'n', b'7']}",
        "db2 string b'empty' b''",
        "db2 string b'integer' b'-42'",
        r"db2 string b'string' b'a\x00\xff'",
        "db2 zset b'zset' {b'low': -0.1, b'high': inf}",
    ]
