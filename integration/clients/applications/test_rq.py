"""RQ, with two of its workers competing for one queue."""

import sys
import time
from datetime import timedelta

import redis
from rq import Queue, Retry, Worker

from applications.programs import rq_jobs


def test_rq(deployment):
    queue = Queue(connection=deployment.enter_context(redis.from_url(deployment.url)))
    squares = [queue.enqueue(rq_jobs.square, n) for n in range(10)]
    total = queue.enqueue(rq_jobs.total, depends_on=squares)
    flaky = queue.enqueue(rq_jobs.flaky, retry=Retry(max=2))
    broken = queue.enqueue(rq_jobs.broken)
    orphan = queue.enqueue(rq_jobs.square, -1, depends_on=broken)
    assert (queue.count, queue.deferred_job_registry.count) == (12, 2)

    deployment.cool()
    for _ in range(2):
        deployment.start(
            sys.executable, "-m", "rq.cli", "worker", "--with-scheduler", "--url", deployment.url
        )
    deployment.wait_until(lambda: queue.finished_job_registry.count == 12)
    deployment.wait_for_blocked_clients(2)
    deployment.cool()
    assert [job.return_value() for job in squares] == [n * n for n in range(10)]
    assert total.return_value() == 285
    assert flaky.return_value() == "at last"
    assert queue.failed_job_registry.get_job_ids() == [broken.id]
    assert "ValueError: no good" in broken.latest_result().exc_string
    assert orphan.get_status() == "deferred"

    # RQ schedules to the second, and waits for a result with a blocking read of a stream.
    sent = int(time.time())
    later = queue.enqueue_in(timedelta(seconds=1), rq_jobs.clock)
    deployment.wait_until(lambda: later.latest_result(timeout=1))
    assert later.return_value() >= sent + 1

    queue.failed_job_registry.requeue(broken)
    deployment.wait_until(lambda: len(broken.results()) == 2)
    deployment.wait_for_blocked_clients(2)
    workers = Worker.all(queue=queue)
    assert len(workers) == 2
    assert sum(worker.successful_job_count for worker in workers) == 13

    # The workers are left to be killed. Asked to stop, one can wait a minute for its own pub/sub
    # thread, with Redis too.
    assert queue.count == queue.started_job_registry.count == 0
    assert queue.scheduled_job_registry.count == 0
    assert sorted(deployment.runs()) == sorted(
        [*(f"square {n}" for n in range(10)), "total", "clock", *["broken"] * 2, *["flaky"] * 3]
    )
    deployment.assert_no_errors(but={"evalsha": "NOSCRIPT"})
