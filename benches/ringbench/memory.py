"""Resident memory: for keys, collections and connections, and after they have gone."""

import resource
import time
from contextlib import ExitStack

from .client import Word
from .report import table, verdict
from .servers import Bench, Program

KEYS = 10_000_000
KEY_BYTES_MAX = 64
TTL_BYTES_MAX = 20
ELEMENTS = 2_000_000
CONNECTIONS = 5000
CONNECTION_BYTES_MAX = 8192
QUIET_SECONDS = 10

# What follows the key. Members have 14 bytes.
ADDITIONS: dict[str, tuple[str, ...]] = {
    "hash": ("HSET", "f:#", "v:#"),
    "list": ("RPUSH", "v:#"),
    "set": ("SADD", "m:#"),
    "set of integers": ("SADD", "1#"),
    "sorted set": ("ZADD", "1#", "m:#"),
    "stream": ("XADD", "*", "field", "v:#"),
}


def resident(bench: Bench, program: Program, count: int, *words: Word) -> tuple[float, float]:
    """For each request: the whole RSS, and its growth."""
    with bench.start(program) as server:
        empty = server.resident_bytes()
        bench.fill(server, count, *words)
        return server.resident_bytes() / count, (server.resident_bytes() - empty) / count


def ratio(ours: float, peer: float) -> str:
    return f"{ours:,.1f} / {peer:,.1f} = {ours / peer:.2f}"


def per_key(bench: Bench) -> None:
    rows, limit = [], float(KEY_BYTES_MAX)
    for name, options in ("none", ()), ("one hour", ("EX", "3600")):
        ours, peer = (
            resident(bench, program, KEYS, "SET", "key:#", "val:#", *options)[0]
            for program in (bench.ours, bench.peer)
        )
        target = f"{TTL_BYTES_MAX} more" if options else f"{KEY_BYTES_MAX}"
        rows.append([name, ratio(ours, peer), verdict(target, ours <= limit)])
        limit = ours + TTL_BYTES_MAX
    title = f"Bytes for each of {KEYS:,} 16-byte keys with 16-byte values. Ringkeep / peer = ratio."
    table(title, ["TTL", "Whole RSS", "Target"], rows)


def collections(bench: Bench) -> None:
    rows = []
    for kind, (command, *words) in ADDITIONS.items():
        pairs = [
            [
                resident(bench, it, ELEMENTS, command, key, *words)[1]
                for it in (bench.ours, bench.peer)
            ]
            for key in ("key:%", "key")
        ]
        is_met = all(ours <= peer for ours, peer in pairs)
        rows.append([kind, *(ratio(*pair) for pair in pairs), verdict("1", is_met)])
    title = f"Growth of RSS for each of {ELEMENTS:,} elements. Ringkeep / peer = ratio."
    table(title, ["Type", "10 to a key", "All in one key", "Target"], rows)


def at_rest(bench: Bench) -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with ExitStack() as running:
        servers = [running.enter_context(bench.start(it)) for it in (bench.ours, bench.peer)]
        each, full = [], []
        for server in servers:
            before = server.resident_bytes()
            for _ in range(CONNECTIONS):
                running.enter_context(server.client()).call("GET", "key")
            each.append((server.resident_bytes() - before) / CONNECTIONS)

        emptied = [running.enter_context(bench.start(it)) for it in (bench.ours, bench.peer)]
        for server in emptied:
            bench.fill(server, ELEMENTS, "SET", "key:#", "x" * 64)
            full.append(server.resident_bytes() / 1e6)
            bench.fill(server, ELEMENTS, "DEL", "key:#")
        tiered = running.enter_context(bench.start(bench.ours, "--nds", "yes"))
        for server in *servers, tiered:
            bench.fill(server, 100_000, "SET", "key:#", "v", "EX", 3600)
        running.enter_context(tiered.client()).call("NDS", "FLUSH")

        start = [server.cpu_seconds() for server in (*servers, tiered)]
        time.sleep(QUIET_SECONDS)
        idle = [
            100 * (server.cpu_seconds() - before) / QUIET_SECONDS
            for server, before in zip((*servers, tiered), start, strict=True)
        ]
        left = [server.resident_bytes() / 1e6 for server in emptied]

    def row(name: str, values: list[float], form: str, target: str, is_met: bool) -> list[str]:
        return [
            name,
            *(form.format(it) for it in values),
            *[""] * (2 - len(values)),
            verdict(target, is_met),
        ]

    rows = [
        row(
            "Bytes for an idle connection", each, "{:,.0f}", "8 KB", each[0] < CONNECTION_BYTES_MAX
        ),
        row(
            f"Idle, with {CONNECTIONS:,} connections",
            idle[:2],
            "{:.2f}% of a core",
            "1%",
            idle[0] < 1,
        ),
        row("Idle, with NDS", idle[2:], "{:.2f}% of a core", "1%", idle[2] < 1),
        [f"RSS with {ELEMENTS:,} keys", *(f"{it:.0f} MB" for it in full), ""],
        row(
            f"{QUIET_SECONDS} s after DEL of each",
            left,
            "{:.0f} MB",
            "a quarter",
            left[0] < full[0] / 4,
        ),
    ]
    table("At rest.", ["", "Ringkeep", "Peer", "Target"], rows)
