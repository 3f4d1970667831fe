"""Resident memory for each small key."""

from dataclasses import dataclass

from .client import Word, key
from .report import table, verdict
from .servers import Bench, Program

KEYS = 2_000_000
TARGET_BYTES = 72


@dataclass(frozen=True)
class BytesPerKey:
    resident: float
    # Less what the empty server takes.
    growth: float
    counted: float


def per_key(bench: Bench) -> None:
    rows = []
    cases: list[tuple[str, tuple[Word, ...]]] = [("none", ()), ("one hour", ("EX", 3600))]
    for name, options in cases:
        ours, peer = (measure(bench, program, options) for program in (bench.ours, bench.peer))
        pairs = [(ours.resident, peer.resident), (ours.growth, peer.growth)]
        ratios = [f"{a:.1f} / {b:.1f} = {a / b:.2f}" for a, b in pairs]
        target = "" if options else verdict(f"{TARGET_BYTES}", ours.resident <= TARGET_BYTES)
        rows.append([name, *ratios, f"{ours.counted:.1f}", target])
    table(
        f"Bytes for each of {KEYS:,} 16-byte keys with 16-byte values. Ringkeep / peer = ratio.",
        ["TTL", "Whole RSS", "Growth of RSS", "Ringkeep's used_memory", "Target"],
        rows,
    )


def measure(bench: Bench, program: Program, options: tuple[Word, ...]) -> BytesPerKey:
    with bench.start(program) as server, server.client() as client:
        empty = server.resident_bytes()
        client.pipeline(("SET", key(it), b"val:%012d" % it, *options) for it in range(KEYS))
        if client.call("DBSIZE") != KEYS:
            raise RuntimeError("the server lost keys")
        full = server.resident_bytes()
        return BytesPerKey(full / KEYS, (full - empty) / KEYS, client.info("used_memory") / KEYS)
