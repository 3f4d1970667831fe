"""redis-cli, in the modes that operators use."""

import os
import subprocess

from conftest import wait_until


def cli(server, *arguments, stdin=""):
    return server.run("redis-cli", *arguments, stdin=stdin).splitlines()


def test_commands_as_arguments(server):
    assert cli(server, "SET", "greeting", "two words") == ["OK"]
    assert cli(server, "--no-raw", "MGET", "greeting", "missing") == ['1) "two words"', "2) (nil)"]
    assert cli(server, "-n", "1", "EXISTS", "greeting") == ["0"]
    assert cli(server, "--no-raw", "INCR", "greeting") == [
        "(error) ERR value is not an integer or out of range"
    ]


def test_commands_from_stdin(server):
    replies = cli(server, stdin="MULTI\nINCR a\nINCRBY b 5\nEXEC\n")
    assert replies == ["OK", "QUEUED", "QUEUED", "1", "5"]


def test_resp3_types(server):
    script = "HSET h f v\nHGETALL h\nSADD s m\nSMEMBERS s\nZINCRBY z 1.5 m\n"
    assert cli(server, "-3", "--no-raw", stdin=script) == [
        "(integer) 1",
        '1# "f" => "v"',
        "(integer) 1",
        '1~ "m"',
        "(double) 1.5",
    ]


def test_pipe_then_scan(server):
    keys = [f"key:{index}" for index in range(20_000)]
    summary = cli(server, "--pipe", stdin="".join(f"SET {key} v\r\n" for key in keys))
    assert summary[-1] == f"errors: 0, replies: {len(keys)}"
    assert set(cli(server, "--scan")) == set(keys)
    assert set(cli(server, "--scan", "--pattern", "key:?")) == set(keys[:10])


def test_bigkeys(server):
    script = [
        "MSET short a long abcdef",
        "RPUSH list a b c",
        "HSET hash a 1 b 2",
        "SADD set a b c d",
        "ZADD zset 1 a",
    ]
    cli(server, stdin="\n".join(script))
    report = [" ".join(line.split()) for line in cli(server, "--bigkeys")]
    assert "Sampled 6 keys in the keyspace!" in report
    assert {line for line in report if line.startswith("Biggest")} == {
        """Biggest string found '"long"' has 6 bytes""",
        """Biggest list found '"list"' has 3 items""",
        """Biggest hash found '"hash"' has 2 fields""",
        """Biggest set found '"set"' has 4 members""",
        """Biggest zset found '"zset"' has 1 members""",
    }


def test_replica_mode_shows_the_writes_without_taking_a_copy(server):
    client = server.connect()
    client.set("old", os.urandom(100_000))
    command = ["redis-cli", "-h", server.host, "-p", str(server.port), "--replica"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as tool:
        try:
            wait_until(lambda: client.info().get("slave0", {}).get("state") == "online")
            client.set("new", "v")
            assert any(b'"SET","new","v"' in line for line in tool.stdout)
        finally:
            tool.kill()
    assert client.info()["total_net_repl_output_bytes"] < 10_000
