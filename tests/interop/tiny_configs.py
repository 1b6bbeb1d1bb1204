"""The configs of the tiny models, by family. Their values lie away from the defaults, which could hide mistakes."""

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
TOWERS["qwen3_5"] = {key: value for key, value in TOWERS["qwen3_vl"].items() if "deepstack" not in key}
TOWERS["qwen3_5_moe"] = TOWERS["qwen4_exp"] = TOWERS["qwen4"] = TOWERS["qwen4_moe"] = TOWERS["qwen3_5"]
TOWERS["qwen2_5_vl"] = {"hidden_size": 32, "intermediate_size": 48, "depth": 2, "num_heads": 2, "patch_size": 14}
TOWERS["qwen2_5_vl"] |= {"out_hidden_size": 64, "fullatt_block_indexes": [1]}
TOWERS["gemma4_unified"] = {"mm_embed_dim": 64, "output_proj_dims": 64, "patch_size": 2, "mm_posemb_size": 64}
TOWERS["glm5_next"] = {"hidden_size": 32, "intermediate_size": 32, "depth": 1, "num_heads": 2, "patch_size": 2}
TOWERS["glm5_next"] |= {"out_hidden_size": 64, "projection_intermediate_size": 32}


def longrope(pairs, original_positions, **more):
    factors = {"short_factor": [1 + i / 9 for i in range(pairs)], "long_factor": [2 + i / 3 for i in range(pairs)]}
    rope = {"rope_type": "longrope", "rope_theta": 300.0, "original_max_position_embeddings": original_positions}
    return {"rope_parameters": rope | factors | more, "original_max_position_embeddings": original_positions}


PHI = GATED | {"pad_token_id": None, "rms_norm_eps": 1e-3}
QWEN25_ROPE = {"rope_type": "default", "rope_theta": 700.0, "mrope_section": [4, 2, 2]}
UNIFIED_GEMMA4 = {key: value for key, value in LARGE_GEMMA4.items() if key != "hidden_size_per_layer_input"}
GEMMA2 = GEMMA | {"query_pre_attn_scalar": 32, "attn_logit_softcapping": 1.5, "final_logit_softcapping": 4.0}
SMOLLM3 = GATED | {"num_hidden_layers": 4, "pad_token_id": None, "rope_parameters": YARN_ROPE}
GRANITE = GATED | {"embedding_multiplier": 6.0, "residual_multiplier": 0.4, "attention_multiplier": 0.1}
GRANITE |= {"logits_scaling": 1.5, "tie_word_embeddings": True}
OLMO3 = GATED | {"sliding_window": 6, "num_hidden_layers": 4, "pad_token_id": None}
OLMO3["rope_parameters"] = {LOCAL: {"rope_type": "default", "rope_theta": 300.0}, GLOBAL: YARN_ROPE}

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
    "qwen2.5-vision": ("qwen2_5_vl", GATED | {"rope_parameters": QWEN25_ROPE, "rms_norm_eps": 1e-3}),
    "gemma4-unified-vision": ("gemma4_unified", UNIFIED_GEMMA4),
    "gemma2": ("gemma2", GEMMA2),
    "smollm3": ("smollm3", SMOLLM3),
    "granite": ("granite", GRANITE),
    "olmo3": ("olmo3", OLMO3),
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

GPT_OSS = GATED | {"intermediate_size": 96, "num_local_experts": 5, "num_experts_per_tok": 2, "head_dim": 32}
GPT_OSS |= {"sliding_window": 6, "swiglu_limit": 1.5, "swiglu_alpha": 1.3}
GPT_OSS["rope_parameters"] = YARN_ROPE | {"truncate": False}

ROUTED = {"intermediate_size": 128, "moe_intermediate_size": 32, "n_routed_experts": 8, "num_experts_per_tok": 3}
ROUTED |= {"routed_scaling_factor": 1.7, "pad_token_id": None, "rms_norm_eps": 1e-4}
GROUPED = ROUTED | {"n_group": 4, "topk_group": 2, "n_shared_experts": 2, "first_k_dense_replace": 1}
GLM4 = GROUPED | {"num_key_value_heads": 2, "head_dim": 32, "attention_bias": True, "use_qk_norm": True}
LATENT = {"num_key_value_heads": 4, "kv_lora_rank": 32, "q_lora_rank": 96, "v_head_dim": 16}
LATENT |= {"qk_nope_head_dim": 32, "qk_rope_head_dim": 8}
DEEPSEEK3 = GROUPED | LATENT | {"rope_parameters": YARN_ROPE | {"mscale": 0.7, "mscale_all_dim": 0.7}}
DEEPSEEK2 = DEEPSEEK3 | {"q_lora_rank": None, "topk_method": "greedy", "n_group": 1, "topk_group": 1}
ODD_DEEPSEEK2 = DEEPSEEK3 | {"topk_method": "group_limited_greedy", "attention_bias": True}
ODD_DEEPSEEK3 = DEEPSEEK3 | {"rope_interleave": False, "norm_topk_prob": False, "first_k_dense_replace": 0}
GLM4_LITE = ROUTED | LATENT | {"v_head_dim": 64, "rope_parameters": {"rope_type": "default", "rope_theta": 400.0}}
INDEXER = {"index_topk": 12, "index_head_dim": 64, "index_n_heads": 16}
GLM5 = GLM4_LITE | INDEXER | {"num_hidden_layers": 3, "first_k_dense_replace": 1}
GLM5 |= {"indexer_types": ["full", "shared", "full"]}

SINKHORN = {"hc_mult": 4, "hc_sinkhorn_iters": 5, "hc_eps": 1e-3, "swiglu_limit": 1.5}
GLM5_NEXT = ROUTED | LATENT | INDEXER | SINKHORN | {"qk_rope_head_dim": 0, "index_kpool": 4, "num_hidden_layers": 3}
GLM5_NEXT |= {"layer_types": [RECURRENT, GLOBAL, GLOBAL], "indexer_types": ["full", "full", "shared"]}
GLM5_NEXT |= {"mlp_layer_types": ["dense", "sparse", "sparse"], "linear_lower_bound": -4.0}
GLM5_NEXT |= {"linear_num_heads": 4, "linear_head_dim": 32, "linear_conv_kernel_dim": 3}
SPARSE, HEAVY = "compressed_sparse_attention", "heavily_compressed_attention"
DEEPSEEK4 = {key: value for key, value in ROUTED.items() if key != "intermediate_size"} | INDEXER | SINKHORN
DEEPSEEK4 |= {"num_hidden_layers": 3, "layer_types": [LOCAL, SPARSE, HEAVY], "index_topk": 5, "sliding_window": 6}
DEEPSEEK4 |= {"mlp_layer_types": ["hash_moe", "moe", "moe"], "compress_rates": {SPARSE: 4, HEAVY: 128}}
DEEPSEEK4 |= {"head_dim": 128, "partial_rotary_factor": 0.125, "q_lora_rank": 32, "o_groups": 2, "o_lora_rank": 48}
DEEPSEEK4 |= {"rope_theta": 200.0, "compress_rope_theta": 900.0, "rope_parameters": YARN_ROPE}
ODD_DEEPSEEK4 = DEEPSEEK4 | {"compress_rates": {SPARSE: 3, HEAVY: 7}, "hc_mult": 2, "scoring_func": "sigmoid"}

QWEN4 = QWEN35 | {"hc_count": 3, "hc_lowrank": 16, "output_gate_type": "sigmoid", "indexer_budget": 12}
QWEN4 |= {"indexer_n_heads": 16, "indexer_kv_heads": 1, "indexer_head_dim": 32, "indexer_compress_ratio": 4}
QWEN4_MOE = QWEN4 | EXPERTS | {"num_experts_per_tok": 3, "shared_expert_intermediate_size": 96}
QWEN4_MOE |= {"ple_layer_ids": [3], "ple_conv_kernel_size": 3, "heads_per_ngram": 1, "split_ngram_parts": 4}
QWEN4_MOE |= {"ngram_vocab_size_base": 100, "make_ngram_vocab_size_divisible_by": 8, "seed": 7}
ODD_QWEN4_MOE = QWEN4_MOE | {"ngram_size": 4, "heads_per_ngram": 2, "ple_embed_dim": 48, "ple_layer_ids": [1]}
ODD_QWEN4_MOE |= {"norm_topk_prob": False, "output_gate_type": None}

MAMBA = {"mamba_num_heads": 4, "mamba_head_dim": 32, "n_groups": 2, "ssm_state_size": 16, "conv_kernel": 3}
MAMBA |= {"num_key_value_heads": 2, "head_dim": 32, "layer_norm_epsilon": 1e-4, "chunk_size": 16}
NEMOTRON = MAMBA | ROUTED | {"n_group": 4, "topk_group": 2, "moe_shared_expert_intermediate_size": 96}
NEMOTRON |= {"layers_block_type": [RECURRENT, "moe", GLOBAL, "moe"]}
DENSE_NEMOTRON = MAMBA | {"intermediate_size": 96, "layers_block_type": [RECURRENT, "mlp", GLOBAL, RECURRENT]}

# The families of the largest models. Those that are "odd" have settings that llama.cpp lacks.
LARGE_FAMILIES = {
    "gpt-oss": ("gpt_oss", GPT_OSS | {"swiglu_limit": 7.0, "swiglu_alpha": 1.702, "rope_parameters": YARN_ROPE}),
    "gpt-oss-odd": ("gpt_oss", GPT_OSS),
    "glm4": ("glm4_moe", GLM4),
    "glm4-lite": ("glm4_moe_lite", GLM4_LITE),
    "deepseek2": ("deepseek_v2", DEEPSEEK2),
    "deepseek2-odd": ("deepseek_v2", ODD_DEEPSEEK2),
    "deepseek3": ("deepseek_v3", DEEPSEEK3),
    "kimi": ("deepseek_v3", DEEPSEEK3 | {"rope_parameters": DEEPSEEK3["rope_parameters"] | {"beta_fast": 1.0}}),
    "deepseek3-odd": ("deepseek_v3", ODD_DEEPSEEK3),
    "glm5": ("glm_moe_dsa", GLM5),
    "glm5-next-vision": ("glm5_next", GLM5_NEXT),
    "glm5-next-vision-odd": ("glm5_next", GLM5_NEXT | {"linear_lower_bound": None, "hc_mult": 2}),
    "deepseek4": ("deepseek_v4", DEEPSEEK4),
    "deepseek4-odd": ("deepseek_v4", ODD_DEEPSEEK4),
    "qwen3.8-next-vision": ("qwen4_exp", QWEN4_MOE),
    "qwen4-moe-odd": ("qwen4_moe_text", ODD_QWEN4_MOE),
    "qwen4-odd": ("qwen4_text", QWEN4),
    "nemotron": ("nemotron_h", NEMOTRON),
    "nemotron-latent": ("nemotron_h", NEMOTRON | {"moe_latent_size": 32}),
    "nemotron-dense": ("nemotron_h", DENSE_NEMOTRON),
    "nemotron-dense-odd": ("nemotron_h", DENSE_NEMOTRON | {"use_bias": True, "mlp_bias": True, "use_conv_bias": False}),
}
ALL_FAMILIES = FAMILIES | DELTA_FAMILIES | EXPERT_FAMILIES | LARGE_FAMILIES
