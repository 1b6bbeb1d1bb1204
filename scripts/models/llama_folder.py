"""Writes a Llama model in the Hugging Face layout, with numpy alone."""

import json
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
Dtype = Literal["bfloat16", "float32"]


@dataclass(frozen=True)
class LlamaConfig:
    """The values of config.json that differ between models, under their names there."""

    hidden_size: int
    intermediate_size: int
    num_hidden_layers: int
    num_attention_heads: int
    num_key_value_heads: int
    vocab_size: int
    max_position_embeddings: int
    rms_norm_eps: float
    rope_theta: float
    bos_token_id: int
    eos_token_id: int


def split_rotary_pairs(weight: Floats, heads: int) -> Floats:
    """Reorders a q or k projection [N, K] from interleaved rotary pairs to Hugging Face's two halves.

    Within each head of D rows, row 2j becomes row j and row 2j + 1 becomes row j + D/2.
    """
    return weight.reshape(heads, -1, 2, weight.shape[1]).swapaxes(1, 2).reshape(weight.shape)


def write_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")


def write_model(folder: Path, config: LlamaConfig, tensors: Mapping[str, Floats], dtype: Dtype) -> None:
    """Writes the weights and both configs. The head is tied unless `tensors` holds `lm_head.weight`."""
    folder.mkdir(parents=True, exist_ok=True)
    _write_safetensors(folder / "model.safetensors", tensors, dtype)
    write_json(
        folder / "generation_config.json", {"bos_token_id": config.bos_token_id, "eos_token_id": config.eos_token_id}
    )
    write_json(
        folder / "config.json",
        {
            "architectures": ["LlamaForCausalLM"],
            "model_type": "llama",
            **vars(config),
            "hidden_act": "silu",
            "attention_bias": False,
            "mlp_bias": False,
            "tie_word_embeddings": "lm_head.weight" not in tensors,
            "torch_dtype": dtype,
        },
    )


def _bfloat16_bytes(values: Floats) -> bytes:
    """Rounds finite values to the nearest bfloat16, ties to even."""
    bits = np.ascontiguousarray(values).view(np.uint32)
    upper_halves = (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16
    return bytes(upper_halves.astype("<u2").data)


def _write_safetensors(path: Path, tensors: Mapping[str, Floats], dtype: Dtype) -> None:
    code, width = ("BF16", 2) if dtype == "bfloat16" else ("F32", 4)
    entries: dict[str, object] = {"__metadata__": {"format": "pt"}}
    offset = 0
    for name, tensor in tensors.items():
        end = offset + tensor.size * width
        entries[name] = {"dtype": code, "shape": tensor.shape, "data_offsets": [offset, end]}
        offset = end
    header = json.dumps(entries).encode()
    header += b" " * (-len(header) % 8)  # Readers that map the file need aligned data.
    with path.open("wb") as file:
        file.write(struct.pack("<Q", len(header)) + header)
        for tensor in tensors.values():
            file.write(_bfloat16_bytes(tensor) if dtype == "bfloat16" else tensor.astype("<f4").tobytes())
