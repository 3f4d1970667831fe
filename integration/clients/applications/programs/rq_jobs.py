"""Jobs for RQ's worker."""

import time

from rq import get_current_job

from applications.programs.ledger import record


def square(n: int) -> int:
    record(f"square {n}")
    return n * n


def total() -> int:
    record("total")
    job = get_current_job()
    assert job
    return sum(dependency.return_value() or 0 for dependency in job.fetch_dependencies())


def clock() -> float:
    record("clock")
    return time.time()


def flaky() -> str:
    if record("flaky") < 3:
        raise ConnectionError("not yet")
    return "at last"


def broken() -> None:
    record("broken")
    raise ValueError("no good")
