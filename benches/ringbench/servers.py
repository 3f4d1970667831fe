"""Starts a server on one core, and reads what it has used."""

import os
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .client import Client


@dataclass(frozen=True)
class Program:
    path: Path
    is_ringkeep: bool

    def version(self) -> str:
        text = subprocess.run([self.path, "--version"], check=True, capture_output=True, text=True)
        number = re.search(r"\d+\.\d+\.\d+", text.stdout)
        return f"{self.path.name} {number[0] if number else '(unknown version)'}"


@dataclass(frozen=True)
class Server:
    pid: int
    port: int

    def client(self) -> Client:
        return Client(self.port)

    def cpu_seconds(self) -> float:
        """User and system time of all threads, to the nanosecond."""
        # Linux's id for the CPU clock of a process, as `clock_getcpuclockid` would give it.
        return time.clock_gettime(~self.pid << 3 | 2)

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")


@dataclass(frozen=True)
class Bench:
    ours: Program
    peer: Program
    server_core: int
    rounds: int

    @contextmanager
    def start(self, program: Program, *options: str, threads: int = 1) -> Iterator[Server]:
        """Runs `program` on the server's core, however many threads it has."""
        port = free_port()
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
            command = ["taskset", "-c", str(self.server_core), str(program.path)]
            command += ["--bind", "127.0.0.1", "--port", str(port), "--dir", folder, "--save", ""]
            command += ["--threads", str(threads)] if program.is_ringkeep else []
            with subprocess.Popen([*command, *options], stdout=log, stderr=log) as process:
                try:
                    if not wait_for(port, process):
                        log.seek(0)
                        raise RuntimeError(f"{program.path} did not start:\n{log.read()}")
                    yield Server(process.pid, port)
                finally:
                    process.kill()


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_for(port: int, process: subprocess.Popen[bytes]) -> bool:
    deadline = time.monotonic() + 30
    while process.poll() is None and time.monotonic() < deadline:
        try:
            with Client(port) as client:
                return client.call("PING") == b"PONG"
        except ConnectionError:
            time.sleep(0.02)
    return False
