"""The installed CUDA build holds the libraries that LibTorch and NVIDIA's libraries open only when they need them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from elftools.elf.elffile import ELFFile
from program import ROOT
from test_install import output_of

LOADER = "/lib64/ld-linux-x86-64.so.2"
DRIVER = re.compile(r"o?libcuda\.|libnvidia-|libnvoptix")
# No wheel of torch has these. A library looks for them, and does without.
OPTIONAL = re.compile(
    "|".join([
        r"lib(doca_|fabric|gdrapi|ibverbs|mlx5|mpi|oshmem|pmix|rdmacm|uc[ps])",  # A cluster's own network.
        r"lib(cufile_ck|mount|numa|udev|urcu)",  # GPUDirect Storage.
        r"lib(EGL|GL|OpenCL|Vulkan|X11|cask_profile|ittnotify|tgenfe)",  # Profilers and NVIDIA's own tools.
        r"lib(mkl_|neuralnetworks|ssl\.)",  # MKL is inside LibTorch; Android; Gloo's optional TLS.
    ])
)  # fmt: skip


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    if not (ROOT / "build-cuda" / "libvqround.so").exists():
        pytest.skip("needs the CUDA build: scripts/test makes it")
    folder = tmp_path_factory.mktemp("cuda")
    output_of("cmake", "--install", ROOT / "build-cuda", "--prefix", folder / "first")
    yield (folder / "first").rename(folder / "moved")
    shutil.rmtree(folder)  # Some gigabytes.


def names_in(library):
    """The names of libraries among the strings of `library`, up to the version that it may append at run time."""
    with library.open("rb") as stream:
        strings = ELFFile(stream).get_section_by_name(".rodata")
        text = strings.data() if strings else b""
    ends = (suffix.end() for suffix in re.finditer(rb"\.so(?![a-z_])(\.\d+)*", text))
    names = (re.search(rb"(lib|nvshmem_)[\w+-]+\.so[.\d]*$", text[max(0, end - 80) : end]) for end in ends)
    return {name[0].decode() for name in names if name}


def run_path(library):
    found = re.search(r"\(RUNPATH\).*\[(.*)\]", output_of("readelf", "--dynamic", library))
    return found and found[1].replace("${ORIGIN}", "$ORIGIN").split(":")


def resolved(prefix, names):
    """Where the loader, with its cache off, finds all that the program loads once it has also opened `names`."""
    tracing = {"LD_TRACE_LOADED_OBJECTS": "1"}
    command = [LOADER, "--inhibit-cache", "--preload", " ".join(names), prefix / "bin" / "vqround"]
    done = subprocess.run(command, env=tracing, capture_output=True, text=True, check=True)
    assert done.stderr == ""
    return dict(re.findall(r"(\S+) => (not found|\S+)", done.stdout))


def test_every_library_that_can_be_opened_at_run_time_resolves(prefix):
    site = Path(torch.__file__).parents[1]
    shipped = {file.name for file in [*site.glob("torch/lib/*.so*"), *site.glob("nvidia/*/lib/*.so*")]}

    late = set()
    for library in (prefix / "lib" / "vqround").iterdir():
        if library.name not in shipped:
            continue
        for name in names_in(library):
            whole = {file for file in shipped if file == name or file.startswith(f"{name}.")}
            assert whole or DRIVER.match(name) or OPTIONAL.match(name) or name == "libdl.so.2", (library.name, name)
            late |= whole
            # A library with a RUNPATH does not search the program's RPATH.
            assert not whole or "$ORIGIN" in (run_path(library) or ["$ORIGIN"]), library.name
    assert {"libcudnn_graph.so.9", "libcudnn_engines_precompiled.so.9", "libtorch_cuda_linalg.so"} <= late
    # The names of these are put together from parts.
    late |= {name for name in shipped if name.startswith(("libcudnn", "libcaffe2_nvrtc", "nvshmem_"))}

    for name, path in resolved(prefix, sorted(late)).items():
        if name in shipped:
            assert path.startswith(str(prefix)), (name, path)
        elif not DRIVER.match(name) and not OPTIONAL.match(name):
            assert path.startswith((str(prefix), "/lib", "/usr/lib")), (name, path)
