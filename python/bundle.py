"""Copies a program into the wheel with every library that it loads, but for glibc and what comes with torch.

auditwheel does this for extension modules, but never bundles the C++ runtime, since a module shares that with Python.
A program has a process of its own and can bring one, which lets a C++20 build run on a system as old as torch allows.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from elftools.elf.elffile import ELFFile

GLIBC = re.compile(r"ld-linux|lib(c|dl|m|mvec|pthread|resolv|rt|util)\.so")
# With a second OpenMP runtime, torch's threads and ours would fight over the cores.
FROM_TORCH = re.compile(r"lib(c10|cublas|cudart|gomp|nccl|torch)")
# torch's own wheels need this one, so an older tag would promise too much.
OLDEST_GLIBC = 28


def output_of(*command: str | Path, environment: dict[str, str] | None = None) -> str:
    return subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True).stdout


def cmake_variable(build: Path, name: str) -> str:
    found = re.search(rf"^{name}:\w+=(.*)$", (build / "CMakeCache.txt").read_text(), re.MULTILINE)
    if found is None:
        raise SystemExit(f"{build} is not a build folder of vqround: it does not set {name}")
    return found[1]


def needed_by(file: Path) -> list[str]:
    names = output_of("patchelf", "--print-needed", file).split()
    return [name for name in names if not GLIBC.match(name) and not FROM_TORCH.match(name)]


def add_program(program: Path, destination: Path, torch: Path) -> set[Path]:
    """Copies `program` to `destination`, and its libraries to `../lib` from there. Returns where those came from."""
    libraries = destination.parent.with_name("lib")
    libraries.mkdir(parents=True, exist_ok=True)
    destination.parent.mkdir(exist_ok=True)
    shutil.copy(program, destination)

    # Without torch's folder, the loader takes no library from there that another build of torch might lack.
    folders = output_of("patchelf", "--print-rpath", destination).strip().split(":")
    search = ":".join(folder for folder in folders if folder and Path(folder) != torch / "lib")
    output_of("patchelf", "--force-rpath", "--set-rpath", "$ORIGIN/../lib", destination)
    listing = output_of("ldd", destination, environment={**os.environ, "LD_LIBRARY_PATH": search})
    found = {name: Path(path) for name, path in re.findall(r"(\S+) => (/.+) \(0x", listing)}

    sources = set()
    waiting = needed_by(destination)
    while waiting:
        name = waiting.pop()
        if (libraries / name).exists():
            continue
        if name not in found:
            raise SystemExit(f"{program} needs {name}, which the loader does not find")
        shutil.copyfile(found[name], libraries / name)
        sources.add(found[name])
        waiting += needed_by(found[name])
    return sources


def glibc_needed_by(file: Path) -> int:
    """The minor version of the newest glibc whose symbols `file` uses."""
    with file.open("rb") as stream:
        section = ELFFile(stream).get_section_by_name(".gnu.version_r")
        versions = [entry.name for _, entries in section.iter_versions() for entry in entries] if section else []
    # Packed relocations came with glibc 2.36, and are asked for by this name.
    minors = [36 if version == "GLIBC_ABI_DT_RELR" else 0 for version in versions]
    minors += [int(found[1]) for version in versions if (found := re.match(r"GLIBC_2\.(\d+)", version))]
    return max(minors, default=0)


def platform_tag(files: Iterable[Path]) -> str:
    """The tag of PEP 600 for files that ask the system for nothing but glibc."""
    return f"manylinux_2_{max(OLDEST_GLIBC, *map(glibc_needed_by, files))}_x86_64"
