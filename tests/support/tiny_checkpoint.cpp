#include <ATen/ops/arange.h>

#include <nlohmann/json.hpp>
#include <regex>

#include "base/random.h"
#include "base/strings.h"
#include "model/spec/layout.h"
#include "support/tensors.h"

namespace vqround {

/// Four blocks, of which two share keys and values, with an embedding each and capped logits.
constexpr const char* small_gemma4 = R"({"num_hidden_layers": 4, "num_kv_shared_layers": 2, "global_head_dim": 16,
    "layer_types": ["sliding_attention", "full_attention", "sliding_attention", "full_attention"],
    "hidden_size_per_layer_input": 16, "vocab_size_per_layer_input": 96, "use_double_wide_mlp": true,
    "final_logit_softcapping": 3})";

constexpr const char* few_experts =
    R"({"num_experts": 5, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "shared_expert_intermediate_size": 64})";
constexpr const char* one_delta_net = R"({"full_attention_interval": 2, "linear_num_key_heads": 2,
    "linear_num_value_heads": 4, "linear_key_head_dim": 8, "linear_value_head_dim": 8})";

constexpr const char* routed_experts = R"({"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32,
    "n_group": 2, "topk_group": 1, "first_k_dense_replace": 1, "n_shared_experts": 1})";
constexpr const char* latent_attention =
    R"({"q_lora_rank": 32, "kv_lora_rank": 32, "qk_nope_head_dim": 8, "qk_rope_head_dim": 4, "v_head_dim": 8})";
constexpr const char* indexer = R"({"index_topk": 8, "index_head_dim": 8, "index_n_heads": 16})";
constexpr const char* channel_net = R"({"layer_types": ["linear_attention", "full_attention"], "qk_rope_head_dim": 0,
    "linear_num_heads": 4, "linear_head_dim": 8, "index_kpool": 4, "hc_sinkhorn_iters": 3})";
constexpr const char* compressed_attention = R"({"compress_ratios": [128, 4, 128, 4], "compress_rate_hca": 6,
    "num_hash_layers": 1, "qk_rope_head_dim": 4, "q_lora_rank": 32, "o_groups": 2, "o_lora_rank": 16, "index_topk": 2,
    "hc_sinkhorn_iters": 3})";
constexpr const char* gated_streams = R"({"hc_lowrank": 8, "indexer_head_dim": 8, "indexer_n_heads": 16,
    "indexer_budget": 8, "ple_layer_ids": [1], "ngram_vocab_size_base": 50, "heads_per_ngram": 1, "eos_token_id": 0})";
constexpr const char* mamba = R"({"hybrid_override_pattern": "ME*E", "mamba_num_heads": 4, "mamba_head_dim": 8,
    "n_groups": 2, "ssm_state_size": 8, "moe_shared_expert_intermediate_size": 32, "moe_latent_size": 32})";

/// What the families need beyond Llama's sizes, each for those whose names match.
const std::vector<std::pair<const char*, const char*>> family_settings = {
    {"gemma.*", R"({"layer_types": ["sliding_attention", "full_attention"]})"},
    {"gemma4_text", small_gemma4},
    {"gemma2", R"({"query_pre_attn_scalar": 8})"},
    {"qwen.*moe.*", few_experts},
    {"qwen(3_5|4).*", one_delta_net},
    {"qwen4.*", gated_streams},
    {"gpt_oss", R"({"num_local_experts": 5, "num_experts_per_tok": 2})"},
    {"(glm|deepseek|kimi|nemotron).*", routed_experts},
    {"deepseek_v[23]|kimi.*|glm.*(lite|dsa|next)", latent_attention},
    {"deepseek_v4|glm.*(dsa|next)", indexer},
    {"glm5_next", channel_net},
    {"deepseek_v4", compressed_attention},
    {"nemotron_h", mamba}};

Tensor random_values(const TensorSpec& tensor) {
  const uint64_t seed = Random(0, tensor.name).next();
  if (tensor.integers_below > 0) {
    // Those of a row differ, as a token's experts must.
    const Tensor counted = at::arange(c10::multiply_integers(tensor.shape)).view(tensor.shape);
    return (counted * 3 + 1) % tensor.integers_below;
  }
  const Tensor noise = normal(tensor.shape, seed);
  if (tensor.shape.size() == 2) return noise / std::sqrt(tensor.shape[1]);
  return noise * 0.2 + (tensor.name.ends_with("bias") ? 0 : 1);
}

Checkpoint tiny_checkpoint(const std::string& family, const std::string& changes) {
  Checkpoint checkpoint;
  Json config = parse_json(
      strfmt(R"({{"model_type": "{}", "vocab_size": 96, "hidden_size": 32, "intermediate_size": 48, "ffn_dim": 48,
                  "num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8,
                  "max_position_embeddings": 64, "sliding_window": 5}})",
             family),
      "config");
  for (const auto& [families, settings] : family_settings) {
    if (std::regex_match(family, std::regex(families))) config.merge_patch(parse_json(settings, families));
  }
  config.merge_patch(parse_json(changes, "changes"));
  if (family == "glm5_next") config = {{"model_type", family}, {"text_config", config}};
  checkpoint.json = std::make_shared<const Json>(config);
  checkpoint.config = parse_config(*checkpoint.json, "config");
  for (const TensorSpec& tensor : all_tensors(checkpoint.config)) {
    const auto values = std::make_shared<Tensor>(random_values(tensor));
    const std::span bytes(static_cast<const std::byte*>(values->data_ptr()), values->nbytes());
    checkpoint.tensors[tensor.name] = {tensor.integers_below > 0 ? DType::i64 : DType::f32, tensor.shape, bytes, values,
                                       "tiny"};
  }
  return checkpoint;
}

}  // namespace vqround
