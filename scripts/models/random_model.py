"""Writes some blocks of a config's model with random bf16 weights, to measure memory and time without the real one.

The tensors have the names and shapes that transformers gives them. A vision tower is left out.
"""

import argparse
import json
import math
import struct
from pathlib import Path

import torch
import transformers

POOL = 1 << 24


def write_weights(file: Path, shapes: dict[str, tuple[int, ...]]) -> None:
    header, end = {}, 0
    for name, shape in shapes.items():
        header[name] = {"dtype": "BF16", "shape": shape, "data_offsets": [end, end := end + 2 * math.prod(shape)]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    # Drawing billions of values would take minutes, so each run of them is a slice of one pool.
    torch.manual_seed(0)
    pool = (torch.randn(2 * POOL) / 64).bfloat16().view(torch.int16).numpy()
    with file.open("wb") as output:
        output.write(struct.pack("<Q", len(text)) + text)
        for shape in shapes.values():
            for left in range(math.prod(shape), 0, -POOL):
                output.write(pool[int(torch.randint(POOL, ())) :][: min(left, POOL)].data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path, help="a folder with a config.json")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--layer-types", nargs="+", required=True, help="one for each block that is written")
    arguments = parser.parse_args()
    config = transformers.AutoConfig.from_pretrained(arguments.config).get_text_config()
    config.num_hidden_layers, config.layer_types = len(arguments.layer_types), arguments.layer_types
    config.save_pretrained(arguments.folder)
    with torch.device("meta"):
        model = transformers.AutoModelForCausalLM.from_config(config)
    # A token for each printable ASCII character.
    letters = {chr(code): code for code in range(32, 127)}
    tokenizer = {"model": {"type": "BPE", "vocab": letters, "merges": []}}
    (arguments.folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    shapes = {name: tuple(tensor.shape) for name, tensor in model.state_dict().items()}
    write_weights(arguments.folder / "model.safetensors", shapes)


if __name__ == "__main__":
    main()
