"""Throughput under redis-benchmark.

One redis-benchmark process cannot keep a faster server busy, so the throughput of such a server is
really that of the load. Requests per second of the server's own CPU time does not have that fault.
"""

import csv
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from statistics import median, quantiles

from .client import Word
from .report import BARS, table, verdict
from .servers import Bench, Server, free_port, wait_for

KEYS = 1_000_000
VALUE_BYTES = 64
CLIENTS = 50
KEY = "key:__rand_int__"
VALUE = "x" * VALUE_BYTES

HEADER = ["Command", "Pipeline", "Requests/s", "p99 (ms)", "Requests per CPU second"]
HEADER += ["Its quartiles", "Target"]


@dataclass(frozen=True)
class Case:
    command: str
    pipeline: int
    # The least ratio of requests per CPU second.
    target: float | None = None
    keys: int = KEYS
    value_bytes: int = VALUE_BYTES
    count: int | None = None
    # A request that redis-benchmark has no test for. `command` is then only its label.
    words: tuple[str, ...] = ()
    # A request that a few more clients send as often, at the same time.
    beside: tuple[str, ...] = ()

    @property
    def requests(self) -> int:
        """About a second's worth. In longer rounds the machine's speed drifts between the two."""
        return self.count or (640_000 if self.pipeline > 1 else 50_000)


@dataclass(frozen=True)
class Result:
    per_second: float
    p99_millis: float
    per_cpu_second: float


def one_shard(bench: Bench) -> None:
    cases = [Case("GET", 32, 2.5), Case("SET", 32, 2.5), Case("GET", 1, 1.1), Case("SET", 1, 1.1)]
    compare(bench, "One shard", cases, threads=1)


def two_shards(bench: Bench) -> None:
    cases = [Case("GET", 32, 1.5), Case("SET", 32, 1.5), Case("GET", 1, 0.9), Case("SET", 1, 0.9)]
    cases += [
        Case("MGET of 100", 1, 1.5, count=6000, words=("MGET", *[KEY] * 100)),
        Case("MSET of 100", 1, 1.5, count=5000, words=("MSET", *[KEY, VALUE] * 100)),
    ]
    compare(bench, "Two shards on one core, so half the keys cross threads", cases, threads=2)


def commands(bench: Bench) -> None:
    """Those without words are redis-benchmark's own: a million counters, or one collection."""
    cases = [
        Case("INCR", 32, 1.5, count=320_000),
        Case("HSET", 32, 1.5, count=320_000),
        Case("LPUSH", 32, 1.5, count=320_000),
        Case("LRANGE of 100", 32, 1.5, count=16_000, words=("LRANGE", "mylist", "0", "99")),
        Case("SADD", 32, 1.5, count=320_000),
        Case("ZADD", 32, 1.5, count=96_000, words=("ZADD", "ranks", "__rand_int__", KEY)),
        Case("ZRANGE of 100", 32, 1.5, count=24_000, words=("ZRANGE", "ranks", "0", "99")),
    ]
    large = Case("", 1, 1, keys=10_000, value_bytes=16 * 1024, count=16_000)
    for pipeline in 32, 1:
        for name, words in ("SET", (KEY, "x" * 16 * 1024)), ("GET", (KEY,)):
            cases.append(
                replace(large, command=f"{name} of 16 KB", pipeline=pipeline, words=(name, *words))
            )
    compare(bench, "One shard", cases, threads=1)


def floor(bench: Bench) -> None:
    cases = [Case("GET", 32), Case("SET", 32), Case("GET", 1), Case("SET", 1)]
    with bench.start(bench.ours) as ours, canned(bench, "epoll") as epoll:
        bench.fill(ours, KEYS, "SET", "key:#", VALUE)
        show(bench, "One shard. Ringkeep / the floor", (ours, epoll), cases)
        with canned(bench, "io_uring") as ring:
            show(bench, "The floor with io_uring / with epoll", (ring, epoll), cases[2:])


@contextmanager
def canned(bench: Bench, kind: str) -> Iterator[Server]:
    port = free_port()
    command = ["taskset", "-c", str(bench.server_core), str(bench.tools), "floor", str(port), kind]
    with subprocess.Popen(command) as process:
        try:
            if not wait_for(port, process):
                raise RuntimeError(f"the floor with {kind} did not start")
            yield Server(process.pid, port, is_canned=True)
        finally:
            process.kill()


def growth(bench: Bench) -> None:
    """A cost that grows by less than half leaves two thirds of the rate."""
    with bench.start(bench.ours) as large, bench.start(bench.ours) as small:
        bench.fill(large, 10 * KEYS, "SET", "key:#", VALUE)
        bench.fill(small, KEYS, "SET", "key:#", VALUE)
        cases = [Case("GET", 32, 0.67), Case("SET", 32, 0.67)]
        show(bench, "10M keys / 1M keys", (replace(large, key_factor=10), small), cases)


def compare(bench: Bench, title: str, cases: Sequence[Case], threads: int) -> None:
    with bench.start(bench.ours, threads=threads) as ours, bench.start(bench.peer) as peer:
        for server in ours, peer:
            bench.fill(server, KEYS, "SET", "key:#", VALUE)
        label = "{}" if threads == 1 else "{}, two shards"
        show(bench, f"{title}. Ringkeep / peer", (ours, peer), cases, label)


def show(
    bench: Bench,
    title: str,
    servers: tuple[Server, Server],
    cases: Sequence[Case],
    label: str | None = None,
) -> None:
    rows = []
    for case in cases:
        if case.keys < KEYS:
            for server in servers:
                bench.fill(server, case.keys, "SET", "key:#", "x" * case.value_bytes)
        pairs = [run_pair(*servers, case, round_) for round_ in range(bench.rounds)]
        rows.append(summarise(case, pairs, label))
    table(f"{title} = ratio; medians of {bench.rounds} alternating rounds.", HEADER, rows)


def run_pair(
    ours: Server, peer: Server, case: Case, round_: int, nodes: Sequence[Server] = ()
) -> tuple[Result, Result]:
    """Who goes first alternates, so that a drift in the machine's speed favours neither."""
    order = (ours, peer) if round_ % 2 == 0 else (peer, ours)
    results = {server: run(server, case, nodes) for server in order}
    return results[ours], results[peer]


def run(server: Server, case: Case, stores: Sequence[Server] = ()) -> Result:
    """The figures for time are those of the case's own command, not of what runs beside it.

    If `server` is a proxy, its `stores` are asked whether all went well.
    """
    common: list[Word] = ["redis-benchmark", "--csv", "-p", server.port, "-n", case.requests]
    common += ["-P", case.pipeline, "-r", case.keys * server.key_factor, "-d", case.value_bytes]
    commands = [[*common, "-c", CLIENTS, *(case.words or ("-t", case.command))]]
    commands += [[*common, "-c", CLIENTS // 5, *case.beside]] if case.beside else []
    with ExitStack() as opened:
        stores = [it for it in stores or [server] if not it.is_canned]
        clients = [opened.enter_context(store.client()) for store in stores]
        for client in clients:
            client.call("CONFIG", "RESETSTAT")
        before = server.cpu_seconds()
        with ThreadPoolExecutor() as pool:
            output, *_ = pool.map(output_of, commands)
        if server.replicas:
            clients[0].call("WAIT", server.replicas, 0)
            if clients[0].info("sync_full"):
                raise RuntimeError("a replica fell behind, and took a new copy")
        cpu_seconds = server.cpu_seconds() - before
        processed = sum(it.info("total_commands_processed") for it in clients)
        if clients and processed < case.requests * len(commands):
            raise RuntimeError("the server ran fewer commands than were sent")
        if any(it.info("total_error_replies") or it.info("keyspace_misses") for it in clients):
            raise RuntimeError("the server answered with errors or misses")
    row = next(csv.DictReader(output.splitlines()))
    return Result(float(row["rps"]), float(row["p99_latency_ms"]), case.requests / cpu_seconds)


def output_of(command: Sequence[Word]) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def summarise(
    case: Case, pairs: Sequence[tuple[Result, Result]], label: str | None = None
) -> list[str]:
    """With a `label`, which has a place for the case, it is also a bar of the chart."""

    def values(field: str) -> list[tuple[float, float]]:
        return [(getattr(ours, field), getattr(peer, field)) for ours, peer in pairs]

    def cell(field: str, scale: float, form: str) -> str:
        ours, peer = (median(side) / scale for side in zip(*values(field), strict=True))
        ratio = median(a / b for a, b in values(field))
        return f"{form.format(ours)} / {form.format(peer)} = {ratio:.2f}"

    ratios = [ours / peer for ours, peer in values("per_cpu_second")]
    if label:
        pipeline = f", pipeline {case.pipeline}" if case.pipeline > 1 else ""
        BARS.append((label.format(case.command + pipeline), median(ratios)))
    return [
        case.command,
        str(case.pipeline),
        cell("per_second", 1000, "{:,.0f}k"),
        cell("p99_millis", 1, "{:.2f}"),
        cell("per_cpu_second", 1000, "{:,.0f}k"),
        "{:.2f} to {:.2f}".format(*quantiles(ratios, method="inclusive")[::2]),
        verdict(f"{case.target:g}", median(ratios) >= case.target) if case.target else "",
    ]
