"""The parts that cores cannot share, and the rates at which they would become the limit."""

from .report import table
from .servers import Bench, Server
from .throughput import KEYS, VALUE, Case, run

CORES = 16, 64


def parts(bench: Bench) -> None:
    inboxes(bench)
    journal(bench)


def inboxes(bench: Bench) -> None:
    """The prediction takes every submit to exclude every other, as those to many shards do."""
    rows = []
    for shards in 2, *CORES:
        with bench.start(bench.ours, threads=shards) as server:
            bench.fill(server, KEYS, "SET", "key:#", VALUE)
            for case in Case("GET", 32), Case("GET", 1):
                before, rate = traffic(server), run(server, case).per_cpu_second
                submits, micros, wakeups = (
                    b - a for a, b in zip(before, traffic(server), strict=True)
                )
                locked = micros / 1e6 / case.requests
                cells = [
                    shards,
                    case.pipeline,
                    f"{rate / 1000:,.0f}k",
                    f"{1000 * micros / submits:,.0f}",
                ]
                cells += [f"{1e9 * locked:.0f}", f"{wakeups / case.requests:.2f}"]
                cells += [f"{shards * rate / 1e6:.1f}M", f"{1 / locked / 1e6:.1f}M"]
                rows.append(list(map(str, cells)))
    header = ["Shards", "Pipeline", "Requests per CPU second", "Locked ns a submit", "a request"]
    header += ["Wake-ups a request", "Predicted: a core for each shard", "limit of the locks"]
    table("GET, with all shards on one core.", header, rows)


def traffic(server: Server) -> list[int]:
    with server.client() as client:
        text = client.call("INFO", "shards")
    assert isinstance(text, bytes)
    pairs = [pair.split("=") for pair in text.decode().replace(",", " ").split() if "=" in pair]
    names = "submits", "submit_usec", "wakeups"
    return [sum(int(value) for key, value in pairs if key == name) for name in names]


def journal(bench: Bench) -> None:
    threads, case = ("worker", "nds-journal", "nds-keeper"), Case("SET", 32, count=3 * KEYS)
    with bench.start(bench.ours, "--nds", "yes") as server, server.client() as client:
        run(server, case)
        client.call("NDS", "FLUSH")
        costs = [server.thread_seconds(name) / case.requests for name in threads]
    table(
        f"{case.requests:,} SET over {KEYS:,} keys with NDS, and their flush.",
        ["Thread", "CPU ns a request", "Predicted: limit of that thread"],
        [
            [name, f"{1e9 * it:,.0f}", f"{1 / it / 1e6:.2f}M"]
            for name, it in zip(threads, costs, strict=True)
        ],
    )
