"""The profile "ha" loses its parts one at a time, under recorded traffic."""

from functools import partial

import pytest
import redis
from conftest import PATIENCE_SECONDS, REPOSITORY, wait_until

from containers import images
from containers.history import recorded
from containers.images import output
from containers.stack import running_stack

PROXIES = ("proxy-a", "proxy-b")
NODES = ("node1", "node2", "node3")


@pytest.fixture(scope="module")
def stack():
    with running_stack(images.prebuilt_builder, [*PROXIES, "prometheus-ha"]) as stack:
        # Only the tests decide who is down, however busy the machine is.
        set_patience(stack, NODES, 600_000)
        for sentinel in sentinels(stack):
            sentinel.execute_command("SENTINEL DEBUG tilt-trigger 600000 info-period 1000")
        yield stack


@pytest.fixture
def traffic(stack, request):
    wait_until(partial(is_whole, stack), 0.2)
    return recorded(request.node.name, [partial(stack.client, it) for it in PROXIES])


def direct(host, port=6379):
    return redis.Redis(host, port, socket_timeout=PATIENCE_SECONDS, decode_responses=True)


def sentinels(stack):
    return [direct(f"{stack.net}.{host}", 26379) for host in (2, 3, 4)]


def set_patience(stack, nodes, millis):
    for sentinel in sentinels(stack):
        for node in nodes:
            sentinel.sentinel_set(node, "down-after-milliseconds", millis)


def is_whole(stack):
    try:
        infos = [stack.client(proxy).info("array") for proxy in PROXIES]
        states = [
            it for sentinel in sentinels(stack) for it in sentinel.sentinel_masters().values()
        ]
        return (
            all(
                (it["array_lease"], it["array_proxies"], it["array_nodes_down"]) == (1, 2, 0)
                for it in infos
            )
            and all(
                (it["num-slaves"], it["num-other-sentinels"], it["flags"]) == (1, 2, "master")
                for it in states
            )
            and all(direct(it["ip"]).execute_command("WAIT", 1, 100) == 1 for it in states)
        )
    except (redis.ConnectionError, redis.ResponseError):
        return False


def primary_of(stack, node):
    """Its service and its address, as the proxy has them."""
    info = stack.client("proxy-a").info("array")
    lines = [info[f"array_node{number}"] for number in range(info["array_nodes"])]
    host = next(it["server"] for it in lines if it["name"] == node).partition(":")[0]
    return f"{node}{'a' if host.endswith('1') else 'b'}", host


def on_node(stack, history, node):
    client = stack.client("proxy-a")
    keys = {key for key in history.keys if client.execute_command("ARRAY", "TARGET", key) == node}
    return lambda write: write.key in keys


def test_a_primary_that_restarts_without_a_failover_loses_nothing(stack, traffic):
    with traffic as history:
        service, _ = primary_of(stack, "node1")
        output("docker", "kill", stack.container(service))
        output("docker", "start", stack.container(service))
        history.let_through(50, on_node(stack, history, "node1"))
    assert primary_of(stack, "node1")[0] == service
    assert history.lost(stack.client("proxy-b")) == []


@pytest.mark.parametrize(
    ("node", "harm", "remedy"),
    [
        ("node1", "kill", "start"),
        (
            "node2",
            "network disconnect {network}",
            "network connect --ip {host} --alias {name} {network}",
        ),
    ],
    ids=["killed", "cut-off"],
)
def test_a_failover_keeps_every_write_that_wait_confirmed(stack, traffic, node, harm, remedy):
    service, host = primary_of(stack, node)

    def docker(action):
        words = action.format(network=f"{stack.project}_ha", host=host, name=service).split()
        output("docker", *words, stack.container(service))

    with traffic as history:
        is_affected = on_node(stack, history, node)
        history.let_through(10, lambda write: is_affected(write) and write.is_confirmed)
        docker(harm)
        try:
            set_patience(stack, [node], 1000)
            wait_until(lambda: primary_of(stack, node)[0] != service, 0.2)
            set_patience(stack, [node], 600_000)
            history.let_through(20, is_affected)
            # The old primary is still away, so this is what the replica had.
            early = [it for it in history.writes if it.is_confirmed and is_affected(it)]
            survivor = direct(primary_of(stack, node)[1])
            assert all(survivor.lindex(it.key, it.length - 1) == it.element for it in early)
        finally:
            docker(remedy)
        history.let_through(10, lambda write: is_affected(write) and write.is_confirmed)
    assert all(map(is_affected, history.lost(stack.client("proxy-b"))))


def test_another_proxy_finishes_the_rehash_of_one_that_is_killed(stack, traffic):
    clients = {proxy: stack.client(proxy) for proxy in PROXIES}
    leader, other = sorted(PROXIES, key=lambda it: -clients[it].info("array")["array_leader"])
    idle = {f"idle:{number}": str(number) for number in range(600)}
    clients[other].mset(idle)
    clients[leader].config_set("array-rehash-rate", 5)
    with traffic as history:
        clients[other].execute_command("ARRAY", "REMOVE", "node3")
        clients[other].execute_command("ARRAY", "REHASH")
        wait_until(lambda: clients[other].info("array")["array_rehash_scanned_keys"] > 0, 0.1)
        output("docker", "kill", stack.container(leader))
        assert clients[other].info("array")["array_previous_nodes"] == 3
        wait_until(lambda: clients[other].info("array")["array_previous_nodes"] == 0, 0.2)
        output("docker", "start", stack.container(leader))
        wait_until(partial(is_whole, stack), 0.2)
    assert history.lost(stack.client(leader)) == []
    assert stack.client(leader).mget(idle) == list(idle.values())
    assert direct(sentinels(stack)[0].sentinel_master("node3")["ip"]).dbsize() == 0


def test_a_proxy_that_is_cut_off_from_etcd_stops_before_keys_move(stack, traffic):
    first, second = map(stack.client, PROXIES)
    is_on_ring = "node3" in first.execute_command("ARRAY", "HOSTS")
    change = ["REMOVE", "node3"] if is_on_ring else ["ADD", "sentinel:node3"]
    link = [f"{stack.project}_ring", stack.container("proxy-b")]
    with traffic as history:
        output("docker", "network", "disconnect", *link)
        try:
            first.execute_command("ARRAY", *change)
            with pytest.raises(redis.ResponseError, match=r"NOLEASE .*etcd"):
                second.set("late", "v")
            first.execute_command("ARRAY", "REHASH")
            wait_until(lambda: first.info("array")["array_previous_nodes"] == 0, 0.2)
        finally:
            output("docker", "network", "connect", *link)
        history.let_through(50, lambda write: write.element.startswith("2:"))
    assert second.execute_command("ARRAY", "HOSTS") == first.execute_command("ARRAY", "HOSTS")
    assert history.lost(second) == []


def test_every_rule_is_about_a_metric_that_prometheus_has(stack):
    query = stack.prometheus("prometheus-ha")
    wait_until(lambda: len(query("up == 1")) == 8, 0.2)
    rules = (REPOSITORY / "config/prometheus/alerts.yml").read_text()
    names = {word.partition("[")[0] for word in rules.replace("(", " ").split()}
    assert [name for name in names if name.startswith("ringkeep_") and not query(name)] == []
