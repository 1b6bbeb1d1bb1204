"""Packs the GPU check from programs that are already built. scripts/pack-gpu-check builds them and then runs this."""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from bundle import add_program, cmake_variable
from licences import copy_licences
from vqround.installed_torch import describe_torch

ROOT = Path(__file__).resolve().parents[1]
NAME = "vqround-gpu-check"
MOST_BYTES = 50_000_000
# A model of tests/interop/tiny_configs.py for each kind of mixer, beyond the attention and the gated MLP of Llama.
MIXERS = {"plain-mlp": "opt", "token-gate": "gemma4-small", "delta-net": "qwen3.5", "experts": "qwen3-moe"}
MIXERS |= {"shared-expert": "qwen3.5-moe", "sparse-latent-attention": "glm5", "channel-delta-net": "glm5-next-vision"}
MIXERS |= {"compressed-attention": "deepseek4", "ngrams": "qwen3.8-next-vision", "mamba": "nemotron"}


def grid_types(program: Path) -> list[str]:
    """The program names its types when it refuses an unknown one, so a new type gets its case by itself."""
    words = [str(program), "quantize", "--model", "none", "--type", "?"]
    refusal = subprocess.run(words, capture_output=True, text=True, check=False).stderr
    listed = re.search(r"\bint, (.+), or a mix", refusal)
    if listed is None:
        sys.exit(f"{program} does not list its grid types: {refusal}")
    return listed[1].split(", ")


def add_cases(folder: Path, program: Path) -> None:
    sys.path.insert(0, str(ROOT / "tests" / "interop"))
    from tiny_models import corpus_text, save_model
    from transformers.utils.logging import disable_progress_bar

    disable_progress_bar()

    cases: dict[str, dict[str, Any]] = {}
    for preset in sorted(path.stem for path in (ROOT / "configs" / "presets").glob("*.json")):
        epochs = ["--set", "clipping.epochs=2"] if preset.startswith("omniquant") else []
        cases[preset] = {"model": "llama", "flags": ["--bits", "3", "--preset", preset, *epochs]}
    cases["groups"] = {"model": "llama", "flags": ["--bits", "2", "--group-size", "32", "--sym"]}
    cases["bf16"] = {"model": "llama", "flags": ["--bits", "3", "--set", "tune.precision=bf16"]}
    cases |= {name: {"model": "wide", "flags": ["--type", name]} for name in grid_types(program)}
    cases |= {name: {"model": family, "flags": ["--bits", "3"]} for name, family in MIXERS.items()}

    for family in ("llama", *MIXERS.values()):
        save_model(folder / family, family, dtype="bfloat16")
    # The K types need rows of 256 weights.
    save_model(folder / "wide", "llama", dtype="bfloat16", hidden_size=256, intermediate_size=256, num_hidden_layers=1)
    text = corpus_text()
    (folder / "text.txt").write_text(text[:-2000], encoding="utf-8")
    (folder / "held-out.txt").write_text(text[-2000:], encoding="utf-8")
    (folder / "cases.json").write_text(json.dumps(cases, indent=1))


def add_programs(package: Path, build: Path) -> None:
    torch = describe_torch(Path(cmake_variable(build, "VQROUND_TORCH_ROOT")))
    sources = {Path(line) for line in (build / "compiled-in.txt").read_text().splitlines()}
    for name in ("vqround", "vqround-bench"):
        sources |= add_program(build / name, package / "bin" / name, torch.folder)
    copy_licences(sources, package / "licences")
    built_for = {"release": torch.release, "cuda": torch.cuda}
    if cmake_variable(build, "VQROUND_CUDA") == "ON":
        built_for["architectures"] = cmake_variable(build, "CMAKE_CUDA_ARCHITECTURES")
    (package / "torch.json").write_text(json.dumps(built_for))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="a folder with vqround, vqround-bench and CMakeCache.txt")
    parser.add_argument("archive", type=Path, help="the .tar.xz file to write")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / NAME
        for package in (ROOT / "python" / "vqround", ROOT / "scripts" / "gpu_check"):
            shutil.copytree(package, folder / package.name, ignore=shutil.ignore_patterns("__pycache__"))
        for file in (ROOT / "scripts" / "models" / "random_model.py", ROOT / "LICENSE"):
            shutil.copy(file, folder)
        (folder / "__main__.py").write_text("from gpu_check.main import main\n\nraise SystemExit(main())\n")
        add_programs(folder / "vqround", arguments.build)
        add_cases(folder / "models", arguments.build.absolute() / "vqround")

        packed = Path(scratch) / "archive"
        with tarfile.open(packed, "w:xz", preset=6) as archive:
            archive.add(folder, NAME)
        size = packed.stat().st_size
        if size > MOST_BYTES:
            sys.exit(f"the archive takes {size / 1e6:.0f} MB, over the {MOST_BYTES / 1e6:.0f} allowed: name one --arch")
        arguments.archive.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(packed, arguments.archive)
    print(f"{arguments.archive} takes {size / 1e6:.1f} MB. Unpack it beside its torch, and run: python3 {NAME}")


if __name__ == "__main__":
    main()
