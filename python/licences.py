"""Copies the licences of the files in the wheel that others wrote, from the packages that those files came in."""

import json
import re
import shutil
import subprocess
from collections.abc import Iterable
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any, NamedTuple

LICENCE_FILE = re.compile(r"licen[cs]e|copying|notice|eula", re.IGNORECASE)
PREFACE = """\
The wheel holds the work of these projects, compiled into the programs in bin/ or as unchanged libraries in lib/,
which you may replace. Each folder here has a project's licence. Its source is published under the given name and
version by the given distributor.

"""


class Package(NamedTuple):
    name: str
    origin: str
    licences: tuple[Path, ...]


@cache
def conda_records(prefix: Path) -> list[dict[str, Any]]:
    return [json.loads(record.read_text()) for record in sorted(prefix.glob("conda-meta/*.json"))]


def conda_package(file: Path) -> Package | None:
    for prefix in file.parents:
        for record in conda_records(prefix):
            if str(file.relative_to(prefix)) in record["files"]:
                licences = list(Path(record["extracted_package_dir"]).glob("info/licenses"))
                licences += [prefix / name for name in record["files"] if name.startswith("share/licenses/")]
                origin = f"conda-forge, {record['version']} {record['build']}, under {record['license']}"
                return Package(record["name"], origin, tuple(licences))
    return None


def python_package(file: Path) -> Package | None:
    for folder in file.parents:
        for package in distributions(path=[str(folder)]):
            if f"{file.relative_to(folder)}," in (package.read_text("RECORD") or ""):
                # The project's own licences are at the top of that folder.
                licences = folder.glob(f"{package.name.replace('-', '_')}-*.dist-info/licenses/*")
                return Package(package.name, f"PyPI, {package.version}", tuple(filter(Path.is_file, licences)))
    return None


def debian_package(file: Path) -> Package | None:
    def ask(*words: str) -> str:
        return subprocess.run(["dpkg-query", *words], capture_output=True, text=True, check=False).stdout

    if shutil.which("dpkg-query") is None:
        return None
    # /lib is a link to /usr/lib, and a package may list its files under either.
    name = ask("--search", str(file), str(file).removeprefix("/usr")).partition(": ")[0]
    notice = Path("/usr/share/doc") / name.partition(":")[0] / "copyright"
    if not name or not notice.is_file():
        return None
    cited = set(re.findall(r"/usr/share/common-licenses/[\w.-]*\w", notice.read_text(errors="replace")))
    origin = ask("--show", "--showformat=Debian or Ubuntu, ${source:Package} ${source:Version}", name)
    return Package(notice.parent.name, origin, (notice, *filter(Path.is_file, map(Path, sorted(cited)))))


def source_folder(file: Path) -> Package | None:
    """A checkout or a toolkit that no package manager knows, whose licence is at its top."""
    for folder in file.parents[:4]:
        candidates = [*folder.iterdir(), *folder.glob("dist-info/nvidia_cuda_runtime-*/licenses/*")]
        if licences := [path for path in candidates if path.is_file() and LICENCE_FILE.match(path.name)]:
            return Package(folder.name, "its authors", tuple(sorted(licences)))
    return None


def copy_licences(files: Iterable[Path], destination: Path) -> None:
    """Writes a folder for each package that one of `files` belongs to, and a README that lists them."""
    members: dict[Package, list[str]] = {}
    for file in sorted(files):
        real = file.resolve()
        package = conda_package(real) or python_package(real) or debian_package(real) or source_folder(real)
        if package is None or not package.licences:
            raise SystemExit(f"The wheel would hold {file}, whose licence cannot be found")
        members.setdefault(package, []).append(file.name)

    for package in members:
        folder = destination / package.name
        folder.mkdir(parents=True, exist_ok=True)
        for licence in package.licences:
            if licence.is_dir():
                shutil.copytree(licence, folder, dirs_exist_ok=True)
            else:
                shutil.copyfile(licence, folder / licence.name)
    lines = [f"{package.name} ({package.origin}): {' '.join(names)}\n" for package, names in sorted(members.items())]
    (destination / "README.txt").write_text(PREFACE + "".join(lines))
