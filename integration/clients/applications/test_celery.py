"""Celery, with the server as its broker and its result backend."""

import sys
import time

import pytest
from celery import chord, group
from conftest import PATIENCE_SECONDS

from applications.programs.celery_worker import application

TAKES_A_HASH_TAG = True


def test_celery(deployment):
    app = deployment.enter_context(application(deployment.url, deployment.tag))
    task = app.signature

    squares = group(task("square", [n]) for n in range(20)).delay()
    deployment.cool()
    deployment.start(sys.executable, "-m", "applications.programs.celery_worker")
    assert squares.get(PATIENCE_SECONDS) == [n * n for n in range(20)]

    deployment.wait_for_blocked_clients(1)
    deployment.cool()
    sent = time.time()
    later = task("clock").apply_async(countdown=1)
    summed = chord([task("square", [n]) for n in range(20, 30)], task("total")).delay()
    chained = (task("square", [30]) | task("square")).delay()
    flaky, broken = task("flaky").delay(), task("broken").delay()

    assert summed.get(PATIENCE_SECONDS) == sum(n * n for n in range(20, 30))
    assert chained.get(PATIENCE_SECONDS) == 30**4
    assert later.get(PATIENCE_SECONDS) >= sent + 1
    assert flaky.get(PATIENCE_SECONDS) == 2
    with pytest.raises(ValueError, match="no good"):
        broken.get(PATIENCE_SECONDS)

    # Remote control goes out by pub/sub, and its replies come back through a list.
    [stats] = app.control.inspect(timeout=PATIENCE_SECONDS, limit=1).stats().values()
    assert stats["total"] == {"square": 32, "total": 1, "clock": 1, "flaky": 3, "broken": 1}

    deployment.stop()
    deployment.cool()
    assert app.AsyncResult(summed.id).result == summed.result
    queues = (deployment.tag + name for name in ("celery", "unacked", "unacked_index"))
    assert deployment.observer.exists(*queues) == 0
    assert sorted(deployment.runs()) == sorted(
        [*(f"square {n}" for n in [*range(31), 900]), "total", "clock", "broken", *["flaky"] * 3]
    )
    deployment.assert_no_errors(but={"evalsha": "NOSCRIPT"})
