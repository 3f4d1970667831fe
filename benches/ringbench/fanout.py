"""PUBLISH to a channel with many subscribers."""

import select
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace

from .client import Client, encode
from .report import table
from .servers import Bench, Server
from .throughput import HEADER, VALUE, Case, Result, run, summarise

SUBSCRIBERS = 100
MESSAGE_BYTES = len(encode(("message", "news", VALUE)))


def to_subscribers(bench: Bench) -> None:
    rows = []
    with bench.start(bench.ours) as ours, bench.start(bench.peer) as peer:
        for pipeline, count in (32, 16_000), (1, 5000):
            case = Case(f"PUBLISH to {SUBSCRIBERS}", pipeline, 1.5, count=count)
            case, pairs = replace(case, words=("PUBLISH", "news", VALUE)), []
            for round_ in range(bench.rounds):
                order = (ours, peer) if round_ % 2 == 0 else (peer, ours)
                results = {server: publish(server, case) for server in order}
                pairs.append((results[ours], results[peer]))
            rows.append(summarise(case, pairs, "{}"))
    title = f"One shard. Ringkeep / peer = ratio; medians of {bench.rounds} alternating rounds."
    table(title, HEADER, rows)


def publish(server: Server, case: Case) -> Result:
    """The CPU time runs until every subscriber has every message."""
    with ExitStack() as opened, ThreadPoolExecutor() as pool:
        subscribers = [opened.enter_context(server.client()) for _ in range(SUBSCRIBERS)]
        for subscriber in subscribers:
            subscriber.call("SUBSCRIBE", "news")
        before = server.cpu_seconds()
        received = pool.submit(drain, subscribers, case.requests * MESSAGE_BYTES * SUBSCRIBERS)
        result = run(server, case)
        received.result()
        return replace(result, per_cpu_second=case.requests / (server.cpu_seconds() - before))


def drain(subscribers: list[Client], bytes_left: int) -> None:
    sockets, buffer = {it.socket.fileno(): it.socket for it in subscribers}, bytearray(1 << 20)
    with select.epoll() as poll:
        for number in sockets:
            poll.register(number, select.EPOLLIN)
        while bytes_left > 0:
            lengths = [sockets[number].recv_into(buffer) for number, _ in poll.poll(60)]
            if not (lengths and all(lengths)):
                raise RuntimeError("a subscriber did not get every message")
            bytes_left -= sum(lengths)
