"""What job queues and rate limiters send: a script, a blocking pop and XADD."""

from dataclasses import replace
from hashlib import sha1

from .client import key
from .report import table
from .servers import Bench
from .throughput import HEADER, VALUE_BYTES, Case, run_pair, summarise

KEYS = 100_000
SCRIPT = "return redis.call('incrby', KEYS[1], ARGV[1])"
VALUE = "x" * VALUE_BYTES

CASES = [
    Case(
        "EVALSHA",
        1,
        words=("EVALSHA", sha1(SCRIPT.encode()).hexdigest(), "1", "key:__rand_int__", "1"),
    ),
    Case("BRPOP", 1, words=("BRPOP", "jobs", "0"), beside=("LPUSH", "jobs", VALUE)),
    Case("XADD", 1, words=("XADD", "events", "MAXLEN", "~", "100000", "*", "body", VALUE)),
]


def one_shard(bench: Bench) -> None:
    compare(bench, "One shard", CASES, threads=1, target=1)


def two_shards(bench: Bench) -> None:
    compare(bench, "Two shards on one core", CASES, threads=2)
    compare(
        bench,
        "The same, with script-keys declared",
        CASES[:1],
        "--script-keys",
        "declared",
        threads=2,
    )


def compare(
    bench: Bench,
    title: str,
    cases: list[Case],
    *options: str,
    threads: int,
    target: float | None = None,
) -> None:
    rows = []
    with (
        bench.start(bench.ours, *options, threads=threads) as ours,
        bench.start(bench.peer) as peer,
    ):
        for server in ours, peer:
            with server.client() as client:
                client.call("SCRIPT", "LOAD", SCRIPT)
                client.pipeline(("SET", key(number), 0) for number in range(KEYS))
        for case in cases:
            for pipeline, count in (32, 160_000), (1, 25_000):
                each = replace(case, pipeline=pipeline, count=count, keys=KEYS, target=target)
                rows.append(
                    summarise(each, [run_pair(ours, peer, each, it) for it in range(bench.rounds)])
                )
    table(
        f"{title}. Ringkeep / peer = ratio; medians of {bench.rounds} alternating rounds.",
        HEADER,
        rows,
    )
