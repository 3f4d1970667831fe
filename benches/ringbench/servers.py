"""Starts a server on one core, and reads what it has used."""

import os
import re
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .client import Client, Word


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
    # Its work is not over until so many have its writes.
    replicas: int = 0
    # It answers nothing but GET and SET.
    is_canned: bool = False
    # It has so many times the usual keys.
    key_factor: int = 1

    def client(self) -> Client:
        return Client(self.port)

    def cpu_seconds(self) -> float:
        """User and system time of all threads, to the nanosecond, and of children that ended."""
        after_name = Path(f"/proc/{self.pid}/stat").read_text().rpartition(")")[2].split()
        children = (int(after_name[13]) + int(after_name[14])) / os.sysconf("SC_CLK_TCK")
        # Linux's id for the CPU clock of a process, as `clock_getcpuclockid` would give it.
        return time.clock_gettime(~self.pid << 3 | 2) + children

    def thread_seconds(self, name: str) -> float:
        """CPU time of the threads whose names begin so."""
        threads = Path(f"/proc/{self.pid}/task").iterdir()
        named = (it for it in threads if (it / "comm").read_text().startswith(name))
        return sum(int((it / "schedstat").read_text().split()[0]) for it in named) / 1e9

    def resident_bytes(self) -> int:
        pages = Path(f"/proc/{self.pid}/statm").read_text().split()[1]
        return int(pages) * os.sysconf("SC_PAGE_SIZE")

    def written_bytes(self) -> int:
        """To files, without replies."""
        return int(Path(f"/proc/{self.pid}/io").read_text().partition("wchar:")[2].split()[0])

    def peak_resident_bytes(self) -> int:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])


@dataclass(frozen=True)
class Bench:
    ours: Program
    peer: Program
    server_core: int
    rounds: int
    # Builds the program.
    bare_sled: Callable[[], Path]
    tools: Path

    def fill(self, server: Server, count: int, *words: Word) -> None:
        """`#` in a word is the request's number, in 12 digits, and `%` a tenth of it."""
        command = ["nice", self.tools, "fill", server.port, count, *words]
        subprocess.run(list(map(str, command)), check=True)

    @contextmanager
    def start(
        self,
        program: Program,
        *options: str,
        threads: int = 1,
        stop: signal.Signals = signal.SIGKILL,
    ) -> Iterator[Server]:
        """Runs `program` on the server's core, however many threads it has."""
        port = free_port()
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
            command = ["taskset", "-c", str(self.server_core), str(program.path)]
            command += ["--bind", "127.0.0.1", "--port", str(port), "--dir", folder, "--save", ""]
            command += ["--threads", str(threads)] if program.is_ringkeep else []
            command += options
            with subprocess.Popen(command, stdout=log, stderr=log, process_group=0) as process:
                try:
                    if not wait_for(port, process):
                        log.seek(0)
                        raise RuntimeError(f"{program.path} did not start:\n{log.read()}")
                    yield Server(process.pid, port)
                finally:
                    # Redis may have forked.
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, stop)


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
            time.sleep(0.01)
    return False
