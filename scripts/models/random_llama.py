"""Writes a model of Llama-2-7B's shape with random fp16 weights, to measure memory and time without the real one."""

import argparse
import json
import math
import struct
from pathlib import Path

import numpy as np

HIDDEN, INTERMEDIATE, VOCABULARY = 4096, 11008, 32000


def tensor_shapes(blocks: int) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {"model.norm": (HIDDEN,)}
    shapes |= dict.fromkeys(["model.embed_tokens", "lm_head"], (VOCABULARY, HIDDEN))
    for block in range(blocks):
        own: dict[str, tuple[int, ...]] = {f"self_attn.{name}_proj": (HIDDEN, HIDDEN) for name in "qkvo"}
        own |= {f"mlp.{name}_proj": (INTERMEDIATE, HIDDEN) for name in ("gate", "up")}
        own |= {
            "mlp.down_proj": (HIDDEN, INTERMEDIATE),
            "input_layernorm": (HIDDEN,),
            "post_attention_layernorm": (HIDDEN,),
        }
        shapes |= {f"model.layers.{block}.{name}": shape for name, shape in own.items()}
    return {f"{name}.weight": shape for name, shape in shapes.items()}


def write_weights(file: Path, shapes: dict[str, tuple[int, ...]]) -> None:
    header, end = {}, 0
    for name, shape in shapes.items():
        header[name] = {"dtype": "F16", "shape": shape, "data_offsets": [end, end := end + 2 * math.prod(shape)]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    # Drawing billions of values would take minutes, so each matrix is a slice of one pool.
    random = np.random.default_rng(0)
    pool = (random.standard_normal(VOCABULARY * HIDDEN + (1 << 20), dtype=np.float32) / 64).astype(np.float16)
    with file.open("wb") as output:
        output.write(struct.pack("<Q", len(text)) + text)
        for shape in shapes.values():
            values = np.ones(shape, np.float16) if len(shape) == 1 else pool[random.integers(1 << 20) :]
            output.write(values[: math.prod(shape)].data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--blocks", type=int, default=32)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True)
    config = {"model_type": "llama", "hidden_size": HIDDEN, "intermediate_size": INTERMEDIATE, "vocab_size": VOCABULARY}
    config |= {"num_hidden_layers": arguments.blocks, "num_attention_heads": 32, "max_position_embeddings": 4096}
    (arguments.folder / "config.json").write_text(json.dumps(config | {"dtype": "float16"}))
    # A token for each printable ASCII character.
    letters = {chr(code): code for code in range(32, 127)}
    (arguments.folder / "tokenizer.json").write_text(
        json.dumps({"model": {"type": "BPE", "vocab": letters, "merges": []}})
    )
    write_weights(arguments.folder / "model.safetensors", tensor_shapes(arguments.blocks))


if __name__ == "__main__":
    main()
