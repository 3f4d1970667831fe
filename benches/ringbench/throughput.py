"""Throughput under redis-benchmark.

One redis-benchmark process cannot keep a faster server busy, so the throughput of such a server is
really that of the load. Requests per second of the server's own CPU time does not have that fault.
"""

import csv
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median, quantiles

from .client import Word, key
from .report import table, verdict
from .servers import Bench, Server

KEYS = 1_000_000
VALUE_BYTES = 64
CLIENTS = 50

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
    cases = [Case("GET", 32, 2), Case("SET", 32, 2), Case("GET", 1, 1), Case("SET", 1, 1)]
    compare(bench, "One shard", cases, threads=1)


def two_shards(bench: Bench) -> None:
    cases = [Case("GET", 32), Case("SET", 32), Case("GET", 1), Case("SET", 1)]
    compare(bench, "Two shards on one core, so half the keys cross threads", cases, threads=2)


def compare(bench: Bench, title: str, cases: Sequence[Case], threads: int) -> None:
    rows = []
    with bench.start(bench.ours, threads=threads) as ours, bench.start(bench.peer) as peer:
        for server in ours, peer:
            with server.client() as client:
                client.pipeline(("SET", key(number), b"x" * VALUE_BYTES) for number in range(KEYS))
        for case in cases:
            pairs = [run_pair(ours, peer, case, round_) for round_ in range(bench.rounds)]
            rows.append(summarise(case, pairs))
    table(
        f"{title}. Ringkeep / peer = ratio; medians of {bench.rounds} alternating rounds.",
        HEADER,
        rows,
    )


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
    common += ["-P", case.pipeline, "-r", case.keys, "-d", case.value_bytes]
    commands = [[*common, "-c", CLIENTS, *(case.words or ("-t", case.command))]]
    commands += [[*common, "-c", CLIENTS // 5, *case.beside]] if case.beside else []
    with ExitStack() as opened:
        clients = [opened.enter_context(store.client()) for store in stores or [server]]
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
        if sum(it.info("total_commands_processed") for it in clients) < case.requests * len(
            commands
        ):
            raise RuntimeError("the server ran fewer commands than were sent")
        if any(it.info("total_error_replies") or it.info("keyspace_misses") for it in clients):
            raise RuntimeError("the server answered with errors or misses")
    row = next(csv.DictReader(output.splitlines()))
    return Result(float(row["rps"]), float(row["p99_latency_ms"]), case.requests / cpu_seconds)


def output_of(command: Sequence[Word]) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def summarise(case: Case, pairs: Sequence[tuple[Result, Result]]) -> list[str]:
    def values(field: str) -> list[tuple[float, float]]:
        return [(getattr(ours, field), getattr(peer, field)) for ours, peer in pairs]

    def cell(field: str, scale: float, form: str) -> str:
        ours, peer = (median(side) / scale for side in zip(*values(field), strict=True))
        ratio = median(a / b for a, b in values(field))
        return f"{form.format(ours)} / {form.format(peer)} = {ratio:.2f}"

    ratios = [ours / peer for ours, peer in values("per_cpu_second")]
    return [
        case.command,
        str(case.pipeline),
        cell("per_second", 1000, "{:,.0f}k"),
        cell("p99_millis", 1, "{:.2f}"),
        cell("per_cpu_second", 1000, "{:,.0f}k"),
        "{:.2f} to {:.2f}".format(*quantiles(ratios, method="inclusive")[::2]),
        verdict(f"{case.target:g}", median(ratios) >= case.target) if case.target else "",
    ]
