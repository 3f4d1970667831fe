"""The hit rate of a cache under a Zipf workload."""

import random
from collections.abc import Sequence
from itertools import accumulate

from .client import key
from .report import table, verdict
from .servers import Bench, Program

KEYS = 1_000_000
REQUESTS = 1_500_000
SKEW = 0.99
VALUE = b"x" * 256
MAXMEMORY = 16 << 20
PIPELINE = 500


def hit_rate(bench: Bench) -> None:
    weights = list(accumulate(rank**-SKEW for rank in range(1, KEYS + 1)))
    requests = [
        key(it) for it in random.Random(1).choices(range(KEYS), cum_weights=weights, k=REQUESTS)
    ]
    rows = []
    for policy in "allkeys-lru", "allkeys-lfu":
        peer, peer_bytes = run(bench, bench.peer, policy, 1, requests)
        for threads in 1, 4:
            ours, our_bytes = run(bench, bench.ours, policy, threads, requests)
            rates = f"{ours:.1%} / {peer:.1%} = {ours / peer:.3f}"
            growth = f"{our_bytes / MAXMEMORY:.2f} / {peer_bytes / MAXMEMORY:.2f}"
            rows.append([policy, str(threads), rates, growth, verdict("1", ours >= peer)])
    table(
        f"GET, then SET on a miss: Zipf({SKEW}) over {KEYS:,} keys with {len(VALUE)}-byte values, "
        f"in {MAXMEMORY >> 20} MB. Ringkeep / peer = ratio.",
        ["Policy", "Shards", "Hit rate", "RSS growth per byte of limit", "Target"],
        rows,
    )


def run(
    bench: Bench, program: Program, policy: str, threads: int, requests: Sequence[bytes]
) -> tuple[float, int]:
    """The hit rate after the first third of the requests, and how much RSS has grown."""
    options = ["--maxmemory", str(MAXMEMORY), "--maxmemory-policy", policy]
    with bench.start(program, *options, threads=threads) as server, server.client() as client:
        empty, warm_from, missed = server.resident_bytes(), len(requests) // 3, 0
        for start in range(0, len(requests), PIPELINE):
            names = requests[start : start + PIPELINE]
            values = client.pipeline(("GET", name) for name in names)
            misses = [name for name, value in zip(names, values, strict=True) if value is None]
            client.pipeline(("SET", name, VALUE) for name in misses)
            missed += len(misses) if start >= warm_from else 0
        return 1 - missed / (len(requests) - warm_from), server.resident_bytes() - empty
