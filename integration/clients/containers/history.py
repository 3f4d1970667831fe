"""Clients that append to lists through several proxies, and the check of what they were told.

RPUSH answers with the list's length, which is the place of its element. So the final lists show
whether each write happened once, and where its client was told.
"""

import random
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from typing import cast

import redis
from conftest import wait_until

KEYS = 60


@dataclass
class Write:
    key: str
    element: str
    # Absent if there was no answer, or an error.
    length: int | None = None
    # WAIT has said that a replica has it.
    is_confirmed: bool = False


@dataclass
class History:
    keys: list[str]
    writes: list[Write] = field(default_factory=list)

    def let_through(self, more: int, only: Callable[[Write], bool] = lambda _: True) -> None:
        """Waits for so many more acknowledged writes."""
        start = len(self.writes)
        wait_until(
            lambda: sum(bool(it.length) for it in filter(only, self.writes[start:])) >= more, 0.05
        )

    def lost(self, client: redis.Redis) -> list[Write]:
        """The acknowledged writes that are gone. Any other fault fails here."""
        lists = {key: cast(list[str], client.lrange(key, 0, -1)) for key in self.keys}
        for key, elements in lists.items():
            assert len(set(elements)) == len(elements), f"{key} has an element twice"
            assert set(elements) <= {it.element for it in self.writes if it.key == key}
        lost = []
        for write in self.writes:
            if write.length and write.element in lists[write.key]:
                assert lists[write.key].index(write.element) + 1 == write.length, write
            elif write.length:
                assert not write.is_confirmed, f"{write} is lost"
                lost.append(write)
        return lost


def append(
    history: History, connect: Callable[[], redis.Redis], number: int, is_over: threading.Event
) -> None:
    """Every other client asks for confirmation."""
    draws, client = random.Random(number), None
    for serial in count():
        if is_over.wait(0.002):
            return
        write = Write(draws.choice(history.keys), f"{number}:{serial}")
        try:
            client = client or connect()
            # On one connection, without a retry.
            with client.pipeline(transaction=False) as pipeline:
                pipeline.rpush(write.key, write.element)
                if number % 2:
                    pipeline.wait(1, 100)
                length, *replicas = pipeline.execute(raise_on_error=False)
            if isinstance(length, int):
                write.length, write.is_confirmed = length, replicas == [1]
        except (redis.ConnectionError, LookupError):
            # A container that is not running has no port.
            client = None
            is_over.wait(0.2)
        history.writes.append(write)


@contextmanager
def recorded(name: str, proxies: Sequence[Callable[[], redis.Redis]]) -> Iterator[History]:
    history, is_over = History([f"{name}:{number}" for number in range(KEYS)]), threading.Event()
    threads = [
        threading.Thread(target=append, args=(history, proxies[number // 2], number, is_over))
        for number in range(2 * len(proxies))
    ]
    for thread in threads:
        thread.start()
    try:
        history.let_through(5 * KEYS)
        yield history
        history.let_through(KEYS)
    finally:
        is_over.set()
        for thread in threads:
            thread.join()
