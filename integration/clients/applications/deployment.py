"""A server, the processes of an application around it, and what they did to it."""

import os
import signal
import subprocess
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from enum import StrEnum, auto
from pathlib import Path
from typing import Any

import redis
from conftest import PATIENCE_SECONDS, Server, address, wait_until

PROGRAMS = Path(__file__).with_name("programs")


class Store(StrEnum):
    REDIS = auto()
    MEMORY = auto()
    COLD = auto()
    # A proxy whose ring keeps changing.
    ARRAY = auto()


class Deployment(ExitStack):
    def __init__(
        self, store: Store, server: Server, folder: Path, nodes: Sequence[Server] = ()
    ) -> None:
        super().__init__()
        self.nodes = nodes
        # What keeps all of an application's keys on one node.
        self.tag = "{app}" if store is Store.ARRAY else ""
        self.store, self.server, self.folder = store, server, folder
        self.url = f"redis://{server.host}:{server.port}/0"
        # With no handshake, this client adds nothing to the errors that the server counts.
        self.observer = self.enter_context(
            redis.Redis(server.host, server.port, protocol=2, driver_info=None)
        )
        self.processes: list[subprocess.Popen[bytes]] = []
        self.ledger = folder / "ledger"
        self.ledger.touch()
        self.environment = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "LANG": "C.UTF-8",
            "PYTHONPATH": str(PROGRAMS.parents[1]),
            "REDIS_URL": self.url,
            "KEY_TAG": self.tag,
            "LEDGER": str(self.ledger),
        }
        wait_until(lambda: self.info("persistence")["loading"] == 0)

    def info(self, *sections: str) -> dict[str, Any]:
        return dict(self.observer.info(*sections))

    def run(self, *command: str | Path) -> str:
        """Runs a program to its end, and returns its stdout."""
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            cwd=self.folder,
            env=self.environment,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert result.returncode == 0, result.stdout
        return result.stdout

    def start(self, *command: str | Path) -> None:
        """Starts a program in a process group of its own, which ends with the test."""
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            cwd=self.folder,
            env=self.environment,
            process_group=0,
        )
        self.processes.append(process)
        self.enter_context(process)
        self.callback(kill_group, process)

    def stop(self) -> None:
        """Asks the programs to finish, as a service manager would."""
        for process in self.processes:
            process.terminate()
        while self.processes:
            assert self.processes.pop().wait(PATIENCE_SECONDS) == 0

    def wait_until(self, condition: Callable[[], object]) -> None:
        """Gives up early if a program has died."""

        def holds() -> object:
            assert all(process.poll() is None for process in self.processes), "a program exited"
            return condition()

        wait_until(holds, interval_seconds=0.05)

    def wait_for_blocked_clients(self, count: int) -> None:
        self.wait_until(lambda: self.info("clients")["blocked_clients"] == count)

    def cool(self) -> None:
        """With NDS, waits until there are keys and all of them have left memory.

        In an array, gives them another node, where they have yet to move.
        """

        def all_are_cold() -> bool:
            info = self.info("nds", "keyspace")
            return bool(info["nds_cold_keys"] == info["db0"]["keys"])

        if self.store is Store.COLD:
            self.wait_until(all_are_cold)
        elif self.store is Store.ARRAY:
            ask: Callable[..., Any] = self.observer.execute_command
            hosts = [host.decode() for host in ask("ARRAY", "HOSTS")]
            owner = ask("ARRAY", "TARGET", self.tag)
            for node in {*map(address, self.nodes)} - {*hosts}:
                ask("ARRAY", "ADD", node)
            ask("ARRAY", "REMOVE", owner)

    def runs(self) -> list[str]:
        """The line that each run of a job wrote. A file does not depend on the server."""
        return self.ledger.read_text().splitlines()

    def assert_no_errors(self, *, but: dict[str, str] | None = None) -> None:
        """No command was unknown, and only those in `but` failed, with the codes given there."""
        expected = but or {}
        info = self.info("stats", "commandstats", "errorstats")
        commands, codes = with_prefix(info, "cmdstat_"), with_prefix(info, "errorstat_")
        failures = {
            name: count
            for name, stats in commands.items()
            if (count := stats["failed_calls"] + stats["rejected_calls"])
        }
        assert failures.keys() == expected.keys(), failures

        # An unknown command is an error that no command accounts for. redis-py tries
        # CLIENT MAINT_NOTIFICATIONS after each HELLO, which is newer than either server, and
        # CLIENT SETINFO, which is newer than Redis 7.0.
        unknown = info["total_error_replies"] - sum(failures.values())
        hellos = commands.get("hello", {"calls": 0})["calls"]
        assert unknown == hellos * (3 if self.store is Store.REDIS else 1), (unknown, hellos)
        assert codes.keys() == {*expected.values(), *(["ERR"] if unknown else [])}, codes

        if self.store is Store.COLD:
            nds = self.info("nds")
            assert nds["nds_cache_misses"] > 0, "nothing was read from the disk"
            assert nds["nds_read_failures"] == nds["nds_flush_failure"] == 0


def with_prefix(info: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in info.items() if name.startswith(prefix)}


def kill_group(process: subprocess.Popen[bytes]) -> None:
    # One that ended well has taken its children with it.
    if process.returncode != 0:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
