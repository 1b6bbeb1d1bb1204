"""Turns a tiny model into one that is published in FP8 or MXFP4, and into the float model that this decodes to."""

import re
import shutil

import torch
from checkpoints import update_json
from safetensors.torch import load_file, save_file

FP4 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6])
MATRIX = r"layers\.\d+\..*(_proj|_mqa|w[123]|wq_.|wkv|wo_.)\.weight"


def to_fp8(weight, rows, columns, in_powers_of_two=False):
    """The codes, a scale for each block, and what they decode to. Blocks at the edges may be smaller."""
    scales = torch.stack(
        [
            torch.stack([part.abs().max() / 448 for part in band.split(columns, 1)])
            for band in weight.float().split(rows)
        ]
    )
    scales = 2 ** scales.log2().ceil() if in_powers_of_two else scales
    spread = scales.repeat_interleave(rows, 0).repeat_interleave(columns, 1)[: weight.shape[0], : weight.shape[1]]
    codes = (weight / spread).to(torch.float8_e4m3fn)
    return codes, scales, (codes.float() * spread).to(weight.dtype)


def to_mxfp4(weight):
    """Two codes in a byte [..., K/32, 16], the exponents [..., K/32], and what they decode to."""
    blocks = weight.float().unflatten(-1, (-1, 32))
    exponents = (blocks.abs().amax(-1, keepdim=True) / 6).log2().ceil()
    codes = (blocks[..., None] / 2 ** exponents[..., None] - FP4).abs().argmin(-1)
    packed = (codes[..., ::2] | codes[..., 1::2] << 4).byte()
    return packed, (exponents[..., 0] + 127).byte(), (FP4[codes] * 2**exponents).flatten(-2).to(weight.dtype)


def in_blocks(name, weight):
    codes, scales, decoded = to_fp8(weight, 32, 16)
    return {name: codes, name + "_scale_inv": scales}, decoded


def by_row(name, weight):
    codes, scales, decoded = to_fp8(weight, 1, weight.shape[1])
    return {name: codes, name + "_scale": scales}, decoded


def by_matrix(name, weight):
    codes, scales, decoded = to_fp8(weight, *weight.shape)
    return {name: codes, name + "_scale": scales.view(()), name[:-6] + "input_scale": torch.tensor(0.1)}, decoded


def as_gpt_oss(name, weight):
    packed, exponents, decoded = to_mxfp4(weight.mT)
    return {name + "_blocks": packed, name + "_scales": exponents}, decoded.mT


def as_deepseek4(name, weight):
    if ".experts." in name:
        packed, exponents, decoded = to_mxfp4(weight)
        codes, scales = packed.flatten(1).view(torch.int8), exponents.view(torch.float8_e8m0fnu)
    else:
        codes, scales, decoded = to_fp8(weight, 128, 128, in_powers_of_two=True)
    return {name: codes, name[:-6] + "scale": scales.to(torch.float8_e8m0fnu)}, decoded


BY_ROW = {"num_bits": 8, "type": "float", "strategy": "channel", "symmetric": True}
GROUPS = {"config_groups": {"group_0": {"targets": ["Linear"], "weights": BY_ROW}}, "ignore": ["lm_head"]}
GROUPS |= {"format": "float-quantized", "quantization_status": "compressed"}
FP8 = {"quant_method": "fp8", "activation_scheme": "dynamic"}
# For each way: the tensors that it encodes, how, and the config's quantization_config.
WAYS = {
    "blocks": (MATRIX, in_blocks, FP8 | {"weight_block_size": [32, 16]}),
    "rows": (MATRIX, by_row, {"quant_method": "compressed-tensors"} | GROUPS),
    "matrices": (MATRIX, by_matrix, {"quant_method": "fp8", "activation_scheme": "static"}),
    "gpt-oss": (r"experts\.\w+_proj$", as_gpt_oss, {"quant_method": "mxfp4"}),
    "deepseek4": (r"^(?!.*compressor).*" + MATRIX, as_deepseek4, FP8 | {"weight_block_size": [128, 128]}),
}


def encode_model(source, way, folder):
    """Returns the two folders, encoded and decoded."""
    pattern, encode, section = WAYS[way]
    encoded, decoded = {}, load_file(source / "model.safetensors")
    for name, tensor in decoded.items():
        stored, decoded[name] = encode(name, tensor) if re.search(pattern, name) else ({name: tensor}, tensor)
        encoded |= stored
    for name, tensors in (("encoded", encoded), ("decoded", decoded)):
        shutil.copytree(source, folder / name)
        whole = {key: tensor.contiguous() for key, tensor in tensors.items()}
        save_file(whole, folder / name / "model.safetensors", {"format": "pt"})
    more = {"expert_dtype": "fp4"} if way == "deepseek4" else {}
    update_json(folder / "encoded" / "config.json", quantization_config=section, **more)
    return folder / "encoded", folder / "decoded"
