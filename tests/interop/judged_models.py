"""Tiny models with real tokenizers, which llama.cpp's converter takes. conftest.py offers these fixtures."""

import functools
import shutil
from typing import NamedTuple

import pytest
from checkpoints import update_json
from llama_cpp import converter
from real_tokenizers import save_real_tokenizer
from tiny_models import MULTIMODAL_ROPE, longrope, save_model

SAMPLING = {"do_sample": True, "temperature": 0.6, "top_k": 20, "top_p": 0.9, "repetition_penalty": 1.05}
NO_WINDOW = {"sliding_window": None}
GEMMA3 = {"num_hidden_layers": 6, "layer_types": None, "query_pre_attn_scalar": 32}
QWEN35 = {"num_hidden_layers": 4, "layer_types": ["linear_attention"] * 3 + ["full_attention"]}

# Each family of tiny_models.py that the converter has, with a tokenizer of real_tokenizers.py and config changes.
FAMILIES = {
    "llama1": ("mistral", {}),
    "llama3": ("llama-bpe", {}),
    "mistral": ("mistral", NO_WINDOW),
    "mixtral": ("mistral", {}),
    "ministral3": ("gpt2", {}),
    "mistral3-vision": ("gpt2", {}),
    "qwen2": ("qwen2", {}),
    "qwen3": ("qwen2", {}),
    "qwen3-yarn": ("qwen2", {}),
    "qwen3-moe": ("qwen2", {}),
    # llama.cpp does not rotate the pairs that the sections leave out, and these leave out none.
    "qwen3-vision": ("qwen2", {"rope_parameters": MULTIMODAL_ROPE | {"mrope_section": [6, 5, 5]}}),
    "qwen3.5-vision": ("qwen35", QWEN35),
    "qwen3.5-moe": ("qwen35", QWEN35),
    "phi3": ("phi3", NO_WINDOW),
    # llama.cpp chooses the long factors by the size of its context, and transformers by that of the text.
    "phi3-long": ("phi3", NO_WINDOW | longrope(8, 16)),
    "phi4": ("gpt2", NO_WINDOW | longrope(6, 16, partial_rotary_factor=0.75)),
    "gemma3": ("gemma3", GEMMA3),
    "gemma3-vision": ("gemma3", GEMMA3),
    "gemma4": ("gemma4", {}),
    "gemma4-vision": ("gemma4", {}),
    "gemma4-small": ("gemma4", {}),
    "gemma4-moe": ("gemma4", {}),
    "gpt2": ("gpt2", {"n_inner": 256, "n_ctx": 2048}),
}


class Source(NamedTuple):
    folder: object
    tokenizer: object
    call: list


@pytest.fixture(scope="module")
def convert():
    with converter() as call:
        yield call


@pytest.fixture(scope="session")
def source_of(tmp_path_factory):
    @functools.cache
    def tokenizer_files(name):
        folder = tmp_path_factory.mktemp("tokenizer")
        return folder, *save_real_tokenizer(name, folder)

    def make(family, folder, **changes):
        name, settings = FAMILIES[family]
        files, tokenizer, call = tokenizer_files(name)
        size = tokenizer.get_vocab_size()
        settings = settings | {"vocab_size": size, "max_position_embeddings": 2048, "eos_token_id": call[-1]} | changes
        settings["bos_token_id"] = None
        if name == "gemma4":
            settings["vocab_size_per_layer_input"] = size
        save_model(folder, family, **settings)
        shutil.copytree(files, folder, dirs_exist_ok=True)
        update_json(folder / "generation_config.json", eos_token_id=call[-1], **SAMPLING)
        return Source(folder, tokenizer, call)

    return make
