"""Usage: python -m comparison.llama_cpp.convert CONVERTER MODEL NAME OUT

Writes the float model as GGUF with llama.cpp's own converter. That fails on the causal masks which GPT-2's checkpoints
store beside the weights, so it is given a folder without them.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save_file


def is_mask(name: str) -> bool:
    return name.endswith((".attn.bias", ".attn.masked_bias"))


def has_masks(file: Path) -> bool:
    if file.suffix != ".safetensors":
        return False
    with safe_open(file, "pt") as weights:
        return any(map(is_mask, weights.keys()))


def stage(model: Path, folder: Path) -> None:
    for file in model.iterdir():
        if has_masks(file):
            save_file({name: x for name, x in load_file(file).items() if not is_mask(name)}, folder / file.name)
        else:
            (folder / file.name).symlink_to(file)


if __name__ == "__main__":
    converter, model, name, out = sys.argv[1:]
    with tempfile.TemporaryDirectory(dir=Path(out).parent) as scratch:
        staged = Path(scratch, name)
        staged.mkdir()
        stage(Path(model), staged)
        sys.exit(subprocess.call([sys.executable, converter, staged, "--outtype", "f32", "--outfile", out]))
