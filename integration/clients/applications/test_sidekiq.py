"""Debian's Sidekiq. It first looks for scheduled jobs 10 to 15 seconds after it starts."""

import json

from applications.deployment import PROGRAMS


def test_sidekiq(deployment):
    def client(step):
        return json.loads(deployment.run("ruby", PROGRAMS / "sidekiq_client.rb", step))

    stats = client("enqueue")
    assert (stats["queues"], stats["scheduled"], stats["processed"]) == ({"default": 52}, 2, 0)

    deployment.cool()
    deployment.start("sidekiq", "--require", PROGRAMS / "sidekiq_jobs.rb")
    deployment.wait_until(lambda: deployment.observer.exists("retry", "dead", "processes") == 3)
    deployment.cool()
    stats = client("look")
    assert (stats["retries"], stats["dead"]) == (["not yet"], ["no good"])
    assert stats["processes"] == [["default"]]

    client("retry")
    deployment.wait_until(lambda: len(deployment.runs()) >= 54)
    deployment.stop()
    assert sorted(deployment.runs()) == sorted(
        [*(f"square {n}" for n in range(50)), "later", "broken", "flaky", "flaky"]
    )
    assert int(deployment.observer.get("total")) == sum(n * n for n in range(50))
    assert client("look") == {
        "processed": 54,
        "failed": 2,
        "queues": {"default": 0},
        "scheduled": 1,
        "retries": [],
        "dead": ["no good"],
        "processes": [],
    }
    deployment.assert_no_errors()
