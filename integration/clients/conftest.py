"""Starts Ringkeep for tests that use real clients."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

HOST = "127.0.0.1"
PATIENCE_SECONDS = 120
REPOSITORY = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Server:
    host: str
    port: int
    unix_socket: Path
    process: subprocess.Popen[bytes]

    def run(self, tool: str, *arguments: str, stdin: str = "") -> str:
        """Runs one of Redis's tools against the server, and returns its stdout and stderr."""
        result = subprocess.run(
            [tool, "-h", self.host, "-p", str(self.port), *arguments],
            input=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=PATIENCE_SECONDS,
        )
        assert result.returncode == 0, result.stdout
        return result.stdout


def ringkeep_binary() -> Path:
    path = Path(os.environ.get("RINGKEEP_BIN", REPOSITORY / "target/debug/ringkeep"))
    if not path.is_file():
        pytest.exit(
            f"{path} is missing. Run `cargo build --profile test -p ringkeep`, or set RINGKEEP_BIN."
        )
    return path.resolve()


@contextmanager
def reserved_port() -> Iterator[int]:
    """A port that is bound without listening: the server can take it, and nobody is handed it."""
    with socket.socket() as holder:
        holder.bind((HOST, 0))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        yield holder.getsockname()[1]


def is_listening(server: Server) -> bool:
    with socket.socket() as tcp, socket.socket(socket.AF_UNIX) as unix:
        return (
            tcp.connect_ex((server.host, server.port)) == 0
            and unix.connect_ex(str(server.unix_socket)) == 0
        )


@contextmanager
def running_server(*directives: str) -> Iterator[Server]:
    # Not pytest's tmp_path, which can be too long for a socket's name.
    with tempfile.TemporaryDirectory(prefix="ringkeep-") as folder, reserved_port() as port:
        unix_socket = Path(folder, "server.sock")
        command = [str(ringkeep_binary()), "--port", str(port), "--threads", "4", "--dir", folder]
        command += ["--save", ""]
        command += ["--unixsocket", str(unix_socket), *directives]
        # The log is inherited, so pytest shows it when a test fails.
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=folder) as process:
            server = Server(HOST, port, unix_socket, process)
            try:
                deadline = time.monotonic() + PATIENCE_SECONDS
                while not is_listening(server):
                    assert process.poll() is None, "the server exited while starting"
                    assert time.monotonic() < deadline, "the server never listened"
                    time.sleep(0.005)
                yield server
                assert process.poll() in (None, 0), "the server died unexpectedly"
            finally:
                process.kill()


@pytest.fixture
def start_server() -> Iterator[Callable[..., Server]]:
    """Starts a server with four shards and the given extra command-line words."""
    with ExitStack() as servers:
        yield lambda *directives: servers.enter_context(running_server(*directives))


@pytest.fixture
def server(start_server: Callable[..., Server]) -> Server:
    return start_server()
