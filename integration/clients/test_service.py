"""Ringkeep as a service: from its Debian package, and in the place of Debian's Redis."""

import os
import re
import socket
import subprocess
from pathlib import Path

import pytest
import redis
from conftest import HOST, PATIENCE_SECONDS, REPOSITORY, ringkeep_binary, wait_until

STOCK = Path(os.environ.get("STOCK_REDIS_CONF", "/etc/redis/redis.conf"))


def run(*words, **options):
    return subprocess.run(
        words, capture_output=True, text=True, timeout=PATIENCE_SECONDS, **options
    )


def test_the_package_serves_and_tells_systemd(folder, free_port):
    built = run(
        REPOSITORY / "packaging/deb", folder, env={**os.environ, "RINGKEEP_BIN": ringkeep_binary()}
    )
    assert built.returncode == 0, built.stderr
    package, root = built.stdout.strip(), folder / "root"
    assert "libc6" in run("dpkg-deb", "--field", package, "Depends").stdout
    run("dpkg-deb", "--extract", package, root, check=True)
    assert "--nds-sync" in (root / "usr/share/bash-completion/completions/ringkeep").read_text()

    config = root / "etc/ringkeep/ringkeep.conf"
    config.write_text(config.read_text().replace("\ndir /var/lib/ringkeep", f"\ndir {folder}"))
    unit = (root / "lib/systemd/system/ringkeep.service").read_text()
    command = re.search("ExecStart=(.*)", unit)[1].split()
    port = free_port()
    command = [f"{root}{word}" if word[0] == "/" else word for word in command]
    command += ["--port", str(port), "--metrics-port", "0"]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(folder / "notify"))
        systemd.settimeout(PATIENCE_SECONDS)
        for starts in 1, 2:
            with subprocess.Popen(
                command, cwd="/", env={"NOTIFY_SOCKET": folder / "notify"}
            ) as server:
                try:
                    assert systemd.recv(100) == b"READY=1"
                    with redis.Redis(HOST, port) as client:
                        assert client.incr("starts") == starts
                        assert client.info()["process_supervised"] == "systemd"
                finally:
                    server.terminate()
            assert server.returncode == 0
    assert (folder / "nds/manifest").exists()


EDITORS = {
    "clean": str.encode,
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: re.sub(r"(?m)^(\S+) ", "\t\\1\t", text).encode(),
    "case": lambda text: re.sub(r"(?m)^\S+| yes$| no$", lambda it: it[0].title(), text).encode(),
    "old names": lambda text: re.sub(
        r"(?m)^(client-output-buffer-limit )?replica(?=[- ])",
        r"\1slave",
        text.replace("listpack", "ziplist"),
    ).encode(),
}


@pytest.fixture
def stock(folder):
    """Only its paths are changed, so that the machine's own Redis is left alone."""
    return re.sub(r"(?m)^(\w+) /(run|var/log|var/lib)/redis", rf"\1 {folder}", STOCK.read_text())


def test_debians_redis_conf_starts_the_same_daemon_whatever_saved_it(stock, folder, free_port):
    assert "\ndaemonize yes" in stock
    port, pidfile, settings = free_port(), folder / "redis-server.pid", []
    for editor, save in EDITORS.items():
        (folder / "redis.conf").write_bytes(save(stock))
        started = run(ringkeep_binary(), folder / "redis.conf", "--port", str(port))
        assert started.returncode == 0, (editor, started.stderr)
        pid = int(pidfile.read_text())
        try:
            assert os.getsid(pid) == pid
            with redis.Redis(HOST, port) as client:
                assert client.incr("starts") == len(settings) + 1
                settings.append(client.config_get("*"))
        finally:
            os.kill(pid, 15)
            wait_until(lambda: not pidfile.exists())
        assert settings[-1] == settings[0], editor
    assert "ready to accept" in (folder / "redis-server.log").read_text()


def test_a_daemon_that_cannot_start_says_why(stock, folder, free_port):
    (folder / "redis.conf").write_text(stock)
    (folder / "dump.rdb").write_text("no dump at all")
    started = run(ringkeep_binary(), folder / "redis.conf", "--port", str(free_port()))
    assert started.returncode == 1
    assert "dump.rdb" in started.stderr
