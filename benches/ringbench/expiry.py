"""How late `expired` events come, and what a mass expiry does to other clients."""

import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from socket import socket
from threading import Thread

from .client import Client, key
from .report import table, verdict
from .servers import Bench, Program

BACKGROUND_KEYS = 1_000_000
TIMED_KEYS = 1_000
PATIENCE_SECONDS = 10
LATENESS_TARGET_MILLIS = 10
PING_TARGET_MILLIS = 5


def lateness(bench: Bench) -> None:
    rows = []
    for program in bench.ours, bench.peer:
        millis = hear_expiries(bench, program)
        # A key that was never reported is later than any that was.
        p99 = percentile(millis + [float("inf")] * (TIMED_KEYS - len(millis)), 0.99)
        figures = (
            [f"{it:.1f}" for it in (min(millis), percentile(millis, 0.5))] if millis else ["", ""]
        )
        is_met = p99 <= LATENESS_TARGET_MILLIS and min(millis) >= 0
        target = verdict(f"{LATENESS_TARGET_MILLIS}", is_met) if program.is_ringkeep else ""
        rows.append([program.path.name, str(len(millis)), *figures, f"{p99:.1f}", target])
    table(
        f"Milliseconds from the deadline to the `expired` event, for {TIMED_KEYS:,} unread keys "
        f"among {BACKGROUND_KEYS:,} with a long TTL.",
        ["Server", f"Heard within {PATIENCE_SECONDS} s", "Least", "Median", "p99", "Target"],
        rows,
    )


def hear_expiries(bench: Bench, program: Program) -> list[float]:
    with (
        bench.start(program, "--notify-keyspace-events", "Ex") as server,
        server.client() as client,
        server.client() as listener,
    ):
        client.pipeline(("SET", key(it), "v", "EX", 3600) for it in range(BACKGROUND_KEYS))
        listener.call("SUBSCRIBE", "__keyevent@0__:expired")
        first = round(now_millis()) + 500
        deadlines = {b"due:%d" % it: first + 2 * it for it in range(TIMED_KEYS)}
        client.pipeline(("SET", name, "v", "PXAT", at) for name, at in deadlines.items())
        give_up, heard = max(deadlines.values()) + 1000 * PATIENCE_SECONDS, []
        while deadlines and (left := give_up - now_millis()) > 0:
            listener.socket.settimeout(left / 1000)
            try:
                message = listener.read()
            except TimeoutError:
                break
            assert isinstance(message, list)
            assert isinstance(message[2], bytes)
            heard.append(now_millis() - deadlines.pop(message[2]))
        return heard


def storm(bench: Bench) -> None:
    rows = []
    for events, program in product(("", "Ex"), (bench.ours, bench.peer)):
        millis, seconds = ping_through_storm(bench, program, events)
        p99 = percentile(millis, 0.99)
        target = verdict(f"{PING_TARGET_MILLIS}", p99 < PING_TARGET_MILLIS)
        figures = [f"{it:.2f}" for it in (seconds, percentile(millis, 0.5), p99, max(millis))]
        rows.append(
            [
                program.path.name,
                "yes" if events else "no",
                *figures,
                target if program.is_ringkeep else "",
            ]
        )
    table(
        f"PING, in milliseconds, while {BACKGROUND_KEYS:,} keys with one deadline are removed.",
        ["Server", "Subscriber", "Seconds to remove them", "Median", "p99", "Most", "Target"],
        rows,
    )


def ping_through_storm(bench: Bench, program: Program, events: str) -> tuple[list[float], float]:
    options = ["--notify-keyspace-events", events]
    with (
        bench.start(program, *options) as server,
        server.client() as client,
        server.client() as listener,
    ):
        listener.call("SUBSCRIBE", "__keyevent@0__:expired")
        Thread(target=discard_input, args=[listener.socket.dup()], daemon=True).start()
        # Storing the keys once shows how far off the deadline must be to store them again.
        start = now_millis()
        client.pipeline(("SET", key(it), "v") for it in range(BACKGROUND_KEYS))
        deadline = round(now_millis() + 2 * (now_millis() - start))
        client.pipeline(("PEXPIREAT", key(it), deadline) for it in range(BACKGROUND_KEYS))
        if now_millis() >= deadline:
            raise RuntimeError("the deadline came before every key had it")
        time.sleep((deadline - now_millis()) / 1000)
        millis: list[float] = []
        while client.call("DBSIZE"):
            millis += (ping_millis(client) for _ in range(10))
        seconds = (now_millis() - deadline) / 1000
        if client.info("pubsub_channels") != 1:
            raise RuntimeError("the subscriber was closed")
        return millis, seconds


def discard_input(connection: socket) -> None:
    """Reads without parsing, so that it takes little time from the client that is measured."""
    with connection, suppress(OSError):
        while connection.recv(1 << 20):
            pass


def ping_millis(client: Client) -> float:
    """Pauses first: back-to-back calls would crowd the moments when the server is quick."""
    time.sleep(0.0002)
    start = time.perf_counter()
    client.call("PING")
    return 1000 * (time.perf_counter() - start)


def now_millis() -> float:
    return 1000 * time.time()


def percentile(values: Sequence[float], fraction: float) -> float:
    return sorted(values)[min(int(fraction * len(values)), len(values) - 1)]
