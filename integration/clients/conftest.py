"""Starts Ringkeep for tests that use real clients."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
import redis
import zmq
from redis.backoff import NoBackoff
from redis.retry import Retry

KB, MB = 1 << 10, 1 << 20
HOST = "127.0.0.1"
PATIENCE_SECONDS = 120
REPOSITORY = Path(__file__).resolve().parents[2]

pytest.register_assert_rewrite("applications.deployment")


def wait_until(condition: Callable[[], object], interval_seconds: float = 0.005) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(interval_seconds)


@dataclass
class Server:
    host: str
    port: int
    unix_socket: Path
    process: subprocess.Popen[bytes]
    was_killed: bool = False

    def connect(self, db: int = 0) -> redis.Redis:
        never = Retry(NoBackoff(), 0)
        return redis.Redis(self.host, self.port, db, socket_timeout=PATIENCE_SECONDS, retry=never)

    def kill(self) -> None:
        self.was_killed = True
        self.process.kill()
        self.process.wait()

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
                assert server.was_killed or not process.poll(), "the server died unexpectedly"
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


def address(server: Server) -> str:
    return f"{server.host}:{server.port}"


@pytest.fixture
def start_proxy(start_server: Callable[..., Server]) -> Callable[..., Server]:
    """Starts a proxy for the given lines of `array-node`, with the given extra words."""

    def start(nodes: Iterable[str], *directives: str) -> Server:
        lines = [word for node in nodes for word in ("--array-node", node)]
        patience = ["--array-read-timeout", "60", "--array-connect-timeout", "60"]
        return start_server(*lines, *patience, *directives)

    return start


@pytest.fixture
def nodes(start_server: Callable[..., Server], real_redis: Server) -> list[Server]:
    return [start_server("--threads", "2"), real_redis, start_server("--threads", "1")]


@pytest.fixture
def folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="ringkeep-") as name:
        yield Path(name)


@pytest.fixture
def free_port() -> Iterator[Callable[[], int]]:
    with ExitStack() as ports:
        yield lambda: ports.enter_context(reserved_port())


@pytest.fixture
def real_redis() -> Iterator[Server]:
    """The installed redis-server, with its files beside its Unix socket."""
    with tempfile.TemporaryDirectory(prefix="ringkeep-") as folder, reserved_port() as port:
        unix_socket = Path(folder, "server.sock")
        command = ["redis-server", "--bind", HOST, "--port", str(port), "--save", ""]
        command += ["--unixsocket", str(unix_socket), "--enable-debug-command", "yes"]
        command += ["--repl-diskless-sync-delay", "0"]
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=folder) as process:
            server = Server(HOST, port, unix_socket, process)
            try:
                wait_until(lambda: is_listening(server))
                yield server
            finally:
                process.kill()


@pytest.fixture
def pull() -> Iterator[Callable[..., zmq.SyncSocket]]:
    """Connects a ZeroMQ consumer with the given socket options."""
    context, consumers = zmq.Context(), []

    def pull(endpoint: str, **options: int) -> zmq.SyncSocket:
        consumer = context.socket(zmq.PULL)
        consumers.append(consumer)
        for name, value in {"rcvtimeo": PATIENCE_SECONDS * 1000, **options}.items():
            setattr(consumer, name, value)
        consumer.connect(endpoint)
        return consumer

    yield pull
    context.destroy(linger=0)
