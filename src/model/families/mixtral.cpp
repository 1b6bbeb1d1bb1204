// Mixtral: Mistral's blocks with experts. To llama.cpp it is a Llama.

#include <nlohmann/json.hpp>

#include "model/families/shared/expert_layout.h"

namespace vqround {
namespace {

ModelConfig read_mixtral(const JsonFields& fields, const std::string& prefix) {
  const LlamaShape shape = read_llama_shape(
      fields, {.kv_heads = 8, .positions = 131072, .norm = {NormKind::rms, 1e-5}, .gguf_pairs_neighbours = true});
  const ExpertShape experts = read_expert_shape(fields, {8, 2, shape.intermediate});
  const ExpertNames names = {.experts = "block_sparse_moe.experts",
                             .router = "block_sparse_moe.gate",
                             .gate = "w1",
                             .up = "w3",
                             .down = "w2",
                             .mlx_experts = "block_sparse_moe.switch_mlp"};
  LlamaVariant variant = {"llama", true, std::vector(shape.blocks, read_window(fields, 0)), 1e6};
  variant.add_feed_forward = [&](BlockBuilder& block, const LlamaShape& own, int64_t) {
    add_experts_branch(block, add_routed_experts(block, experts, names, own.activation), "post_attention_layernorm");
  };
  ModelConfig config = read_llama_model(fields, prefix, shape, variant);
  config.naming.other_parts = {{".block_sparse_moe.", ".mlp."}};  // As transformers 5 has them in memory.
  describe_experts(config.gguf, experts);
  return config;
}

ModelConfig read_mixtral_gguf(GgufSource& gguf) {
  Json config = llama_config_in(gguf);
  config.update(experts_config_in(gguf));
  return read_with_gguf_rope(gguf, config, read_mixtral);
}

}  // namespace

std::vector<Family> mixtral_families() { return {{"mixtral", read_mixtral, "llama", read_mixtral_gguf, true}}; }

}  // namespace vqround
