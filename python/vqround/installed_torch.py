"""Finds the torch that this Python would import, without the seconds that importing it takes."""

import runpy
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple


class Torch(NamedTuple):
    folder: Path
    release: str  # Such as 2.16.0, without a build's suffix such as +cpu.
    cuda: str | None  # The major version of CUDA that it is built for.


def describe_torch(folder: Path) -> Torch:
    facts = runpy.run_path(str(folder / "version.py"))
    cuda = facts.get("cuda")
    return Torch(folder, facts["__version__"].partition("+")[0], cuda.partition(".")[0] if cuda else None)


def find_torch() -> Torch | None:
    spec = find_spec("torch")
    if spec is None or spec.origin is None or not Path(spec.origin).with_name("version.py").is_file():
        return None
    return describe_torch(Path(spec.origin).parent)


def library_folders(torch: Torch) -> list[Path]:
    """Where torch's libraries are. pip may have found NVIDIA's in another site-packages than torch's own."""
    spec = find_spec("nvidia")
    packages = [torch.folder.with_name("nvidia"), *map(Path, spec and spec.submodule_search_locations or ())]
    nvidia = [folder for package in dict.fromkeys(packages) for folder in sorted(package.glob("*/lib"))]
    return [torch.folder / "lib", *nvidia]
