"""What `ringkeep import` shows on a terminal, and the memory that it takes."""

import contextlib
import os
import pty
import random
import re
import subprocess
import termios
from pathlib import Path

from conftest import KB, MB, PATIENCE_SECONDS, ringkeep_binary, wait_until


def saved(real_redis):
    real_redis.connect().save()
    return real_redis.unix_socket.with_name("dump.rdb")


def import_command(file, folder, *directives):
    return [ringkeep_binary(), "import", file, "--dir", folder, "--threads", "2", *directives]


def test_a_terminal_gets_a_bar_that_ends_full(real_redis, folder):
    real_redis.connect().execute_command("DEBUG", "POPULATE", 50_000)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 120))
    command, shown = import_command(saved(real_redis), folder), b""
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        # A terminal that nobody has open any more gives an error in the place of an end.
        with os.fdopen(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while block := terminal.read(4096):
                shown += block
    assert process.returncode == 0
    percents = [int(it) for it in re.findall(rb"importing \[[=> ]{40}\] +(\d+)% of", shown)]
    assert percents == sorted(percents), shown
    assert percents[0] < percents[-1] == 100, shown
    assert re.search(rb"left\s+Imported 50000 keys", shown), shown


def test_a_pipe_gets_no_bar(real_redis, folder):
    real_redis.connect().set("k", "v")
    command = import_command(saved(real_redis), folder)
    result = subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE_SECONDS)
    assert result.stdout.startswith(b"Imported 1 key")
    assert not re.search(rb"[\x1b\r\[]", result.stderr)


def test_a_file_many_times_maxmemory_is_not_held_in_memory(real_redis, folder, start_server):
    keys, primary = range(4000), real_redis.connect()
    primary.config_set("rdbcompression", "no")
    noise = random.Random(1).randbytes(64 * KB + len(keys))
    for key in keys:
        primary.set(key, noise[key : key + 64 * KB])
    command = import_command(saved(real_redis), folder, "--maxmemory", "8mb")

    # The first import is killed part of the way, which the second must not mind.
    with subprocess.Popen(command) as process:
        wait_until(lambda: any(folder.glob("nds/values/*")) or process.poll() is not None)
        process.kill()
    peak = 0
    with subprocess.Popen(command) as process:
        status = Path(f"/proc/{process.pid}/status")

        def has_ended():
            nonlocal peak
            peak = max([peak, *map(int, re.findall(r"VmHWM:\s+(\d+)", status.read_text()))])
            return process.poll() is not None

        wait_until(has_ended)
    assert process.returncode == 0
    assert 0 < peak * KB < 160 * MB

    client = start_server("--nds", "yes", "--dir", str(folder), "--maxmemory", "8mb").connect()
    wait_until(lambda: client.info("persistence")["loading"] == 0)
    assert client.dbsize() == len(keys)
    assert all(client.get(key) == noise[key : key + 64 * KB] for key in keys[::37])
