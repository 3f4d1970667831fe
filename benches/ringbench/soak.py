"""Half an hour of steady, mixed traffic, under which nothing may keep growing."""

import itertools
import random
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

from .client import Client, Word, encode
from .report import table, verdict
from .servers import Bench, Server, free_port

SECONDS = 1800
ROUND_SECONDS = 0.5
KEYS = 150_000
GROWTH_MAX = 1.15

LIMITS = [
    "--maxmemory",
    "32mb",
    "--maxmemory-policy",
    "allkeys-lru",
    "--notify-keyspace-events",
    "Exe",
]
LIMITS += ["--expiry-stream", "expired", "--expiry-stream-maxlen", "10000"]
LIMITS += ["--expiry-zmq-max-bytes", "4mb", "--expiry-zmq-max-disk-bytes", "16mb"]
LIMITS += ["--client-output-buffer-limit", "pubsub 1mb 0 0"]
SERVERS = {
    "Evicting": ["--save", "30 1"],
    "NDS": ["--nds", "yes", "--save", "30 1", "--nds-journal-size", "64mb"],
}
MEASURES = "RSS (MB)", "Disk (MB)", "Descriptors"
PROOFS = "expired_keys", "total_connections_received", "client_output_buffer_limit_disconnections"


class Patient:
    """A server with its clients. Nobody takes its ZeroMQ messages, and some subscribers stall."""

    def __init__(self, server: Server, folder: Path) -> None:
        self.server, self.folder, self.rng = server, folder, random.Random(1)
        self.client, self.listener = server.client(), self.subscriber()
        self.listener.socket.setblocking(False)
        self.stalled, self.visitors = deque[Client](), deque[Client]()
        self.samples: list[tuple[float, float, float]] = []

    def subscriber(self) -> Client:
        client = self.server.client()
        client.call("PSUBSCRIBE", "*")
        return client

    def round(self, number: int) -> None:
        self.client.pipeline(self.requests(number))
        with suppress(BlockingIOError):
            while True:
                if not self.listener.socket.recv(1 << 20):
                    raise RuntimeError("a subscriber that reads was closed")
        if number % 120 == 0:
            self.stalled.append(self.subscriber())
        for _ in range(20):
            self.visit()
        for clients, kept in (self.visitors, 200), (self.stalled, 3):
            while len(clients) > kept:
                clients.popleft().__exit__()
        descriptors = len(list(Path(f"/proc/{self.server.pid}/fd").iterdir()))
        self.samples.append(
            (self.server.resident_bytes() / 1e6, self.disk_bytes() / 1e6, descriptors)
        )

    def requests(self, number: int) -> Iterator[tuple[Word, ...]]:
        rng = self.rng
        for count in range(200):
            key, value = rng.randrange(KEYS), rng.randbytes(rng.choice([20, 100, 600, 2000]))
            yield "SET", f"lasting:{key}", value, "EX", 300
            yield "MGET", *(f"lasting:{rng.randrange(KEYS)}" for _ in range(3))
            yield "SET", f"brief:{number}:{count}", value[:200], "PX", rng.randrange(1, 20_000)
            yield "HSET", f"hash:{key % 500}", rng.randrange(40), value[:100]
            yield "LPUSH", f"list:{key % 50}", value[:100]
            yield "LTRIM", f"list:{key % 50}", 0, 200
        yield "PUBLISH", "news", rng.randbytes(50_000)
        yield "EVAL", "return redis.call('INCR', KEYS[1])", 1, f"counter:{number % 100}"

    def visit(self) -> None:
        """Each leaves in the middle of something."""
        name = f"visitor:{self.rng.getrandbits(60)}"
        visits: list[list[tuple[Word, ...]]] = [
            [("SUBSCRIBE", name)],
            [("BLPOP", name, name + "b", 0)],
            [("WATCH", name), ("MULTI",), ("SET", name, "v")],
            [("HELLO", 3), ("CLIENT", "TRACKING", "ON", "BCAST", "PREFIX", name)],
        ]
        self.visitors.append(self.server.client())
        self.visitors[-1].socket.sendall(
            b"".join(map(encode, self.rng.choice(visits))) + b"*2\r\n$3"
        )

    def disk_bytes(self) -> int:
        total = 0
        with suppress(FileNotFoundError):
            for path in self.folder.rglob("*"):
                with suppress(FileNotFoundError):
                    total += path.stat().st_blocks * 512
        return total


def levels_off(bench: Bench) -> None:
    with ExitStack() as running:
        patients = {}
        for name, options in SERVERS.items():
            folder = running.enter_context(tempfile.TemporaryDirectory())
            own = ["--dir", folder, "--expiry-zmq-endpoints", f"tcp://127.0.0.1:{free_port()}"]
            server = running.enter_context(
                bench.start(bench.ours, *LIMITS, *options, *own, threads=2)
            )
            patients[name] = Patient(server, Path(folder))
        start = time.monotonic()
        for number in itertools.takewhile(
            lambda _: time.monotonic() < start + SECONDS, itertools.count()
        ):
            for patient in patients.values():
                patient.round(number)
            time.sleep(max(0, start + (number + 1) * ROUND_SECONDS - time.monotonic()))

        rows = []
        for (name, patient), column in itertools.product(patients.items(), range(len(MEASURES))):
            values, third = [it[column] for it in patient.samples], len(patient.samples) // 3
            peaks = [max(values[at : at + third]) for at in (0, third, 2 * third)]
            target = verdict(f"{GROWTH_MAX} times the second", peaks[2] <= GROWTH_MAX * peaks[1])
            rows.append([name, MEASURES[column], *(f"{it:.0f}" for it in peaks), target])
        title = f"The most in each third of {SECONDS // 60} minutes."
        table(title, ["Server", "Measure", "First", "Second", "Last", "Target"], rows)
        fields = "total_commands_processed", "evicted_keys", "nds_spilled_keys", *PROOFS
        counts = [
            [it, *(f"{each.client.info(it):,}" for each in patients.values())] for it in fields
        ]
        table("What they did.", ["INFO", *patients], counts)
