"""Ringkeep as a proxy, beside nutcracker, in front of the same nodes.

The proxy has one core. The nodes share the other with the load, so neither proxy is kept busy, and
only the requests per second of a proxy's own CPU time say what it costs.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from .report import table
from .servers import Bench, Server, free_port
from .throughput import HEADER, VALUE, Case, run_pair, summarise

NODES = 3
KEYS = 100_000

CASES = [
    Case("GET", 32, 2.5, count=320_000),
    Case("SET", 32, 2.5, count=320_000),
    Case("GET", 1, 1.1, count=40_000),
    Case("SET", 1, 1.1, count=40_000),
    Case("MGET of 10", 1, count=20_000, words=("MGET", *["key:__rand_int__"] * 10)),
]


def beside_nutcracker(bench: Bench) -> None:
    rows = []
    beside_load = replace(bench, server_core=min(os.sched_getaffinity(0)))
    with ExitStack() as running:
        nodes = [running.enter_context(beside_load.start(bench.ours)) for _ in range(NODES)]
        options = ["--array-placement", "twemproxy"]
        options += [word for node in nodes for word in ("--array-node", f"127.0.0.1:{node.port}")]
        ours = running.enter_context(bench.start(bench.ours, *options))
        peer = running.enter_context(nutcracker(bench, nodes))
        bench.fill(ours, KEYS, "SET", "key:#", VALUE)
        for case in (replace(case, keys=KEYS) for case in CASES):
            pairs = [run_pair(ours, peer, case, round_, nodes) for round_ in range(bench.rounds)]
            rows.append(summarise(case, pairs, "{}, proxy : nutcracker"))
    table(
        f"A proxy over {NODES} nodes. Ringkeep / nutcracker = ratio; "
        f"medians of {bench.rounds} alternating rounds.",
        HEADER,
        rows,
    )


@contextmanager
def nutcracker(bench: Bench, nodes: Sequence[Server]) -> Iterator[Server]:
    program = shutil.which("nutcracker", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        sys.exit("cannot find nutcracker; on Debian, install nutcracker")
    port = free_port()
    lines = ["pool:", f"  listen: 127.0.0.1:{port}", "  redis: true", "  servers:"]
    lines += [f"   - 127.0.0.1:{node.port}:1" for node in nodes]
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "nutcracker.yml")
        config.write_text("\n".join(lines) + "\n")
        command = ["taskset", "-c", str(bench.server_core), program, "-c", str(config)]
        command += ["-a", "127.0.0.1", "-s", str(free_port()), "-o", str(Path(folder, "log"))]
        with subprocess.Popen(command) as process:
            try:
                server = Server(process.pid, port)
                while not answers(server):
                    if process.poll() is not None:
                        raise RuntimeError("nutcracker did not start")
                    time.sleep(0.01)
                yield server
            finally:
                process.kill()


def answers(server: Server) -> bool:
    with suppress(ConnectionError), server.client() as client:
        return client.call("PING") == b"PONG"
    return False
