"""redis-py, as it comes and with each protocol asked for by number."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
import redis.asyncio


@pytest.fixture(params=[{}, {"protocol": 2}, {"protocol": 3}], ids=["default", "resp2", "resp3"])
def options(request):
    return request.param


@pytest.fixture
def client(server, options):
    with redis.Redis(server.host, server.port, **options) as client:
        yield client


def test_strings(client):
    blob = bytes(range(256)) * 4096
    assert client.set(b"\x00key\r\n", blob)
    assert client.get(b"\x00key\r\n") == blob
    assert client.set("n", 41, nx=True)
    assert client.set("n", 0, nx=True) is None
    assert client.incr("n") == 42
    assert client.incrbyfloat("n", 0.5) == 42.5
    assert client.mset({"a": "1", "b": "é"})
    assert client.mget("a", "missing", "b") == [b"1", None, "é".encode()]


def test_hashes(client):
    assert client.hset("h", mapping={"a": 1, "b": 2}) == 2
    assert client.hincrby("h", "a", 9) == 10
    assert client.hgetall("h") == {b"a": b"10", b"b": b"2"}
    assert client.hmget("h", "b", "missing") == [b"2", None]
    assert client.hgetall("missing") == {}


def test_lists(client):
    assert client.rpush("l", 3, 1, 2) == 3
    assert client.sort("l", desc=True) == [b"3", b"2", b"1"]
    assert client.lmove("l", "other") == b"3"
    assert client.lpop("l", 5) == [b"1", b"2"]
    assert client.lpop("l", 5) is None
    assert client.lrange("other", 0, -1) == [b"3"]


def test_sets(client):
    assert client.sadd("a", 1, 2, "x") == 3
    assert client.sadd("b", 2, "x", "y") == 3
    assert client.sinter("a", "b") == {b"2", b"x"}
    assert client.sdiffstore("c", "a", "b") == 1
    assert client.smembers("c") == {b"1"}
    assert client.smismember("a", ["x", "y"]) == [1, 0]


def test_sorted_sets(client):
    assert client.zadd("z", {"a": 1.5, "b": float("inf"), "c": -2}) == 3
    assert client.zincrby("z", 0.25, "a") == 1.75
    ranked = client.zrange("z", 0, -1, withscores=True)
    assert [tuple(pair) for pair in ranked] == [(b"c", -2), (b"a", 1.75), (b"b", float("inf"))]
    assert client.zrank("z", "b") == 2
    assert client.zscore("z", "missing") is None


def test_keys_and_deadlines(client):
    client.set("k", "v", ex=100_000)
    assert client.rename("k", "renamed")
    assert 90_000 < client.ttl("renamed") <= 100_000
    assert client.persist("renamed")
    assert client.type("renamed") == b"string"
    assert client.expireat("renamed", 1)
    assert client.exists("k", "renamed") == 0


def test_a_database_chosen_at_connection(server, options, client):
    with redis.Redis(server.host, server.port, db=3, **options) as other:
        other.set("k", "v")
        assert client.get("k") is None
        assert other.move("k", 0)
    assert client.get("k") == b"v"


@pytest.mark.parametrize("transaction", [True, False])
def test_pipelines_answer_in_order(client, transaction):
    pipeline = client.pipeline(transaction=transaction)
    for index in range(2000):
        pipeline.incr(f"counter:{index % 20}")
    assert pipeline.execute() == [index // 20 + 1 for index in range(2000)]


@pytest.mark.parametrize("transaction", [True, False])
def test_an_error_keeps_its_place_in_a_pipeline(client, transaction):
    pipeline = client.pipeline(transaction=transaction).set("k", "v").lpop("k").get("k")
    stored, error, value = pipeline.execute(raise_on_error=False)
    assert (stored, value) == (True, b"v")
    assert isinstance(error, redis.ResponseError)
    assert "WRONGTYPE" in str(error)


def test_a_changed_key_raises_watch_error(client):
    with client.pipeline() as pipeline:
        pipeline.watch("k")
        client.set("k", "theirs")
        pipeline.multi()
        pipeline.set("k", "mine")
        with pytest.raises(redis.WatchError):
            pipeline.execute()
    assert client.get("k") == b"theirs"


def test_the_watch_helper_loses_no_update_under_contention(client):
    threads, rounds = 6, 30
    keys = [f"account:{index}" for index in range(4)]
    client.mset(dict.fromkeys(keys, 0))
    everyone_has_read = threading.Barrier(threads, timeout=60)

    def work(_):
        attempts = 0

        def increment_all(pipeline):
            nonlocal attempts
            values = pipeline.mget(keys)
            assert len(set(values)) == 1
            attempts += 1
            if attempts == 1:
                everyone_has_read.wait()
            pipeline.multi()
            for key in keys:
                pipeline.set(key, int(values[0]) + 1)

        for _ in range(rounds):
            client.transaction(increment_all, *keys)
        return attempts

    with ThreadPoolExecutor(threads) as pool:
        attempts = sum(pool.map(work, range(threads)))
    assert [int(value) for value in client.mget(keys)] == [threads * rounds] * len(keys)
    assert attempts >= threads * rounds + threads - 1


def test_scan_iterators(client):
    names = {f"name:{index}".encode() for index in range(1500)}
    client.mset(dict.fromkeys(names, 1))
    client.hset("hash", mapping=dict.fromkeys(names, 1))
    client.sadd("set", *names)
    client.zadd("zset", dict.fromkeys(names, 1.5))

    assert set(client.scan_iter()) == names | {b"hash", b"set", b"zset"}
    assert set(client.scan_iter(match="name:*", count=100)) == names
    assert set(client.scan_iter(_type="zset")) == {b"zset"}
    assert dict(client.hscan_iter("hash")) == dict.fromkeys(names, b"1")
    assert set(client.sscan_iter("set")) == names
    assert dict(client.zscan_iter("zset")) == dict.fromkeys(names, 1.5)


def test_info_parses(server, client):
    client.set("a", 1)
    client.set("b", 1, ex=100_000)
    info = client.info()
    assert info["redis_version"] == "7.0.15"
    assert (info["redis_mode"], info["role"]) == ("standalone", "master")
    assert info["tcp_port"] == server.port
    assert info["used_memory"] > 0
    assert info["connected_clients"] >= 1
    assert (info["db0"]["keys"], info["db0"]["expires"]) == (2, 1)
    assert client.info("commandstats")["cmdstat_set"]["calls"] == 2


def test_client_list(server, options, client):
    with redis.Redis(server.host, server.port, db=2, client_name="worker", **options) as worker:
        worker_id = worker.client_id()
        (entry,) = [entry for entry in client.client_list() if entry["name"] == "worker"]
        assert (int(entry["id"]), entry["db"]) == (worker_id, "2")
        assert entry["laddr"] == f"{server.host}:{server.port}"
        assert worker.client_info()["addr"] == entry["addr"]


def test_config_get_and_set(server, client):
    assert client.config_get("port") == {"port": str(server.port)}
    assert client.config_set("timeout", 900)
    assert client.config_get("time*")["timeout"] == "900"
    assert client.config_get("no-such-directive") == {}


def test_the_command_table_parses(client):
    commands = client.command()
    assert len(commands) == client.command_count()
    mset = commands["mset"]
    assert mset["arity"] == -3
    assert (mset["first_key_pos"], mset["last_key_pos"], mset["step_count"]) == (1, -1, 2)
    assert "write" in mset["flags"]
    assert "readonly" in commands["get"]["flags"]


def test_password(start_server, options):
    server = start_server("--requirepass", "open sesame")

    def ping(**credentials):
        with redis.Redis(server.host, server.port, **credentials, **options) as client:
            return client.ping()

    assert ping(password="open sesame")
    assert ping(username="default", password="open sesame")
    for credentials in [{}, {"password": "wrong"}]:
        with pytest.raises(redis.AuthenticationError):
            ping(retry=None, **credentials)


def test_unix_socket(server, options, client):
    with redis.Redis(unix_socket_path=str(server.unix_socket), **options) as local:
        local.set("k", "v")
    assert client.get("k") == b"v"


def test_asyncio(server, options):
    async def scenario():
        async with redis.asyncio.Redis(host=server.host, port=server.port, **options) as client:
            counts = await asyncio.gather(*(client.incr("n") for _ in range(50)))
            assert sorted(counts) == list(range(1, 51))
            async with client.pipeline() as pipeline:
                assert await pipeline.hset("h", "f", 1).hgetall("h").execute() == [1, {b"f": b"1"}]
            assert {key async for key in client.scan_iter()} == {b"n", b"h"}

    asyncio.run(scenario())
