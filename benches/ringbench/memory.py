"""Resident memory for each small key."""

from .client import Word, key
from .report import table, verdict
from .servers import Bench, Program

KEYS = 2_000_000
TARGET_BYTES = 72


def per_key(bench: Bench) -> None:
    rows = []
    cases: list[tuple[str, tuple[Word, ...]]] = [("none", ()), ("one hour", ("EX", 3600))]
    for name, options in cases:
        (ours, counted), (peer, _) = (
            measure(bench, it, options) for it in (bench.ours, bench.peer)
        )
        target = "" if options else verdict(f"{TARGET_BYTES}", ours <= TARGET_BYTES)
        rows.append(
            [name, f"{ours:.1f} / {peer:.1f} = {ours / peer:.2f}", f"{counted:.1f}", target]
        )
    table(
        f"Bytes for each of {KEYS:,} 16-byte keys with 16-byte values. Ringkeep / peer = ratio.",
        ["TTL", "Whole RSS", "Ringkeep's used_memory", "Target"],
        rows,
    )


def measure(bench: Bench, program: Program, options: tuple[Word, ...]) -> tuple[float, float]:
    """Resident and counted bytes for each key. What the empty server takes is not subtracted."""
    with bench.start(program) as server, server.client() as client:
        client.pipeline(("SET", key(it), b"val:%012d" % it, *options) for it in range(KEYS))
        if client.call("DBSIZE") != KEYS:
            raise RuntimeError("the server lost keys")
        return server.resident_bytes() / KEYS, client.info("used_memory") / KEYS
