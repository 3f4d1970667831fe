"""Base images, made from this machine's own programs, so that nothing has to be pulled."""

import io
import os
import re
import shutil
import subprocess
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from conftest import ringkeep_binary

PATH = "/usr/local/bin:/usr/bin:/bin"
SHELL = Path("/bin/sh")

# A compilation in a container takes minutes. `pytest -m compiler` does it.
STAND_IN_FOR_CARGO = b"#!/bin/sh\nmkdir -p /out/bin && cp /prebuilt/ringkeep /out/bin/\n"


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def program(name: str) -> Path:
    path = shutil.which(name, path=PATH)
    assert path, f"{name} is not installed"
    return Path(path)


def libraries(*programs: Path) -> set[Path]:
    return {Path(path) for it in programs for path in re.findall(r"(/\S+) \(0x", output("ldd", it))}


def make(
    tag: str,
    *,
    files: Iterable[Path] = (),
    copies: Mapping[str, Path | bytes] | None = None,
    changes: Iterable[str] = (),
) -> None:
    """`files` keep their paths, and their links are kept and followed."""
    command = ["docker", "import"]
    changes = [f"ENV PATH={PATH}", f"LABEL ringkeep.base={tag}", *changes]
    command += [word for change in changes for word in ("--change", change)]
    with (
        subprocess.Popen([*command, "-", tag], stdin=subprocess.PIPE) as docker,
        tarfile.open(fileobj=docker.stdin, mode="w|") as archive,
    ):
        for name in "tmp", "prometheus":
            folder = tarfile.TarInfo(name)
            folder.type, folder.mode = tarfile.DIRTYPE, 0o1777
            archive.addfile(folder)
        for path in sorted({step for file in files for step in steps_to(file)}):
            archive.add(path, recursive=False)
        for name, content in (copies or {}).items():
            if isinstance(content, Path):
                archive.add(content.resolve(), name)
            else:
                entry = tarfile.TarInfo(name)
                entry.size, entry.mode = len(content), 0o755
                archive.addfile(entry, io.BytesIO(content))
    assert docker.returncode == 0


def steps_to(path: Path) -> list[Path]:
    """The folders and links on the way to a file, and the file."""
    steps, here = [], Path("/")
    for part in path.parts[1:]:
        here = here.parent if part == ".." else here / part
        if here.is_symlink():
            steps += [here, *steps_to(here.parent / here.readlink())]
            here = here.resolve()
        elif here.exists():
            steps.append(here)
    return steps


def runtime(tag: str) -> None:
    make(tag, files=[SHELL, *libraries(ringkeep_binary(), SHELL)])


def with_program(tag: str, name: str, *changes: str) -> None:
    make(tag, files=[SHELL, program(name), *libraries(program(name), SHELL)], changes=changes)


def prebuilt_builder(tag: str) -> None:
    tools = [SHELL, *map(program, ["cp", "mkdir", "rm"])]
    copies: dict[str, Path | bytes] = {
        "usr/local/bin/cargo": STAND_IN_FOR_CARGO,
        "prebuilt/ringkeep": ringkeep_binary(),
    }
    make(tag, files=[*tools, *libraries(*tools)], copies=copies)


def real_builder(tag: str) -> None:
    """This machine's Rust and C++ compilers, and the crates that it has downloaded."""
    weak = ["recommends", "suggests", "conflicts", "breaks", "replaces", "enhances"]
    command = ["apt-cache", "depends", "--recurse", "--installed", *(f"--no-{it}" for it in weak)]
    needed = output(*command, "g++", "libc6-dev", "dash", "coreutils").splitlines()
    installed = output("dpkg-query", "--show", "--showformat=${Package}\\n").splitlines()
    listed = output("dpkg-query", "--listfiles", *sorted({*needed} & {*installed})).splitlines()
    files = [Path(it) for it in listed if it.startswith("/") and not it.startswith("/usr/share")]

    sysroot = Path(output("rustc", "--print", "sysroot").strip())
    registry = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"), "registry")
    output("cargo", "fetch", "--locked")
    copies: dict[str, Path | bytes] = {f"usr/local/{it}": sysroot / it for it in ("bin", "lib")}
    copies |= {f"cargo/registry/{it}": registry / it for it in ("cache", "index")}
    files += [SHELL, program("cc"), program("c++")]
    make(tag, files=files, copies=copies, changes=["ENV CARGO_HOME=/cargo CARGO_NET_OFFLINE=true"])
