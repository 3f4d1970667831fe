"""The disk tier: ten times the memory, and durable writes beside Redis's append-only file."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from statistics import median

from .client import Word, encode, key
from .report import table, verdict
from .servers import Bench, Server
from .throughput import HEADER, Case, Result, run, run_pair, summarise

MB = 1 << 20
KEYS = 670_000
VALUE_BYTES = 1000
MAXMEMORY = 64 * MB
NDS = ("--nds", "yes", "--maxmemory", str(MAXMEMORY), "--save", "60", "1")

# These fit in memory, beside the clients' buffers.
HOT_KEYS = 40_000

# A round of writes takes several seconds, so that it has its share of flushes and rewrites.
WRITE_ROUNDS = 5


def fill(server: Server, keys: int) -> None:
    with server.client() as client:
        client.pipeline(("SET", key(number), os.urandom(VALUE_BYTES)) for number in range(keys))


def large(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as folder:
        options = (*NDS, "--dir", folder)
        with bench.start(bench.ours, *options) as server:
            start = time.monotonic()
            fill(server, KEYS)
            fill_rate = KEYS / (time.monotonic() - start)
            cold = cold_reads(bench, server)
            hot = hot_reads(bench, server)
            peak = server.peak_resident_bytes()
            # The kill finds the journal nearly as long as it gets.
            run(server, Case("SET", 32, keys=HOT_KEYS, value_bytes=VALUE_BYTES, count=480_000))
            with server.client() as client:
                journal_bytes = client.info("nds_journal_bytes")
        after_kill = first_get(bench, options)
        after_shutdown = first_get(bench, options)
        disk_bytes = int(subprocess.check_output(["du", "-sB1", folder]).split()[0])

    limit = MAXMEMORY + 192 * MB
    rows = [
        ["Writes of new keys, from one client", f"{fill_rate / 1000:.0f}k/s", ""],
        ["Peak RSS", f"{peak / MB:.0f} MB", verdict(f"{limit // MB} MB", peak <= limit)],
        ["Disk space", f"{disk_bytes / MB:.0f} MB", ""],
    ]
    for label, seconds in [
        (f"kill -9, with {journal_bytes / MB:.0f} MB of journal", after_kill),
        ("SIGTERM", after_shutdown),
    ]:
        rows.append([f"First GET after {label}", f"{seconds:.2f} s", verdict("2 s", seconds <= 2)])
    title = f"{KEYS:,} random values of {VALUE_BYTES} bytes, under maxmemory {MAXMEMORY // MB}mb"
    table(title, ["Measure", "Result", "Target"], rows)
    table("Cold GET. Ringkeep / bare sled", ["Pipeline", "Reads from disk/s", "Target"], cold)
    table("Hot GET. With NDS / without", HEADER, hot)


def first_get(bench: Bench, options: tuple[str, ...]) -> float:
    """Seconds from the start of the process to a value. The server then gets SIGTERM."""
    start = time.monotonic()
    with (
        bench.start(bench.ours, *options, stop=signal.SIGTERM) as server,
        server.client() as client,
    ):
        value = client.call("GET", key(KEYS - 1))
        seconds = time.monotonic() - start
        if not isinstance(value, bytes) or client.call("DBSIZE") != KEYS:
            raise RuntimeError("keys were lost")
    return seconds


def hot_reads(bench: Bench, server: Server) -> list[list[str]]:
    cases = [Case("GET", depth, 0.9, HOT_KEYS, VALUE_BYTES) for depth in (32, 1)]
    with bench.start(bench.ours, "--maxmemory", str(MAXMEMORY)) as plain, server.client() as client:
        fill(plain, HOT_KEYS)
        for _ in range(2):
            run(server, cases[0])
        client.call("NDS", "CLEARSTATS")
        rounds = range(bench.rounds)
        rows = [summarise(it, [run_pair(server, plain, it, n) for n in rounds]) for it in cases]
        if client.info("nds_cache_misses") > client.info("nds_cache_hits") / 1000:
            raise RuntimeError("the hot keys were not in memory")
    return rows


def cold_reads(bench: Bench, server: Server) -> list[list[str]]:
    rows = []
    with bare_sled(bench) as sled, server.client() as client:
        client.call("NDS", "FLUSH")
        for depth in 32, 1:
            case, pairs = Case("GET", depth, None, KEYS, VALUE_BYTES, count=32_000), []
            for _ in range(bench.rounds):
                client.call("NDS", "CLEARSTATS")
                rate = run(server, case).per_second
                # A tenth of the requests find their key in memory, and do not count.
                ours = rate * client.info("nds_cache_misses") / case.requests
                print(case.requests, file=sled.stdin, flush=True)
                pairs.append((ours, case.requests / float(read_line(sled))))
            ours, theirs = (median(side) / 1000 for side in zip(*pairs, strict=True))
            ratio = median(a / b for a, b in pairs)
            cell = f"{ours:.1f}k / {theirs:.1f}k = {ratio:.2f}"
            rows.append([str(depth), cell, verdict("0.5", ratio >= 0.5)])
    return rows


@contextmanager
def bare_sled(bench: Bench) -> Iterator[subprocess.Popen[str]]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["taskset", "-c", bench.server_core, bench.bare_sled(), folder]
        command += [KEYS, VALUE_BYTES, MAXMEMORY]
        words, pipe = list(map(str, command)), subprocess.PIPE
        with subprocess.Popen(words, stdin=pipe, stdout=pipe, text=True) as process:
            read_line(process)
            yield process


def read_line(process: subprocess.Popen[str]) -> str:
    line = process.stdout.readline() if process.stdout else ""
    if not line:
        raise RuntimeError("bare_sled has stopped")
    return line


def writes(bench: Bench) -> None:
    case = Case("SET", 1, None, HOT_KEYS, VALUE_BYTES)
    for sync, fsync, cases in [
        (
            "no",
            "everysec",
            [
                replace(case, pipeline=32, count=1_600_000, target=1.5),
                replace(case, count=200_000),
            ],
        ),
        ("yes", "always", [replace(case, count=100_000, target=1)]),
    ]:
        sides = [
            (bench.ours, (*NDS, "--nds-sync", sync)),
            (bench.peer, ("--appendonly", "yes", "--appendfsync", fsync)),
        ]
        rows = []
        for each in cases:
            pairs: list[tuple[Result, Result]] = []
            for round_ in range(min(bench.rounds, WRITE_ROUNDS)):
                # One at a time, or the background work of one would slow the other.
                results = {}
                for program, options in sides[:: 1 if round_ % 2 == 0 else -1]:
                    os.sync()
                    with bench.start(program, *options) as server:
                        fill(server, HOT_KEYS)
                        results[program] = run(server, each)
                pairs.append((results[bench.ours], results[bench.peer]))
            rows.append(summarise(each, pairs))
        table(f"Ringkeep with nds-sync {sync} / peer with appendfsync {fsync}", HEADER, rows)


def edits(bench: Bench) -> None:
    elements, changes, flushes = 1_000_000, 100, 200
    commands: dict[str, Callable[[int], tuple[Word, ...]]] = {
        "hash": lambda number: ("HSET", "big", key(number), key(number)),
        "list": lambda number: ("RPUSH", "big", key(number)),
        "set": lambda number: ("SADD", "big", key(number)),
        "zset": lambda number: ("ZADD", "big", number, key(number)),
    }
    rows = []
    for kind, add in commands.items():
        with bench.start(bench.ours, "--nds", "yes") as server, server.client() as client:
            client.pipeline(map(add, range(elements)))
            client.call("NDS", "FLUSH")
            before, longest = server.written_bytes(), 0.0
            with server.client() as flusher:
                for first in range(elements, elements + changes * flushes, changes):
                    # The changes of one round run beside the flush of the last.
                    flusher.socket.sendall(encode(("NDS", "FLUSH")))
                    for number in range(first, first + changes):
                        start = time.monotonic()
                        client.call(*add(number))
                        longest = max(longest, time.monotonic() - start)
                    flusher.read()
            client.call("NDS", "FLUSH")
            each = (server.written_bytes() - before) / (changes * flushes)
            rows.append([kind, f"{each:.0f}", f"{1000 * longest:.1f}"])
    title = f"Adding to {elements:,} elements one at a time, with a flush after every {changes}"
    table(title, ["Type", "Bytes written for each", "Longest wait (ms)"], rows)
