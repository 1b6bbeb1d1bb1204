"""Expands a GPTQ checkpoint to fp32 with GPTQModel's own reader: python -m comparison.unpack_gptqmodel FLOAT IN OUT.

Its kernels compute in 16 bits only, so the packed model could not be scored like the others.
"""

import sys
from pathlib import Path

import torch
from gptqmodel import BACKEND, GPTQModel
from gptqmodel.nn_modules.qlinear.torch import TorchLinear
from transformers import AutoModelForCausalLM


def unpack(float_model: Path, packed: Path, out: Path) -> None:
    model = AutoModelForCausalLM.from_pretrained(float_model, dtype=torch.float32)
    quantized = GPTQModel.load(str(packed), backend=BACKEND.GPTQ_TORCH, device="cpu", dtype=torch.float16).model
    layers = {name: layer for name, layer in quantized.named_modules() if isinstance(layer, TorchLinear)}
    if not layers:
        raise ValueError(f"{packed} holds no quantized layer")
    for name, layer in layers.items():
        layer.scales = layer.scales.float()
        model.get_submodule(name).weight.data.copy_(layer.dequantize_weight().T)
    model.save_pretrained(out)


if __name__ == "__main__":
    with torch.compiler.set_stance("force_eager"):  # Each layer is expanded once: compiling cannot pay.
        unpack(*map(Path, sys.argv[1:]))
