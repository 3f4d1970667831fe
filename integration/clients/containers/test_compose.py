"""Nodes are stopped, paused and cut off, in containers."""

import subprocess

import pytest
import redis
from conftest import REPOSITORY, wait_until

from containers import images
from containers.images import output
from containers.stack import SERVICES_BUILT, running_stack

KEYS = [f"key:{number}" for number in range(300)]


@pytest.fixture(scope="module")
def stack():
    with running_stack(images.prebuilt_builder) as stack:
        wait_for_health(stack, "proxy")
        stack.client().mset({key: key for key in KEYS})
        yield stack


def wait_for_health(stack, service):
    wait_until(lambda: stack.inspect(service)["State"]["Health"]["Status"] == "healthy", 0.2)


def wait_for_every_node(client):
    def all_are_up():
        info = client.info("array")
        return all(info[f"array_node{node}"]["state"] == "up" for node in range(3))

    wait_until(all_are_up, 0.05)


def test_it_runs_without_root_and_only_on_loopback(stack):
    for service in SERVICES_BUILT:
        wait_for_health(stack, service)
        assert "65532" in output("docker", "top", stack.container(service), "-o", "pid,uid").split()
    published = {
        (service, port, binding["HostIp"])
        for service in [*SERVICES_BUILT, "prometheus"]
        for port, bindings in stack.inspect(service)["NetworkSettings"]["Ports"].items()
        for binding in bindings or []
    }
    ports = [("proxy", "6379/tcp"), ("proxy", "9121/tcp"), ("prometheus", "9090/tcp")]
    assert published == {(*port, "127.0.0.1") for port in ports}


@pytest.mark.parametrize(
    ("node", "harm", "remedy"),
    [
        ("node1", "stop", "start"),
        ("node2", "pause", "unpause"),
        ("node3", "network disconnect {network}", "network connect --alias node3 {network}"),
    ],
)
def test_a_node_that_is_gone_fails_only_its_own_keys(stack, node, harm, remedy):
    def docker(action):
        words = action.format(network=f"{stack.project}_default").split()
        output("docker", *words, stack.container(node))

    client, query = stack.client(), stack.prometheus()
    own = {key for key in KEYS if client.execute_command("ARRAY", "TARGET", key) == node}
    client.config_set("array-read-timeout", "2s")
    docker(harm)
    try:
        with client.pipeline(transaction=False) as reads:
            for key in KEYS:
                reads.get(key)
            replies = dict(zip(KEYS, reads.execute(raise_on_error=False), strict=True))
        assert {key for key, reply in replies.items() if reply != key} == own
        assert all(f"node '{node}'" in str(replies[key]) for key in own)

        alerts = 'ALERTS{alertname="RingkeepNodeDown"} and on (node) ringkeep_array_node_up == 0'
        wait_until(lambda: [it["node"] for it in query(alerts)] == [node], 0.2)
        with pytest.raises(redis.ResponseError, match=f"NODEDOWN node '{node}' is down"):
            client.set(min(own), "lost")
    finally:
        client.config_set("array-read-timeout", "60s")
        docker(remedy)
    wait_for_every_node(client)
    assert client.mget(KEYS) == KEYS


def test_prometheus_scrapes_the_load(stack):
    query = stack.prometheus()
    wait_until(lambda: len(query("up == 1")) == 4, 0.2)
    stack.compose("up", "--detach", "--no-recreate", "load")
    try:
        busy = 'ringkeep_commands_total{job="ringkeep-node", command="set"} > 500'
        wait_until(lambda: len(query(busy)) == 3, 0.2)
    finally:
        stack.compose("stop", "--timeout", "1", "load")
    assert len(query("ringkeep_array_node_latency_seconds_count > 0")) == 3


def test_the_volumes_keep_the_keys_and_the_ring(stack):
    client = stack.client()
    client.execute_command("ARRAY", "REMOVE", "node3")
    moved = output("docker", "exec", stack.container("proxy"), "ringkeep", "rehash")
    assert moved.startswith("Moved ")
    stack.compose("up", "--detach", "--force-recreate", *SERVICES_BUILT)
    wait_for_health(stack, "proxy")
    client = stack.client()
    assert client.execute_command("ARRAY", "HOSTS") == ["node1", "node2"]
    assert client.mget(KEYS) == KEYS
    client.execute_command("ARRAY", "ADD", "node3:6379", "node3")


@pytest.mark.parametrize("name", ["prometheus.yml", "ha.yml"])
def test_the_rules_are_valid(name):
    config = REPOSITORY / "config/prometheus" / name
    assert subprocess.run(["promtool", "check", "config", config], check=False).returncode == 0


@pytest.mark.compiler
def test_the_image_builds_from_source():
    with running_stack(images.real_builder, profile="dev") as stack:
        wait_for_health(stack, "proxy")
        assert stack.client().incr("count") == 1
