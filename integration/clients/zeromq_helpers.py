"""The frames of ZeroMQ expiry messages, and a server that sends them."""

import struct
from pathlib import Path
from typing import Any

import redis
import zmq
from conftest import PATIENCE_SECONDS, Server, wait_until

STRING, HASH, LIST, SET, ZSET, STREAM = range(6)
ALL_TYPES = ("--expiry-zmq-types", "list", "set", "zset", "stream")


def count(number: int) -> bytes:
    return struct.pack("=I", number)


def string(data: bytes) -> bytes:
    return count(len(data)) + data


def strings(*items: bytes) -> bytes:
    return count(len(items)) + b"".join(map(string, items))


def message(key: bytes, value: bytes, code: int = STRING, db: int = 0) -> list[bytes]:
    return [struct.pack("=HH", db, code), string(key), string(value) if code == STRING else value]


def receive(consumer: zmq.SyncSocket) -> list[bytes]:
    return consumer.recv_multipart()


def receive_key(consumer: zmq.SyncSocket) -> bytes:
    return receive(consumer)[1][4:]


def numbered(total: int) -> list[bytes]:
    return [b"%05d" % number for number in range(total)]


class Producer:
    """A server with its endpoint, its log and a client."""

    def __init__(self, server: Server, endpoint: str, log: Path) -> None:
        self.server, self.endpoint, self.log = server, endpoint, log
        self.client = self.connect(0)

    def connect(self, db: int) -> redis.Redis:
        return self.server.connect(db)

    def info(self, section: str) -> Any:
        return self.client.info(section)

    def stat(self, name: str) -> int:
        return int(self.info("zeromq")[f"zmq_{name}"])

    def wait_for(self, name: str, value: int) -> None:
        wait_until(lambda: self.stat(name) == value)

    def expire(self, *keys: bytes, value: bytes = b"v") -> None:
        """Has the keys expire, in no particular order, without reading them."""
        pipeline = self.client.pipeline(transaction=False)
        for key in keys:
            pipeline.set(key, value, px=1)
        expired = self.info("stats")["expired_keys"]
        pipeline.execute()
        wait_until(lambda: self.info("stats")["expired_keys"] >= expired + len(keys))

    def assert_nothing_more(self, consumer: zmq.SyncSocket) -> None:
        self.expire(b"sentinel")
        assert receive(consumer) == message(b"sentinel", b"v")

    def stop(self) -> None:
        self.server.process.terminate()
        wait_until(lambda: "shutting down" in self.log.read_text())

    def wait_for_exit(self) -> str:
        assert self.server.process.wait(PATIENCE_SECONDS) == 0
        return self.log.read_text()


def store_every_type(client: redis.Redis) -> dict[bytes, tuple[int, bytes]]:
    """Returns each key's type code and value frame."""
    client.set("string", b"a\0\xff")
    client.set("empty", b"")
    client.incrby("integer", -42)
    client.hset("hash", mapping={"f": "v", "n": 7})
    client.rpush("list", "b", 1, "", "a")
    client.sadd("set", "only")
    client.sadd("integers", 300, -1)
    client.zadd("zset", {"high": float("inf"), "low": -0.1})
    scored = [string(b"low"), struct.pack("=d", -0.1), string(b"high"), struct.pack("=d", 1e999)]
    client.xadd("stream", {"f": "v", "n": 7}, id="5-1")
    client.xadd("stream", {"f": "deleted"}, id="6-0")
    client.xdel("stream", "6-0")
    entry = struct.pack("=QQ", 5, 1) + strings(b"f", b"v", b"n", b"7")
    return {
        b"string": (STRING, b"a\0\xff"),
        b"empty": (STRING, b""),
        b"integer": (STRING, b"-42"),
        b"hash": (HASH, strings(b"f", b"v", b"n", b"7")),
        b"list": (LIST, strings(b"b", b"1", b"", b"a")),
        b"set": (SET, strings(b"only")),
        b"integers": (SET, strings(b"-1", b"300")),
        b"zset": (ZSET, count(2) + b"".join(scored)),
        b"stream": (STREAM, count(1) + entry),
    }
