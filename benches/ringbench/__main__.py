"""The command line."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    eviction,
    expiry,
    fanout,
    frameworks,
    memory,
    nds,
    pauses,
    proxy,
    replication,
    report,
    serial,
    soak,
    throughput,
)
from .servers import Bench, Program

ROOT = Path(__file__).resolve().parents[2]

SCENARIOS: dict[str, Callable[[Bench], None]] = {
    "throughput": throughput.one_shard,
    "two-shards": throughput.two_shards,
    "commands": throughput.commands,
    "fanout": fanout.to_subscribers,
    "floor": throughput.floor,
    "growth": throughput.growth,
    "frameworks": frameworks.one_shard,
    "frameworks-two-shards": frameworks.two_shards,
    "proxy": proxy.beside_nutcracker,
    "replica": replication.cost,
    "failover": replication.failover,
    "memory": memory.per_key,
    "collections": memory.collections,
    "at-rest": memory.at_rest,
    "pauses": pauses.longest,
    "expiry-lateness": expiry.lateness,
    "expiry-storm": expiry.storm,
    "hit-rate": eviction.hit_rate,
    "nds": nds.large,
    "nds-writes": nds.writes,
    "nds-edits": nds.edits,
    "serial-parts": serial.parts,
    "soak": soak.levels_off,
}


def build(*target: str) -> Path:
    command = ["cargo", "build", "--release", "--workspace", *target]
    command += ["--message-format=json-render-diagnostics"]
    output = subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE, text=True).stdout
    artifacts = (json.loads(line).get("executable") for line in output.splitlines())
    return Path(next(path for path in artifacts if path))


def find(name: str, package: str) -> Path:
    path = shutil.which(name)
    if path is None:
        sys.exit(f"cannot find {name}; on Debian, install {package}")
    return Path(path)


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="benches/run", description=sys.modules[__package__].__doc__
    )
    parser.add_argument(
        "scenario", nargs="*", help=f"any of {', '.join(SCENARIOS)}; default: all but soak"
    )
    parser.add_argument("--peer", default="redis-server", help="a redis-server or valkey-server")
    parser.add_argument("--ringkeep", help="a binary to use instead of building one")
    parser.add_argument("--rounds", type=int, default=21, help="runs of each server; default: 21")
    parser.add_argument("--tools", help="a bench-tools to use instead of building one")
    parser.add_argument("--chart", type=Path, help="an SVG file to draw the ratios in")
    options = parser.parse_args()
    if unknown := set(options.scenario) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    if options.rounds < 2:
        parser.error("--rounds must be at least 2")
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        sys.exit("the benchmarks need two cores: one for the server and one for the load")

    find("redis-benchmark", "redis-tools")
    peer = Program(find(options.peer, "redis-server"), is_ringkeep=False)
    binary = find(options.ringkeep, "Ringkeep") if options.ringkeep else build("--bin", "ringkeep")
    tools = Path(options.tools) if options.tools else build("--bin", "bench-tools")
    ours = Program(binary, is_ringkeep=True)
    print(
        f"{ours.version()} against {peer.version()}, on {processor()}, Linux {platform.release()}"
    )
    # This process and its children are the load.
    os.sched_setaffinity(0, {cores[1]})
    bench = Bench(
        ours, peer, cores[0], options.rounds, lambda: build("--example", "bare_sled"), tools
    )
    for name in options.scenario or [it for it in SCENARIOS if it != "soak"]:
        SCENARIOS[name](bench)
    if options.chart and report.BARS:
        report.draw(options.chart, f"Requests per CPU second, as a multiple of {peer.version()}")


main()
