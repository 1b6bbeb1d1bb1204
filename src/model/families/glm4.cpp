// GLM-4.5 to 4.7: plain attention that rotates half of each head, and DeepSeek V3's experts.

#include <nlohmann/json.hpp>

#include "model/families/shared/deepseek_layout.h"
#include "model/families/shared/draft_layout.h"

namespace vqround {
namespace {

ModelConfig read_glm4(const JsonFields& fields, const std::string& prefix) {
  LlamaShape shape = read_llama_shape(fields, {.kv_heads = 8, .positions = 131072, .norm = {NormKind::rms, 1e-5}});
  shape.activation = read_activation(fields, "hidden_act", "silu");
  shape.qkv_bias = fields.flag("attention_bias", false);
  shape.qk_norm = fields.flag("use_qk_norm", false);
  const RoutedShape routed = read_routed_shape(fields, {.sizes = {128, 8, 1408}}, shape.blocks);

  ModelConfig config = start_llama_model(shape, prefix, "glm4moe");
  Json parameters = rope_parameters(fields);
  if (parameters["partial_rotary_factor"].is_null()) parameters["partial_rotary_factor"] = 0.5;
  const RopeDefaults defaults = {.head_size = shape.head_size, .positions = shape.positions, .takes_partial = true};
  use_one_rope(config, read_rope(fields.of(parameters), defaults), /*gguf_takes_divisors=*/false);

  const auto fill_block = [&](BlockBuilder& block, bool is_routed) {
    add_attention_branch(block, shape, add_attention_readers(block, shape));
    add_feed_forward(block, shape, routed, is_routed, "post_attention_norm");
  };
  for (const bool is_routed : routed.is_routed) {
    BlockBuilder block(config, shape.norm);
    fill_block(block, is_routed);
  }
  config.draft_head = draft_head_as_block(config, shape.norm, [&](BlockBuilder& block) { fill_block(block, true); });
  describe_routing(config.gguf, routed);
  describe_dense_blocks(config.gguf, routed);
  config.gguf.refuse_if(shape.activation != Activation::silu, "would use silu in place of its hidden_act");
  return config;
}

ModelConfig read_glm4_gguf(GgufSource& gguf) {
  gguf.keys().one_of("expert_gating_func", {nullptr, 2});
  Json config = routed_config_in(gguf);
  config.update({{"partial_rotary_factor", 1}, {"use_qk_norm", gguf.has("blk.0.attn_q_norm.weight")}});
  return read_with_gguf_rope(gguf, config, read_glm4);
}

}  // namespace

std::vector<Family> glm4_families() { return {{"glm4_moe", read_glm4, "glm4moe", read_glm4_gguf, true}}; }

}  // namespace vqround
