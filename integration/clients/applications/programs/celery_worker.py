"""A Celery application. Run as a program, it is a worker."""

import os
import time

from celery import Celery, Task

from applications.programs.ledger import record


def square(n: int) -> int:
    record(f"square {n}")
    return n * n


def total(numbers: list[int]) -> int:
    record("total")
    return sum(numbers)


def clock() -> float:
    record("clock")
    return time.time()


def flaky(task: Task) -> int:
    if record("flaky") < 3:
        raise task.retry(countdown=0.1)
    return int(task.request.retries)


def broken() -> None:
    record("broken")
    raise ValueError("no good")


def application(url: str, tag: str) -> Celery:
    app = Celery(broker=url, backend=url)
    if tag:
        app.conf.broker_transport_options = {"global_keyprefix": tag}
        app.conf.result_backend_transport_options = {"global_keyprefix": tag}
    for function in (square, total, clock, flaky, broken):
        app.task(function, name=function.__name__, bind=function is flaky, shared=False)
    return app


if __name__ == "__main__":
    # The default is a process for each core, however many there are.
    app = application(os.environ["REDIS_URL"], os.environ["KEY_TAG"])
    app.worker_main(["worker", "--concurrency", "2"])
