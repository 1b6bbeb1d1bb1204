"""GGUF files that vqround had no part in: the `gguf` package writes them from transformers' models."""

import json
import re

import gguf
import numpy
import torch
from gguf import GGMLQuantizationType as Type
from tiny_models import load_model

FLOAT_TYPES = (Type.F32, Type.F16, Type.BF16)
ARCHITECTURES = {name: number for number, name in gguf.MODEL_ARCH_NAMES.items()}


def finish(writer):
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def random_blocks(shape, block_type):
    """The package cannot encode most types, so these are random blocks that decode to values of a weight's size."""
    weights, size = gguf.GGML_QUANT_SIZES[block_type]
    generator = numpy.random.default_rng([block_type, *shape])
    if block_type == Type.NVFP4:  # Random bytes would seldom make all four of its scales small.
        pool = numpy.hstack([generator.integers(1, 16, (4096, 4)), generator.integers(256, size=(4096, size - 4))])
    else:
        pool = generator.integers(256, size=(4096, size))
    pool = pool.astype(numpy.uint8)
    with numpy.errstate(all="ignore"):
        largest = numpy.abs(gguf.dequantize(pool, block_type)).max(axis=1)
    pool = pool[(largest > 0.02) & (largest < 0.2)]
    return generator.choice(pool, shape[0] * shape[1] // weights).reshape(shape[0], -1)


def interleaved(rows, head_size):
    """The order in which llama.cpp's `llama` keeps the rows of queries and keys."""
    return torch.arange(rows).view(-1, 2, head_size // 2).transpose(1, 2).flatten()


def add_keys(writer, config, architecture):
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_head_count(config.num_attention_heads)
    if architecture == "gpt2":
        writer.add_feed_forward_length(config.n_inner)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
        return
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    if architecture == "qwen3":
        writer.add_key_length(config.head_dim)


def add_tokenizer(writer, folder):
    model = json.loads((folder / "tokenizer.json").read_text())["model"]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list(sorted(model["vocab"], key=model["vocab"].get))
    writer.add_token_types([gguf.TokenType.CONTROL] * 2 + [gguf.TokenType.NORMAL] * (len(model["vocab"]) - 2))
    writer.add_token_merges([" ".join(merge) for merge in model["merges"]])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(1)
    writer.add_add_bos_token(True)


def write_foreign(folder, file, types=(Type.F32,), edit=None, **options):
    """Writes the model in `folder` with its matrices in `types` by turns, and returns the model that the file holds.

    `edit(writer, tensors)` may change the keys, and the arrays by name, before they are written.
    """
    model = load_model(folder)
    architecture = model.config.model_type
    writer = gguf.GGUFWriter(file, architecture, **options)
    add_keys(writer, model.config, architecture)
    add_tokenizer(writer, folder)
    names = gguf.get_tensor_name_map(ARCHITECTURES[architecture], model.config.num_hidden_layers)
    tensors, stored_types = {}, {}
    for source, parameter in model.named_parameters():
        name = names.get_name(source, try_suffixes=(".weight", ".bias"))
        values = parameter.data.t() if re.search(r"\.c_\w+\.weight", source) else parameter.data
        is_paired = architecture == "llama" and re.search(r"\.[qk]_proj\.", source)
        order = interleaved(len(values), model.config.head_dim) if is_paired else torch.arange(len(values))
        tensors[name] = values[order].numpy()
        if values.ndim == 2:
            kind = stored_types[name] = types[len(stored_types) % len(types)]
            is_float = kind in FLOAT_TYPES
            tensors[name] = gguf.quantize(tensors[name], kind) if is_float else random_blocks(values.shape, kind)
            values[order] = torch.tensor(gguf.dequantize(tensors[name], kind))
    if edit:
        edit(writer, tensors)
    for name, array in tensors.items():
        writer.add_tensor(name, array, raw_dtype=stored_types.get(name))
    finish(writer)
    return model
