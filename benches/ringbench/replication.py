"""What a replica costs its primary, and how long a failover keeps a proxy's clients waiting."""

import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from .client import Client
from .report import table, verdict
from .servers import Bench, Server, free_port, wait_for
from .throughput import HEADER, KEYS, VALUE, Case, run_pair, summarise

FAILOVERS = 7
SENTINELS = 3
RESUME_SECONDS_MAX = 3


def cost(bench: Bench) -> None:
    """The replica shares its core with the load."""
    beside_load = replace(bench, server_core=min(os.sched_getaffinity(0)))
    for threads, target in (1, 0.75), (2, None):
        with (
            bench.start(bench.ours, threads=threads) as primary,
            bench.start(bench.ours, threads=threads) as alone,
            beside_load.start(bench.peer, "--replicaof", "127.0.0.1", str(primary.port)),
        ):
            for server in primary, alone:
                bench.fill(server, KEYS, "SET", "key:#", VALUE)
            with primary.client() as client:
                client.call("WAIT", 1, 0)
            rows = []
            for case in Case("SET", 32, target), Case("SET", 1):
                pairs = [
                    run_pair(replace(primary, replicas=1), alone, case, round_)
                    for round_ in range(bench.rounds)
                ]
                rows.append(summarise(case, pairs))
        title = "One shard" if threads == 1 else "Two shards on one core"
        table(
            f"{title}. With a replica / without = ratio; "
            f"medians of {bench.rounds} alternating rounds.",
            HEADER,
            rows,
        )


def failover(bench: Bench) -> None:
    since_kill, since_decision = zip(*(fail_over(bench) for _ in range(FAILOVERS)), strict=True)
    target = verdict(f"{RESUME_SECONDS_MAX}", max(since_decision) <= RESUME_SECONDS_MAX)
    table(
        f"Seconds until a write through the proxy succeeds again, in {FAILOVERS} failovers.",
        ["From", "Median", "Most", "Target"],
        [
            [start, f"{median(times):.2f}", f"{max(times):.2f}", goal]
            for start, times, goal in [
                ("kill -9, with down-after-milliseconds 1000", since_kill, ""),
                ("Sentinel's choice of a replica", since_decision, target),
            ]
        ],
    )


def fail_over(bench: Bench) -> tuple[float, float]:
    with ExitStack() as running:
        primary = running.enter_context(bench.start(bench.ours))
        following = ["--replicaof", "127.0.0.1", str(primary.port)]
        running.enter_context(bench.start(bench.ours, *following))
        running.enter_context(primary.client()).call("WAIT", 1, 0)
        ports = [running.enter_context(sentinel(bench, primary)) for _ in range(SENTINELS)]
        addresses = [f"127.0.0.1:{port}" for port in ports]
        options = ["--array-node", "sentinel:node", "--array-sentinel", *addresses]
        writer = running.enter_context(
            running.enter_context(bench.start(bench.ours, *options)).client()
        )
        listeners = [running.enter_context(Client(port)) for port in ports]
        for listener in listeners:
            until(partial(is_ready, listener))
            listener.call("SUBSCRIBE", "+selected-slave")
        writer.call("SET", "k", "v")

        os.kill(primary.pid, signal.SIGKILL)
        killed = time.monotonic()
        if not select.select([it.socket for it in listeners], [], [], 60)[0]:
            raise RuntimeError("Sentinel did not fail over")
        decided = time.monotonic()
        until(lambda: writer.call("SET", "k", "v"))
        return time.monotonic() - killed, time.monotonic() - decided


def is_ready(sentinel: Client) -> bool:
    others, replicas = (sentinel.call("SENTINEL", it, "node") for it in ("SENTINELS", "REPLICAS"))
    return isinstance(others, list) and len(others) == SENTINELS - 1 and "b'ok'" in str(replicas)


def until(condition: Callable[[], object]) -> None:
    """An error reply counts as not yet."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        with suppress(RuntimeError):
            if condition():
                return
        time.sleep(0.002)
    raise RuntimeError("gave up waiting")


@contextmanager
def sentinel(bench: Bench, primary: Server) -> Iterator[int]:
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "sentinel.conf")
        config.write_text(
            f"bind 127.0.0.1\nport {port}\ndir {folder}\n"
            f"sentinel monitor node 127.0.0.1 {primary.port} {SENTINELS // 2 + 1}\n"
            "sentinel down-after-milliseconds node 1000\nsentinel failover-timeout node 5000\n"
        )
        command = [str(bench.peer.path), str(config), "--sentinel"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                if not wait_for(port, process):
                    raise RuntimeError("Sentinel did not start")
                yield port
            finally:
                process.kill()
