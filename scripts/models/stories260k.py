#!/usr/bin/env python3
"""Converts llama2.c's stories260K.bin and tok512.model into an fp32 Hugging Face folder."""

import argparse
import math
import struct
from pathlib import Path

import numpy as np
from llama_folder import Floats, LlamaConfig, split_rotary_pairs, write_json, write_model

HEADER = struct.Struct("<7i")


def read_checkpoint(data: bytes) -> tuple[LlamaConfig, dict[str, Floats]]:
    """Reads llama2.c's layout: seven sizes, then fp32 tensors, each kind stored for all layers before the next."""
    hidden, intermediate, layers, heads, kv_heads, signed_vocab, positions = HEADER.unpack_from(data)
    if min(hidden, intermediate, layers, heads, kv_heads, positions) <= 0:
        raise ValueError("the header holds a size that is not positive")
    vocab = abs(signed_vocab)  # A negative size marks an untied head.
    head_dim = hidden // heads
    rest = np.frombuffer(data, dtype=np.float32, offset=HEADER.size)

    def take(*shape: int) -> Floats:
        nonlocal rest
        size = math.prod(shape)
        if size > rest.size:
            raise ValueError("the checkpoint is shorter than its header says")
        tensor, rest = rest[:size], rest[size:]
        return tensor.reshape(shape)

    block_shapes = {
        "input_layernorm": (hidden,),
        "self_attn.q_proj": (hidden, hidden),
        "self_attn.k_proj": (kv_heads * head_dim, hidden),
        "self_attn.v_proj": (kv_heads * head_dim, hidden),
        "self_attn.o_proj": (hidden, hidden),
        "post_attention_layernorm": (hidden,),
        "mlp.gate_proj": (intermediate, hidden),
        "mlp.down_proj": (hidden, intermediate),
        "mlp.up_proj": (intermediate, hidden),
    }
    rotary_heads = {"self_attn.q_proj": heads, "self_attn.k_proj": kv_heads}
    tensors = {"model.embed_tokens.weight": take(vocab, hidden)}
    for module, shape in block_shapes.items():
        for layer in range(layers):
            weight = take(*shape)
            if module in rotary_heads:
                weight = split_rotary_pairs(weight, rotary_heads[module])
            tensors[f"model.layers.{layer}.{module}.weight"] = weight
    tensors["model.norm.weight"] = take(hidden)
    take(positions, head_dim)  # Precomputed rotary tables.
    if signed_vocab < 0:
        tensors["lm_head.weight"] = take(vocab, hidden)

    config = LlamaConfig(
        hidden_size=hidden,
        intermediate_size=intermediate,
        num_hidden_layers=layers,
        num_attention_heads=heads,
        num_key_value_heads=kv_heads,
        vocab_size=vocab,
        max_position_embeddings=positions,
        # The file stores none of the rest; llama2.c fixes them.
        rms_norm_eps=1e-5,
        rope_theta=10000.0,
        bos_token_id=1,
        eos_token_id=2,
    )
    return config, tensors


def convert(source: Path, out: Path) -> None:
    tokenizer = (source / "tok512.model").read_bytes()
    config, tensors = read_checkpoint((source / "stories260K.bin").read_bytes())
    write_model(out, config, tensors, "float32")
    (out / "tokenizer.model").write_bytes(tokenizer)
    write_json(
        out / "tokenizer_config.json",
        {
            "tokenizer_class": "LlamaTokenizer",
            "add_bos_token": True,
            "add_eos_token": False,
            "bos_token": "<s>",
            "eos_token": "</s>",
            "unk_token": "<unk>",
            "model_max_length": config.max_position_embeddings,
        },
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder that holds stories260K.bin and tok512.model")
    parser.add_argument("out", type=Path, help="the folder to write")
    args = parser.parse_args()
    try:
        convert(args.source, args.out)
    except (OSError, ValueError, struct.error) as error:
        parser.error(f"cannot convert {args.source}: {error}")


if __name__ == "__main__":
    main()
