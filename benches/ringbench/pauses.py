"""The longest that a reader waits while the server does something large."""

import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .client import Client
from .memory import ADDITIONS
from .report import table, verdict
from .servers import Bench, Server
from .throughput import KEYS, VALUE

MILLIS_MAX = 10
GROWN_KEYS = 20_000_000
ELEMENTS = 5_000_000


def longest(bench: Bench) -> None:
    rows: list[list[str]] = []

    @contextmanager
    def probed(server: Server, what: str) -> Iterator[Client]:
        command = [str(bench.tools), "probe", str(server.port)]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe) as probe, server.client() as client:
            time.sleep(0.05)
            yield client
            waits = sorted(int(it) / 1000 for it in probe.communicate()[0].split())
        cells = [f"{waits[int(len(waits) * 0.999)]:.1f}", f"{waits[-1]:.1f}"]
        rows.append([what, *cells, verdict(f"{MILLIS_MAX}", waits[-1] <= MILLIS_MAX)])

    with bench.start(bench.ours) as server:
        with probed(server, "Nothing, which shows the machine's own pauses"):
            time.sleep(5)
        with probed(server, f"Growing to {GROWN_KEYS:,} keys"):
            bench.fill(server, GROWN_KEYS, "SET", "key:#", "val:#")
        with probed(server, "BGSAVE of those, under writes") as client:
            client.call("BGSAVE")
            while client.info("rdb_bgsave_in_progress"):
                bench.fill(server, KEYS, "SET", "key:#", "new:#")
        with probed(server, "FLUSHALL of those") as client:
            client.call("FLUSHALL")
            wait_until_freed(client)

    for kind in "hash", "list", "set", "sorted set":
        with bench.start(bench.ours) as server:
            command, *words = ADDITIONS[kind]
            bench.fill(server, ELEMENTS, command, "key", *words)
            if kind == "hash":
                with probed(server, f"BGSAVE of a {kind} of {ELEMENTS:,}") as client:
                    client.call("SAVE")
            with probed(server, f"DEL of a {kind} of {ELEMENTS:,}") as client:
                client.call("DEL", "key")
                wait_until_freed(client)

    with bench.start(bench.ours, "--nds", "yes") as server:
        bench.fill(server, KEYS, "SET", "key:#", VALUE)
        with probed(server, f"NDS FLUSH of {KEYS:,} keys") as client:
            client.call("NDS", "FLUSH")
        with probed(
            server, f"Writing {2 * KEYS:,} keys to NDS at full speed, and flushing"
        ) as client:
            bench.fill(server, 2 * KEYS, "SET", "key:#", VALUE)
            client.call("NDS", "FLUSH")
    table(
        "Milliseconds that a GET waits, on one shard.", ["During", "p99.9", "Most", "Target"], rows
    )


def wait_until_freed(client: Client) -> None:
    """The allocator gives memory back a while after that."""
    while client.info("lazyfree_pending_objects"):
        time.sleep(0.05)
    time.sleep(2)
