"""The services of docker-compose.yml, as a project of their own."""

import json
import os
import secrets
import shutil
import subprocess
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import redis
from conftest import HOST, PATIENCE_SECONDS, REPOSITORY
from redis.backoff import NoBackoff
from redis.retry import Retry

from containers import images
from containers.images import output

SERVICES_BUILT = ("node1", "node2", "node3", "proxy")
PORTS = ("", "METRICS_", "PROMETHEUS_", "A_", "B_", "HA_PROMETHEUS_")
COMPOSE = ("docker-compose",) if shutil.which("docker-compose") else ("docker", "compose")


class Stack:
    def __init__(self, profile: str) -> None:
        self.project = f"ringkeeptest{secrets.token_hex(4)}"
        bases = ("builder", "runtime", "prometheus", "load", "sentinel", "etcd")
        self.tags = {it: f"{self.project}-{it}" for it in bases}
        self.net = f"10.{213 + secrets.randbelow(8)}.{secrets.randbelow(256)}"
        self.environment = {
            **os.environ,
            **{f"RINGKEEP_{name.upper()}_IMAGE": tag for name, tag in self.tags.items()},
            # Docker picks free ones.
            **{f"RINGKEEP_{name}PORT": "0" for name in PORTS},
            "RINGKEEP_HA_NET": self.net,
            "RINGKEEP_CARGO_PROFILE": profile,
            "COMPOSE_HTTP_TIMEOUT": str(PATIENCE_SECONDS),
        }

    def compose(self, *arguments: str) -> str:
        command = [*COMPOSE, "--project-name", self.project, "--profile=load", "--profile=ha"]
        command += arguments
        return subprocess.run(
            command,
            cwd=REPOSITORY,
            env=self.environment,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        ).stdout

    def container(self, service: str) -> str:
        labels = [
            f"com.docker.compose.project={self.project}",
            f"com.docker.compose.service={service}",
        ]
        return output(
            "docker", "ps", "--all", "--quiet", *(f"--filter=label={it}" for it in labels)
        ).strip()

    def inspect(self, service: str) -> Any:
        return json.loads(output("docker", "inspect", self.container(service)))[0]

    def port(self, service: str, port: int) -> int:
        return int(self.inspect(service)["NetworkSettings"]["Ports"][f"{port}/tcp"][0]["HostPort"])

    def client(self, proxy: str = "proxy") -> redis.Redis:
        return redis.Redis(
            HOST,
            self.port(proxy, 6379),
            socket_timeout=PATIENCE_SECONDS,
            retry=Retry(NoBackoff(), 0),
            decode_responses=True,
        )

    def prometheus(self, service: str = "prometheus") -> Callable[[str], list[dict[str, str]]]:
        """Gives the labels of the series that a query finds."""
        url = f"http://{HOST}:{self.port(service, 9090)}/api/v1/query?query="
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def query(text: str) -> list[dict[str, str]]:
            try:
                with direct.open(url + urllib.parse.quote(text), timeout=PATIENCE_SECONDS) as reply:
                    return [series["metric"] for series in json.load(reply)["data"]["result"]]
            except OSError:
                # It is still starting.
                return []

        return query


@contextmanager
def running_stack(
    make_builder: Callable[[str], None],
    services: Sequence[str] = (*SERVICES_BUILT, "prometheus"),
    profile: str = "release",
) -> Iterator[Stack]:
    stack = Stack(profile)
    try:
        make_builder(stack.tags["builder"])
        images.runtime(stack.tags["runtime"])
        images.with_program(stack.tags["prometheus"], "prometheus", 'ENTRYPOINT ["prometheus"]')
        images.with_program(stack.tags["load"], "redis-benchmark")
        images.with_program(stack.tags["sentinel"], "redis-server")
        images.with_program(stack.tags["etcd"], "etcd")
        stack.compose("up", "--detach", "--build", *services)
        yield stack
    finally:
        print(stack.compose("logs", "--tail", "30"))
        stack.compose("down", "--volumes", "--timeout", "1", "--rmi", "local")
        # The stage that builds has no tag.
        label = f"--filter=label=ringkeep.base={stack.tags['builder']}"
        output("docker", "image", "prune", "--force", label)
        subprocess.run(["docker", "rmi", *stack.tags.values()], check=False)
