"""Just enough of a RESP2 client to fill a server and question it, with nothing to install."""

import socket
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Self

Word = bytes | str | int
Reply = bytes | int | None | list["Reply"]

PIPELINE_DEPTH = 2000


class Client:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.input.close()
        self.socket.close()

    def call(self, *words: Word) -> Reply:
        return self.pipeline([words])[0]

    def pipeline(self, commands: Iterable[Sequence[Word]]) -> list[Reply]:
        replies: list[Reply] = []
        remaining = iter(commands)
        while batch := [encode(command) for command in islice(remaining, PIPELINE_DEPTH)]:
            self.socket.sendall(b"".join(batch))
            replies += (self.read() for _ in batch)
        return replies

    def info(self, field: str) -> int:
        text = self.call("INFO")
        assert isinstance(text, bytes)
        fields = dict(line.split(":", 1) for line in text.decode().splitlines() if ":" in line)
        return int(fields[field])

    def read(self) -> Reply:
        line = self.input.readline()
        kind, text = line[:1], line[1:-2]
        if kind == b"+":
            return text
        if kind == b":":
            return int(text)
        if kind == b"$":
            return None if text == b"-1" else self.input.read(int(text) + 2)[:-2]
        if kind == b"*":
            return [self.read() for _ in range(int(text))]
        if not line:
            raise ConnectionError("the server closed the connection")
        raise RuntimeError(f"the server answered {line!r}")


def encode(command: Sequence[Word]) -> bytes:
    words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(it), it) for it in words)


def key(number: int) -> bytes:
    """The 16-byte names that redis-benchmark uses."""
    return b"key:%012d" % number
