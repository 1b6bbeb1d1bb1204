"""Seeded random models of every family, saved by transformers."""

import copy
import json
import random

import tokenizers
import torch
import transformers

SHARED = {"vocab_size": 320, "hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
SHARED |= {"max_position_embeddings": 128, "bos_token_id": 0, "eos_token_id": 1}
GATED = {"intermediate_size": 128, "num_key_value_heads": 2}
LLAMA3_ROPE = {"rope_type": "llama3", "rope_theta": 500.0, "factor": 8.0}
LLAMA3_ROPE |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0, "original_max_position_embeddings": 32}
LINEAR_ROPE = {"rope_type": "linear", "rope_theta": 10000.0, "factor": 2.0}
YARN_ROPE = {"rope_type": "yarn", "rope_theta": 300.0, "factor": 4.0, "original_max_position_embeddings": 32}
ODD_YARN_ROPE = YARN_ROPE | {"beta_fast": 4.0, "beta_slow": 0.5, "truncate": False, "attention_factor": 1.3}
DYNAMIC_ROPE = {"rope_type": "dynamic", "rope_theta": 300.0, "factor": 3.0}
MINISTRAL3_ROPE = YARN_ROPE | {"original_max_position_embeddings": 16, "factor": 8.0}
MINISTRAL3_ROPE |= {"mscale": 1.0, "mscale_all_dim": 0.7, "llama_4_scaling_beta": 0.3}
MULTIMODAL_ROPE = {"rope_type": "default", "rope_theta": 700.0, "mrope_section": [8, 4, 4], "mrope_interleaved": True}

LOCAL, GLOBAL = "sliding_attention", "full_attention"
GEMMA = GATED | {"head_dim": 32, "sliding_window": 6, "rms_norm_eps": 1e-4}
GEMMA3 = GEMMA | {"query_pre_attn_scalar": 24, "layer_types": [LOCAL, GLOBAL], "final_logit_softcapping": 4.0}
GEMMA3["rope_parameters"] = {LOCAL: {"rope_type": "default", "rope_theta": 200.0}, GLOBAL: LINEAR_ROPE}
GEMMA4 = GEMMA | {"global_head_dim": 64, "final_logit_softcapping": 4.0}
GEMMA4["rope_parameters"] = {
    LOCAL: {"rope_type": "default", "rope_theta": 200.0},
    GLOBAL: {"rope_type": "proportional", "rope_theta": 900.0, "partial_rotary_factor": 0.5},
}
LARGE_GEMMA4 = GEMMA4 | {"layer_types": [LOCAL, GLOBAL], "hidden_size_per_layer_input": 0}
LARGE_GEMMA4 |= {"attention_k_eq_v": True, "num_global_key_value_heads": 1}
SMALL_GEMMA4 = GEMMA4 | {"num_hidden_layers": 4, "layer_types": [LOCAL, GLOBAL] * 2, "num_kv_shared_layers": 2}
SMALL_GEMMA4 |= {"hidden_size_per_layer_input": 32, "vocab_size_per_layer_input": 320, "use_double_wide_mlp": True}

# The vision tower of each multimodal model. Its other settings are those of its text model.
TOWER = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
TOWERS = {
    "gemma3": TOWER | {"image_size": 32, "patch_size": 2},
    "gemma4": TOWER | {"num_key_value_heads": 2, "head_dim": 16, "patch_size": 2, "position_embedding_size": 16},
    "mistral3": TOWER | {"model_type": "pixtral", "head_dim": 16, "image_size": 32, "patch_size": 2},
    "qwen3_vl": {"hidden_size": 32, "intermediate_size": 32, "depth": 1, "num_heads": 2, "patch_size": 2}
    | {"out_hidden_size": 64, "num_position_embeddings": 16, "deepstack_visual_indexes": [0]},
}
TOWERS["qwen3_5"] = TOWERS["qwen3_5_moe"] = {k: v for k, v in TOWERS["qwen3_vl"].items() if "deepstack" not in k}


def longrope(pairs, original_positions, **more):
    factors = {"short_factor": [1 + i / 9 for i in range(pairs)], "long_factor": [2 + i / 3 for i in range(pairs)]}
    rope = {"rope_type": "longrope", "rope_theta": 300.0, "original_max_position_embeddings": original_positions}
    return {"rope_parameters": rope | factors | more, "original_max_position_embeddings": original_positions}


PHI = GATED | {"pad_token_id": None, "rms_norm_eps": 1e-3}

FAMILIES = {
    "llama": ("llama", GATED),
    "llama1": ("llama", {"intermediate_size": 128, "rope_parameters": LINEAR_ROPE}),
    "llama3": ("llama", GATED | {"rope_parameters": LLAMA3_ROPE, "tie_word_embeddings": True}),
    "llama-biased": ("llama", GATED | {"attention_bias": True, "mlp_bias": True, "hidden_act": "gelu"}),
    "mistral": ("mistral", GATED | {"sliding_window": 7}),
    "qwen2": ("qwen2", GATED | {"tie_word_embeddings": True}),
    "qwen2-sliding": ("qwen2", GATED | {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1}),
    "qwen3": ("qwen3", GATED | {"head_dim": 32}),
    "opt": ("opt", {"ffn_dim": 128}),
    "opt350m": ("opt", {"ffn_dim": 128, "word_embed_proj_dim": 32, "do_layer_norm_before": False}),
    "gpt2": ("gpt2", {"n_inner": 96}),
    "ministral": ("ministral", GATED | {"head_dim": 16, "sliding_window": 7, "layer_types": [GLOBAL, LOCAL]}),
    "ministral3": ("ministral3", GATED | {"head_dim": 32, "rope_parameters": MINISTRAL3_ROPE}),
    "llama-yarn": ("llama", GATED | {"rope_parameters": ODD_YARN_ROPE}),
    "llama-dynamic": ("llama", GATED | {"rope_parameters": DYNAMIC_ROPE, "max_position_embeddings": 48}),
    "qwen3-yarn": ("qwen3", GATED | {"head_dim": 32, "rope_parameters": YARN_ROPE}),
    "phi3": ("phi3", PHI | {"sliding_window": 40}),
    "phi3-long": ("phi3", PHI | longrope(8, 40)),
    "phi4": ("phi3", PHI | longrope(6, 112, partial_rotary_factor=0.75) | {"tie_word_embeddings": True}),
    "gemma3": ("gemma3_text", GEMMA3),
    "gemma4": ("gemma4_text", LARGE_GEMMA4),
    "gemma4-small": ("gemma4_text", SMALL_GEMMA4),
    "gemma3-vision": ("gemma3", GEMMA3),
    "gemma4-vision": ("gemma4", SMALL_GEMMA4),
    "mistral3-vision": ("mistral3", GATED | {"model_type": "ministral3", "rope_parameters": MINISTRAL3_ROPE}),
    "qwen3-vision": ("qwen3_vl", GATED | {"head_dim": 32, "rope_parameters": MULTIMODAL_ROPE}),
}

RECURRENT = "linear_attention"
QWEN35_ROPE = MULTIMODAL_ROPE | {"partial_rotary_factor": 0.5, "mrope_section": [3, 3, 2]}
QWEN35 = GATED | {"head_dim": 32, "rms_norm_eps": 1e-4, "rope_parameters": QWEN35_ROPE, "linear_conv_kernel_dim": 3}
QWEN35 |= {"num_hidden_layers": 3, "layer_types": [RECURRENT, GLOBAL, RECURRENT]}
QWEN35 |= {
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 6,
    "linear_key_head_dim": 32,
    "linear_value_head_dim": 32,
}
UNEVEN_QWEN35 = QWEN35 | {"linear_key_head_dim": 8, "linear_num_value_heads": 2, "attention_bias": True}
UNEVEN_QWEN35 |= {"layer_types": [GLOBAL, RECURRENT, RECURRENT], "hidden_act": "gelu", "tie_word_embeddings": True}
EXPERTS = {"num_experts": 6, "moe_intermediate_size": 32}
QWEN35_MOE = QWEN35 | EXPERTS | {"num_experts_per_tok": 3, "shared_expert_intermediate_size": 96}
QWEN3_MOE = GATED | EXPERTS | {"head_dim": 32, "num_experts_per_tok": 2, "norm_topk_prob": True}
MIXED_QWEN3_MOE = QWEN3_MOE | {"num_hidden_layers": 4, "decoder_sparse_step": 2, "mlp_only_layers": [3]}
MIXED_QWEN3_MOE |= {"norm_topk_prob": False, "use_sliding_window": True, "sliding_window": 9}
GEMMA4_MOE = LARGE_GEMMA4 | EXPERTS | {"enable_moe_block": True, "top_k_experts": 2}

# These have rules of their own in every format, and so tests of their own.
DELTA_FAMILIES = {
    "qwen3.5": ("qwen3_5_text", QWEN35),
    "qwen3.5-uneven": ("qwen3_5_text", UNEVEN_QWEN35),
    "qwen3.5-vision": ("qwen3_5", QWEN35),
}
EXPERT_FAMILIES = {
    "qwen3-moe": ("qwen3_moe", QWEN3_MOE),
    "qwen3-moe-mixed": ("qwen3_moe", MIXED_QWEN3_MOE),
    "mixtral": ("mixtral", GATED | {"intermediate_size": 96, "num_local_experts": 5, "num_experts_per_tok": 3}),
    "qwen3.5-moe": ("qwen3_5_moe_text", QWEN35_MOE),
    "qwen3.5-moe-vision": ("qwen3_5_moe", QWEN35_MOE),
    "gemma4-moe": ("gemma4_text", GEMMA4_MOE),
    "gemma4-moe-vision": ("gemma4", GEMMA4_MOE),
}


def corpus_text(words=6000):
    choose = random.Random(0).choice
    vocabulary = [choose("bdgklmnprst") + choose("aeiou") + choose(["", "n", "ra", "sté"]) for _ in range(150)]
    return "".join(choose(vocabulary) + choose([" "] * 12 + [", ", ".\n"]) for _ in range(words))


def save_tokenizer(folder):
    tokenizer = tokenizers.Tokenizer(tokenizers.models.BPE())
    tokenizer.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = tokenizers.decoders.ByteLevel()
    trainer = tokenizers.trainers.BpeTrainer(
        vocab_size=SHARED["vocab_size"],
        special_tokens=["<s>", "</s>"],
        initial_alphabet=tokenizers.pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    tokenizer.train_from_iterator([corpus_text()], trainer)
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", 0)])
    tokenizer.save(str(folder / "tokenizer.json"))
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": "</s>"}
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "chat_template.jinja").write_text("{% for m in messages %}{{ m.content }}\r\n{% endfor %}")


def model_class(config):
    has_tower = config.model_type in TOWERS
    return transformers.AutoModelForImageTextToText if has_tower else transformers.AutoModelForCausalLM


def save_model(folder, family, dtype="float32", shard_size="1GB", **overrides):
    """Norm gains, biases and multipliers are random too: left at 1 and 0 they would hide mistakes."""
    model_type, settings = (FAMILIES | DELTA_FAMILIES | EXPERT_FAMILIES)[family]
    settings = copy.deepcopy(SHARED | settings | overrides)
    if model_type in TOWERS:
        settings = {"text_config": settings, "vision_config": dict(TOWERS[model_type])}
    config = transformers.AutoConfig.for_model(model_type, **settings)
    torch.manual_seed(0)
    model = model_class(config).from_config(config)
    usual_gain = 0 if model_type.startswith(("gemma3", "qwen3_5")) else 1
    with torch.no_grad():
        for name, parameter in model.named_parameters():
            if parameter.ndim == 2:
                parameter.normal_(0, parameter.shape[1] ** -0.5)
            elif parameter.ndim == 3:
                parameter.normal_(0, parameter.shape[2] ** -0.5)
            elif name.endswith("linear_attn.norm.weight"):
                parameter.normal_(1, 0.2)
            elif name.endswith("A_log"):  # Some heads remember many tokens, and some hardly one.
                parameter.copy_(torch.linspace(-5, 2, len(parameter)))
            else:
                parameter.normal_(0 if name.endswith("bias") else usual_gain, 0.2)
        for name, buffer in model.named_buffers():
            if name.endswith("layer_scalar"):
                buffer.uniform_(0.6, 1.2)
    model.to(getattr(torch, dtype)).save_pretrained(folder, max_shard_size=shard_size)
    save_tokenizer(folder)
    return folder


def load_model(folder, dtype=torch.float32):
    return model_class(transformers.AutoConfig.from_pretrained(folder)).from_pretrained(folder, dtype=dtype).eval()


def token_ids(folder, text):
    return tokenizers.Tokenizer.from_file(str(folder / "tokenizer.json")).encode(text).ids
