"""Tiny models with real tokenizers, which llama.cpp's converter takes. conftest.py offers these fixtures."""

import functools
import json
import shutil
from typing import NamedTuple

import pytest
from checkpoints import change_tensors, update_json
from encoded_models import encode_model
from llama_cpp import converter
from real_tokenizers import save_real_tokenizer
from tiny_configs import MULTIMODAL_ROPE, YARN_ROPE, longrope
from tiny_models import save_model

SAMPLING = {"do_sample": True, "temperature": 0.6, "top_k": 20, "top_p": 0.9, "repetition_penalty": 1.05}
NO_WINDOW = {"sliding_window": None}
GEMMA3 = {"num_hidden_layers": 6, "layer_types": None, "query_pre_attn_scalar": 32}
QWEN35 = {"num_hidden_layers": 4, "layer_types": ["linear_attention"] * 3 + ["full_attention"]}

# Each family of tiny_configs.py that the converter has, with a tokenizer of real_tokenizers.py and config changes.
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
# These have the tokenizers and templates of those above, and so only their arithmetic is new.
NEWER_FAMILIES = {
    "gemma2": ("gemma3", {}),
    "gemma4-unified-vision": ("gemma4", {}),
    "qwen2.5-vision": ("qwen2", {"rms_norm_eps": 1e-6}),  # llama.cpp takes 0 for this family.
    "qwen3.8-next-vision": ("qwen35", QWEN35),
    **dict.fromkeys(["smollm3", "granite", "olmo3", "gpt-oss", "deepseek2", "deepseek3", "deepseek4"], ("gpt2", {})),
    **dict.fromkeys(["nemotron", "nemotron-latent", "nemotron-dense"], ("gpt2", {})),
    **dict.fromkeys(["glm4", "glm4-lite", "glm5", "glm5-next-vision"], ("glm", {})),
}
NO_DRAFT_HEAD = {"num_nextn_predict_layers": 0}
KDA = {"num_heads": 4, "head_dim": 32, "short_conv_kernel_size": 3, "gate_lower_bound": -4.0}
# The converter reads the published configs, which have keys that transformers does not save. None removes a key.
PUBLISHED_KEYS = {
    "deepseek3": {"scoring_func": "sigmoid"},
    "glm4": NO_DRAFT_HEAD,
    "glm4-lite": NO_DRAFT_HEAD | {"scoring_func": "sigmoid", "first_k_dense_replace": 1},
    "glm5": {"scoring_func": "sigmoid"},
    "glm5-next-vision": {"linear_attn_config": KDA, "mla_use_nope": True, "first_k_dense_replace": 1}
    | {"scoring_func": "sigmoid"},
    "deepseek4": {"compress_ratios": [0, 4, 128], "num_hash_layers": 1, "qk_rope_head_dim": 16}
    | {
        "rope_parameters": None,
        "rope_scaling": YARN_ROPE | {"rope_theta": 200.0},
        "layer_types": None,
        "mlp_layer_types": None,
    },
    "qwen3.8-next-vision": QWEN35,
    "nemotron": {"hybrid_override_pattern": "ME*E", "num_hidden_layers": 4, "layers_block_type": None},
    "nemotron-latent": {"hybrid_override_pattern": "ME*E", "num_hidden_layers": 4, "layers_block_type": None},
    "nemotron-dense": {"hybrid_override_pattern": "M-*M", "num_hidden_layers": 4, "layers_block_type": None}
    | dict.fromkeys(["num_experts_per_tok", "n_routed_experts", "n_group", "topk_group"]),
}


def update_text_config(folder, changes):
    config = json.loads((folder / "config.json").read_text())
    text = config.get("text_config", config)
    for key, value in changes.items():
        text.pop(key, None) if value is None else text.update({key: value})
    (folder / "config.json").write_text(json.dumps(config))


def as_published_deepseek4(folder):
    """Under its own names, in FP8 with experts in MXFP4."""

    def published(name):
        name = name.removeprefix("model.").replace("embed_tokens", "embed").replace("hc_head.hc_", "hc_head_")
        return name.replace(".attn.norm.", ".attn.kv_norm.")

    change_tensors(folder / "model.safetensors", lambda tensors: {published(n): t for n, t in tensors.items()})
    encoded, _ = encode_model(folder, "deepseek4", folder.parent)
    shutil.copytree(encoded, folder, dirs_exist_ok=True)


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
        name, settings = (FAMILIES | NEWER_FAMILIES)[family]
        files, tokenizer, call = tokenizer_files(name)
        size = tokenizer.get_vocab_size()
        size += -size % 8 * family.startswith("nemotron")  # The converter pads its tokens, but not its embedding.
        settings = settings | {"vocab_size": size, "max_position_embeddings": 2048, "eos_token_id": call[-1]} | changes
        settings["bos_token_id"] = None
        if name == "gemma4" and "unified" not in family:
            settings["vocab_size_per_layer_input"] = size
        save_model(folder, family, **settings)
        update_text_config(folder, PUBLISHED_KEYS.get(family, {}))
        if family == "deepseek4":
            as_published_deepseek4(folder)
        shutil.copytree(files, folder, dirs_exist_ok=True)
        update_json(folder / "generation_config.json", eos_token_id=call[-1], **SAMPLING)
        return Source(folder, tokenizer, call)

    return make
