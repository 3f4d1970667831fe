"""BullMQ, whose every step is a Lua script that makes up key names and writes to a stream."""

import asyncio
import time
from contextlib import AsyncExitStack

import pytest
from bullmq import FlowProducer, Queue, QueueEvents, Worker

TAKES_A_HASH_TAG = True
SCRIPTS_ARE_LOADED_ON_DEMAND = {"evalsha": "NOSCRIPT"}


class Bull(AsyncExitStack):
    """A queue, and whatever else is opened on it."""

    def __init__(self, deployment):
        super().__init__()
        self.deployment, self.runs = deployment, []
        self.options = {"connection": deployment.url, "prefix": deployment.tag or "bull"}
        self.queue = self.open(Queue, "work")

    def open(self, kind, *arguments):
        opened = kind(*arguments, {**self.options})
        self.push_async_callback(opened.close)
        return opened

    def start_worker(self):
        self.open(Worker, "work", self.process)

    async def process(self, job, token):
        self.runs.append(job.id)
        match job.name:
            case "square":
                return job.data["n"] ** 2
            case "total":
                return sum((await job.getChildrenValues()).values())
            case "clock":
                return time.time()
            case "flaky" if job.attemptsMade == 2:
                await job.updateProgress(100)
                await job.log("at last")
                return {"attempt": 3}
        raise ValueError("no good")

    async def wait_until(self, condition):
        await asyncio.to_thread(self.deployment.wait_until, condition)

    async def wait_for(self, **counts):
        loop = asyncio.get_running_loop()

        def current():
            return asyncio.run_coroutine_threadsafe(self.queue.getJobCounts(*counts), loop).result()

        await self.wait_until(lambda: counts.items() <= current().items())

    async def result(self, job):
        return (await self.queue.getJob(job.id)).returnvalue


@pytest.fixture
def play(deployment):
    async def play(scenario):
        async with Bull(deployment) as bull:
            await scenario(bull, bull.queue)

    return lambda scenario: asyncio.run(play(scenario))


def square(n, **options):
    return {"name": "square", "data": {"n": n}, "opts": options}


def test_competing_workers_do_each_job_once(deployment, play):
    async def scenario(bull, queue):
        heard = []
        events = bull.open(QueueEvents, "work")
        events.on("completed", lambda event, _: heard.append(event["returnvalue"]))
        await bull.wait_until(lambda: deployment.info("clients")["blocked_clients"] == 1)

        jobs = await queue.addBulk([square(n) for n in range(40)])
        deployment.cool()
        for _ in range(3):
            bull.start_worker()
        await bull.wait_for(completed=40, active=0, waiting=0)
        assert sorted(bull.runs) == sorted(job.id for job in jobs)
        assert [await bull.result(job) for job in jobs] == [n * n for n in range(40)]
        await bull.wait_until(lambda: len(heard) >= 40)
        assert sorted(heard) == [n * n for n in range(40)]

        await queue.obliterate()
        assert deployment.observer.keys("*:work:[0-9]*") == []

    play(scenario)
    deployment.assert_no_errors(but=SCRIPTS_ARE_LOADED_ON_DEMAND)


def test_priorities_delays_and_retries(deployment, play):
    async def scenario(bull, queue):
        ranked = {n: await queue.add("square", {"n": n}, {"priority": n}) for n in (3, 2000, 1, 2)}
        deployment.cool()
        bull.start_worker()
        await bull.wait_for(completed=4)
        assert bull.runs == [ranked[n].id for n in sorted(ranked)]

        bull.runs.clear()
        deployment.cool()
        later = await queue.add("clock", {}, {"delay": 500})
        backoff = {"type": "exponential", "delay": 50}
        flaky = await queue.add("flaky", {}, {"attempts": 5, "backoff": backoff})
        broken = await queue.add("broken", {}, {"attempts": 2})
        await bull.wait_for(completed=6, failed=1, delayed=0)
        assert sorted(bull.runs) == sorted([later.id, *[flaky.id] * 3, *[broken.id] * 2])
        assert await bull.result(later) * 1000 >= later.timestamp + 500
        assert await bull.result(flaky) == {"attempt": 3}
        assert await queue.getJobLogs(flaky.id) == {"logs": ["at last"], "count": 1}
        [failed] = await queue.getFailed()
        assert (failed.id, failed.attemptsMade) == (broken.id, 2)
        assert "no good" in failed.failedReason

    play(scenario)
    deployment.assert_no_errors(but=SCRIPTS_ARE_LOADED_ON_DEMAND)


def test_a_flow_runs_children_before_parents(deployment, play):
    def total(*children):
        children = [{**child, "queueName": "work"} for child in children]
        return {"name": "total", "data": {}, "queueName": "work", "children": children}

    async def scenario(bull, queue):
        flows = FlowProducer({**bull.options})
        bull.push_async_callback(flows.close)
        root = (await flows.add(total(square(2), total(square(3), square(4)))))["job"]
        assert await root.getState() == "waiting-children"
        deployment.cool()
        for _ in range(2):
            bull.start_worker()
        await bull.wait_for(completed=5)
        assert await bull.result(root) == 4 + 9 + 16
        assert len(bull.runs) == len(set(bull.runs)) == 5
        assert bull.runs[-1] == root.id

    play(scenario)
    deployment.assert_no_errors(but=SCRIPTS_ARE_LOADED_ON_DEMAND)
