#!/usr/bin/env python3
"""Prints each key that Ringkeep expires, with its value. docs/zeromq.md has the format.

Needs pyzmq. Run it on a machine with the server's byte order.
"""

import argparse
import contextlib
import io
import struct

import zmq

Value = bytes | dict[bytes, bytes] | list[bytes] | dict[bytes, float] | dict[str, list[bytes]]

TYPES = ["string", "hash", "list", "set", "zset", "stream"]


class Frame(io.BytesIO):
    def count(self) -> int:
        return int(struct.unpack("=I", self.read(4))[0])

    def string(self) -> bytes:
        return self.read(self.count())

    def score(self) -> float:
        return float(struct.unpack("=d", self.read(8))[0])

    def strings(self) -> list[bytes]:
        return [self.string() for _ in range(self.count())]

    def entry_id(self) -> str:
        millis, sequence = struct.unpack("=QQ", self.read(16))
        return f"{millis}-{sequence}"

    def value(self, kind: str) -> Value:
        match kind:
            case "string":
                return self.string()
            case "hash":
                return {self.string(): self.string() for _ in range(self.count() // 2)}
            case "zset":
                return {self.string(): self.score() for _ in range(self.count())}
            case "stream":
                return {self.entry_id(): self.strings() for _ in range(self.count())}
            case _:
                return self.strings()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", help="such as tcp://127.0.0.1:5555")
    endpoint = parser.parse_args().endpoint

    with zmq.Context() as context, context.socket(zmq.PULL) as socket:
        # What has arrived but is not yet read is lost if this process dies. The default is 1,000.
        socket.rcvhwm = 16
        socket.ipv6 = endpoint.startswith("tcp://[")
        socket.connect(endpoint)
        while True:
            header, key, value = socket.recv_multipart()
            db, code = struct.unpack("=HH", header)
            kind = TYPES[code]
            print(f"db{db} {kind} {Frame(key).string()!r} {Frame(value).value(kind)!r}", flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
