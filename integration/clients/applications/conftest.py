"""Each application runs against Ringkeep in memory, and again with every key cold.

`pytest -m oracle` runs the same tests against Redis, to show that what they expect is right.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from conftest import Server

from applications.deployment import Deployment, Store


@pytest.fixture(
    params=[pytest.param(Store.REDIS, marks=pytest.mark.oracle), Store.MEMORY, Store.COLD]
)
def deployment(
    request: pytest.FixtureRequest, start_server: Callable[..., Server], folder: Path
) -> Iterator[Deployment]:
    match store := request.param:
        case Store.REDIS:
            server = request.getfixturevalue("real_redis")
        case Store.MEMORY:
            server = start_server()
        case Store.COLD:
            server = start_server("--nds", "yes", "--nds-watermark", "1")
    with Deployment(store, server, folder) as deployment:
        yield deployment
