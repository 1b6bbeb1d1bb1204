"""A Python environment for each of the other tools."""

import sysconfig
import venv
from importlib.metadata import version
from pathlib import Path

from comparison.process import exclusive, execute


def python_with(package: str, release: str, cache: Path) -> Path:
    """Returns an interpreter that has `package` at `release`, which is installed under `cache` on first use.

    The new environment sees the packages of the running one behind its own. That saves a second copy of torch, and
    makes all tools compute with the same torch and transformers.
    """
    folder = cache / f"venv-{package}-{release}"
    python = folder / "bin" / "python"
    installed = folder / "installed"
    with exclusive(folder):
        if not installed.exists():
            venv.create(folder, symlinks=True)
            packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
            (packages / "shared.pth").write_text(sysconfig.get_path("purelib") + "\n")
            shared = [f"{name}=={version(name)}" for name in ("torch", "transformers")]
            install = [python, "-m", "pip", "install", "--no-compile", f"{package}=={release}", *shared]
            execute(install, folder / "install.log")
            installed.touch()
    return python
