"""The wheel, packed from the existing builds and installed into a new environment, with several kinds of torch."""

import os
import re
import signal
import sys
import venv
import zipfile
from pathlib import Path

import pytest
import torch
from program import BUILD, ROOT, Program, wait_for, weights_in
from test_install import output_of
from test_processes import torchrun

SITE = Path(torch.__file__).parents[1]
RELEASE = torch.__version__.partition("+")[0]
HAS_CUDA_BUILD = (ROOT / "build-cuda" / "vqround").exists()
CPU_HALF = ["torch/lib/libc10.so", "torch/lib/libgomp.so.1", "torch/lib/libtorch_cpu.so"]
CPU_HALF += ["nvidia/cu13/lib/libcudart.so.13", "nvidia/cu13/lib/libcupti.so.13"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    builds = f"{BUILD}:build-cuda" if HAS_CUDA_BUILD else BUILD
    tools = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    variables = ["env", f"VQROUND_WHEEL_FROM={builds}", f"PATH={tools}"]
    output_of(*variables, sys.executable, "-m", "pip", "wheel", "--no-build-isolation", "--no-deps", "-w", folder, ROOT)
    (file,) = folder.glob("*.whl")
    return file


@pytest.fixture(scope="module")
def home(wheel, tmp_path_factory):
    """An environment with the wheel and no torch. A test shows it one through PYTHONPATH, as another site-packages."""
    folder = tmp_path_factory.mktemp("environment") / "with a space"
    venv.create(folder, symlinks=True)
    output_of(sys.executable, "-m", "pip", "--python", folder / "bin" / "python", "install", "--no-deps", wheel)
    return folder


@pytest.fixture(scope="module")
def package(home):
    (folder,) = home.glob("lib/*/site-packages/vqround")
    return folder


@pytest.fixture
def installed(home, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(SITE))
    return Program(home / "bin" / "vqround")


def other_torch(site, files, release=RELEASE, cuda=None):
    """Makes a torch that has only `files` of the real one, and returns the variables that select it."""
    for name in files:
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).symlink_to(SITE / name)
    (site / "torch").mkdir(parents=True, exist_ok=True)
    (site / "torch" / "__init__.py").write_text("raise ImportError('the launcher must not import torch')")
    (site / "torch" / "version.py").write_text(f"__version__ = '{release}+local'\ncuda = {cuda!r}\n")
    return {"PYTHONPATH": site}


def test_it_quantizes_as_the_build_does(installed, vqround, command, tmp_path):
    installed.succeed(*command())
    vqround.succeed(*command(out="built", work="built-work"))
    assert weights_in(tmp_path / "out") == weights_in(tmp_path / "built")


def test_the_metadata_names_torch_and_the_programs_version(wheel, home, installed):
    version = wheel.name.split("-")[1]
    with zipfile.ZipFile(wheel) as archive:
        metadata = archive.read(f"vqround-{version}.dist-info/METADATA").decode()
    assert re.findall(r"^Requires-Dist: (.*)", metadata, re.MULTILINE) == [f"torch=={RELEASE}"]
    assert version in Program(home / "bin" / "python").succeed("-m", "vqround", "--version").stdout


def test_it_takes_only_glibc_from_the_system_and_its_tag_says_which(wheel, package):
    files = [*package.glob("bin/*"), *package.glob("lib/*")]
    dynamic = output_of("readelf", "--dynamic", *files)
    of_torch = {file.name for file in [*SITE.glob("torch/lib/*"), *SITE.glob("nvidia/*/lib/*")]}
    of_glibc = {Path(line).name for line in output_of("dpkg", "--listfiles", "libc6").splitlines()}
    bundled = {file.name for file in package.glob("lib/*")}
    assert set(re.findall(r"Shared library: \[(.*)\]", dynamic)) <= bundled | of_torch | of_glibc
    assert bundled & (of_torch | of_glibc) <= {"libgfortran.so.5"}
    assert str(Path.home()) not in dynamic.replace(str(package), "")

    newest = max(map(int, re.findall(r"\*UND\*.*GLIBC_2\.(\d+)", output_of("objdump", "--dynamic-syms", *files))))
    assert wheel.name.endswith(f"-py3-none-manylinux_2_{max(newest, 28)}_x86_64.whl")


def test_all_that_is_bundled_has_its_licence(package):
    listing = (package / "licences" / "README.txt").read_text()
    owners = {file: name for name, files in re.findall(r"^(\S+) \(.*\): (.*)", listing, re.M) for file in files.split()}
    for file in [*(library.name for library in package.glob("lib/*")), "libfaiss.a", "xxhash.h"]:
        texts = [text.read_text(errors="replace") for text in (package / "licences" / owners[file]).iterdir()]
        assert re.search("copyright", "".join(texts), re.IGNORECASE), file


def test_a_torch_without_cuda_runs_on_the_cpu(installed, command, tmp_path):
    cpu_only = other_torch(tmp_path / "site", CPU_HALF)
    assert "no GPU can be used" not in installed.succeed(*command(), env=cpu_only).stderr
    assert "no CUDA" in installed.refusal(*command("--device", "cuda", out="gpu"), env=cpu_only)


@pytest.mark.parametrize("cuda", [torch.version.cuda, "12.6"])
def test_a_torch_with_any_cuda_looks_for_a_gpu(installed, command, tmp_path, cuda):
    # NVIDIA's libraries are in a second site-packages, as after `pip install --user torch` on a system that had them.
    variables = other_torch(tmp_path / "user", ["torch/lib"], cuda=cuda)
    variables["PYTHONPATH"] = f"{variables['PYTHONPATH']}:{SITE}"
    assert "no GPU was found" in installed.refusal(*command("--device", "cuda"), env=variables)


@pytest.mark.skipif(not HAS_CUDA_BUILD, reason="needs the CUDA build: scripts/test makes it")
def test_the_cuda_program_is_chosen_for_its_own_cuda(installed, package):
    started = installed.succeed("--version", env={"LD_SHOW_AUXV": 1}).stdout
    assert re.findall(r"AT_EXECFN: +(.*)", started)[-1] == str(package / "bin" / "vqround-cuda")


def test_a_broken_cuda_half_is_named_and_the_cpu_takes_over(installed, tmp_path):
    done = installed.succeed("--version", env=other_torch(tmp_path, CPU_HALF, cuda=torch.version.cuda))
    assert "no GPU can be used, because libtorch_cuda.so is missing" in done.stderr


def test_a_torch_that_does_not_fit_is_refused_with_the_remedy(installed, tmp_path):
    hollow = other_torch(tmp_path / "hollow", CPU_HALF[:2])
    output_of("c++", "-shared", "-x", "c++", os.devnull, "-o", tmp_path / "hollow" / CPU_HALF[2])
    for variables, cause in [
        ({"PYTHONPATH": None}, "torch is not installed"),
        (other_torch(tmp_path / "old", CPU_HALF, release="2.9.1"), "is 2.9.1"),
        (other_torch(tmp_path / "partial", CPU_HALF[:2]), "libtorch_cpu.so is missing"),
        (hollow, "the symbol _Z"),
    ]:
        message = installed.refusal("--version", env=variables)
        assert cause in message
        assert f"torch=={RELEASE}" in message


def test_libraries_of_a_clusters_modules_do_not_get_in_the_way(installed, tmp_path):
    for name in ("libtorch_cpu.so", "libcurl.so.4", "libcublas.so.13"):
        (tmp_path / name).write_text("not a library")
    assert installed.succeed("--version", env={"LD_LIBRARY_PATH": tmp_path}).stderr == ""


def test_the_command_becomes_the_program_and_takes_its_signals(installed, package, command, tmp_path):
    with installed.start(*command("--set", "tune.steps=100000")) as run:
        wait_for(run, tmp_path, "work/*")
        assert Path(f"/proc/{run.pid}/exe").resolve().parent == package / "bin"
        ignored = int(re.search(r"SigIgn:\s+(\w+)", Path(f"/proc/{run.pid}/status").read_text())[1], 16)
        assert not ignored >> (signal.SIGPIPE - 1) & 1
        run.send_signal(signal.SIGTERM)
        assert run.wait(timeout=120) == 130


def test_it_runs_under_torchrun(installed, command, tmp_path):
    done = torchrun(installed, command("--set", "tune.batch=2"))
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "out" / "model.safetensors").exists()
