"""Runs clang-tidy over every C++ source of the project.

Parsing LibTorch's and GoogleTest's headers is most of the cost, so the files of a folder are checked as one
translation unit. A unit that has passed is remembered by the hash of its files and of the project headers they reach.
"""

import argparse
import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("include", "src", "tools", "tests")


def units() -> list[list[Path]]:
    groups: dict[Path, list[Path]] = {}
    for source in sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.cpp")):
        # Highway's files include themselves, and each fuzz target defines the same entry point.
        stands_alone = re.search("HWY_TARGET_INCLUDE|LLVMFuzzerTestOneInput", source.read_text())
        groups.setdefault(source if stands_alone else source.parent, []).append(source)
    return sorted(groups.values(), key=len, reverse=True)


def compiler_flags(build: Path) -> list[str]:
    """The definitions and include folders of all targets together."""
    flags: dict[str, None] = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        words = shlex.split(entry["command"].replace("-isystem ", "-isystem"))
        flags.update((word, None) for word in words if word.startswith(("-D", "-I", "-isystem", "-std=")))
    return list(flags)


def reached_files(sources: list[Path]) -> list[Path]:
    found = list(sources)
    for file in found:
        for name in re.findall(r'^#include [<"](.+)[">]', file.read_text(), re.MULTILINE):
            candidates = [file.parent / name, *(ROOT / folder / name for folder in FOLDERS)]
            found += [path for path in dict.fromkeys(candidates) if path.is_file() and path not in found]
    return found


def check(sources: list[Path], flags: list[str], build: Path, passed: Path, again: bool) -> bool:
    inputs = [ROOT / ".clang-tidy", ROOT / "scripts/requirements-test.txt", Path(__file__), *reached_files(sources)]
    key = hashlib.sha256(b"\0".join(path.read_bytes() for path in inputs)).hexdigest()
    if (passed / key).exists() and not again:
        return True
    unit = build / f"tidy-{key}.cpp"
    unit.write_text("".join(f'#include "{source}"\n' for source in sources))
    options = [f"--config-file={ROOT / '.clang-tidy'}", f"--header-filter=/({'|'.join(FOLDERS)})/", "--quiet"]
    done = subprocess.run(["clang-tidy", *options, unit, "--", *flags], capture_output=True, text=True, check=False)
    unit.unlink()
    verdict = "ok" if done.returncode == 0 else f"failed\n{done.stdout}{done.stderr}"
    print(f"clang-tidy {sources[0].parent.relative_to(ROOT)}: {verdict}", flush=True)
    if done.returncode == 0:
        (passed / key).touch()
    return done.returncode == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="a configured build folder")
    parser.add_argument("passed", type=Path, help="where to remember the units that passed")
    parser.add_argument("--all", action="store_true", help="check those too")
    arguments = parser.parse_args()
    arguments.passed.mkdir(parents=True, exist_ok=True)
    flags = compiler_flags(arguments.build)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(
            pool.map(lambda unit: check(unit, flags, arguments.build, arguments.passed, arguments.all), units())
        )
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
