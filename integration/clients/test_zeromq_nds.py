"""ZeroMQ expiry messages with NDS: cold keys, and the outbox on disk."""

import random
import time

import pytest
from conftest import HOST, KB, MB, PATIENCE_SECONDS, wait_until
from zeromq_helpers import (
    ALL_TYPES,
    HASH,
    LIST,
    STRING,
    Producer,
    message,
    numbered,
    receive,
    receive_key,
    store_every_type,
    strings,
)


@pytest.fixture
def start(folder, free_port, start_server):
    """Each server has the data of the one before."""

    def start(*directives):
        endpoint, log = f"tcp://{HOST}:{free_port()}", folder / "log"
        options = ["--nds", "yes", "--dir", str(folder), "--logfile", str(log), *ALL_TYPES]
        server = start_server(*options, "--expiry-zmq-endpoints", endpoint, *directives)
        producer = Producer(server, endpoint, log)
        wait_until(lambda: producer.info("persistence")["loading"] == 0)
        return producer

    return start


def now_millis():
    return time.time_ns() // 1_000_000


def key_count(producer):
    return sum(db["keys"] for db in producer.info("keyspace").values())


def make_cold(producer):
    """Returns how many keys there are."""
    client = producer.client
    client.config_set("nds-watermark", 1)
    wait_until(
        lambda: (
            client.execute_command("NDS FLUSH")
            and producer.info("nds")["nds_cold_keys"] == key_count(producer)
        )
    )
    client.config_set("nds-watermark", 0)
    return key_count(producer)


@pytest.fixture
def hold_expiry(free_port):
    """Makes writes, after which no key is removed until REPLICAOF NO ONE."""

    def hold_expiry(producer, *writes):
        pipeline = producer.client.pipeline()
        for write in writes:
            pipeline.execute_command(*write)
        pipeline.execute_command("REPLICAOF", HOST, free_port()).execute()

    return hold_expiry


def stop(producer, how):
    if how == "kill":
        # It answers once every earlier write is on disk.
        producer.client.execute_command("NDS FLUSH")
        producer.server.kill()
    else:
        producer.server.process.terminate()
        producer.wait_for_exit()


def outbox_files(folder):
    return list(folder.glob("nds/outbox/*.messages"))


def store_for_messages(producer):
    """Stores every type in two databases. Returns their messages, and what gives them deadlines."""
    expected = []
    for db in (0, 9):
        client, long = producer.connect(db), random.Random(db).randbytes(300 * KB)
        stored = store_every_type(client)
        client.mset({"long": long, "": "unnamed"})
        client.rpush("edited", *numbered(3000))
        make_cold(producer)
        client.pipeline().lpop("edited").rpush("edited", "last").hset("hash", "n", 8).execute()
        stored |= {
            b"long": (STRING, long),
            b"": (STRING, b"unnamed"),
            b"edited": (LIST, strings(*numbered(3000)[1:], b"last")),
            b"hash": (HASH, strings(b"f", b"v", b"n", b"8")),
        }
        expected += [message(key, value, code, db) for key, (code, value) in stored.items()]

    def expire_in(millis):
        writes = [("PEXPIRE", key, millis) for key in stored]
        return [("SELECT", 9), *writes, ("SELECT", 0), *writes]

    return sorted(expected), expire_in


def test_cold_keys_of_every_type_arrive_unread_and_not_early(start, pull, hold_expiry):
    producer = start()
    consumer, (expected, expire_in) = pull(producer.endpoint), store_for_messages(producer)
    earliest = now_millis() + 1500
    hold_expiry(producer, *expire_in(1500))
    assert make_cold(producer) == len(expected)
    producer.client.replicaof("NO", "ONE")
    assert consumer.poll(PATIENCE_SECONDS * 1000)
    assert now_millis() >= earliest
    assert sorted(receive(consumer) for _ in expected) == expected
    producer.assert_nothing_more(consumer)
    assert key_count(producer) == 0


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_keys_that_fell_due_while_the_server_was_down(start, pull, hold_expiry, how):
    producer = start()
    expected, expire_in = store_for_messages(producer)
    hold_expiry(producer, *expire_in(1))
    stop(producer, how)

    producer = start("--threads", "3")
    consumer = pull(producer.endpoint)
    assert sorted(receive(consumer) for _ in expected) == expected
    producer.assert_nothing_more(consumer)
    stop(producer, "terminate")
    producer = start()
    producer.assert_nothing_more(pull(producer.endpoint))


@pytest.mark.parametrize("size", [10, 100 * KB])
def test_a_command_that_finds_a_cold_key_due_sends_its_value_once(start, pull, hold_expiry, size):
    producer = start()
    consumer, client = pull(producer.endpoint), producer.client
    commands = ["DEL {}", "UNLINK {}", "SET {} new", "MSET {} new", "SETNX {} new", "EXISTS {}"]
    commands += ["TYPE {}", "TTL {}", "GET {}", "PERSIST {}", "RPUSH {} new", "RENAME source {}"]
    commands += ["COPY other {} REPLACE", "SUNIONSTORE {} missing", "TOUCH {}"]
    values = {key: random.Random(key).randbytes(size) for key in numbered(len(commands))}
    client.mset({"source": "new", "other": "new"})
    hold_expiry(producer, *[("SET", key, value, "PX", 1) for key, value in values.items()])
    assert make_cold(producer) == len(values) + 2
    stored_at = now_millis()
    wait_until(lambda: now_millis() > stored_at + 1)

    # Right behind the promotion, the commands get there before the expiry cycle.
    pipeline = client.pipeline(transaction=False).replicaof("NO", "ONE")
    for command, key in zip(commands, values, strict=True):
        pipeline.execute_command(*command.format(key.decode()).split())
    pipeline.execute()
    received = sorted(receive(consumer) for _ in values)
    assert received == [message(key, value) for key, value in values.items()]
    producer.assert_nothing_more(consumer)
    assert client.dbsize() == 7


def test_removing_a_cold_key_or_its_deadline_sends_nothing(start, pull):
    producer = start("--expiry-zmq-on-evict", "yes")
    consumer, client = pull(producer.endpoint), producer.client
    for removal in ["DEL k", "SET k w", "EXPIRE k -1", "FLUSHDB", "FLUSHALL", "PERSIST k"]:
        client.set("k", "v", ex=1000)
        assert make_cold(producer) == 1
        assert client.execute_command(*removal.split())
    producer.assert_nothing_more(consumer)


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_waiting_messages_survive_a_restart_in_order(start, pull, folder, how):
    limits, keys = ("--expiry-zmq-hwm", "1", "--expiry-zmq-max-bytes", "64kb"), numbered(30)
    for part in (keys[:10], keys[10:20]):
        producer = start(*limits)
        for key in part:
            producer.expire(key, value=key * 20_000)
        stop(producer, how)

    producer = start(*limits)
    assert (producer.stat("disk_messages"), producer.stat("queued_messages")) == (20, 20)
    assert producer.stat("disk_bytes") == sum(file.stat().st_size for file in outbox_files(folder))
    consumer = pull(producer.endpoint, rcvhwm=1, rcvbuf=16 * KB)
    for key in keys[20:]:
        producer.expire(key, value=key * 20_000)
    assert [receive(consumer) for _ in keys] == [message(key, key * 20_000) for key in keys]
    producer.assert_nothing_more(consumer)
    producer.wait_for("disk_bytes", 0)
    assert outbox_files(folder) == []


def test_a_shutdown_sends_no_message_twice(start, pull):
    producer, keys = start(), numbered(1000)
    producer.expire(*keys)
    producer.wait_for("disk_messages", 1000)
    consumer = pull(producer.endpoint)
    assert sorted(receive_key(consumer) for _ in keys) == keys
    stop(producer, "terminate")
    producer = start()
    producer.assert_nothing_more(pull(producer.endpoint))


@pytest.mark.parametrize("temperature", ["hot", "cold"])
def test_a_storm_far_beyond_the_memory_limit_drops_nothing(
    start, pull, folder, hold_expiry, temperature
):
    producer, keys = start("--expiry-zmq-max-bytes", "64kb"), numbered(10_000)
    hold_expiry(producer, *[("SET", key, key * 800, "PX", 1) for key in keys])
    if temperature == "cold":
        make_cold(producer)
    producer.client.replicaof("NO", "ONE")
    wait_until(lambda: producer.stat("disk_messages") + producer.stat("dropped_messages") == 10_000)
    assert (producer.stat("dropped_messages"), producer.stat("queued_bytes")) == (0, 0)
    assert len(outbox_files(folder)) > 1

    consumer = pull(producer.endpoint)
    is_intact = sorted(receive(consumer) for _ in keys) == [message(k, k * 800) for k in keys]
    assert is_intact
    producer.wait_for("queued_messages", 0)
    assert outbox_files(folder) == []


@pytest.mark.parametrize("command", ["DEL", "EXISTS"])
def test_a_storm_that_commands_find_due_drops_nothing(start, hold_expiry, command):
    producer, keys = start("--expiry-zmq-max-bytes", "1mb"), numbered(2000)
    hold_expiry(producer, *[("SET", key, key * 2000, "PX", 1) for key in keys])
    pipeline = producer.client.pipeline(transaction=False).replicaof("NO", "ONE")
    for key in keys:
        pipeline.execute_command(command, key)
    pipeline.execute()
    wait_until(lambda: producer.stat("disk_messages") + producer.stat("dropped_messages") == 2000)
    assert producer.stat("dropped_messages") == 0


def test_a_kill_in_a_storm_loses_no_message(start, pull, hold_expiry):
    producer, keys = start("--expiry-zmq-max-bytes", "64kb"), numbered(10_000)
    hold_expiry(producer, *[("SET", key, key * 200, "PX", 1) for key in keys])
    make_cold(producer)
    producer.client.replicaof("NO", "ONE")
    wait_until(lambda: producer.stat("disk_messages") > 0)
    producer.server.kill()

    producer = start()
    wait_until(lambda: key_count(producer) == 0)
    producer.expire(b"sentinel")
    consumer = pull(producer.endpoint)
    assert set(iter(lambda: receive_key(consumer), b"sentinel")) == set(keys)


def test_the_disk_limit_drops_the_newest(start, pull):
    producer, keys = start("--expiry-zmq-max-disk-bytes", "1mb"), numbered(15)
    for key in keys:
        producer.expire(key, value=b"x" * 100 * KB)
    producer.wait_for("dropped_messages", 5)
    assert producer.stat("disk_messages") == 10
    assert producer.stat("disk_bytes") <= MB
    wait_until(lambda: "dropped ZeroMQ messages" in producer.log.read_text())
    consumer = pull(producer.endpoint)
    assert [receive_key(consumer) for _ in range(10)] == keys[:10]
    producer.assert_nothing_more(consumer)


def test_a_replica_sends_nothing_for_its_primary_s_keys(start, pull, real_redis):
    producer, primary = start(), real_redis.connect()
    consumer, client = pull(producer.endpoint), producer.client
    primary.execute_command("DEBUG", "SET-ACTIVE-EXPIRE", 0)
    primary.set("copied", "v", px=1)
    client.replicaof(HOST, real_redis.port)
    wait_until(lambda: producer.info("replication")["master_link_status"] == "up")
    for key in ("streamed", "left"):
        primary.set(key, "v", px=1)
    wait_until(lambda: client.dbsize() == 3)
    make_cold(producer)
    wait_until(lambda: client.exists("copied", "streamed", "left") == 0)
    assert primary.exists("copied", "streamed") == 0
    wait_until(lambda: client.dbsize() == 1)
    assert producer.stat("queued_messages") + producer.stat("sent_messages") == 0

    client.replicaof("NO", "ONE")
    assert receive(consumer) == message(b"left", b"v")
    producer.assert_nothing_more(consumer)
