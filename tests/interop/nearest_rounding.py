"""What `--preset rtn` must give, worked out in PyTorch alone."""

import re
from typing import NamedTuple

import torch
from tiny_models import load_model

TOKENS = torch.randint(320, (1, 24), generator=torch.Generator().manual_seed(0))
LEAST_HALF = 2.0**-24


class Grid(NamedTuple):
    bits: int
    group_size: int = 0
    symmetric: bool = False

    def __str__(self):
        return f"{self.bits}bit-g{self.group_size}-{'sym' if self.symmetric else 'asym'}"

    def flags(self):
        return ["--preset", "rtn", "--bits", self.bits, "--group-size", self.group_size] + ["--sym"] * self.symmetric


# Towers, routers and gates, and the side matrices of docs/families.md.
STAYS_FLOAT = (
    r"vis|audio|\.gate\.|router|_expert_gate|in_proj_[ab]\.|_bias$|kv_b_proj|indexer|compressor|o_a_proj|_hc\.|hyper_conn"
    r"|self_attn\.(b|g_[ab])_proj|forget_gate|\.ple\.|latent_proj"
)


def is_quantized(name, tensor):
    is_matrix = tensor.ndim == 2 or ".experts." in name
    return is_matrix and not re.search(STAYS_FLOAT, name) and re.search(r"\.(layers|h)\.\d+\.", name) is not None


def round_weight(weight, grid, scale_types):
    groups = weight.float().unflatten(1, (-1, grid.group_size or weight.shape[1]))
    low, high = groups.amin(2, keepdim=True).clamp(max=0), groups.amax(2, keepdim=True).clamp(min=0)
    top = 2**grid.bits - 1
    scale = (2 * torch.maximum(high, -low) if grid.symmetric else high - low) / top
    for dtype in scale_types:
        scale = scale.clamp(min=LEAST_HALF).to(dtype).float()
    zero = 2 ** (grid.bits - 1) if grid.symmetric else (-low / scale).round().clamp(max=top)
    codes = ((groups / scale).round() + zero).clamp(0, top)
    return ((codes - zero) * scale).flatten(1)


def rounded_model(folder, grid, scale_types=(torch.float32,)):
    """The model in `folder`, in fp32, with each weight at the nearest point of its grid."""
    model = load_model(folder)
    for name, parameter in model.named_parameters():
        if not is_quantized(name, parameter):
            continue
        is_transposed = model.config.model_type == "gpt2" or (model.config.model_type, parameter.ndim) == ("gpt_oss", 3)
        rows = parameter.data.mT if is_transposed else parameter.data
        rounded = round_weight(rows.flatten(0, -2), grid, scale_types).view(rows.shape)
        parameter.data = rounded.mT if is_transposed else rounded
    return model


def logits(model):
    with torch.no_grad():
        return model(TOKENS).logits[0]
