"""Changes copies of the tiny models as people's tools do, and reads what vqround makes of them."""

import json

import gguf
import torch
from program import Program
from safetensors.torch import load_file, save_file

IDS = torch.randint(320, (100,), generator=torch.Generator().manual_seed(0))
RTN = ["--preset", "rtn", "--bits", 4]


def our_logits(folder, tmp_path, kernels=None):
    Program("tests/probe/probe").succeed(
        "logits", folder, tmp_path / "l", *IDS.tolist(), env={"VQROUND_KERNELS": kernels}
    )
    return load_file(tmp_path / "l")["logits"].clone()


def update_json(file, **changes):
    file.write_text(json.dumps((json.loads(file.read_text()) if file.exists() else {}) | changes))


def change_tensors(file, change):
    """Replaces the tensors of a safetensors file with `change` of them."""
    save_file(change({name: tensor.clone() for name, tensor in load_file(file).items()}), file, {"format": "pt"})


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def gguf_keys(file):
    return {name: field.contents() for name, field in gguf.GGUFReader(file).fields.items()}
