"""Each application runs against Ringkeep in memory, and again with every key cold.

Those that can put a hash tag in front of their keys also run through a proxy.

`pytest -m oracle` runs the same tests against Redis, to show that what they expect is right.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from conftest import Server, address

from applications.deployment import Deployment, Store


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    stores = [pytest.param(Store.REDIS, marks=pytest.mark.oracle), Store.MEMORY, Store.COLD]
    stores += [Store.ARRAY] if getattr(metafunc.module, "TAKES_A_HASH_TAG", False) else []
    metafunc.parametrize("deployment", stores, indirect=True)


@pytest.fixture
def deployment(
    request: pytest.FixtureRequest, start_server: Callable[..., Server], folder: Path
) -> Iterator[Deployment]:
    nodes: list[Server] = []
    match store := request.param:
        case Store.REDIS:
            server = request.getfixturevalue("real_redis")
        case Store.MEMORY:
            server = start_server()
        case Store.COLD:
            server = start_server("--nds", "yes", "--nds-watermark", "1")
        case Store.ARRAY:
            nodes = request.getfixturevalue("nodes")
            server = request.getfixturevalue("start_proxy")(map(address, nodes))
    with Deployment(store, server, folder, nodes) as deployment:
        yield deployment
