"""A proxy in front of what the real RedisArray and the real nutcracker wrote."""

import json
import socket
import subprocess
from pathlib import Path

import pytest
import redis
from conftest import HOST, address, wait_until
from zeromq_helpers import receive_key

KEYS = [
    *(f"key:{number}" for number in range(150)),
    *(f"{number}{{user:{number % 7}}}" for number in range(30)),
    *["{}", "a{}b", "{}{a}", "a{b", "{{a}}", "\0{a}", "café", "日本語", "a b"],
]


def php(hosts, options, method):
    job = json.dumps({"hosts": hosts, "options": options, "method": method, "keys": KEYS})
    program = Path(__file__).with_name("redisarray.php")
    return json.loads(subprocess.check_output(["php", program, job]))


def assert_found(client, prefix):
    assert client.mget(KEYS) == [f"{prefix} {key}".encode() for key in KEYS]


@pytest.mark.parametrize(
    ("options", "directives"),
    [
        ({}, ["--array-placement", "range"]),
        ({"consistent": True}, []),
        ({"consistent": True, "algorithm": "md5"}, ["--array-algorithm", "md5"]),
        ({"consistent": True, "algorithm": "sha224"}, ["--array-algorithm", "sha224"]),
        ({"consistent": True, "algorithm": "sha384"}, ["--array-algorithm", "sha384"]),
        ({"consistent": True, "algorithm": "sha512"}, ["--array-algorithm", "sha512"]),
        ({"consistent": True, "function": "first_three"}, ["--array-function", "prefix", "3"]),
        ({"distributor": "by_length"}, ["--array-distributor", "lua", "return #key % 3"]),
    ],
)
def test_redisarray_and_the_proxy_find_each_others_keys(nodes, start_proxy, options, directives):
    hosts = [address(node) for node in nodes]
    assert all(php(hosts, options, "set"))
    client = start_proxy(hosts, *directives).connect()
    assert_found(client, "php")
    client.mset({key: f"ours {key}" for key in KEYS})
    assert php(hosts, options, "get") == [f"ours {key}" for key in KEYS]
    assert client.dbsize() == len(KEYS)


def test_redisarray_can_rehash_by_the_index_that_the_proxy_keeps(nodes, start_proxy):
    hosts = [address(node) for node in nodes]
    client = start_proxy(hosts[:2], "--array-index", "yes").connect()
    client.mset({key: f"ours {key}" for key in KEYS})
    php(hosts, {"consistent": True, "index": True, "previous": hosts[:2]}, "rehash")
    assert_found(start_proxy(hosts).connect(), "ours")


@pytest.mark.parametrize(
    ("settings", "directives", "names"),
    [
        ([], ["--array-function", "key"], ["", "", ""]),
        (["hash: md5", 'hash_tag: "{}"'], ["--array-algorithm", "md5"], [" a", " b", " c"]),
    ],
)
def test_what_nutcracker_wrote_is_found(
    nodes, start_proxy, folder, free_port, settings, directives, names
):
    lines = [
        f"{address(it)}:{weight}{name}"
        for it, weight, name in zip(nodes, [1, 3, 2], names, strict=True)
    ]
    port = free_port()
    pool = [f"listen: {HOST}:{port}", "redis: true", *settings, "servers:"]
    pool += [f" - {line}" for line in lines]
    (folder / "pool.yml").write_text("pool:\n" + "".join(f"  {line}\n" for line in pool))
    command = [
        "/usr/sbin/nutcracker",
        "-c",
        folder / "pool.yml",
        "-a",
        HOST,
        "-s",
        str(free_port()),
    ]
    with subprocess.Popen(command) as nutcracker:
        try:
            wait_until(lambda: is_open(port))
            theirs = redis.Redis(HOST, port, protocol=2, driver_info=None)
            assert all(theirs.set(key, f"twem {key}") for key in KEYS)
        finally:
            nutcracker.kill()
    assert_found(
        start_proxy(lines, "--array-placement", "twemproxy", *directives).connect(), "twem"
    )


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def test_a_moved_key_goes_out_over_zeromq_only_when_it_expires(
    start_server, start_proxy, folder, pull
):
    endpoints = [f"ipc://{folder}/{number}.sock" for number in range(2)]
    nodes = [start_server("--expiry-zmq-endpoints", endpoint) for endpoint in endpoints]
    consumers = [pull(endpoint) for endpoint in endpoints]
    client = start_proxy([address(nodes[0])]).connect()
    for key in KEYS:
        client.set(key, "v", ex=9000)
    client.execute_command("ARRAY", "ADD", address(nodes[1]))
    client.execute_command("ARRAY", "REMOVE", address(nodes[0]))
    client.execute_command("ARRAY", "REHASH")
    wait_until(lambda: client.info("array")["array_previous_nodes"] == 0)

    client.pexpire(KEYS[5], 1)
    nodes[0].connect().set("fence", "v", px=1)
    assert [receive_key(consumer) for consumer in consumers] == [b"fence", KEYS[5].encode()]
