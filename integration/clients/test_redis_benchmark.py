"""redis-benchmark runs cleanly, and the server does the work that it reports."""

import csv

import pytest

# redis-benchmark sends whole pipelines, so this is a multiple of every depth below.
REQUESTS = 1600


def benchmark(server, *arguments):
    """The names of the tests that ran."""
    output = server.run("redis-benchmark", "--csv", "-n", str(REQUESTS), *arguments)
    assert "warning" not in output.lower()
    assert "error" not in output.lower()
    rows = list(csv.DictReader(output.splitlines()))
    assert all(float(row["rps"]) > 0 for row in rows)
    return [row["test"].split()[0] for row in rows]


@pytest.mark.parametrize("depth", [1, 16])
def test_default_tests(server, depth):
    assert benchmark(server, "-P", str(depth)) == [
        *["PING_INLINE", "PING_MBULK", "SET", "GET", "INCR", "LPUSH", "RPUSH", "LPOP", "RPOP"],
        *["SADD", "HSET", "SPOP", "ZADD", "ZPOPMIN", "LPUSH"],
        *["LRANGE_100", "LRANGE_300", "LRANGE_500", "LRANGE_600", "MSET"],
    ]
    assert int(server.run("redis-cli", "GET", "counter:__rand_int__")) == REQUESTS
    assert int(server.run("redis-cli", "LLEN", "mylist")) == REQUESTS


def test_counters_spread_over_the_shards_add_up(server):
    assert benchmark(server, "-t", "incr", "-r", "100", "-P", "32") == ["INCR"]
    keys = server.run("redis-cli", "KEYS", "counter:*").split()
    assert len(keys) > 50
    assert sum(map(int, server.run("redis-cli", "MGET", *keys).split())) == REQUESTS
